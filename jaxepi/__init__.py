"""Epidemic models in JAX: declare once, then simulate, sweep and fit at compiled speed."""

import os as _os
import sys as _sys

import lazy_loader as _lazy_loader

__version__ = "0.3.0"

# Single precision loses one case among a billion people, so float64 is on unless the user has chosen.
if "JAX_ENABLE_X64" not in _os.environ:
    if "jax" in _sys.modules:
        _sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        _os.environ["JAX_ENABLE_X64"] = "1"

# JAX would take three quarters of a GPU at its first operation, and leave too little for a Ray worker.
if not any(name.startswith(("XLA_PYTHON_CLIENT_", "XLA_CLIENT_")) for name in _os.environ):
    _os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"

# Names load on first use, so that the command line answers --help without importing JAX.
# __init__.pyi lists them, for this module and for type checkers alike.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
