"""Makes XLA's CPU compiler emit one loop for several arrays.

On a CPU, XLA gives each output array its own loop, and each loop recomputes what they share. The one
operation with several outputs that it does fuse is a reduction. So the arrays pass through one that changes
nothing, the maximum of two copies of each value, which LLVM then folds away. Other platforms skip this.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Tree = TypeVar("Tree")


def _through_reduction(leaves: list[Any]) -> list[Any]:
    doubled = [jnp.broadcast_to(leaf[..., None], (*leaf.shape, 2)) for leaf in leaves]
    lowest = [np.array(-np.inf, leaf.dtype) for leaf in leaves]
    return lax.reduce(doubled, lowest, lambda a, b: list(map(lax.max, a, b)), (leaves[0].ndim,))


def fuse(tree: Tree) -> Tree:
    """The identity on a pytree of equally shaped arrays."""
    leaves, structure = jax.tree.flatten(tree)
    if len(leaves) < 2:
        return tree
    return jax.tree.unflatten(structure, lax.platform_dependent(leaves, cpu=_through_reduction, default=list))
