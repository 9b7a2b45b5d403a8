"""Runs inside the caller's own `jit`, `vmap` and `grad`."""
