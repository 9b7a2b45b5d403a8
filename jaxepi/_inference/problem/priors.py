"""Priors, and the penalty on the roughness of a curve on knots."""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._inference.problem.box import Bounds, Box, fraction_of
from jaxepi._model.numbers import Array, as_amount, as_floats, as_range, brief
from jaxepi._running.ranges import Range

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

# Names, whose roughness is fitted; or for each name a number, a range in which to fit it, or `None`.
Roughness = Mapping[str, float | tuple[float, float] | None] | Sequence[str]
# SciPy's distributions, by unknown.
Distributions = Mapping[str, "rv_frozen"]

# Only the ratios of the weekday factors matter, so a prior of this standard deviation holds their mean at 1.
_WEEKDAY_SD = 0.01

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Priors:
    """The priors and penalties of a fit, as a pytree.

    Attributes:
        families, numbers, weights: For each prior: its unknown (or the logarithm of that) and its family; its
            shapes, location and scale; and its weight.
        curves, walk_sds: For each curve with a random-walk prior: its unknown, and whether on a logarithmic
            scale; and the standard deviation of its change from knot to knot.
        weekdays: The unknowns that are weekday patterns.
        hierarchical, whitening: Like `curves`, the unknowns `x` whose prior comes from other regions; and a
            matrix `A` and a vector `b` for which `A x - b` is standard normal.
    """

    families: tuple[tuple[str, str], ...] = field(metadata={"static": True})
    numbers: tuple[Array, ...]
    weights: tuple[Array, ...]
    curves: tuple[tuple[str, bool], ...] = field(metadata={"static": True})
    walk_sds: tuple[Array, ...]
    weekdays: tuple[str, ...] = field(metadata={"static": True})
    hierarchical: tuple[tuple[str, bool], ...] = field(default=(), metadata={"static": True})
    whitening: tuple[Array, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.families or self.curves or self.hierarchical)

    @property
    def roughness(self) -> dict[str, float]:
        return {name: float(sd) for (name, _), sd in zip(self.curves, self.walk_sds, strict=True)}

    def terms(self, values: Mapping[str, Array]) -> tuple[Array, ...]:
        """The values that have priors, then residuals whose prior is standard normal."""
        curves = zip(self.curves, self.walk_sds, strict=True)
        common = [jnp.ravel(jnp.log(values[k]) if log else values[k]) for k, log in self.hierarchical]
        return (
            *(values[k] if k in values else jnp.log(values[unknown_of(k)]) for k, _ in self.families),
            *(jnp.diff(jnp.log(values[n]) if log else values[n], axis=0) / sd for (n, log), sd in curves),
            *((values[name].mean() - 1) / _WEEKDAY_SD for name in self.weekdays),
            *([self.whitening[0] @ jnp.concatenate(common) - self.whitening[1]] if common else []),
        )

    def penalty(self, terms: tuple[Array, ...]) -> Array:
        """Minus twice the logarithm of the prior density, up to a constant."""
        penalty = sum((residuals**2).sum() for residuals in terms[len(self.families) :])
        for n, (_, family) in enumerate(self.families):
            *shapes, location, scale = self.numbers[n]
            logs = _LOG_DENSITIES[family]((terms[n] - location) / scale, *shapes)
            penalty -= 2 * self.weights[n] * logs.sum()
        return jnp.asarray(penalty)

    def log_prior(self, values: Mapping[str, Array]) -> Array:
        """The log density of the stated priors and penalties, which a fit adds to its log-likelihood."""
        return -self.penalty(self.terms(values)) / 2

    def log_density(self, box: Box, values: Mapping[str, Array]) -> Array:
        """The log prior. An unknown without one is uniform on the scale on which it is searched."""
        found, keys = self.log_prior(values), dict(self.families)
        for name, log in zip(box.axes, box.logs, strict=True):
            if (log and name not in keys) or f"log({name})" in keys:
                found -= jnp.log(values[name]).sum()
        return found

    def information(self, terms: tuple[Array, ...], searching: Array | bool) -> tuple[Array, ...]:
        """The Hessian of `penalty`, which is diagonal, with negative entries set to 0.

        A kink has its Fisher information; or while `searching`, the weight of reweighted least squares.
        """
        if not terms:
            return ()
        hessian = jax.jvp(jax.grad(self.penalty), (terms,), (jax.tree.map(jnp.ones_like, terms),))[1]
        found = [jnp.maximum(each, 0) for each in hessian]
        for n, (_, family) in enumerate(self.families):
            if family in _KINKED:
                *shapes, location, scale = self.numbers[n]
                z = (terms[n] - location) / scale
                kinked = functools.partial(_KINKED[family], *shapes)
                distance, slope = jax.jvp(kinked, (z,), (0 * z + 1 / scale,))
                divisor = jnp.where(searching, jnp.maximum(abs(distance), 1e-9), 1)
                found[n] = 2 * self.weights[n] * slope**2 / divisor
        return tuple(found)


def check_names(given: object, names: Collection[str], what: str, example: str) -> Mapping[str, object]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{what} must map unknowns to values, as in {example}, but it is {brief(given)}.")
    for name in given or {}:
        if name not in names and (what == "roughness" or unknown_of(name) not in names):
            raise unknown_name("unknown", name, names, what)
    return given or {}


def _read_prior(name: str, prior: "rv_frozen") -> tuple[str, np.ndarray]:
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


def within_support(name: str, span: Range, prior: "rv_frozen") -> Range:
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


def as_quantiles(uniforms: np.ndarray, box: Box, bounds: Bounds, priors: Distributions) -> np.ndarray:
    """Map uniform variates to points of the box that follow the `priors`, truncated to the bounds."""
    points = uniforms.copy()
    for key, prior in priors.items():
        forward, inverse = (np.asarray, np.asarray) if key in box.axes else (np.log, np.exp)
        for axis in box.axes[unknown_of(key)].ravel():
            low, high = ends = np.array(bounds)[:, axis]
            values = inverse(prior.ppf(np.interp(uniforms[:, axis], [0, 1], prior.cdf(forward(ends)))))
            points[:, axis] = fraction_of(np.clip(values, low, high), low, high, box.log_axes[axis])
    return points


def make_priors(
    box: Box, bounds: Bounds, priors: Distributions | None, roughness: Roughness | None
) -> tuple[Priors, dict[str, tuple[float, float]]]:
    """The priors, and the range of each roughness that is to be fitted."""
    given = dict.fromkeys(roughness) if isinstance(roughness, list | tuple) else roughness
    walk_sds, ranges = dict[str, Array](), {}
    for name, sd in check_names(given, box.axes, "roughness", "{'beta.values': 0.3}").items():
        axes, what = box.axes[name], f"The roughness of {name!r}"
        if not name.endswith(".values") or not axes.ndim:
            raise InputError(
                f"roughness applies to all the values of a schedule, as in 'beta.values', not to {name!r}."
            )
        if sd is None or isinstance(sd, list | tuple):
            # The search begins with a curve that is hardly restrained.
            wide = 1.0 if box.is_log(name) else float((bounds.high - bounds.low)[axes].max()) / 4
            low, high = (1e-4 * wide, 4 * wide) if sd is None else as_range(sd, what)
            ranges[name] = as_amount(low, f"{what} has a lower bound, which"), high
            sd = np.clip(wide, low, high)
        elif (sd := as_floats(sd, what)).ndim or not 0 < sd < math.inf:
            raise InputError(
                f"{what} is its typical change from one knot to the next, so it must be one number above 0, "
                f"or None to fit it, but it is {brief(sd.tolist())}."
            )
        walk_sds[name] = np.array(sd, float)
    read = {name: _read_prior(name, prior) for name, prior in (priors or {}).items()}
    return Priors(
        tuple((name, family) for name, (family, _) in read.items()),
        tuple(numbers for _, numbers in read.values()),
        (np.array(1.0),) * len(read),
        tuple((name, box.is_log(name)) for name in walk_sds),
        tuple(walk_sds.values()),
        tuple(address.name for address in box.of_series if address.key == "weekday"),
    ), ranges
