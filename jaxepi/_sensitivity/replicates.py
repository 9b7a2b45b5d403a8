"""Statistics of sample means, with jackknife intervals over independent replicates, in constant memory.

Quasi-random points are not independent, but separately scrambled sequences are. Sample `i` belongs to
replicate `i % count`, and only each replicate's sums are kept.
"""

from collections.abc import Callable

import numpy as np

from jaxepi._running.sobol_sequence import sobol_tables

# Fewer would make the intervals erratic, and more would make each sequence too short to be uniform.
SCRAMBLES = 8

# From the mean of each term, shaped (resample, term, column), to named arrays shaped (resample, ..., column).
Statistic = Callable[[np.ndarray], dict[str, np.ndarray]]


def scrambled_tables(dimensions: int, count: int, seed: int) -> np.ndarray:
    """The tables for `sobol_points`, of `SCRAMBLES` independently scrambled sequences in turn."""
    seeds = np.random.default_rng(seed).integers(2**63, size=SCRAMBLES)
    return np.concatenate([sobol_tables(dimensions, -(-count // SCRAMBLES), int(each)) for each in seeds], -1)


def jackknife_reach(without_each: np.ndarray, level: float) -> np.ndarray:
    """The half-width of a jackknife interval, from a statistic with each replicate left out in turn."""
    from scipy import special

    dof = len(without_each) - 1
    return special.stdtrit(dof, (1 + level) / 2) * without_each.std(axis=0) * np.sqrt(dof)


class Replicates:
    """Sums the terms of each sample, block by block. The first two are a `scaled` output and its square."""

    def __init__(self, count: int = SCRAMBLES) -> None:
        self._counts, self._sums = np.zeros(count), np.zeros((0, 0, 0))

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Standardise outputs as in the first block, so that a large mean causes no cancellation."""
        if not self._sums.size:
            self.centre = np.median(values, axis=0)
            largest = abs(values - self.centre).max(axis=0)
            self.unit = np.where(largest > 0, largest, np.where(self.centre == 0, 1, abs(self.centre)))
        return (values - self.centre) / self.unit

    def mean_and_sd(self) -> tuple[np.ndarray, np.ndarray]:
        mean, square = self.means[:2]
        return self.centre + self.unit * mean, self.unit * np.sqrt(np.maximum(square - mean**2, 0))

    def add(self, samples: range, terms: np.ndarray) -> None:
        """Accumulate `terms`, shaped (term, sample, column)."""
        count = len(self._counts)
        if not self._sums.size:
            self._sums = np.zeros((count, terms.shape[0], terms.shape[2]))
        for place, sample in enumerate(samples[:count]):
            self._sums[sample % count] += terms[:, place::count].sum(axis=1)
            self._counts[sample % count] += len(samples[place::count])

    @property
    def means(self) -> np.ndarray:
        return self._sums.sum(axis=0) / self._counts.sum()

    def estimate(self, statistic: Statistic, level: float, positive: str = "") -> dict[str, np.ndarray]:
        """Each array of `statistic`, and its interval as `NAME_low` and `NAME_high`.

        Args:
            positive: The name of the array that cannot be negative.
        """
        others = (self._sums.sum(axis=0) - self._sums) / (self._counts.sum() - self._counts)[:, None, None]
        found: dict[str, np.ndarray] = {}
        for name, values in statistic(np.concatenate([self.means[None], others])).items():
            whole, reach = values[0].copy(), jackknife_reach(values[1:], level)
            low = np.maximum(whole - reach, 0 if name == positive else -np.inf)
            found |= {name: whole, f"{name}_low": low, f"{name}_high": whole + reach}
        return found


def per_variance(amount: np.ndarray, means: np.ndarray) -> np.ndarray:
    """`amount` as a fraction of the variance that the first two of `means` give; 0 where there is none."""
    variance = means[:, 1:2] - means[:, :1] ** 2
    return amount / np.where(variance > 0, variance, np.inf)
