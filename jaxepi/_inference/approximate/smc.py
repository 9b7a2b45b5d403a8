"""Sequential Monte Carlo from the bounds to the posterior.

Each generation is an importance sample of new, independent runs (Beaumont et al. 2009), so none is a copy.
The next tolerances, and the power of the priors and likelihoods, are those that leave a set effective size
(Del Moral, Doucet and Jasra 2012). The last generation has no tolerance and a power of 1, so it is exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxepi._batching.rows import joined, take

# The weights of two defensive components, with twice the spread and with that of the bounds. They limit the
# importance weights in the tails (Hesterberg 1995).
_WIDER, _WIDEST = 0.25, 0.05
# The weight that is spread evenly over the components, so that a small mode is not lost by chance.
_EVEN = 0.5
_MOST_COMPONENTS, _EM_STEPS = 24, 5
# Components are widened by this factor, since one that is too narrow costs more than one that is too wide.
_INFLATION = 1.15
# The fraction of a generation's effective sample size (ESS) that the next tolerances and power retain.
_KEPT = 0.2
# The least ESS of a generation. With more unknowns, fitting a proposal needs more.
_LEAST_ESS = 500
# While no run meets the ranges, a generation that needs `_COSTLY` runs a draw may stop at this smaller ESS.
_COSTLY, _SEARCH_ESS = 10, 200
# The tolerances have stalled if this many generations lower them by under this fraction; or sooner, if
# each fall is less than this fraction of the one before.
_STALL_WINDOW, _STALLED, _SLOWING = 5, 0.01, 0.7
# A batch holds at most this many numbers.
_MOST_NUMBERS = 1 << 22


class Mixture(NamedTuple):
    """A proposal of t distributions: each one's weight, centre, and its scale's Cholesky factor."""

    weights: np.ndarray
    centres: np.ndarray
    factors: np.ndarray

    @classmethod
    def standard(cls, size: int) -> "Mixture":
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    @property
    def dof(self) -> int:
        """The degrees of freedom. With few of them, most draws in many dimensions would be wasted."""
        return 5 + self.centres.shape[1]

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        points = random.standard_normal((count, self.centres.shape[1]))
        points *= np.sqrt(self.dof / random.chisquare(self.dof, (count, 1)))
        parts = np.split(points, random.multinomial(count, self.weights).cumsum()[:-1])
        return np.vstack([c + x @ L.T for x, c, L in zip(parts, self.centres, self.factors, strict=True)])

    def _log_components(self, points: np.ndarray) -> np.ndarray:
        """The log of each component's weighted density at each point, up to a constant."""
        pairs = zip(self.centres, np.linalg.inv(self.factors), strict=True)
        squares = np.array([((inverse @ (points - centre).T) ** 2).sum(0) for centre, inverse in pairs])
        constants = np.log(self.weights) - np.log(self.factors.diagonal(0, 1, 2)).sum(1)
        return constants[:, None] - (self.dof + points.shape[1]) / 2 * np.log1p(squares / self.dof)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        parts = self._log_components(points)
        return parts.max(0) + np.log(np.exp(parts - parts.max(0)).sum(0))

    def refitted(self, points: np.ndarray, weights: np.ndarray, random: np.random.Generator) -> "Mixture":
        """A mixture fitted by weighted EM (Cappé et al. 2008); or this one, if the points are too few."""
        size = points.shape[1]
        if len(points) < 2 * size + 10:
            return self
        # Truncated importance weights, so that no point dominates (Ionides 2008).
        weights = np.minimum(weights / weights.sum(), len(weights) ** -0.5)
        # A component needs somewhat more points than it has parameters.
        effective = min(len(points), 2 * weights.sum() ** 2 / (weights**2).sum())
        count = min(max(int(effective / (size**2 / 2 + 3 * size + 30)), 2), _MOST_COMPONENTS)
        posterior = _clusters(points, count, random)
        for _ in range(_EM_STEPS):
            fitted = _m_step(points, posterior * weights)
            parts = fitted._log_components(points)
            posterior = np.exp(parts - parts.max(0))
            posterior /= posterior.sum(0)
        masses = (1 - _WIDER - _WIDEST) * ((1 - _EVEN) * fitted.weights + _EVEN / len(fitted.weights))
        overall = _m_step(points, weights[None])
        layers = (
            Mixture(masses, fitted.centres, _INFLATION * fitted.factors),
            Mixture(np.array([_WIDER]), overall.centres, 2 * overall.factors),
            Mixture.standard(size)._replace(weights=np.array([_WIDEST])),
        )
        return Mixture(*map(np.concatenate, zip(*layers, strict=True)))


def _clusters(points: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Whether each point is nearest to each of the centres that k-means++ seeds."""
    # Each axis is weighted by its distance from normality, so that unconstrained ones do not hide modes.
    points = (points - points.mean(0)) / points.std(0)
    normal = special.ndtri((np.arange(len(points)) + 0.5) / len(points))
    points *= (np.sort(points.T) - normal).std(1)
    squares, nearest = [], np.ones(len(points))
    for _ in range(count):
        centre = points[np.searchsorted(nearest.cumsum(), random.random() * nearest.sum())]
        squares.append(((points - centre) ** 2).sum(1))
        nearest = np.min(squares, axis=0)
    return np.array(squares) == nearest


def _m_step(points: np.ndarray, weights: np.ndarray) -> Mixture:
    """The M step. `weights` has a row for each component. Scales shrink toward the pooled one."""
    weights = weights[weights.sum(1) > 1e-12]
    masses, size = weights.sum(1), points.shape[1]
    weights = weights / masses[:, None]
    centres = weights @ points
    gaps = points.T - centres[:, :, None]
    scales = (gaps * weights[:, None]) @ gaps.mT
    ess = 1 / (weights**2).sum(1)[:, None, None]
    pooled = (ess * scales).sum(0) / ess.sum()
    scales = (ess * scales + size * pooled) / (ess + size)
    jitter = np.diag(1e-12 * pooled.diagonal() + 1e-28)
    return Mixture(masses / masses.sum(), centres, np.linalg.cholesky(scales + jitter))


class Population(NamedTuple):
    """Runs, one to a row.

    Attributes:
        points: Their coordinates in the unit box, as standard normal quantiles.
        outputs: A column for each number of each target.
        log_density: The log density of the priors and the targets' distributions, before tempering.
        flags: Whatever else the caller keeps of a run.
    """

    points: np.ndarray
    outputs: np.ndarray
    log_density: np.ndarray
    flags: np.ndarray
    log_weights: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return np.exp(self.log_weights - self.log_weights.max(initial=-np.inf))

    @property
    def ess(self) -> float:
        """Kish's effective sample size."""
        weights = self.weights
        return float(weights.sum() ** 2 / (weights**2).sum()) if len(weights) else 0.0

    def resampled(self, n: int, seed: int) -> np.ndarray:
        """The rows of `n` draws of equal weight, by systematic resampling, which repeats the fewest."""
        random, sums = np.random.default_rng(seed), self.weights.cumsum()
        return random.permutation(np.searchsorted(sums, (random.random() + np.arange(n)) / n * sums[-1]))

    def tempered(self, increment: float) -> "Population":
        return self._replace(log_weights=self.log_weights + increment * self.log_density)


class Strictness(NamedTuple):
    """How far each column may lie outside its range, and the power of `Population.log_density`."""

    tolerances: np.ndarray
    power: float

    @property
    def is_exact(self) -> bool:
        return self.power == 1 and not self.tolerances.any()


class Reached(NamedTuple):
    """The last generation. It `is_stalled` if the tolerances had stopped falling."""

    sample: Population
    level: Strictness
    generations: int
    is_stalled: bool = False


class Smc(NamedTuple):
    """A sampler for the runs whose outputs lie within `ranges`, which has a row of lows and one of highs.

    Attributes:
        run: Maps points to their outputs, log density and flags. The outputs of a failed run are NaN.
        runs_left: What is left of the budget.
    """

    run: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]
    runs_left: Callable[[], int]
    ranges: np.ndarray
    dimensions: int
    random: np.random.Generator

    def sampled(self, n: int, until_met: bool = False) -> Reached:
        """Go on until `n` effective draws are exact, the tolerances stall, or the budget ends.

        Args:
            until_met: Stop as soon as one run lies within all the ranges.
        """
        size = max(n, _LEAST_ESS, 4 * self.dimensions**2)
        level = Strictness(np.full(self.ranges.shape[1], np.inf), 0)
        proposal = Mixture.standard(self.dimensions)
        history, most, generations = list[np.ndarray](), 10 * size, 1
        sample = self._generation(level, proposal, size, most)
        while self.runs_left() and not (until_met and self._meets(sample)):
            if sample.ess < (size if level.is_exact else _SEARCH_ESS):
                most *= 2
            elif level.is_exact:
                break
            elif _has_stalled(history := [*history, level.tolerances]):
                return Reached(sample, level, generations, is_stalled=True)
            level, kept = self._next_level(sample, level, _KEPT * np.clip(sample.ess, _SEARCH_ESS, size))
            proposal = proposal.refitted(kept.points, kept.weights, self.random)
            sample, generations = self._generation(level, proposal, size, most), generations + 1
            # If the budget cut this generation short, the previous one may have the larger ESS at this level.
            if not self.runs_left() and sample.ess < kept.ess:
                sample = kept
        return Reached(sample, level, generations)

    def _excess(self, outputs: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.ranges[0] - outputs, outputs - self.ranges[1]), 0)

    def _meets(self, sample: Population) -> bool:
        return bool((self._excess(sample.outputs) == 0).all(1).any())

    def _generation(self, level: Strictness, proposal: Mixture, size: int, most: int) -> Population:
        """Run batches until `size` draws are effective, or `most` have shown that the proposal is poor."""
        parts, runs, count = list[Population](), 0, 2 * size
        largest = _MOST_NUMBERS // (self.ranges.shape[1] + 16 * self.dimensions)
        while True:
            points = proposal.draw(count := min(count, largest, self.runs_left()), self.random)
            fresh = Population(points, *self.run(points), np.zeros(count))
            fresh = take(fresh, (self._excess(fresh.outputs) <= level.tolerances).all(1))
            log_ratios = -(fresh.points**2).sum(1) / 2 - proposal.log_density(fresh.points)
            fresh = fresh._replace(log_weights=log_ratios).tempered(level.power)
            sample = self._thinned(joined([*parts, fresh]), size)
            parts, runs = [sample], runs + count
            wanted = size if runs < _COSTLY * size or self._meets(sample) else _SEARCH_ESS
            if sample.ess >= wanted or len(sample.points) >= most or not self.runs_left():
                return sample
            count = int(runs * min(1.05 * wanted / max(sample.ess, 1) - 1, 4)) + 1

    def _thinned(self, sample: Population, size: int) -> Population:
        """Rejection control: drop runs of little weight at random, and reweight (Liu, Chen and Wong 1998)."""
        if len(sample.points) <= 4 * size:
            return sample
        least = np.partition(sample.log_weights, -3 * size)[-3 * size]
        kept = take(sample, sample.log_weights > least - self.random.exponential(size=len(sample.points)))
        return kept._replace(log_weights=np.maximum(kept.log_weights, least))

    def _next_level(
        self, sample: Population, level: Strictness, wanted: float
    ) -> tuple[Strictness, Population]:
        """The level at which about `wanted` draws are effective, and the sample as it is there."""
        excess, effective = self._excess(sample.outputs), sample.ess
        if effective <= wanted:
            return level, sample
        power = _next_power(sample, level.power, (wanted * effective) ** 0.5 if excess.any() else wanted)
        sample = sample.tempered(power - level.power)
        is_kept = _nearest(excess, sample.weights, wanted)
        return Strictness(excess[is_kept].max(0), power), take(sample, is_kept)


def _next_power(sample: Population, power: float, wanted: float) -> float:
    """The power that leaves `wanted` effective draws, by bisection on the logarithm of its increment."""
    if sample.tempered(1 - power).ess >= wanted:
        return 1
    low, high = 1e-32, 1 - power
    while high > 1.05 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if sample.tempered(middle).ess >= wanted else (low, middle)
    return min(power + high, 1)


def _nearest(excess: np.ndarray, weights: np.ndarray, wanted: float) -> np.ndarray:
    """Whether each run is among those nearest to the ranges. Ranks compare columns of any unit."""
    ranks = np.max([np.searchsorted(np.sort(column), column) for column in excess.T], axis=0)
    order = np.argsort(ranks, kind="stable")
    sizes = weights[order].cumsum() ** 2 / (weights[order] ** 2).cumsum().clip(1e-300)
    last = ranks[order[max(int(np.argmax(sizes >= min(wanted, sizes.max()))), int(_KEPT * len(order)))]]
    # Where most runs tie, as outbreaks that die out do, only dropping them all lowers the tolerance.
    is_tie = last > ranks.min() and np.mean(ranks <= last) > 1 - _KEPT
    return ranks < last if is_tie else ranks <= last


def _has_stalled(history: list[np.ndarray]) -> bool:
    """Whether the tolerances converge to more than 0. Those that fall ever faster are leaving a plateau."""
    left = history[-1] > 0
    falls = -np.diff((np.array(history)[1:, left] / history[-1][left]).sum(1))
    if not left.any() or len(falls) < 4:
        return False
    ratio = np.max(falls[-3:] / falls[-4:-1]) if falls[-4:-1].all() else 1
    is_geometric = ratio < _SLOWING and falls[-1] * ratio / (1 - ratio) < 2 * _STALLED
    latest, before = falls[-_STALL_WINDOW:].sum(), falls[-2 * _STALL_WINDOW : -_STALL_WINDOW].sum()
    return bool(is_geometric or (len(falls) >= 2 * _STALL_WINDOW and latest <= min(_STALLED, before)))
