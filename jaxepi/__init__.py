"""Epidemic models in JAX: declare once, then simulate, sweep and fit at compiled speed."""

__version__ = "0.1.0"
