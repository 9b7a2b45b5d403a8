"""How each series scatters about the tracked model, as variances of its logarithm."""

from typing import Any, NamedTuple

import numpy as np

from jaxepi._forecasting.as_of import ForecastTarget
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.observing.reporting import ObservationModel, Reporting

# Each source's prior: the median of its spread, and the standard deviation of the spread's logarithm.
NOISE = {"daily": (0.04, 1.5), "counting": (0.5, 1.0), "lasting": (0.05, 0.8), "weekday": (0.04, 1.5)}
# For a noise that the caller stated: its dispersion, if that is learned, and then the rest, which is known.
_STATED = NOISE | {"daily": (0.3, 1.5), "counting": (1.0, 1e-3)}
_WEEK = 7


class TrackedNoise(NamedTuple):
    """With the default `noise`, the sizes of four sources are learned. Any other is taken as it is stated."""

    observed: Observed
    observation: ObservationModel
    report: Reporting
    target: ForecastTarget

    @property
    def is_stated(self) -> bool:
        return not self.observation.noise.pooled

    @property
    def priors(self) -> list[tuple[float, float]]:
        return list((_STATED if self.is_stated else NOISE).values())

    @property
    def _dispersions(self) -> tuple[Any, Any]:
        """The least and the usual one."""
        noise = self.observation.noise
        if noise.dispersions is None or self.observed.dispersion is not None:
            return self.report.dispersion, self.report.dispersion
        least, usual, _ = noise.dispersion_unit(self.target.data) * np.array(noise.dispersions)
        return least, usual

    def counting(self, means: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(means, 0.1)) / (means + self.target.offset) * self.target.is_whole

    def loadings(self, means: np.ndarray, boost: np.ndarray, opening: int) -> tuple[np.ndarray, ...]:
        """Those of each source, in the order of `NOISE`."""
        target = self.target
        weekday = (target.closes[:, None] % _WEEK == np.arange(_WEEK)) & (target.lengths[:, None] == 1)
        weekday = weekday - weekday.any(1, keepdims=True) / _WEEK
        lasting = np.tril(np.tile(np.sqrt(np.diff(target.closes, prepend=opening)), (len(means), 1)))
        if not self.is_stated:
            return np.diag(boost), np.diag(self.counting(means) * boost), lasting, weekday
        noise = self.observation.noise_of(Reporting(tested=target.weights.sum(1)))
        least, usual = (noise.variance(np.maximum(means, 0.1 * target.offset), x) for x in self._dispersions)
        free, fixed = (np.sqrt(x) * boost / (means + target.offset) for x in (abs(usual - least), least))
        return (
            np.diag(free),
            np.diag(fixed + 1e-6),
            0 * lasting[:, :1],
            weekday * (self.observed.weekday is True),
        )

    def is_too_rough(self) -> bool:
        """Whether each value strays from its neighbours' geometric mean by several times a fixed noise."""
        data, (least, usual) = self.target.data, self._dispersions
        if not self.is_stated or least != usual or len(data) < 5 or self.observed.weekday is not False:
            return False
        noise = self.observation.noise_of(Reporting(tested=self.target.weights.sum(1)[1 : len(data) - 1]))
        lengths = self.target.lengths[: len(data)]
        rates = data / lengths
        between = np.sqrt(rates[2:] * rates[:-2]) * lengths[1:-1]
        # A wave bends between weekly values, which is no noise.
        between *= np.median((data[1:-1] + self.target.offset) / (between + self.target.offset))
        variance = 1.5 * noise.variance(np.maximum(between, self.target.offset), usual)
        return bool(np.median((data[1:-1] - between) ** 2 / variance) > 4)

    def sample(self, random: Any, means: np.ndarray, spread: float) -> np.ndarray:
        """Future values by the stated noise. `spread` is what was learned of its dispersion."""
        least, usual = self._dispersions
        noise = self.observation.noise_of(
            Reporting(tested=self.target.weights[len(self.target.data) :].sum(1))
        )
        return noise.sample(random, means, usual if least == usual else noise.widened(usual, spread**2))
