"""The bootstrap filter (Gordon, Salmond and Smith 1993), for many sets of unknowns at once.

One kernel moves every particle over a segment, and another weighs and resamples each filter. A compiled loop
takes the two through the segments on the device. A particle's random numbers depend on the seed and on its
index alone, so the results are the same on any number of cores.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._batching.blocks import stop_if_unwanted
from jaxepi._batching.compiling import Compiled, shared_by_threads
from jaxepi._batching.kernel import ON_GPU, ON_LANES, TOO_SMALL, RowKernel, recording
from jaxepi._batching.rows import Packed
from jaxepi._engines.stochastic.exact import Exact
from jaxepi._engines.stochastic.random import run_key
from jaxepi._errors import InputError, unknown_name
from jaxepi._inference.filtering.particle import (
    Common,
    Details,
    Propagator,
    Segment,
    cut_into_segments,
    packed,
    unpacked,
)
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.problem.box import Bounds
from jaxepi._inference.problem.pose import pose
from jaxepi._inference.problem.problem import Calibration, FitProblem
from jaxepi._kernels.devices import is_cpu, local_devices
from jaxepi._model.inputs.labels import as_mapping
from jaxepi._model.model import require_model
from jaxepi._model.numbers import Array, as_amount, as_count, default_float
from jaxepi._running.designs import Design, as_design
from jaxepi._running.ensemble import feasibility
from jaxepi._running.ensemble.engines import ChosenEngine, choose_engine
from jaxepi._running.fitted import Given
from jaxepi._running.random_factors import SPREADS, RandomFactor, random_factors, with_random_factors
from jaxepi._running.ranges import Ranges
from jaxepi._running.setting import Setting

# The compiled loop cannot be interrupted, so each call gets the segments that should take about this long.
_SECONDS = 0.1
# Later segments may be slower, so their number grows by at most this factor from one call to the next.
_GROWTH = 8
# A call always has room for this many segments, so that one compilation handles data of any length.
_MOST_SEGMENTS = 64
# An outbreak slows the exact engine without warning: by a second, if all particles hold this many people.
_MOST_EXACT_PEOPLE = 1e8
_KERNEL_PATHS = frozenset({ON_LANES, TOO_SMALL, ON_GPU})
# The number of independent filters from which the Monte Carlo error is estimated.
REPLICATES = 8
ENGINES = "binomial", "exact"
_FEWEST_PARTICLES = 10

Seed = int | Sequence[int]
# Called after each segment with its details and, for each new particle, the number of its parent.
Watcher = Callable[[Segment, Details, np.ndarray], None]


class FilterTerms(NamedTuple):
    """What the arguments of a filter add to those of a fit."""

    engine: str
    particles: int
    factors: tuple[RandomFactor, ...]


def read_filter_terms(
    given: Given,
    engine: str,
    particles: int,
    volatility: Mapping[str, float] | None,
    fluctuation: Mapping[str, float] | None,
    unknowns: Ranges = (),
) -> tuple[Given, FilterTerms]:
    """`given` with a model that holds the random factors, and the rest."""
    model = given.model
    require_model(model)
    if engine not in ENGINES:
        raise unknown_name("engine for a particle filter", engine, ENGINES)
    if default_float() != np.float64:
        raise InputError("A particle filter needs float64, which is turned off in JAX. Unset JAX_ENABLE_X64.")
    asked = {"volatility": volatility, "fluctuation": fluctuation}
    spreads = {kind: as_mapping(asked[kind], kind, "{'beta': 0.05}") for kind in SPREADS}
    values = {
        f"{name}_{kind}": as_amount(spread, f"The {kind} of {name!r}", may_be_zero=True)
        for kind, each in spreads.items()
        for name, spread in each.items()
    }
    model = with_random_factors(model, *map(tuple, spreads.values())) if values else model
    for name in unknowns if isinstance(unknowns, Mapping | list | tuple) else ():
        owner, _, kind = str(name).rpartition("_")
        if kind in SPREADS and owner in model.parameters and name not in model.parameters:
            raise InputError(f"To fit {name}, also give a first value, as in {kind}={{{owner!r}: 0.05}}.")
    parameters = {**as_mapping(given.parameters, "parameters", "{'beta': 0.3}"), **values}
    particles = as_count(particles, "particles", _FEWEST_PARTICLES)
    terms = FilterTerms(choose_engine(model, engine, None, False), particles, random_factors(model))
    return given._replace(model=model, parameters=parameters), terms


class Passes(NamedTuple):
    """A batch of filters. The first three fields have a row for each, and a column for each segment.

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


# The arguments of the kernel that moves the particles. They share a packed segment, one of its shape,
# `Common` and the seed. Each has its number, its packed state and its steering.
_Shared = tuple[Array, Segment, Packed, Array]
_Row = tuple[Array, Array, Array | None]


class _Swarm(NamedTuple):
    """What stays the same through a pass. `numbers` and `steering` have a row for each particle."""

    like: Segment
    common: Packed
    seed: Array
    numbers: Array
    steering: Array | None

    def arguments(self, state: Array, vector: Array) -> tuple[_Shared, _Row]:
        return (vector, self.like, self.common, self.seed), (self.numbers, state, self.steering)


def systematic(weights: Array, offset: Array) -> Array:
    """Each new particle's parent, by systematic resampling (Kitagawa 1996). `offset` is uniform on [0, 1)."""
    count, reached = len(weights), jnp.cumsum(weights)
    # The index at which the offspring of each later particle begin.
    firsts = (reached[:-1] * (count / reached[-1]) + offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[firsts].add(1, mode="drop"), dtype=jnp.int32)


def _resampled(_: object, row: tuple[jax.Array, ...]) -> tuple[Array, Array, Array]:
    """One filter's new particles, their parents, and its entries of `Passes`."""
    moved, logs, is_possible, offset = row
    most = logs.max()
    weights = jnp.exp(logs - most)
    parents, total = systematic(weights, offset), weights.sum()
    summary = most + jnp.log(total / len(logs)), total**2 / (weights**2).sum(), is_possible.any()
    return moved.at[parents].get(mode="promise_in_bounds"), parents, jnp.stack(summary)


# On a CPU, XLA takes ten times as long to compile this. On a GPU a whole filter is too much for one thread.
_on_cpu = RowKernel(_resampled, count=1)
_on_gpu = jax.jit(jax.vmap(_resampled, (None, 0)))


class _Kernels:
    def __init__(self, propagator: Propagator, device: jax.Device) -> None:
        self.propagator, self.on_cpu = propagator, is_cpu(device)
        self.opening = RowKernel(self._opening)
        self.advance = RowKernel(self._advance)
        self.steps = Compiled(self._steps, only_calls=True)
        # The numbers of filters and of particles that passes have had.
        self.sizes: set[tuple[int, int]] = set()

    def _opening(self, shared: tuple[Packed, Array], row: _Row) -> Array:
        (common, seed), (number, logits, steering) = shared, row
        return packed(self.propagator.opening(common.unpack(), run_key(seed, number), logits, steering))

    def _advance(self, shared: _Shared, row: _Row) -> tuple[Array, Array, Array, Details | None]:
        (vector, like, common, seed), (number, state, steering) = shared, row
        segment, key = unpacked(vector, like), run_key(seed, number)
        return self.propagator.advance(common.unpack(), segment, key, state, steering)

    def resample(self, moved: list[Array], offsets: Array) -> tuple[Array, Array, Array]:
        """`_resampled` for the particles of all filters, on the host or traced."""
        by_filter = [each.reshape(len(offsets), -1, *each.shape[1:]) for each in moved]
        state, parents, summary = (_on_cpu if self.on_cpu else _on_gpu)((), (*by_filter, offsets))
        return state.reshape(moved[0].shape), parents, summary

    def _steps(
        self, swarm: _Swarm, state: Array, vectors: Array, offsets: Array, count: Array
    ) -> tuple[Array, jax.Array]:
        """The particles after the first `count` of these segments, and a summary of each."""

        def step(number: Array, carried: tuple[Array, jax.Array]) -> tuple[Array, jax.Array]:
            *moved, _ = self.advance(*swarm.arguments(carried[0], vectors[number]))
            state, _, summary = self.resample(moved, offsets[number])
            return state, carried[1].at[number].set(summary)

        return lax.fori_loop(0, count, step, (state, jnp.zeros((*offsets.shape, 3))))


_kernels = shared_by_threads(_Kernels)


class BootstrapFilter:
    """A fit's problem on a stochastic engine, whose likelihood the bootstrap filter estimates."""

    def __init__(self, setting: Setting, calibration: Calibration, terms: FilterTerms) -> None:
        observe = {name: _for_particles(name, x, calibration) for name, x in calibration.observe.items()}
        self.problem = problem = pose(setting, replace(calibration, observe=observe), by_chance=True)
        setting, guess = problem.setting, problem.values_at(problem.guess) if problem.box.size else {}
        feasibility.require_whole_people(setting, None)
        _require_local_functions(problem)
        rows = {each.name: guess[each.name][None] for each in setting.addresses}
        design = as_design(rows) if rows else Design()
        engine, options, _ = ChosenEngine(terms.engine).process(setting, design, terms.particles)
        self.terms, self.segments, self.ran_on = terms, cut_into_segments(problem), ""
        given = problem.objective
        # The segments hold the data, so that a kernel serves series of any length.
        models, reports = tuple(x.model for x in given.series), tuple(x.report for x in given.series)
        carried = len(self.segments[0].times) - len(self.segments[0].grid.saves)
        self.propagator = Propagator(given.simulator, given.box, models, engine, terms.factors, carried)
        self._common = Packed.of(Common(given.inputs, reports, given.priors, options))
        self._vectors = np.array(list(map(packed, self.segments)))
        self.ends = np.array([each.grid.edges[-1] for each in self.segments])
        self.is_observed = np.array([not np.isnan(each.data).all() for each in self.segments])
        # Initial values act at time 0 alone, so they take no later steps.
        parts = [each.part for each in given.box.addresses]
        self._is_initial = given.box.per_axis(np.isin(parts, ("initial", "population")))

    def __call__(
        self,
        logits: np.ndarray,
        particles: int,
        seed: Seed,
        *,
        jitter: np.ndarray | float = 0.0,
        bounds: Bounds | None = None,
        watch: Watcher | None = None,
    ) -> Passes:
        """One filter for each row of `logits`, which may also hold a point for each particle.

        Args:
            jitter: How far the unknowns of each particle walk in the whole pass. The priors then count too.
            bounds: Bounds in place of the problem's, perhaps with a row for each filter.
        """
        random, (filters, size) = np.random.default_rng(seed), (len(logits), logits.shape[-1])
        numbers, points, first, later = np.arange(filters * particles), None, None, None
        if size:
            ends = [np.broadcast_to(each, (filters, size)) for each in bounds or self.problem.bounds]
            sizes = self._is_initial, ~self._is_initial / np.sqrt(len(self.segments))
            first, later = (
                np.repeat(np.stack([*ends, 0 * ends[0] + jitter * each], 1), particles, 0) for each in sizes
            )
            points = np.broadcast_to(logits.reshape(filters, -1, size), (filters, particles, size))
            points = points.reshape(-1, size)
        key, vectors = np.array(random.integers(2**64, dtype=np.uint64)), self._vectors.copy()
        swarm = _Swarm(self.segments[0], self._common, key, numbers, later)
        # The last number of a packed segment is its tempering.
        vectors[:, -1] = np.any(jitter) * self.is_observed / np.sum(self.is_observed)
        offsets = random.random((filters, len(vectors))).T
        state = self._kernels_for(watch).opening((self._common, key), (numbers, points, first))
        state, summaries = self._pass(swarm, state, vectors, offsets, watch)
        terms, ess, is_possible = np.ascontiguousarray(summaries.T)
        last = state[:, state.shape[1] - size :].reshape(filters, particles, size)
        return Passes(terms, ess, is_possible > 0, last)

    def _kernels_for(self, watch: Watcher | None) -> _Kernels:
        return _kernels(replace(self.propagator, detailed=watch is not None), local_devices()[0])

    def _pass(
        self, swarm: _Swarm, state: Array, vectors: np.ndarray, offsets: np.ndarray, watch: Watcher | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The last particles, and the summaries of all segments.

        The host calls the two kernels itself for a segment that is watched, runs on XLA, or is so slow that
        Ctrl-C must be able to stop it; and for the first, to find that out. The results are the same.
        """
        # The loop is compiled for each size. On a CPU, one pass would not repay that.
        kernels, size = self._kernels_for(watch), (offsets.shape[1], len(state))
        may_loop = watch is None and (size in kernels.sizes or not kernels.on_cpu)
        kernels.sizes.add(size)
        if issubclass(self.propagator.engine, Exact):
            may_loop = may_loop and np.nansum(state) < _MOST_EXACT_PEOPLE
        summaries, done, count = np.empty((*offsets.shape, 3)), 0, 0
        while done < len(vectors):
            began = time.perf_counter()
            if count:
                stop_if_unwanted()
                room = np.minimum(done + np.arange(_MOST_SEGMENTS), len(vectors) - 1)
                state, found = kernels.steps(swarm, state, vectors[room], offsets[room], count)
                summaries[done : done + count] = np.asarray(found)[:count]
            else:
                count = 1
                with recording() as paths:
                    *moved, details = kernels.advance(*swarm.arguments(np.asarray(state), vectors[done]))
                state, parents, summaries[done] = kernels.resample(moved, offsets[done])
                self.ran_on = str(paths)
                if watch is not None:
                    firsts = parents.shape[1] * np.arange(len(parents))[:, None]
                    watch(self.segments[done], details, (firsts + np.asarray(parents)).ravel())
            done += count
            growth = min(_SECONDS / (time.perf_counter() - began), _GROWTH)
            count = min(int(growth * count), _MOST_SEGMENTS, len(vectors) - done)
            if not may_loop or not paths <= _KERNEL_PATHS:
                count = 0
        return np.asarray(state), summaries


def _for_particles(name: str, observed: Observed, calibration: Calibration) -> Observed:
    noise = observed._noise
    if noise.pooled:
        raise InputError(
            f"A particle filter needs a likelihood for {name!r}, and least squares is none. Give a noise, "
            "such as noise='negative_binomial' or 'poisson'."
        )
    needs_fitting = (noise.dispersions and observed.dispersion is None) or observed.weekday is True
    if needs_fitting and calibration.unknowns is None:
        raise InputError(
            f"The filter fits nothing, so {name!r} needs its dispersion, and any weekday factors, as "
            "numbers. Give them, or use fit(..., engine=...)."
        )
    # Before time 0 nothing has happened.
    past = "steady" if observed.stock else "zero"
    return replace(observed, past=past) if observed.past is None else observed


def _require_local_functions(problem: FitProblem) -> None:
    """A particle knows only its latest days, so a function must not read the run's past."""
    outputs, observe = problem.objective.simulator.outputs, problem.calibration.observe
    if not any(each.function for each in observe.values()) or len(times := problem.setting.times) < 3:
        return
    random, inputs = np.random.default_rng(0), problem.setting.inputs
    courses = {x: 1 + 99 * random.random(x.shape(outputs.model, len(times))) for x in outputs.records}
    whole = outputs.evaluate(jax.device_put(courses), inputs, times)
    later = jax.device_put({record: course[1:] for record, course in courses.items()})
    for name, function in outputs.named:
        try:
            part = replace(outputs, named=((name, function),)).evaluate(later, inputs, times[1:])
            is_local = np.allclose(part[name], whole[name][1:], equal_nan=True)
        except (TypeError, ValueError):
            is_local = False
        if not is_local:
            raise InputError(
                f"The function of {name!r} reads other days than its own, which a particle does not keep. "
                "For running totals use covers='total', and for late reports delay=."
            )
