"""The bootstrap filter (Gordon, Salmond and Smith 1993), for many sets of unknowns at once.

One kernel moves every particle over a segment, and another weighs and resamples each filter. A compiled loop
takes the two through the segments on the device. A particle's random numbers depend on the seed and on its
index alone, so the results are the same on any number of cores.
"""

import functools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._batching.blocks import stop_if_unwanted
from jaxepi._batching.compiling import Compiled, shared_by_threads
from jaxepi._batching.kernel import ON_GPU, ON_LANES, TOO_SMALL, RanOn, RowKernel, recording
from jaxepi._batching.rows import Packed, take
from jaxepi._engines.stochastic.exact import Exact
from jaxepi._errors import InputError, unknown_name
from jaxepi._inference.filtering.particle import (
    Common,
    Details,
    Particle,
    Propagator,
    Segment,
    cut_into_segments,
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
from jaxepi._running.ensemble.engines import ChosenEngine
from jaxepi._running.fitted import Given
from jaxepi._running.random_factors import SPREADS, with_random_factors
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
Jitter = np.ndarray | float


class FilterTerms(NamedTuple):
    """The arguments that a particle filter needs in addition to those of a fit."""

    engine: ChosenEngine
    particles: int


def read_filter_terms(
    given: Given,
    engine: str,
    particles: int,
    volatility: Mapping[str, float] | None,
    fluctuation: Mapping[str, float] | None,
    unknowns: Ranges = (),
) -> tuple[Given, FilterTerms]:
    """Check a filter's arguments. Returns `given` with the random factors in its model, and the terms."""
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
    given = given._replace(model=model, parameters=parameters)
    chosen, _ = ChosenEngine.checked(given, engine, None, False)
    return given, FilterTerms(chosen, as_count(particles, "particles", _FEWEST_PARTICLES))


class Passes(NamedTuple):
    """A batch of filters. The first three fields have a row for each, and a column for each segment.

    Attributes:
        terms: The log-likelihood of each segment's data given the earlier ones. It is always finite.
        is_possible: Whether any particle gives those data a likelihood above 0.
        logits: The unknowns of the particles after the last segment.
    """

    terms: np.ndarray
    ess: np.ndarray
    is_possible: np.ndarray
    logits: np.ndarray

    @property
    def finite_logs(self) -> np.ndarray:
        return self.terms.sum(1)

    @property
    def log_likelihoods(self) -> np.ndarray:
        return np.where(self.is_possible.all(1), self.finite_logs, -np.inf)


class _Swarm(NamedTuple):
    """What stays the same through a pass. `indices` and `tuning` have a row for each particle."""

    common: Packed
    indices: Array
    tuning: Array


def systematic(weights: Array, offset: Array) -> Array:
    """Each new particle's parent, by systematic resampling (Kitagawa 1996). `offset` is uniform on [0, 1)."""
    count, cumulative = len(weights), jnp.cumsum(weights)
    # The index at which the offspring of each later particle begin.
    starts = (cumulative[:-1] * (count / cumulative[-1]) + offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[starts].add(1, mode="drop"), dtype=jnp.int32)


def _resampled(_: object, row: tuple[Particle, Array, Array, Array]) -> tuple[Particle, Array, Array]:
    """One filter's new particles, their parents, and its entries of `Passes`."""
    moved, log_weights, is_possible, offset = row
    largest = log_weights.max()
    weights = jnp.exp(log_weights - largest)
    parents, total = systematic(weights, offset), weights.sum()
    summary = largest + jnp.log(total / len(log_weights)), total**2 / (weights**2).sum(), is_possible.any()
    offspring = jax.tree.map(lambda each: each.at[parents].get(mode="promise_in_bounds"), moved)
    return offspring, parents, jnp.stack(summary)


# On a CPU, XLA takes ten times as long to compile this. On a GPU a whole filter is too much for one thread.
_on_cpu = RowKernel(_resampled, count=1)
_on_gpu = jax.jit(jax.vmap(_resampled, (None, 0)))


class _Kernels:
    def __init__(self, propagator: Propagator, device: jax.Device) -> None:
        self.initialise, self._advance = RowKernel(propagator.initialise), RowKernel(propagator.advance)
        self.steps, self.device = Compiled(self._steps, only_calls=True), device
        # The (filters, particles) sizes of earlier passes, and what their kernels ran on.
        self.sizes, self.ran_on = set[tuple[int, int]](), RanOn()

    def step(
        self, swarm: _Swarm, state: Particle, segment: Segment, offsets: Array
    ) -> tuple[Particle, Array, Array, Details]:
        """Move and resample all filters, on the host or traced. The results of `_resampled`, and details."""
        with recording() as paths:
            rows = swarm.indices, swarm.tuning, state
            *moved, details = self._advance((swarm.common, segment), rows, self.device)
        self.ran_on, shape = paths, (len(offsets), len(swarm.indices) // len(offsets))
        moved = jax.tree.map(lambda each: each.reshape(*shape, *each.shape[1:]), moved)
        resample = functools.partial(_on_cpu, device=self.device) if is_cpu(self.device) else _on_gpu
        state, parents, summary = resample((), (*moved, offsets))
        state = jax.tree.map(lambda each: each.reshape(len(swarm.indices), *each.shape[2:]), state)
        return state, parents, summary, details

    def _steps(self, swarm: _Swarm, state: Particle, packed: Packed, count: Array) -> tuple[Particle, Array]:
        """The particles after the first `count` of some segments, and a summary of each."""
        segments, offsets = packed.unpack()

        def step(number: Array, carried: tuple[Particle, jax.Array]) -> tuple[Particle, jax.Array]:
            state, _, summary, _ = self.step(swarm, carried[0], *take((segments, offsets), number))
            return state, carried[1].at[number].set(summary)

        return lax.fori_loop(0, count, step, (state, jnp.zeros((*offsets.shape, 3))))


_kernels = shared_by_threads(_Kernels)


class BootstrapFilter:
    """A fit's problem on a stochastic engine, whose likelihood the bootstrap filter estimates."""

    def __init__(self, setting: Setting, calibration: Calibration, terms: FilterTerms) -> None:
        observe = {name: _for_particles(name, x, calibration) for name, x in calibration.observe.items()}
        self.problem = problem = pose(setting, replace(calibration, observe=observe), is_stochastic=True)
        setting, guess = problem.setting, problem.values_at(problem.guess) if problem.box.size else {}
        feasibility.require_whole_people(setting, None)
        _require_local_functions(problem)
        rows = {each.name: guess[each.name][None] for each in setting.addresses}
        design = as_design(rows) if rows else Design()
        engine, options, _ = terms.engine.process(setting, design, terms.particles)
        self.terms, self.segments, self.ran_on = terms, cut_into_segments(problem), ""
        given = problem.objective
        # The segments hold the data, so that a kernel serves series of any length.
        models, reports = tuple(x.model for x in given.series), tuple(x.report for x in given.series)
        carried = self.segments.times.shape[1] - self.segments.grid.saves.shape[1]
        self.propagator = Propagator(given.simulator, given.box, models, engine, carried)
        self._common = Common(given.inputs, reports, given.priors, options)
        self.ends = np.asarray(self.segments.grid.edges[:, -1])
        self.is_observed = np.asarray(~np.isnan(self.segments.data).all((1, 2)))
        # For each size of a pass, how many segments the first call of the compiled loop takes.
        self._batch_sizes: dict[tuple[int, int], int] = {}
        # Initial values act at time 0 alone, so they take no later steps.
        parts = [each.part for each in given.box.addresses]
        self._is_initial = given.box.per_axis(np.isin(parts, ("initial", "population")))

    def _set_up(
        self, logits: np.ndarray, particles: int, seed: Seed, jitter: Jitter, bounds: Bounds
    ) -> tuple[_Swarm, Particle, np.ndarray]:
        """The swarm of a pass, its particles at time 0, and the offsets of each segment's resampling."""
        random, filters, size = np.random.default_rng(seed), len(logits), logits.shape[-1]
        key, tempering = random.integers(2**64, dtype=np.uint64), np.any(jitter) / self.is_observed.sum()
        common = Packed.of(self._common._replace(seed=np.array(key), tempering=tempering))
        tuning = np.empty((2, filters, 3, size))
        tuning[:, :, 0], tuning[:, :, 1] = bounds
        tuning[0, :, 2] = self._is_initial * jitter
        tuning[1, :, 2] = ~self._is_initial / np.sqrt(len(self.ends)) * jitter
        first, later = tuning.repeat(particles, 1)
        points = np.repeat(logits, particles, 0) if logits.ndim == 2 else logits.reshape(-1, size)
        indices, offsets = np.arange(filters * particles), random.random((filters, len(self.ends))).T
        state = _kernels(self.propagator, local_devices()[0]).initialise(common, (indices, first, points))
        return _Swarm(common, indices, later), state, offsets

    def __call__(
        self, logits: np.ndarray, particles: int, seed: Seed, jitter: Jitter = 0, bounds: Bounds | None = None
    ) -> Passes:
        """One filter for each row of `logits`, which may also hold a point for each particle.

        The host calls the kernels itself for a segment that runs on XLA, or is so slow that Ctrl-C must be
        able to stop it; and once, to find that out. The results are the same.

        Args:
            jitter: The random-walk SD of each particle's unknowns over the pass. If above 0, priors apply.
            bounds: Bounds in place of the problem's, perhaps with a row for each filter.
        """
        kernels = _kernels(self.propagator, local_devices()[0])
        swarm, state, offsets = self._set_up(logits, particles, seed, jitter, bounds or self.problem.bounds)
        # The loop is compiled for each size. On a CPU, that is not worth it for one pass.
        may_loop = (size := (len(logits), particles)) in kernels.sizes or not is_cpu(kernels.device)
        kernels.sizes.add(size)
        if issubclass(self.propagator.engine, Exact):
            may_loop &= sum(map(np.nansum, state.people.values())) < _MOST_EXACT_PEOPLE
        every, summaries = (self.segments, offsets), np.empty((*offsets.shape, 3))
        done, count = 0, self._batch_sizes.get(size, 0) if may_loop else 0
        while done < len(offsets):
            began = time.perf_counter()
            if count:
                stop_if_unwanted()
                window = np.minimum(done + np.arange(_MOST_SEGMENTS), len(offsets) - 1)
                state, found = kernels.steps(swarm, state, Packed.of(take(every, window)), count)
                summaries[done : done + count] = np.asarray(found)[:count]
            else:
                count, given = 1, take(every, done)
                state, _, summaries[done], _ = kernels.step(swarm, jax.tree.map(np.asarray, state), *given)
                self.ran_on, may_loop = str(kernels.ran_on), may_loop and kernels.ran_on <= _KERNEL_PATHS
            done += count
            growth = min(_SECONDS / (time.perf_counter() - began), _GROWTH)
            count = min(int(growth * count), _MOST_SEGMENTS, len(offsets) - done) if may_loop else 0
            if may_loop:
                self._batch_sizes.setdefault(size, count)
        terms, ess, is_possible = np.ascontiguousarray(summaries.T)
        last = np.reshape(np.asarray(state.logits), (*size, logits.shape[-1]))
        return Passes(terms, ess, is_possible > 0, last)

    def detailed_pass(
        self, logits: np.ndarray, particles: int, seed: Seed
    ) -> Iterator[tuple[Segment, Details, np.ndarray]]:
        """The same pass: each segment, its details, and for each new particle the number of its parent."""
        kernels = _kernels(replace(self.propagator, detailed=True), local_devices()[0])
        swarm, state, offsets = self._set_up(logits, particles, seed, 0, self.problem.bounds)
        for number, offset in enumerate(offsets):
            segment = take(self.segments, number)
            state, parents, _, details = kernels.step(swarm, jax.tree.map(np.asarray, state), segment, offset)
            bases = particles * np.arange(len(logits))[:, None]
            yield segment, details, (bases + np.asarray(parents)).ravel()


def _for_particles(name: str, observed: Observed, calibration: Calibration) -> Observed:
    noise = observed._noise
    if noise.pooled:
        raise InputError(
            f"A particle filter needs a likelihood for {name!r}, and least squares has none. Give a noise, "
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
    full = outputs.evaluate(jax.device_put(courses), inputs, times)
    later = jax.device_put({record: course[1:] for record, course in courses.items()})
    for name, function in outputs.named:
        try:
            part = replace(outputs, named=((name, function),)).evaluate(later, inputs, times[1:])
            is_local = np.allclose(part[name], full[name][1:], equal_nan=True)
        except (TypeError, ValueError):
            is_local = False
        if not is_local:
            raise InputError(
                f"The function of {name!r} reads values from other days, which a particle does not keep. "
                "For running totals use covers='total', and for late reports delay=."
            )
