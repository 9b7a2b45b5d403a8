"""Analyses: the verbs of the library."""
