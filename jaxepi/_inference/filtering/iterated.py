"""Maximum likelihood by iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle carries its own unknowns, which take random steps in the logits of the unit box. The swarm that
one pass leaves begins the next, with smaller steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxepi._batching.workers import ProgressBar
from jaxepi._inference.filtering.bootstrap import REPLICATES, BootstrapFilter
from jaxepi._inference.problem.box import Bounds
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.uncertainty.posterior import log_priors, logits_of, points_of


class Round(NamedTuple):
    """A round: the best `starts` go on with a `share` of the particles, cooling from `wide` to `fine`."""

    starts: int | None
    share: float
    passes: int
    wide: float
    fine: float


# Every start gets a few cheap passes, and only the best are cooled to the end.
_ROUNDS = Round(None, 1 / 16, 16, 1.5, 0.4), Round(8, 1 / 4, 30, 0.6, 0.12), Round(4, 1 / 2, 30, 0.2, 0.02)
FEWEST_FOR_SEARCH = 100


@dataclass(frozen=True, eq=False)
class ParticleEstimate:
    """The best point of a search.

    Attributes:
        finalists: The logits at which the last few starts ended, best first.
        scores: The log-likelihood plus the log prior at which each start ended, highest first.
        replicates: Fresh log-likelihoods at the best point, free of the bias of selecting it.
        drift: How much the best start's score rose in its last round.
    """

    system: BootstrapFilter
    finalists: np.ndarray
    scores: np.ndarray
    replicates: np.ndarray
    drift: float

    @property
    def problem(self) -> FitProblem:
        return self.system.problem

    @property
    def point(self) -> np.ndarray:
        return points_of(self.finalists[0])

    @property
    def values(self) -> dict[str, np.ndarray]:
        return self.problem.values_at(self.point)

    @property
    def error(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`."""
        logs = self.replicates
        return float(logs.std(ddof=1) / np.sqrt(len(logs))) if np.isfinite(logs).all() else np.inf

    def log_likelihood(self) -> float:
        return float(logsumexp(self.replicates) - np.log(len(self.replicates)))


def cooled(
    system: BootstrapFilter,
    logits: np.ndarray,
    particles: int,
    steps: np.ndarray,
    seed: Sequence[int],
    bounds: Bounds | None = None,
    bar: ProgressBar | None = None,
) -> np.ndarray:
    """The mean of each swarm after a pass with each of `steps`."""
    for number, step in enumerate(steps):
        logits = system(logits, particles, [*seed, number], jitter=step, bounds=bounds).logits
        if bar is not None:
            bar.advance(1)
    return logits.mean(1)


def scored(
    system: BootstrapFilter,
    logits: np.ndarray,
    particles: int,
    replicates: int,
    seed: Sequence[int],
    bounds: Bounds | None = None,
) -> np.ndarray:
    """The log-likelihood plus the log prior. Where the data are impossible it is very low, but finite."""
    problem = system.problem
    each = None if bounds is None else Bounds(*(np.repeat(x, replicates, axis=0) for x in bounds))
    logs = system(np.repeat(logits, replicates, axis=0), particles, seed, bounds=each).scores
    values = problem.box.decode(points_of(logits), bounds or problem.bounds)
    return logsumexp(logs.reshape(-1, replicates), 1) - np.log(replicates) + log_priors(problem, values)


def maximise(system: BootstrapFilter, particles: int) -> ParticleEstimate:
    problem, seed = system.problem, system.problem.calibration.seed
    logits = logits_of(np.clip(problem.starts(), 0.01, 0.99))
    scores, order = np.full(len(logits), -np.inf), np.arange(len(logits))
    passes = sum(each.passes for each in _ROUNDS)
    with ProgressBar("Iterated filtering", passes, problem.setting.workers.progress) as bar:
        for number, each in enumerate(_ROUNDS):
            going, count = order[: each.starts], max(int(each.share * particles), FEWEST_FOR_SEARCH)
            steps, before = np.geomspace(each.wide, each.fine, each.passes), scores.max()
            logits[going] = ends = cooled(system, logits[going], count, steps, [seed, number], bar=bar)
            scores[going] = scored(system, ends, 2 * count, 2 + 2 * number, [seed, number, each.passes])
            order = np.concatenate([going[np.argsort(-scores[going])], order[len(going) :]])
    best = np.tile(logits[order[0]], (REPLICATES, 1))
    replicates = system(best, particles, [seed, len(_ROUNDS)]).log_likelihoods
    finalists = logits[order[: len(going)]]
    return ParticleEstimate(system, finalists, scores[order], replicates, scores[order[0]] - before)
