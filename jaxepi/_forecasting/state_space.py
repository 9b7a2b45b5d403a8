"""The state-space model of one window: its process noise and its observation noise.

Both are written as independent normal latent variables. Data are compared with the model as logarithms, in
which an outbreak is nearly linear in the drift of its transmission.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxepi._forecasting.as_of import ForecastSpan, ForecastTarget
from jaxepi._forecasting.projection import PathInputs, Paths
from jaxepi._inference.observing.noise import Noise
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.observing.reporting import ObservationModel, Reporting
from jaxepi._model.numbers import Array

# Weak log-normal priors of standard deviations: the median, and the standard deviation of the logarithm.
# They were chosen on the data that docs/forecasting.md names.
DRIFT = (0.04, 1.0)  # of the daily change in the logarithm of a drifting parameter
STEADY_GROWTH = (0.005, 1.5)  # of daily growth once damped drift has faded
NOISE = {"daily": (0.04, 1.5), "counting": (0.5, 1.0), "lasting": (0.05, 0.8), "weekday": (0.04, 1.5)}
# For a noise that the caller stated, "daily" is its dispersion, and "counting" is its known part.
_STATED_NOISE = NOISE | {"daily": (0.3, 1.5), "counting": (1.0, 1e-3)}
# Vague normal priors of logarithms: the initial outbreak's size, its proportions, and a drifting level.
_SIZE, _PROPORTIONS, _LEVEL = 8.0, 0.5, 1.0
_WEEK = 7
# The standard normal values at which priors are tabulated.
Z_SCORES = np.linspace(-7, 7, 1401)


class Latents:
    """The latents that act through the model: `static` ones first, then each group's daily shocks."""

    def __init__(self, paths: Paths, span: ForecastSpan, priors: np.ndarray, damping: float | None) -> None:
        unknown = {address.key for address in paths.box.addresses}
        points, refitted, groups = paths.box.size, len(paths.refitted), len(paths.groups)
        self.days, self.shocks = span.end - span.opening, span.origin + span.horizon - span.opening
        self.priors, self.points, self.refitted, self.groups = priors, points, refitted, groups
        opening = np.hstack([np.full((refitted, min(refitted, 1)), _SIZE), _PROPORTIONS * np.eye(refitted)])
        # The level of a group that is itself an unknown is already free.
        levels = [np.full((self.days, int(not unknown & set(group))), _LEVEL) for group in paths.groups]
        static = scipy.linalg.block_diag(np.eye(points), opening, *levels)
        drift = np.kron(np.eye(groups), _impulse_response(self.days, self.shocks, damping))
        self.matrix = np.hstack([static, np.pad(drift, [(points + refitted, 0), (0, 0)])])
        self.static, self.size = static.shape[1], self.matrix.shape[1]

    def steady(self, latents: np.ndarray) -> np.ndarray:
        """The same latents without the shocks."""
        return latents * (np.arange(self.size) < self.static)

    def _split(self, latents: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        flat = latents @ self.matrix.T
        point, opening, drift = np.split(flat, [self.points, self.points + self.refitted], axis=1)
        return point, opening, drift.reshape(len(latents), self.groups, self.days)

    def rows(self, latents: np.ndarray) -> PathInputs:
        """The run that each row of `latents` stands for."""
        point, opening, drift = self._split(latents)
        return PathInputs(_looked_up(self.priors, point), opening, drift)

    def tangents(self, latents: np.ndarray, directions: np.ndarray) -> PathInputs:
        """The JVP of `rows`."""
        (point, opening, drift), slopes = self._split(directions), np.gradient(self.priors, Z_SCORES, axis=1)
        return PathInputs(point * _looked_up(slopes, latents[:, : self.points]), opening, drift)


def _looked_up(tables: np.ndarray, scores: np.ndarray) -> np.ndarray:
    found = [np.interp(column, Z_SCORES, table) for column, table in zip(scores.T, tables, strict=True)]
    return np.reshape(found, scores.shape[::-1]).T


def _impulse_response(days: int, shocks: int, damping: float | None) -> np.ndarray:
    """The impulse response of a random walk, or of a stationary AR(1) with a half-life of `damping` days."""
    since = np.arange(days)[:, None] - np.arange(shocks)
    kept = 1.0 if damping is None else 0.5 ** (1 / damping)
    effect = np.where(since >= 0, kept ** abs(since), 0)
    if damping is not None:
        effect[:, 0] /= np.sqrt(1 - kept**2)
    return effect


class TrackedSeries(NamedTuple):
    """A series and its noise: the one that it states, or else four components whose sizes are fitted."""

    observed: Observed
    observation: ObservationModel
    report: Reporting
    target: ForecastTarget

    @property
    def is_stated(self) -> bool:
        return not self.observation.noise.pooled

    @property
    def priors(self) -> dict[str, tuple[float, float]]:
        return _STATED_NOISE if self.is_stated else NOISE

    def _noise(self, rows: slice) -> Noise:
        return self.observation.noise_of(Reporting(tested=self.target.weights[rows].sum(1)))

    @property
    def _dispersions(self) -> tuple[Array, Array]:
        """The lowest dispersion and the usual one. They are equal unless the dispersion is fitted."""
        noise = self.observation.noise
        if noise.dispersions is None or self.observed.dispersion is not None:
            return self.report.dispersion, self.report.dispersion
        least, usual, _ = noise.dispersion_unit(self.target.data) * np.array(noise.dispersions)
        return least, usual

    def counting(self, means: np.ndarray) -> np.ndarray:
        """The standard deviation of the logarithm of a Poisson count, by the delta method."""
        return np.sqrt(np.maximum(means, 0.1)) / (means + self.target.offset) * self.target.is_whole

    def loadings(self, means: np.ndarray, inflation: np.ndarray, opening: int) -> tuple[np.ndarray, ...]:
        """The loadings of each noise component, in the order of `NOISE`."""
        target = self.target
        weekday = (target.closes[:, None] % _WEEK == np.arange(_WEEK)) & (target.lengths[:, None] == 1)
        weekday = weekday - weekday.any(1, keepdims=True) / _WEEK
        lasting = np.tril(np.tile(np.sqrt(np.diff(target.closes, prepend=opening)), (len(means), 1)))
        if not self.is_stated:
            return np.diag(inflation), np.diag(self.counting(means) * inflation), lasting, weekday
        noise, positive = self._noise(slice(None)), np.maximum(means, 0.1 * target.offset)
        least, usual = (np.asarray(noise.variance(positive, each)) for each in self._dispersions)
        free, fixed = (np.sqrt(x) * inflation / (means + target.offset) for x in (abs(usual - least), least))
        weekday = weekday * (self.observed.weekday is True)
        return np.diag(free), np.diag(fixed + 1e-6), 0 * lasting[:, :1], weekday

    def is_too_rough(self) -> bool:
        """Whether values stray from their neighbours' geometric mean by several times a fixed noise."""
        data, offset, (least, usual) = self.target.data, self.target.offset, self._dispersions
        if not self.is_stated or least != usual or len(data) < 5 or self.observed.weekday is not False:
            return False
        lengths = self.target.lengths[: len(data)]
        rates = data / lengths
        between = np.sqrt(rates[2:] * rates[:-2]) * lengths[1:-1]
        # A wave curves between weekly values, which is not noise.
        between *= np.median((data[1:-1] + offset) / (between + offset))
        variance = 1.5 * self._noise(slice(1, len(data) - 1)).variance(np.maximum(between, offset), usual)
        return bool(np.median((data[1:-1] - between) ** 2 / variance) > 4)

    def sample(self, random: np.random.Generator, means: np.ndarray, scale: float) -> np.ndarray:
        """Future values by the stated noise. `scale` is the fitted factor on its standard deviation."""
        (least, usual), noise = self._dispersions, self._noise(slice(len(self.target.data), None))
        return noise.sample(random, means, usual if least == usual else noise.widened(usual, scale**2))


class LogSeries:
    """Every series' known and future values as one vector of logarithms.

    With damping there is one more known row, the anchor. This pseudo-observation says that the first series
    does not grow at the origin in the run without shocks, which is thus the level that drift reverts to.
    """

    def __init__(self, tracked: Sequence[TrackedSeries], span: ForecastSpan, anchored: bool) -> None:
        self.tracked, self.span, self.anchored = tracked, span, anchored
        every = [each.target for each in tracked]
        self.weights = scipy.linalg.block_diag(*(each.weights for each in every))
        self.series = np.repeat(np.arange(len(every)), [len(each.closes) for each in every])
        self.offsets = np.array([each.offset for each in every])[self.series]
        self.is_known = np.concatenate([each.closes for each in every]) <= span.origin
        data = np.log(np.concatenate([each.data for each in every]) + self.offsets[self.is_known])
        self.known = np.flatnonzero(np.append(self.is_known, [True] * anchored))
        self.observed = np.append(data, [0.0] * anchored)
        last = span.origin - span.opening - 1
        self._week = np.array([max(last - _WEEK, 0), max(last, 1)])

    def logs(self, courses: np.ndarray) -> np.ndarray:
        """The model's prediction of each value."""
        return np.log(np.maximum(courses @ self.weights.T, 0) + self.offsets)

    def log_tangents(self, courses: np.ndarray, tangents: np.ndarray) -> np.ndarray:
        return tangents @ self.weights.T / (np.maximum(courses @ self.weights.T, 0) + self.offsets)

    def levels(self, logs: np.ndarray) -> np.ndarray:
        return np.maximum(np.exp(logs[: len(self.series)]) - self.offsets, 0)

    def growth(self, courses: np.ndarray) -> np.ndarray:
        """The model's prediction of the anchor: the daily growth in the last week of data."""
        return np.diff(np.log(np.maximum(courses[:, self._week], 1e-300))) / np.diff(self._week)

    def growth_tangents(self, courses: np.ndarray, tangents: np.ndarray) -> np.ndarray:
        relative = tangents[:, self._week] / np.maximum(courses[:, self._week], 1e-300)
        return np.diff(relative) / np.diff(self._week)

    def noise_loadings(self, logs: np.ndarray, inflation: np.ndarray) -> list[np.ndarray]:
        """The loadings of each component, series by series in the order of `NOISE`, then the anchor's.

        Args:
            logs: The model's values, which set the size of counting noise.
            inflation: A factor on each row's own noise, above 1 for an outlier.
        """
        blocks = []
        for number, each in enumerate(self.tracked):
            own = np.flatnonzero(self.series == number)
            kinds = each.loadings(self.levels(logs)[own], inflation[own], self.span.opening)
            blocks += [np.pad(kind, [(own[0], len(logs) - own[-1] - 1), (0, 0)]) for kind in kinds]
        return [*blocks, np.eye(len(logs))[:, len(self.series) :]]
