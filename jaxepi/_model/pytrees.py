"""A parameter that is a pytree, such as a network. Inside, it is one vector: its numbers, leaf after leaf.

So the engines and analyses see an array with a shape of its own. Only rates and results rebuild the tree.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.inputs.calendar import is_series
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.numbers import Array, as_floats, brief, is_traced


def is_tree(value: object) -> bool:
    """Nested numbers, and a list of arrays of one shape, are an array. A tuple of arrays is a tree."""
    if not (type(value) is list or type(value) is tuple):
        return not (value is None or isinstance(value, Schedule) or jax.tree_util.all_leaves([value]))
    shapes = {each.shape for each in value if isinstance(each, np.ndarray | jax.Array)}
    return any(map(is_tree, value)) or (any(shapes) if type(value) is tuple else len(shapes) > 1)


def _changes_in_time(leaf: object) -> bool:
    return isinstance(leaf, Schedule) or is_series(leaf)


def _is_float(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float)


def _joined(leaves: list[Array]) -> Array:
    module = jnp if is_traced(leaves) else np
    return as_floats(module.concatenate([module.ravel(leaf) for leaf in leaves]), "A pytree")


def as_vector(value: Any) -> Array:
    """The numbers of a tree that `Pytree.rebuilt` made. Any other value stays as it is."""
    return _joined(list(filter(_is_float, jax.tree.leaves(value)))) if is_tree(value) else value


class Pytree:
    """The structure that a parameter's default fixes. Leaves that are not floats are static."""

    def __init__(self, name: str, default: object) -> None:
        self._what = f"Parameter {name!r}"
        self._leaves, self._structure = jax.tree.flatten(default, _changes_in_time)
        # The place of each leaf that holds numbers, and its shape.
        self._shapes = {at: np.shape(leaf) for at, leaf in enumerate(self._leaves) if _is_float(leaf)}
        if any(map(_changes_in_time, self._leaves)):
            raise InputError(
                f"The default of {name!r} is a pytree with a schedule or a Series in it. "
                "Declare that as a parameter of its own."
            )
        self._sizes = [math.prod(shape) for shape in self._shapes.values()]
        if not any(self._sizes):
            raise InputError(
                f"The default of {name!r} must be a number, an array or a pytree with floats in it, but it "
                f"is {brief(default)}. Integers in a pytree are static, so write 1.0 for 1."
            )
        self.default = self.vector(default)

    def vector(self, value: object) -> Array:
        """The numbers of a value, which must have the form of the default.

        They may also come as a vector already, as they do in a fit's draws and in a study file.
        """
        if isinstance(value, list | np.ndarray | jax.Array) and not is_tree(value):
            return as_floats(value, self._what)
        leaves, structure = jax.tree_util.tree_flatten_with_path(value, _changes_in_time)
        if structure != self._structure:  # type: ignore[operator]  # jaxlib has no stub for it
            raise InputError(
                f"{self._what} must be a pytree with the structure of its default, but it is {brief(value)}. "
                "For another structure, declare another model."
            )
        numbers = []
        for at, ((path, leaf), usual) in enumerate(zip(leaves, self._leaves, strict=True)):
            what = f"{self._what} at {jax.tree_util.keystr(path)}"
            if at in self._shapes:
                numbers.append(array := as_floats(leaf, what))
                if array.shape != self._shapes[at]:
                    raise InputError(f"{what} must have shape {self._shapes[at]}, but it has {array.shape}.")
            elif leaf is not usual:
                _require_same(leaf, usual, what)
        return _joined(numbers)

    def rebuilt(self, vector: Array) -> Any:
        """The tree with these numbers. The axes of a batch come first in each leaf."""
        module = jnp if isinstance(vector, jax.Array) else np
        # The transpose of one split is one concatenation. That of slices would add up a vector for each.
        parts = module.split(vector, list(itertools.accumulate(self._sizes[:-1])), axis=-1)
        leaves = list(self._leaves)
        for (at, shape), part in zip(self._shapes.items(), parts, strict=True):
            leaves[at] = part.reshape(vector.shape[:-1] + shape)
        return jax.tree.unflatten(self._structure, leaves)


def _require_same(leaf: Any, usual: Any, what: str) -> None:
    if isinstance(leaf, jax.core.Tracer):
        raise InputError(
            f"{what} is static, as it is no float in the default, so it cannot be traced. "
            "Close over it, or make it a float in the default."
        )
    if not (np.array_equal(leaf, usual) if hasattr(usual, "shape") else leaf == usual):
        raise InputError(
            f"{what} is static, so it must be {brief(usual)} as in the default, but it is {brief(leaf)}. "
            "Declare another model, or make it a float in the default."
        )


def with_trees(trees: Mapping[str, Pytree], values: Mapping[str, Any]) -> dict[str, Any]:
    """`values` as a user gives them: with a tree in the place of its vector."""
    return {
        name: trees[name].rebuilt(value) if name in trees and not isinstance(value, Schedule) else value
        for name, value in values.items()
    }
