"""The bootstrap filter (Gordon, Salmond and Smith 1993), for many sets of unknowns at once.

A kernel moves every particle over one segment, and the host resamples in between. A particle's random numbers
depend on the seed and on its place alone, so the results are the same on any number of cores.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi._batching.blocks import cores
from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.packing import Packed
from jaxepi._batching.ran_on import recording
from jaxepi._batching.rows import take
from jaxepi._engines.stochastic.process import EngineOptions, Process
from jaxepi._engines.stochastic.random import run_key
from jaxepi._inference.filtering.particle import Common, Details, Propagator, Steering, packed, unpacked
from jaxepi._inference.filtering.segments import Segment, cut_into_segments
from jaxepi._inference.posing.box import Bounds
from jaxepi._inference.posing.problem import FitProblem
from jaxepi._kernels.devices import is_cpu, local_devices
from jaxepi._model.numbers import Array
from jaxepi._running.random_factors import RandomFactor

# Fewer particles than this are not worth handing to another core.
_FEWEST_FOR_A_CORE = 1024
# The particles that the calling thread moves while another wakes.
_HEAD_START = 256
# Called after each segment with its details and, for each new particle, the number of its parent.
Watcher = Callable[[Segment, Details, np.ndarray], None]


class Passes(NamedTuple):
    """Some filters. The first three have a row for each, and a column for each segment.

    Attributes:
        terms: The log-likelihood of each segment's data given the earlier ones. It is always finite.
        is_possible: Whether any particle could have given them.
        logits: The unknowns of the last particles.
    """

    terms: np.ndarray
    ess: np.ndarray
    is_possible: np.ndarray
    logits: np.ndarray

    @property
    def scores(self) -> np.ndarray:
        return self.terms.sum(1)

    @property
    def log_likelihoods(self) -> np.ndarray:
        return np.where(self.is_possible.all(1), self.scores, -np.inf)


class _Kernels:
    """`structure` is that of what `advance` returns, once it has been traced."""

    def __init__(self, propagator: Propagator) -> None:
        self.propagator = propagator
        self.structure: Any = None
        self.opening = RowKernel(self._opening)
        self.advance = RowKernel(self._advance)

    def _opening(self, shared: Any, row: Any) -> Array:
        (common, seed), (number, logits, steering) = shared, row
        return packed(
            self.propagator.opening(common.unpack(), run_key(seed, number), logits, _steering(steering))
        )

    def _advance(self, shared: Any, row: Any) -> Any:
        (vector, like, common, seed), (number, state, steering) = shared, row
        given: Any = *unpacked(vector, like), run_key(seed, number), state, _steering(steering)
        found = self.propagator.advance(common.unpack(), *given)
        self.structure = jax.tree.structure(found)
        return found


def _steering(numbers: Array) -> Steering | None:
    return None if numbers is None else Steering(*numbers)


@shared_by_threads
def _kernels(propagator: Propagator) -> _Kernels:
    return _Kernels(propagator)


def systematic(weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Each new particle's parent, counted through all filters. `weights` has a row for each filter."""
    reached = np.cumsum(weights, axis=1)
    reached *= weights.shape[1] / reached[:, -1:]
    children = np.minimum((reached + offsets[:, None]).astype(np.intp), weights.shape[1])
    children[:, -1] = weights.shape[1]
    children[:, 1:] -= children[:, :-1].copy()
    return np.repeat(np.arange(weights.size), children.ravel())


class BootstrapFilter:
    """A posed problem on an engine of whole people."""

    def __init__(
        self,
        problem: FitProblem,
        engine: type[Process],
        options: EngineOptions,
        factors: tuple[RandomFactor, ...],
        delays: list[float],
    ) -> None:
        self.problem, self.segments, self.ran_on = problem, cut_into_segments(problem, delays), ""
        self.propagator = Propagator(problem.objective, engine, factors, self.segments[0].carried)
        given = problem.arguments
        self._common = Packed.of(Common(given.inputs, given.reports, given.hyperparameters, options))
        self._vectors = np.array([packed((each, 0.0)) for each in self.segments])
        self.ends = np.array([each.grid.edges[-1] for each in self.segments])
        self.is_observed = np.array([not np.isnan(each.data).all() for each in self.segments])
        # Initial values act at time 0 alone, so they take no later steps.
        people = (each for each in problem.box.addresses if each.part in ("initial", "population"))
        self._is_initial = problem.box.axes_of(people) if problem.box.size else np.zeros(0, bool)

    def __call__(
        self,
        logits: np.ndarray,
        particles: int,
        seed: Any,
        *,
        jitter: Any = 0.0,
        bounds: Bounds | None = None,
        watch: Watcher | None = None,
    ) -> Passes:
        """One filter for each row of `logits`, which may also hold a point for each particle.

        Args:
            seed: Whole numbers, as NumPy's generator takes them.
            jitter: How far the unknowns of each particle walk in the whole pass. The priors then count too.
            bounds: Others than the problem's, perhaps with a row for each filter.
        """
        random, (filters, size) = np.random.default_rng(seed), (len(logits), logits.shape[-1])
        count, steps = filters * particles, np.sum(self.is_observed)
        kernels = _kernels(replace(self.propagator, detailed=watch is not None))
        numbers, first, later = np.arange(count), None, None
        if size:
            ends = [np.broadcast_to(each, (filters, size)) for each in bounds or self.problem.bounds]
            sizes = self._is_initial, ~self._is_initial / np.sqrt(len(self.segments))
            first, later = (
                np.repeat(
                    np.stack(ends + [0 * ends[0] + jitter * each] * bool(np.any(jitter)), 1), particles, 0
                )
                for each in sizes
            )
        points = (
            np.broadcast_to(logits.reshape(filters, -1, size or 1), (filters, particles, size))
            if size
            else None
        )
        shared, shape = (self._common, random.integers(2**64, dtype=np.uint64)), (filters, len(self.segments))
        found = Passes(np.zeros(shape), np.full(shape, float(particles)), np.ones(shape, bool), logits)
        rows = numbers, None if points is None else points.reshape(count, size), first
        state, vectors = kernels.opening(shared, rows), self._vectors.copy()
        vectors[:, -1] = np.any(jitter) * self.is_observed / steps
        given = vectors[0], (self.segments[0], np.zeros(())), *shared
        with recording() as paths, _on_every_core(kernels.advance, given, (numbers, state, later)) as advance:
            for number, vector in enumerate(vectors):
                moved, logs, is_possible, *details = advance(vector)
                logs, parents = logs.reshape(filters, particles), numbers
                if self.is_observed[number] or logs.any():
                    most = logs.max(1)
                    weights = np.exp(logs - most[:, None])
                    sums = weights.sum(1)
                    found.terms[:, number] = most + np.log(sums / particles)
                    found.ess[:, number] = sums**2 / np.einsum("fp,fp->f", weights, weights)
                    found.is_possible[:, number] = is_possible.reshape(filters, particles).any(1)
                    parents = systematic(weights, random.random(filters))
                moved.take(parents, axis=0, out=state, mode="clip")
                if watch is not None:
                    watch(
                        self.segments[number],
                        kernels.structure.unflatten([moved, logs, is_possible, *details])[-1],
                        parents,
                    )
        self.ran_on = str(paths)
        return found._replace(logits=state[:, state.shape[1] - size :].reshape(filters, particles, size))


@contextlib.contextmanager
def _on_every_core(kernel: RowKernel, shared: Any, rows: Any) -> Iterator[Callable[[Any], Any]]:
    """From another first leaf of `shared` to the leaves of the results, for `rows` as they then are.

    Each call is short, so the threads last for a whole pass, and this one takes the largest part.
    """
    count = len(rows[0])
    parts = max(min(cores(), count // _FEWEST_FOR_A_CORE), 1) if is_cpu(local_devices()[0]) else 1
    ends = [0, *np.linspace(min(count // parts + _HEAD_START, count), count, parts).astype(int)]
    own, *others = (kernel.bound(shared, take(rows, range(*span))) for span in itertools.pairwise(ends))

    def elsewhere(call: Callable[[Any], Any], first: np.ndarray) -> Any:
        with jax.enable_x64(True):
            return call(first)

    with ThreadPoolExecutor(max(parts - 1, 1), "jaxepi") as pool:

        def together(first: np.ndarray) -> Any:
            begun = [pool.submit(elsewhere, call, first) for call in others]
            return [*map(np.concatenate, zip(own(first), *(each.result() for each in begun), strict=True))]

        yield together if others else own


def mean_likelihood(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the mean likelihood of replicates along the last axis, and its standard error."""
    from scipy.special import logsumexp

    with np.errstate(all="ignore"):
        error = np.nan_to_num(logs.std(-1, ddof=1), nan=np.inf) / np.sqrt(logs.shape[-1])
        return logsumexp(logs, axis=-1) - np.log(logs.shape[-1]), error
