"""The posterior by particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010).

The filter's likelihood is noisy but unbiased, so the chains have the exact posterior as their limit. A pilot
of many short chains finds its shape. Their last states make the proposals, which then stay fixed.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxepi._batching.workers import ProgressBar
from jaxepi._errors import SolverError
from jaxepi._inference.filtering.iterated import ParticleEstimate
from jaxepi._inference.uncertainty.draws import differential_evolution
from jaxepi._inference.uncertainty.posterior import log_prior_of_logits

# The pilot's chains, their steps of differential evolution, and the rounds in which their proposals adapt.
_PILOT_CHAINS, _PILOT_STEPS, _ADAPTATIONS, _STEPS_A_ROUND = 48, 30, 7, 6
# The proposals are built from this many of the pilot's latest states, which are three steps apart.
_KEPT_STEPS = 8
# A proposal is a mixture of normals, with these multiples of the local standard deviation.
_WIDTHS = np.array([0.6, 1.2, 3.0])
_MOST_CHAINS, _THINNING, _FEWEST_PARTICLES = 200, 2, 64
# Maps the current states and a generator to proposed states and the log Hastings ratio.
Proposal = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray | float]]


class Chains(NamedTuple):
    """The state of the Markov chains, with a row for each."""

    logits: np.ndarray
    log_densities: np.ndarray
    accepted: np.ndarray


class Neighbourhoods:
    """Proposals from the local covariance of a cloud of points, which follow a narrow, curved ridge."""

    def __init__(self, cloud: np.ndarray) -> None:
        self.cloud, size = np.unique(cloud, axis=0), cloud.shape[1]
        whole = np.atleast_2d(np.cov(cloud.T)) + 1e-12 * np.eye(size)
        self._whiten = np.linalg.inv(np.linalg.cholesky(whole))
        near = self.cloud[np.argsort(self._squares(self.cloud), axis=1)[:, : 20 + 8 * size]]
        near = near - near.mean(1, keepdims=True)
        self.roots = np.linalg.cholesky(np.einsum("cni,cnj->cij", near, near) / near.shape[1] + 1e-3 * whole)
        self._inverses, self._sizes = np.linalg.inv(self.roots), np.log(self.roots.diagonal(0, 1, 2)).sum(1)

    def _squares(self, points: np.ndarray) -> np.ndarray:
        return (((points[:, None] - self.cloud) @ self._whiten.T) ** 2).sum(-1)

    def _steps(self, near: np.ndarray, random: np.random.Generator) -> np.ndarray:
        normals = random.choice(_WIDTHS, (len(near), 1)) * random.normal(size=self.cloud[near].shape)
        return np.einsum("pij,pj->pi", self.roots[near], normals)

    def _log_density(self, steps: np.ndarray, near: np.ndarray | slice) -> np.ndarray:
        squares = (np.einsum("...ij,...j->...i", self._inverses[near], steps) ** 2).sum(-1)[..., None]
        logs = -squares / (2 * _WIDTHS**2) - steps.shape[-1] * np.log(_WIDTHS)
        return logsumexp(logs, axis=-1) - self._sizes[near]

    def walk(self, logits: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A random-walk proposal, with the covariance of the nearest point's neighbourhood."""
        here = self._squares(logits).argmin(1)
        steps = self._steps(here, random)
        there = self._squares(logits + steps).argmin(1)
        return logits + steps, self._log_density(steps, there) - self._log_density(steps, here)

    def jump(self, logits: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """An independence proposal, from the neighbourhood of a randomly chosen point."""
        goals = random.integers(len(self.cloud), size=len(logits))
        new = self.cloud[goals] + self._steps(goals, random)
        back, forth = (self._log_density(x[:, None] - self.cloud, np.s_[:]) for x in (logits, new))
        return new, logsumexp(back, axis=1) - logsumexp(forth, axis=1)


def _differential_evolution(logits: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, float]:
    jitter = 0.1 * (logits.std(0) + 1e-3)
    return differential_evolution(logits, random) + jitter * random.normal(size=logits.shape), 0.0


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

    def _at(self, logits: np.ndarray, random: np.random.Generator) -> Chains:
        found = self.system(logits, self.particles, int(random.integers(2**63))).log_likelihoods
        return Chains(logits, found + np.asarray(self._prior(logits)), np.zeros(len(logits), bool))

    def _step(self, chains: Chains, propose: Proposal, random: np.random.Generator) -> Chains:
        logits, correction = propose(chains.logits, random)
        densities = self._at(logits, random).log_densities
        with np.errstate(invalid="ignore"):
            taken = -random.exponential(size=len(logits)) < densities - chains.log_densities + correction
        logits = np.where(taken[:, None], logits, chains.logits)
        return Chains(logits, np.where(taken, densities, chains.log_densities), taken)

    @functools.cached_property
    def cloud(self) -> np.ndarray:
        """Points from all over the posterior, from the pilot's chains."""
        estimate = self.estimate
        random = np.random.default_rng([estimate.problem.calibration.seed, 7])
        good = estimate.finalists[estimate.scores[: len(estimate.finalists)] > estimate.scores[0] - 3]
        starts = np.clip(good[np.arange(_PILOT_CHAINS) % len(good)], -4, 4)
        chains, kept = self._at(starts + 0.02 * random.normal(size=starts.shape), random), []
        for _ in range(_PILOT_STEPS + 5 * starts.shape[1]):
            chains = self._step(chains, _differential_evolution, random)
            kept.append(chains.logits)
        with ProgressBar("Posterior", _ADAPTATIONS, estimate.problem.setting.workers.progress) as bar:
            for _ in range(_ADAPTATIONS):
                near = Neighbourhoods(np.concatenate(kept[::-3][:_KEPT_STEPS]))
                for _ in range(_STEPS_A_ROUND):
                    chains = self._step(self._step(chains, near.jump, random), near.walk, random)
                    kept.append(chains.logits)
                bar.advance(1)
        return np.concatenate(kept[::-3][:_KEPT_STEPS])

    def chains(self, count: int, seed: int) -> Iterator[Chains]:
        """Yield the states of `count` chains after each further jump and random-walk step."""
        random = np.random.default_rng([seed, 8])
        chains = self._at(random.permutation(self.cloud)[np.arange(count) % len(self.cloud)], random)
        near = Neighbourhoods(self.cloud)
        while True:
            yield (chains := self._step(self._step(chains, near.jump, random), near.walk, random))

    def draws(self, count: int, seed: int) -> np.ndarray:
        """Posterior draws as logits, from many short chains."""
        chains = min(count, _MOST_CHAINS)
        kept = itertools.islice(self.chains(chains, seed), _THINNING, None, _THINNING)
        return np.concatenate([next(kept).logits for _ in range(-(-count // chains))])[:count]

    def sample(self, count: int, warmup: int, chains: int, seed: int, progress: bool | None) -> Chains:
        """Run the chains, and return arrays shaped (chain, draw, ...)."""
        going, kept = self.chains(chains, seed), []
        with ProgressBar("Chains", warmup + count, progress) as bar:
            for _ in range(warmup + count):
                kept.append(next(going))
                bar.advance(1)
        return Chains(*(np.stack(each, axis=1) for each in zip(*kept[warmup:], strict=True)))
