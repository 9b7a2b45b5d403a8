"""The catalogue. Every model here is written with the public declaration alone, and built on first use."""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
