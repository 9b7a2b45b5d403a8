"""The catalogue. Every model here is written with the public declaration alone."""

from jaxepi.models._covid import seir_hcd
from jaxepi.models._sir import seir, sir

__all__ = ["seir", "seir_hcd", "sir"]
