"""The posterior by particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

The filter's likelihood is noisy but unbiased, so the chains have the exact posterior as their limit. A pilot
of many short chains finds its shape. Their last states, the cloud, make the proposals, which then stay fixed.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from jaxepi._batching.workers import ProgressBar
from jaxepi._errors import SolverError
from jaxepi._inference.approximate.smc import Mixture
from jaxepi._inference.filtering.iterated import ParticleEstimate
from jaxepi._inference.uncertainty.draws import differential_evolution
from jaxepi._inference.uncertainty.posterior import Posterior, build_posterior, log_prior_of_logits, points_of

# The pilot's chains, their steps of differential evolution, and the rounds in which their proposals adapt.
_PILOT_CHAINS, _PILOT_STEPS, _ADAPTATIONS, _STEPS_A_ROUND = 48, 30, 7, 6
# The proposals are built from this many of the pilot's latest states, which are three steps apart.
_KEPT_STEPS = 8
_MOST_CHAINS, _THINNING, _FEWEST_PARTICLES = 200, 2, 64


class Chains(NamedTuple):
    """The state of the Markov chains, with a row for each."""

    logits: np.ndarray
    log_densities: np.ndarray


class Metropolis:
    def __init__(self, estimate: ParticleEstimate) -> None:
        if not np.isfinite(estimate.replicates).any():
            raise SolverError(
                "The data are impossible at this fit, so it has no draws. Its verdict says where."
            )
        self.estimate, self.system, particles = estimate, estimate.system, estimate.system.terms.particles
        # The best variance of the log-likelihood is about 1 (Doucet, Pitt, Deligiannidis and Kohn 2015).
        variance = np.nan_to_num(estimate.error**2 * len(estimate.replicates), posinf=1)
        self.particles = int(np.clip(2 * variance * particles, min(_FEWEST_PARTICLES, particles), particles))
        self._prior = jax.jit(jax.vmap(functools.partial(log_prior_of_logits, estimate.problem)))

    def _evaluate(self, logits: np.ndarray, random: Generator) -> Chains:
        found = self.system(logits, self.particles, int(random.integers(2**63))).log_likelihoods
        return Chains(logits, found + np.asarray(self._prior(logits)))

    def _step(
        self, chains: Chains, logits: np.ndarray, log_hastings: np.ndarray | float, random: Generator
    ) -> Chains:
        densities = self._evaluate(logits, random).log_densities
        with np.errstate(invalid="ignore"):
            taken = -random.exponential(size=len(logits)) < densities - chains.log_densities + log_hastings
        logits = np.where(taken[:, None], logits, chains.logits)
        return Chains(logits, np.where(taken, densities, chains.log_densities))

    def _walk(self, chains: Chains, cloud: np.ndarray, random: Generator) -> Chains:
        """A step along the difference of two points of the cloud."""
        steps = random.choice(differential_evolution(cloud, random) - cloud, len(chains.logits))
        jitter = 0.1 * (cloud.std(0) + 1e-3)
        return self._step(chains, chains.logits + random.normal(steps, jitter), 0, random)

    def _iterate(self, chains: Chains, cloud: np.ndarray, random: Generator) -> Iterator[Chains]:
        """The chains after each further round: a jump to a draw of the cloud's mixture, and then a walk."""
        mixture = Mixture.standard(cloud.shape[1]).refitted(cloud, np.ones(len(cloud)), random)
        while True:
            proposals = random.permutation(mixture.draw(len(chains.logits), random))
            ratio = mixture.log_density(chains.logits) - mixture.log_density(proposals)
            yield (chains := self._walk(self._step(chains, proposals, ratio, random), cloud, random))

    @functools.cached_property
    def cloud(self) -> np.ndarray:
        """Points from all over the posterior, from the pilot's chains."""
        estimate = self.estimate
        random = np.random.default_rng([estimate.problem.calibration.seed, 7])
        good = estimate.finalists[estimate.log_post[: len(estimate.finalists)] > estimate.log_post[0] - 3]
        starts = np.clip(good[np.arange(_PILOT_CHAINS) % len(good)], -4, 4)
        chains, kept = self._evaluate(starts + 0.02 * random.normal(size=starts.shape), random), []
        for _ in range(_PILOT_STEPS + 5 * starts.shape[1]):
            chains = self._walk(chains, chains.logits, random)
            kept.append(chains.logits)
        with ProgressBar("Posterior", _ADAPTATIONS, estimate.problem.setting.workers.progress) as bar:
            for _ in range(_ADAPTATIONS):
                moving = self._iterate(chains, np.concatenate(kept[::-3][:_KEPT_STEPS]), random)
                for chains in itertools.islice(moving, _STEPS_A_ROUND):
                    kept.append(chains.logits)
                bar.advance(1)
        return np.concatenate(kept[::-3][:_KEPT_STEPS])

    def _chains(self, count: int, seed: int) -> Iterator[Chains]:
        random = np.random.default_rng([seed, 8])
        starts = random.permutation(self.cloud)[np.arange(count) % len(self.cloud)]
        return self._iterate(self._evaluate(starts, random), self.cloud, random)

    def draws(self, count: int, seed: int) -> np.ndarray:
        """Posterior draws as logits, from many short chains."""
        chains = min(count, _MOST_CHAINS)
        kept = itertools.islice(self._chains(chains, seed), _THINNING, None, _THINNING)
        return np.concatenate([next(kept).logits for _ in range(-(-count // chains))])[:count]

    def sample(self, count: int, warmup: int, chains: int, seed: int, progress: bool | None) -> Posterior:
        kept = []
        with ProgressBar("Chains", warmup + count, progress) as bar:
            for each in itertools.islice(self._chains(chains, seed), warmup + count):
                kept.append(each)
                bar.advance(1)
        logits, densities = (np.stack(each, axis=1) for each in zip(*kept, strict=True))
        accepted = np.asarray(np.diff(logits, axis=1)[:, -count:].any(2))
        statistics = {"lp": densities[:, -count:], "accepted": accepted}
        rate = f"{accepted.mean():.0%} of steps were accepted, with {self.particles:,} particles."
        return build_posterior(self.system.problem, points_of(logits[:, -count:]), statistics, [], [rate])
