"""The draws of one origin, however its model was fitted."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from jaxepi._forecasting.as_of import ForecastTarget

# Maps a generator and means to noisy reports.
Sampler = Callable[..., np.ndarray]
# NumPy's samplers whose use of random numbers depends on their arguments, and SciPy's equivalents.
_DISTRIBUTIONS: dict[str, Callable[..., "scipy.stats.distributions.rv_frozen"]] = {
    "poisson": lambda mean: scipy.stats.poisson(mean),
    "binomial": lambda trials, chance: scipy.stats.binom(trials, chance),
    "gamma": lambda shape, scale: scipy.stats.gamma(shape, scale=scale),
    "beta": lambda a, b: scipy.stats.beta(a, b),
}


class SeriesDraws(NamedTuple):
    """One series' forecast from one origin.

    Attributes:
        values: An array over scenario, draw and day.
        expected: The same before the noise of reporting.
        fitted: The model's prediction of the known values, unless this is a fallback.
    """

    target: ForecastTarget
    values: np.ndarray
    expected: np.ndarray
    fitted: np.ndarray | None = None


@dataclass
class ForecastDraws:
    """One place's forecast from one origin.

    Attributes:
        failed: The fraction of draws whose run failed, and which are left out.
        step_error: The error of a caller's own step.
        too_rough: Whether a series is strongly overdispersed relative to its stated noise.
        is_fallback: Whether the window could not be tracked, so that the values are a wide guess.
        borrowed: Whether other places or past seasons have moved the values.
        weights: For each series that was combined with baselines, the weight of each forecaster.
    """

    series: dict[str, SeriesDraws]
    failed: float = 0.0
    converged: bool = True
    step_error: float = 0.0
    too_rough: bool = False
    is_fallback: bool = False
    borrowed: bool = False
    remarks: Sequence[str] = ()
    weights: dict[str, dict[str, float]] = field(default_factory=dict)


def sample_scenarios(sample: Sampler, means: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Noisy reports about each scenario's `means`, with common random numbers."""
    generator, first = np.random.default_rng(random.integers(2**63)), list[tuple[tuple, np.ndarray]]()
    return np.array([sample(_CommonRandomNumbers(generator, first), each) for each in means])


class _CommonRandomNumbers:
    """Stands in for NumPy's generator. Each call draws at the quantiles of that call in the `first` scenario.

    One seed alone would not do: with other means, rejection samplers soon fall out of step.
    """

    def __init__(self, random: np.random.Generator, first: list[tuple[tuple, np.ndarray]]) -> None:
        self._random, self._first, self._calls = random, first, 0

    def __getattr__(self, sampler: str) -> Sampler:
        return functools.partial(self._draw, sampler)

    def _draw(self, sampler: str, *arguments: np.ndarray, **options: object) -> np.ndarray:
        self._calls += 1
        if is_new := self._calls > len(self._first):
            self._first.append((arguments, getattr(self._random, sampler)(*arguments, **options)))
        before, values = self._first[self._calls - 1]
        if is_new or sampler not in _DISTRIBUTIONS:
            return values.copy()
        old, new = _DISTRIBUTIONS[sampler](*before), _DISTRIBUTIONS[sampler](*arguments)
        levels = old.cdf(values)
        if sampler in ("poisson", "binomial"):
            # A count covers an interval of quantiles. Every scenario takes the same random point of it.
            levels = levels - old.pmf(values) * np.random.default_rng(self._calls).random(values.shape)
        same = functools.reduce(np.logical_and, map(np.equal, before, arguments))
        return np.where(same, values, new.ppf(np.clip(levels, 1e-15, 1 - 1e-15)))
