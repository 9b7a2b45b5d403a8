"""The declaration of one parameter.

One that is a pytree, such as a network, is held as one vector: its numbers, leaf after leaf. So the engines
and analyses see an array with a shape of its own. Only rates and results rebuild the tree.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.inputs.calendar import is_series
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.numbers import (
    Array,
    Plain,
    as_floats,
    as_range,
    brief,
    describe_domain,
    is_traced,
    require_shape,
    same,
)

# The default domain. It is compared by identity, because a pytree takes another default.
_UNDECLARED = (0.0, math.inf)


@dataclass(frozen=True, eq=False, repr=False)
class Parameter(Plain):
    """A named input of a model.

    Args:
        default: The value used where a call leaves it out: a number, an array, a schedule or a pytree.
            Rates get an array whole, and its shape is then fixed. `None` means that every call must give one.
            A pytree, such as an equinox network or a dict or tuple of arrays, fixes the structure and shapes
            of every value. Its floats can be set, fitted and differentiated; other leaves are static.
        bounds: The range that fits and designs search, as (low, high).
        domain: Where the parameter is valid; by default, anywhere but below 0. Other values are refused.
            For a pytree it holds for every float, and by default any finite number is valid.
        lag: The name of another parameter: the delay in days before changes in this one act.
        unit: Shown in tables and on axes.
        doc: What it means.

    Examples:
        >>> import jaxepi as je
        >>> je.Parameter(0.3, bounds=(0, 2), unit="per day")
        Parameter(default=0.3, bounds=(0.0, 2.0), unit='per day')
    """

    default: Any = None
    _: KW_ONLY
    bounds: tuple[float, float] | None = None
    domain: tuple[float, float] = _UNDECLARED
    lag: str | None = None
    unit: str = ""
    doc: str = ""

    def __post_init__(self) -> None:
        if self.domain is not _UNDECLARED:
            object.__setattr__(self, "domain", as_range(self.domain, "The domain of a Parameter"))
        if self.bounds is not None:
            bounds = as_range(self.bounds, "The range in bounds= of a Parameter")
            if not self._is_free_tree and not within(np.array(bounds), self.domain):
                raise InputError(
                    f"The bounds {bounds} of a Parameter must be {describe_domain(self.domain)}. "
                    "Narrow them, or declare a wider domain=."
                )
            object.__setattr__(self, "bounds", bounds)

    @property
    def _is_free_tree(self) -> bool:
        return self.domain is _UNDECLARED and is_tree(self.default)


def fraction(doc: str, default: object = None) -> Parameter:
    return Parameter(default, bounds=(0, 1), domain=(0, 1), doc=doc)


def as_parameter(given: object) -> Parameter:
    """A `Parameter` as a model holds it. Only here is a dict known to be a pytree, not values by stratum."""
    parameter = given if isinstance(given, Parameter) else Parameter(given)
    return replace(parameter, domain=(-math.inf, math.inf)) if parameter._is_free_tree else parameter


def _inside(values: Array, domain: tuple[float, float]) -> Array:
    # mypy takes abs() of a union for an object.
    return (values >= domain[0]) & (values <= domain[1]) & (values.__abs__() < math.inf)


def within(values: Array, domain: tuple[float, float]) -> jax.Array | np.bool_:
    """Whether all values are finite and in the domain. They may be traced."""
    return _inside(values, domain).all()


def require_within(values: Array, domain: tuple[float, float], what: str) -> None:
    """Refuse values outside the domain. Traced ones pass, and are left to `are_valid`."""
    if isinstance(values, jax.core.Tracer):
        return
    if values.ndim == 0 and domain[0] <= (value := float(values)) <= domain[1] and math.isfinite(value):
        return
    outside = values[~_inside(values, domain)]
    if outside.size:
        verb = "is" if values.ndim == 0 else "includes"
        raise InputError(f"{what} must be {describe_domain(domain)}, but it {verb} {outside[0]:g}.")


def as_floats_within(
    value: object, what: str, domain: tuple[float, float], shape: tuple[int, ...] | None = None
) -> Array:
    """`value` as floats in the domain, and of this `shape` if one is given."""
    array = as_floats(value, what)
    require_shape(array.shape, array.shape if shape is None else shape, what)
    require_within(array, domain, what)
    return array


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


def _concatenate(leaves: list[Array]) -> Array:
    module = jnp if is_traced(leaves) else np
    return as_floats(module.concatenate([module.ravel(leaf) for leaf in leaves]), "A pytree")


def as_vector(value: Any) -> Array:
    """The numbers of a tree that `Pytree.rebuilt` made. Any other value stays as it is."""
    return _concatenate(list(filter(_is_float, jax.tree.leaves(value)))) if is_tree(value) else value


class Pytree:
    """The structure that a parameter's default fixes. Leaves that are not floats are static."""

    def __init__(self, name: str, default: object) -> None:
        self._what = f"Parameter {name!r}"
        self._leaves, self._structure = jax.tree.flatten(default, _changes_in_time)
        # The shape of each leaf that holds numbers, by its index.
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
        for at, ((path, leaf), expected) in enumerate(zip(leaves, self._leaves, strict=True)):
            what = f"{self._what} at {jax.tree_util.keystr(path)}"
            if at in self._shapes:
                numbers.append(array := as_floats(leaf, what))
                require_shape(array.shape, self._shapes[at], what)
            elif isinstance(leaf, jax.core.Tracer) and leaf is not expected:
                raise InputError(
                    f"{what} is static, as it is not a float in the default, so it cannot be traced. "
                    "Close over it, or make it a float in the default."
                )
            elif not same(leaf, expected):
                raise InputError(
                    f"{what} is static, so it must be {brief(expected)} as in the default, but it is "
                    f"{brief(leaf)}. Declare another model, or make it a float in the default."
                )
        return _concatenate(numbers)

    def rebuilt(self, vector: Array) -> Any:
        """The tree with these numbers. The axes of a batch come first in each leaf."""
        module = jnp if isinstance(vector, jax.Array) else np
        # The transpose of one split is one concatenation. That of slices would add up a vector for each.
        parts = module.split(vector, list(itertools.accumulate(self._sizes[:-1])), axis=-1)
        leaves = list(self._leaves)
        for (at, shape), part in zip(self._shapes.items(), parts, strict=True):
            leaves[at] = part.reshape(vector.shape[:-1] + shape)
        return jax.tree.unflatten(self._structure, leaves)


def with_trees(trees: Mapping[str, Pytree], values: Mapping[str, Any]) -> dict[str, Any]:
    """`values` as a user gives them: with a tree in the place of its vector."""
    return {
        name: trees[name].rebuilt(value) if name in trees and not isinstance(value, Schedule) else value
        for name, value in values.items()
    }
