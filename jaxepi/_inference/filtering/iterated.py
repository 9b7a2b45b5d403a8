"""Maximum likelihood by iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle carries its own unknowns, which take random steps in the logits of the unit box. The swarm that
one pass leaves begins the next, with smaller steps.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxepi._batching.progress import ProgressBar
from jaxepi._inference.filtering.bootstrap import BootstrapFilter, mean_likelihood
from jaxepi._inference.filtering.result import REPLICATES, points_of
from jaxepi._inference.problem.box import Bounds
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.uncertainty.density import log_priors, logits_of


class Round(NamedTuple):
    """The best `starts` go on, with a `share` of the particles, and steps from `wide` down to `fine`."""

    starts: int | None
    share: float
    passes: int
    wide: float
    fine: float


_ROUNDS = Round(None, 1 / 16, 16, 1.5, 0.4), Round(8, 1 / 4, 30, 0.6, 0.12), Round(4, 1 / 2, 30, 0.2, 0.02)
_FEWEST = 100


@dataclass(frozen=True, eq=False)
class ParticleEstimate:
    """The best point of a search.

    Attributes:
        finalists: The logits at which the last few starts ended, best first.
        scores: The log-likelihood plus the log prior at which each start ended, highest first.
        replicates: Fresh log-likelihoods at the best point, which the choice of it cannot have flattered.
        drift: What the best start gained in its last round.
    """

    system: BootstrapFilter
    finalists: np.ndarray
    scores: np.ndarray
    replicates: np.ndarray
    drift: float

    # Its noise is taken as stated.
    sandwich = None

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
    def count(self) -> int:
        return len(self.problem.data)

    @property
    def size(self) -> int:
        return self.problem.box.size - len(self.problem.objective.priors.weekdays)

    @property
    def error(self) -> float:
        return float(mean_likelihood(self.replicates)[1])

    def log_likelihood(self) -> float:
        return float(mean_likelihood(self.replicates)[0])


def cooled(
    system: BootstrapFilter,
    logits: np.ndarray,
    particles: int,
    steps: np.ndarray,
    seed: Any,
    bounds: Bounds | None = None,
    bar: Any = None,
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
    seed: Any,
    bounds: Bounds | None = None,
) -> np.ndarray:
    """The log-likelihood plus the log prior. Where the data are impossible it is very low, but finite."""
    problem = system.problem
    each = None if bounds is None else Bounds(*(np.repeat(x, replicates, axis=0) for x in bounds))
    logs = system(np.repeat(logits, replicates, axis=0), particles, seed, bounds=each).scores
    values = problem.box.decode(points_of(logits), bounds or problem.bounds)
    return mean_likelihood(logs.reshape(-1, replicates))[0] + log_priors(problem, values)


def maximise(system: BootstrapFilter, particles: int) -> ParticleEstimate:
    problem, seed = system.problem, system.problem.calibration.seed
    logits = logits_of(np.clip(problem.starts(), 0.01, 0.99))
    scores, order = np.full(len(logits), -np.inf), np.arange(len(logits))
    with ProgressBar(
        "Iterated filtering", sum(x.passes for x in _ROUNDS), problem.setting.workers.progress
    ) as bar:
        for number, each in enumerate(_ROUNDS):
            going, count, before = (
                order[: each.starts],
                max(int(each.share * particles), _FEWEST),
                scores.max(),
            )
            steps = np.geomspace(each.wide, each.fine, each.passes)
            logits[going] = cooled(system, logits[going], count, steps, [seed, number], bar=bar)
            scores[going] = scored(
                system, logits[going], 2 * count, 2 + 2 * number, [seed, number, len(steps)]
            )
            order = np.concatenate([going[np.argsort(-scores[going])], order[len(going) :]])
    best = np.tile(logits[order[0]], (REPLICATES, 1))
    replicates = system(best, particles, [seed, len(_ROUNDS)]).log_likelihoods
    return ParticleEstimate(
        system, logits[order[: len(going)]], scores[order], replicates, scores[order[0]] - before
    )
