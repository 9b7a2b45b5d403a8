"""Approximate Bayesian computation: the posterior of unknowns, given targets."""
