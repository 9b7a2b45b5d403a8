"""Calibration targets: what is known of an output of the model, as a range or a distribution.

A fit takes each as a series of data, whose noise has the target's distribution. SciPy's densities cannot be
traced, so each log-density is a cubic spline. It is exact for a normal.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi._engines.outputs import Output, Record
from jaxepi._errors import InputError
from jaxepi._inference.observing.noise import Noise
from jaxepi._inference.observing.reporting import ObservationModel, ObservedSeries, Reporting
from jaxepi._model.numbers import Array, as_floats, brief, broadcasts_to, is_traced

# The spline's knots are the quantiles at these z-scores. A range spans `_HALF_RANGE` z-scores on each side.
_Z, _HALF_RANGE = np.linspace(-6, 6, 129), 1.959963984540054
# Outside its support, a density falls like a normal whose deviation is this fraction of its 95% interval.
_EDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Target:
    """What is known of one output of the model, for `fit` and `abc`.

    Args:
        output: Any output that `sweep` takes, such as `final("R")`, `r0` or a JAX function of the `Run`.
        known: The range `(low, high)` in which the output lies, or a SciPy distribution of it. For an output
            that is an array, the ends or the distribution's numbers may be arrays of that shape.
            `fit` reads a range as the central 95% of a normal distribution.

    Examples:
        >>> import jaxepi as je
        >>> import scipy.stats
        >>> size = je.Target(je.final("R"), (38_000, 41_000))
        >>> r0 = je.Target(je.r0, scipy.stats.norm(2.5, 0.2))
    """

    output: Output
    known: Any

    def __post_init__(self) -> None:
        if not (isinstance(self.output, Record) or callable(self.output)):
            raise InputError(
                "A Target takes an output first: peak, peak_day, final, total, trajectory, r0 or a function "
                f"of the run, as in Target(jaxepi.final('R'), (300, 400)). It got {brief(self.output)}."
            )
        # A family such as `scipy.stats.norm` has a `ppf` too, but unlike a distribution it can be called.
        is_distribution = not callable(self.known) and any(hasattr(self.known, x) for x in ("ppf", "icdf"))
        if not (len(self.known) == 2 if self._is_range else is_distribution):
            raise InputError(
                "A Target takes a range, (low, high), or a SciPy distribution with its numbers, such as "
                f"scipy.stats.norm(2.5, 0.2). It got {brief(self.known)}."
            )
        try:
            low, high = self._interval()
        except (TypeError, ValueError) as error:
            raise InputError(f"A Target cannot use {brief(self.known)}: {error}") from None
        if not self._is_range and not np.isfinite([low, high]).all():
            raise InputError("The distribution of a Target has invalid numbers. Check its scale and shapes.")
        if not (low <= high).all() or (np.isinf(low) & np.isinf(high)).any():
            raise InputError(
                "The range of a Target must be (low, high), in that order and with at least one finite end, "
                f"but it is {brief(self.known)}."
            )

    @property
    def _is_range(self) -> bool:
        return isinstance(self.known, list | tuple | np.ndarray)

    def _interval(self, level: float = 0.95) -> tuple[np.ndarray, ...]:
        """The ends of the range, or of the distribution's central interval, as two arrays of one shape."""
        if self._is_range:
            return np.broadcast_arrays(*(as_floats(end, "Each end") for end in self.known))
        quantile = getattr(self.known, "ppf", None) or self.known.icdf
        return np.broadcast_arrays(quantile((1 - level) / 2), quantile((1 + level) / 2))

    def _log_density(self, values: np.ndarray) -> np.ndarray:
        """The log-density of its distribution. For a discrete one, the values are rounded first."""
        known = self.known
        is_discrete = not hasattr(known, "logpdf") or np.isposinf(known.logpdf(known.median())).all()
        return known.logpmf(values.round()) if is_discrete else known.logpdf(values)

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        """Refuse a range or a distribution that does not suit an output of this shape."""
        if not broadcasts_to(given := self._interval()[0].shape, shape):
            raise InputError(
                f"The output of the target {name!r} has shape {shape}, but its range or distribution has "
                f"shape {given}. Give one for all its values, or one for each."
            )


@dataclass(frozen=True)
class TargetNoise(Noise):
    """The datum is the target's median, and the dispersion is the spline of its log-density.

    Each piece of the spline is a row: its origin, its four coefficients from the highest, and a quantile.
    """

    name, signed, built_in = "target", True, False
    target: str = ""

    def _derivatives(self, offsets: Array, pieces: Array) -> tuple[Array, Array, Array]:
        xp = jnp if is_traced((offsets, pieces)) else np
        piece = (offsets[:, None] >= pieces[:, 1:, 0]).sum(1)
        origin, a, b, c, d, _ = xp.asarray(pieces)[np.arange(len(pieces)), piece].T
        x = offsets - origin
        return ((a * x + b) * x + c) * x + d, (3 * a * x + 2 * b) * x + c, 6 * a * x + 2 * b

    def log_density(self, data: Array, mean: Array, dispersion: Array) -> Array:
        return self._derivatives(mean - data, dispersion)[0]

    def curvature(self, data: Array, mean: Array, dispersion: Array, searching: Array | bool) -> Array:
        """While `searching`, the local curvature of the density; else that of a normal of equal width."""
        _, score, second = self._derivatives(mean - data, dispersion)
        usual = self.information(mean, dispersion)
        local = jnp.where(jnp.abs(second) > 1e-3 * usual, jnp.abs(second), score**2)
        return jnp.where(searching, local, usual)

    def linearised(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> tuple[np.ndarray, ...]:
        variance = np.asarray(self.variance(mean, dispersion))
        return variance, variance * np.asarray(self._derivatives(mean - data, dispersion)[1])

    def variance(self, mean: Array, dispersion: Array) -> Array:
        """The variance of the normal distribution whose 95% interval is as wide."""
        low, high = np.searchsorted(_Z, -_HALF_RANGE) - 1, np.searchsorted(_Z, _HALF_RANGE)
        width = dispersion[:, 1 + high, 5] - dispersion[:, 1 + low, 5]
        return (width / (_Z[high] - _Z[low])) ** 2

    def sample(self, random: np.random.Generator, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        pairs = zip(random.standard_normal(mean.shape).T, dispersion[:, 1:, 5], strict=True)
        return mean - np.array([np.interp(normals, _Z, quantiles) for normals, quantiles in pairs]).T


def _quantiles_and_logs(name: str, target: Target, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    from scipy import special

    z, known, (low, high) = _Z.reshape(-1, *[1] * len(shape)), target.known, target._interval()
    if not (np.isfinite(high - low) & (low < high)).all():
        raise InputError(
            f"fit reads the target {name!r} as a distribution, so it needs a finite width above 0. Give a "
            "range with two ends, or for hard limits scipy.stats.uniform(low, high - low)."
        )
    if target._is_range:
        deviation = (high - low) / (2 * _HALF_RANGE)
        return (low + high) / 2 + deviation * z, -(z**2 + np.log(2 * np.pi * deviation**2)) / 2
    quantiles = (getattr(known, "ppf", None) or known.icdf)(special.ndtr(z))
    return quantiles, target._log_density(quantiles)


def _spline_pieces(offsets: np.ndarray, logs: np.ndarray, support: np.ndarray, width: float) -> np.ndarray:
    """The spline of one value. Beyond its knots it continues as a concave parabola."""
    from scipy.interpolate import CubicSpline

    knots, kept = np.unique(offsets[np.isfinite(logs)], return_index=True)
    spline, tails = CubicSpline(knots, logs[np.isfinite(logs)][kept]), []
    for end, edge, inward in zip(knots[[0, -1]], support, (1, -1), strict=True):
        wall = -1 / (_EDGE * width) ** 2 if abs(edge - end) < _EDGE * width else 0
        slope = inward * max(inward * spline(end, 1), 0)
        tails.append([end, 0, min(spline(end, 2), wall) / 2, slope, spline(end)])
    rows = [tails[0], *np.column_stack([knots[:-1], spline.c.T])]
    rows += [tails[1]] * (len(offsets) + 1 - len(rows))
    return np.column_stack([rows, np.append(offsets[0], offsets)])


def target_key(name: str) -> str:
    """The name of a target among the series and the outputs."""
    return f"target {name}"


def as_series(name: str, target: Target, shape: tuple[int, ...], time: float) -> ObservedSeries:
    """The series of a target whose output has this shape. `time` is the end of the window."""
    if isinstance(target.output, Record) and target.output.kind == "peak_day":
        raise InputError(
            f"The target {name!r} is a peak_day, which jumps from one saved time to the next, so fit has no "
            "derivative to follow. Use abc, or a smooth measure such as the mean day of infection."
        )
    target._check_shape(name, shape)
    support = (-np.inf, np.inf) if target._is_range else target.known.support()
    quantiles, logs = (
        np.broadcast_to(each, (len(_Z), *shape)).reshape(len(_Z), -1).T
        for each in _quantiles_and_logs(name, target, shape)
    )
    low, high, *ends = (np.broadcast_to(each, shape).ravel() for each in (*target._interval(), *support))
    medians = quantiles[:, len(_Z) // 2].astype(float)
    pieces = map(_spline_pieces, quantiles - medians[:, None], logs, (ends - medians).T, high - low)
    report, times = Reporting(dispersion=np.array(list(pieces))), np.full(len(medians), time)
    index = np.arange(len(medians))[:, None]
    model = ObservationModel(target_key(name), TargetNoise(target=name), is_count=False)
    return ObservedSeries(medians, times, times, index, np.ones(index.shape), report, model)
