"""Many small arrays packed into a few large ones, since each transfer to a device costs many solver steps."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxepi._model.numbers import Array


class _Structure(NamedTuple):
    structure: PyTreeDef
    leaves: tuple[tuple[str, tuple[int, ...]], ...]


@functools.partial(jax.tree_util.register_dataclass, data_fields=["vectors"], meta_fields=["layout"])
@dataclass(frozen=True)
class Packed:
    """A pytree of host arrays, as one vector for each dtype."""

    vectors: Mapping[str, Array]
    layout: _Structure

    @classmethod
    def of(cls, tree: object) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        by_type: dict[str, list[np.ndarray]] = {}
        layout = []
        for leaf in map(np.asarray, leaves):
            by_type.setdefault(leaf.dtype.char, []).append(leaf)
            layout.append((leaf.dtype.char, leaf.shape))
        vectors = {kind: np.concatenate(parts, axis=None) for kind, parts in by_type.items()}
        return cls(vectors, _Structure(structure, tuple(layout)))

    def unpack(self) -> Any:
        used = dict.fromkeys(self.vectors, 0)
        leaves = []
        for kind, shape in self.layout.leaves:
            first, used[kind] = used[kind], used[kind] + math.prod(shape)
            leaves.append(self.vectors[kind][first : used[kind]].reshape(shape))
        return jax.tree.unflatten(self.layout.structure, leaves)
