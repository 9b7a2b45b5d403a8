"""Forecasts, backtests, and comparisons of models."""
