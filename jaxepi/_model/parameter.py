"""The declaration of one parameter."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.numbers import Array, as_floats, as_range, describe_domain
from jaxepi._model.plain import Plain
from jaxepi._model.pytrees import is_tree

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
    if shape is not None and array.shape != shape:
        wanted = f"have shape {shape}" if shape else "be one number"
        raise InputError(f"{what} must {wanted}, but it has shape {array.shape}.")
    require_within(array, domain, what)
    return array
