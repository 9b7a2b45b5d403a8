"""Many small arrays packed into a few large ones, since each transfer to a device costs many solver steps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxepi._model.numbers import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree of host arrays, as one vector for each dtype."""

    vectors: Mapping[str, Array]
    structure: PyTreeDef = field(metadata={"static": True})
    layout: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: object) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        arrays, by_type = [*map(np.asarray, leaves)], dict[str, list[np.ndarray]]()
        for each in arrays:
            by_type.setdefault(each.dtype.char, []).append(each)
        vectors = {kind: np.concatenate(parts, axis=None) for kind, parts in by_type.items()}
        return cls(vectors, structure, tuple((each.dtype.char, each.shape) for each in arrays))

    def unpack(self) -> Any:
        used, leaves = dict.fromkeys(self.vectors, 0), []
        for kind, shape in self.layout:
            first, used[kind] = used[kind], used[kind] + math.prod(shape)
            leaves.append(self.vectors[kind][first : used[kind]].reshape(shape))
        return self.structure.unflatten(leaves)
