"""Whole people and chance: the exact, binomial and network engines, and Reed-Frost chains."""
