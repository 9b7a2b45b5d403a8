"""Priors, and the penalty on the roughness of a curve on knots."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._model.numbers import Array, as_amount, as_floats, as_range, brief
from jaxepi._running.ranges import Range

T = TypeVar("T")
# Names, whose roughness is fitted; or for each name a number, a range in which to fit it, or `None`.
Roughness = Mapping[str, float | tuple[float, float] | None] | Sequence[str]

# Only the ratios of the weekday factors matter, so a prior of this standard deviation holds their mean at 1.
_WEEKDAY_SLACK = 0.01

# SciPy's families in standard form, up to a constant. The bounds of the unknown keep z in the support.
_LOG_DENSITIES: dict[str, Callable[..., Array]] = {
    "norm": lambda z: -(z**2) / 2,
    "halfnorm": lambda z: -(z**2) / 2,
    "truncnorm": lambda z, a, b: -(z**2) / 2,
    "lognorm": lambda z, s: -jnp.log(z) - (jnp.log(z) / s) ** 2 / 2,
    "expon": lambda z: -z,
    "gamma": lambda z, a: (a - 1) * jnp.log(z) - z,
    "invgamma": lambda z, a: -(a + 1) * jnp.log(z) - 1 / z,
    "weibull_min": lambda z, c: (c - 1) * jnp.log(z) - z**c,
    "beta": lambda z, a, b: (a - 1) * jnp.log(z) + (b - 1) * jnp.log1p(-z),
    "t": lambda z, df: -(df + 1) / 2 * jnp.log1p(z**2 / df),
    "cauchy": lambda z: -jnp.log1p(z**2),
    "halfcauchy": lambda z: -jnp.log1p(z**2),
    "uniform": lambda z: 0 * z,
    "loguniform": lambda z, a, b: -jnp.log(z),
    "laplace": lambda z: -jnp.abs(z),
    "loglaplace": lambda z, c: -jnp.log(z) - c * jnp.abs(jnp.log(z)),
}
# The families with a kink, and the quantity that has the standard Laplace distribution.
_KINKED: dict[str, Callable[..., Array]] = {"laplace": lambda z: z, "loglaplace": lambda c, z: c * jnp.log(z)}
_SINGULAR_AT_EDGE = ("lognorm", "gamma", "invgamma", "weibull_min", "beta", "loglaplace")


def unknown_of(key: str) -> str:
    """The unknown that a key of `priors` is about: "beta" for both "beta" and "log(beta)"."""
    return key[4:-1] if str(key).startswith("log(") and key.endswith(")") else key


class Hyperparameters(NamedTuple):
    """Each prior's shapes, location, scale and weight, and each penalised curve's typical knot-to-knot step.

    Attributes:
        borrowed: A matrix `A` and a vector `b`. With the borrowed values `x`, `A x - b` is standard normal.
    """

    priors: tuple[Array, ...]
    weights: tuple[Array, ...]
    steps: tuple[Array, ...]
    borrowed: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Priors:
    """The static part of the priors and penalties.

    Attributes:
        families: Each unknown that has a prior, or its logarithm, and the family.
        curves: Each unknown whose roughness is penalised, and whether on a logarithmic scale.
        weekdays: The unknowns that are weekday patterns.
        borrowed: Each unknown whose prior comes from other regions, and whether on a logarithmic scale.
    """

    families: tuple[tuple[str, str], ...]
    curves: tuple[tuple[str, bool], ...]
    weekdays: tuple[str, ...]
    borrowed: tuple[tuple[str, bool], ...] = ()

    def __bool__(self) -> bool:
        return bool(self.families or self.curves or self.borrowed)

    def penalised(self, values: Mapping[str, Array], hyperparameters: Hyperparameters) -> tuple[Array, ...]:
        """The values that have priors, then residuals whose prior is standard normal."""
        curves = zip(self.curves, hyperparameters.steps, strict=True)
        common = [jnp.ravel(jnp.log(values[name]) if log else values[name]) for name, log in self.borrowed]
        borrowed = hyperparameters.borrowed
        return (
            *(values[k] if k in values else jnp.log(values[unknown_of(k)]) for k, _ in self.families),
            *(jnp.diff(jnp.log(values[n]) if log else values[n], axis=0) / step for (n, log), step in curves),
            *((values[name].mean() - 1) / _WEEKDAY_SLACK for name in self.weekdays),
            *([borrowed[0] @ jnp.concatenate(common) - borrowed[1]] if common else []),
        )

    def cost(self, penalised: tuple[Array, ...], hyperparameters: Hyperparameters) -> Array:
        """Minus twice the logarithm of the prior density, up to a constant."""
        cost = sum((residuals**2).sum() for residuals in penalised[len(self.families) :])
        for (_, family), value, numbers, weight in zip(
            self.families, penalised, hyperparameters.priors, hyperparameters.weights, strict=False
        ):
            *shapes, location, scale = numbers
            cost -= 2 * weight * _LOG_DENSITIES[family]((value - location) / scale, *shapes).sum()
        return jnp.asarray(cost)

    def log_density(self, box: Box, values: Mapping[str, Array], hyperparameters: Hyperparameters) -> Array:
        """The log prior. An unknown without one is uniform on the scale on which it is searched."""
        found = -self.cost(self.penalised(values, hyperparameters), hyperparameters) / 2
        keys = dict(self.families)
        for address, log in zip(box.addresses, box.logs, strict=True):
            if (log and address.name not in keys) or f"log({address.name})" in keys:
                found -= jnp.log(values[address.name]).sum()
        return found

    def information(
        self, penalised: tuple[Array, ...], hyperparameters: Hyperparameters, searching: Array | bool = False
    ) -> tuple[Array, ...]:
        """The Hessian of `cost`, which is diagonal, with negative entries set to 0.

        A kink has its Fisher information; or while `searching`, the weight of reweighted least squares.
        """
        if not penalised:
            return ()
        gradient = jax.grad(functools.partial(self.cost, hyperparameters=hyperparameters))
        hessian = jax.jvp(gradient, (penalised,), (jax.tree.map(jnp.ones_like, penalised),))[1]
        found = [jnp.maximum(each, 0) for each in hessian]
        for n, (_, family) in enumerate(self.families):
            if family in _KINKED:
                *shapes, location, scale = hyperparameters.priors[n]
                z = (penalised[n] - location) / scale
                kinked = functools.partial(_KINKED[family], *shapes)
                distance, slope = jax.jvp(kinked, (z,), (0 * z + 1 / scale,))
                divisor = jnp.where(searching, jnp.maximum(abs(distance), 1e-9), 1)
                found[n] = 2 * hyperparameters.weights[n] * slope**2 / divisor
        return tuple(found)


def check_names(given: Mapping[str, T] | None, names: list[str], what: str, example: str) -> Mapping[str, T]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{what} must map unknowns to values, as in {example}, but it is {brief(given)}.")
    for name in given or {}:
        if name not in names and (what == "roughness" or unknown_of(name) not in names):
            raise unknown_name("unknown", name, names, what)
    return given or {}


def _read_prior(name: str, prior: Any) -> tuple[str, np.ndarray]:
    family = getattr(getattr(prior, "dist", None), "name", None)
    if family is None:
        raise InputError(
            f"The prior of {name!r} must be a SciPy distribution such as scipy.stats.norm(2, 1), "
            f"not {brief(prior)}."
        )
    if family not in _LOG_DENSITIES:
        raise unknown_name("family", family, _LOG_DENSITIES, f"the prior of {name!r}")
    keys = [*(prior.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(keys, prior.args, strict=False)) | prior.kwds
    if any(np.ndim(given[key]) for key in keys) or np.isnan(prior.support()).any():
        raise InputError(f"The prior of {name!r} needs single, valid numbers, but it has {brief(given)}.")
    return family, np.array([given[key] for key in keys], float)


def within_support(name: str, span: Range, prior: Any) -> Range:
    """The part of an unknown's range in which its prior has a finite density."""
    family, numbers = _read_prior(name, prior)
    margin = 1e-9 * float(numbers[-1]) * (family in _SINGULAR_AT_EDGE)
    first, last = np.add(prior.support(), [margin, -margin]).tolist()
    if unknown_of(name) != name:
        if span.low <= 0:
            raise InputError(f"The distribution of {name!r} needs a lower bound above 0. Raise the bound.")
        first, last = np.exp(np.minimum([first, last], 700)).tolist()
    low, high = max(span.low, first), min(span.high, last)
    if low >= high:
        raise InputError(
            f"The prior of {name!r} lies from {first:g} to {last:g}, outside its bounds "
            f"({span.low:g}, {span.high:g}). Change one of them."
        )
    return Range(low, high, span.log)


def as_quantiles(shares: np.ndarray, box: Box, bounds: Bounds, priors: Mapping[str, Any]) -> np.ndarray:
    """Rows of uniform shares as points of the box that follow the `priors`, cut to the bounds."""
    points, names = shares.copy(), [address.name for address in box.addresses]
    for key, prior in priors.items():
        number = names.index(unknown_of(key))
        own, back = (np.asarray, np.asarray) if key in names else (np.log, np.exp)
        for axis in box.split(np.arange(box.size))[number].ravel():
            ends, scale = np.array(bounds)[:, axis], np.log if box.logs[number] else np.asarray
            values = back(prior.ppf(np.interp(shares[:, axis], [0, 1], prior.cdf(own(ends)))))
            points[:, axis] = np.interp(scale(np.clip(values, *ends)), scale(ends), [0, 1])
    return points


def read_roughness(roughness: Roughness | None, box: Box, bounds: Bounds) -> dict[str, tuple[float, ...]]:
    """For each curve, its roughness; or the first value and the range of one that is fitted."""
    names, found = [address.name for address in box.addresses], dict[str, tuple[float, ...]]()
    given: Any = dict.fromkeys(roughness) if isinstance(roughness, list | tuple) else roughness
    for name, step in check_names(given, names, "roughness", "{'beta.values': 0.3}").items():
        number, what = names.index(name), f"The roughness of {name!r}"
        if not name.endswith(".values") or not box.shapes[number]:
            raise InputError(
                f"roughness applies to all the values of a schedule, as in 'beta.values', not to {name!r}."
            )
        # The search begins with a curve that is hardly restrained.
        wide = 1.0 if box.logs[number] else float(box.split(bounds.high - bounds.low)[number].max()) / 4
        if step is None or isinstance(step, list | tuple):
            low, high = (1e-4 * wide, 4 * wide) if step is None else as_range(step, what)
            found[name] = (
                float(np.clip(wide, low, high)),
                as_amount(low, f"{what} has a lower bound, which"),
                high,
            )
        elif (step := as_floats(step, what)).ndim or not 0 < step < math.inf:
            raise InputError(
                f"{what} is its typical change from one knot to the next, so it must be one number above 0, "
                f"or None to fit it, but it is {brief(step.tolist())}."
            )
        else:
            found[name] = (float(step),)
    return found


def make_priors(
    box: Box, priors: Mapping[str, object], roughness: Mapping[str, tuple[float, ...]]
) -> tuple[Priors, Hyperparameters]:
    logs = {address.name: is_log for address, is_log in zip(box.addresses, box.logs, strict=True)}
    read = {name: _read_prior(name, prior) for name, prior in priors.items()}
    curves, steps = [(name, logs[name]) for name in roughness], [np.array(x[0]) for x in roughness.values()]
    weekdays = tuple(address.name for address in box.own if address.key == "weekday")
    families = tuple((name, family) for name, (family, _) in read.items())
    numbers = tuple(numbers for _, numbers in read.values())
    return Priors(families, tuple(curves), weekdays), Hyperparameters(
        numbers, (np.array(1.0),) * len(numbers), tuple(steps)
    )
