"""One particle over one segment between observations, as a pure function. All segments have one shape."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxepi._batching.rows import Packed
from jaxepi._engines import status
from jaxepi._engines.dynamics import in_whole_people, starting_state
from jaxepi._engines.grid import Grid
from jaxepi._engines.outputs import all_records
from jaxepi._engines.stochastic.process import EngineOptions, Process
from jaxepi._engines.stochastic.random import fold, key_at, run_key, uniform
from jaxepi._engines.triggers import Switches
from jaxepi._inference.observing.reporting import ObservationModel, Reporting, longest_delay
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._inference.problem.priors import Priors
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._model.inputs.addresses import substitute
from jaxepi._model.inputs.schedules import Piecewise
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import Array
from jaxepi._running.random_factors import random_factors
from jaxepi._running.runner import Row, Simulator

# In saved intervals. Longer gaps between observations are cut into several segments.
_LONGEST = 7
# The random-number counter for parameter perturbations. The engines and random factors never reach it.
_JITTER = np.array(1 << 33, np.uint64)
# The logarithm of the weight of a particle whose run failed: finite, but below any that data could give.
FAILED = -1e12
# Beyond this logit a point is on its bound for all purposes, and could no longer walk back.
_MOST_LOGIT = 12


class Segment(NamedTuple):
    """The part of a run between two observations. Empty intervals pad it at the end.

    Attributes:
        length: How many of its saved intervals are real.
        times: Its saved times, preceded by the earlier times whose values particles carry.
        weights: For each series and replicate, the weights that give its value from the trajectory.
        data: Those values, with NaN where there is none.
    """

    grid: Grid
    length: Array
    times: Array
    weights: tuple[Array, ...]
    data: Array


def cut_into_segments(problem: FitProblem) -> Segment:
    """All segments, stacked along a leading axis. Data at time 0 get an empty one."""
    grid, series, ranges = problem.setting.grid, problem.objective.series, problem.box.ranges(problem.bounds)
    times = np.asarray(grid.edges[grid.saves])
    closes = [np.searchsorted(times, each.closes) for each in series]
    stops = np.union1d(np.concatenate(closes), [len(times) - 1])
    longest = int(np.clip(np.median(np.diff(stops, prepend=0)), 1, _LONGEST))
    gaps = itertools.pairwise([0, *stops])
    lasts = np.union1d(stops, [cut for a, b in gaps for cut in range(a + longest, b, longest)]).astype(int)
    firsts, carried = np.append(0, lasts[:-1]), 0
    # The segment of each value, and its index among the replicates there.
    slots = [(np.searchsorted(lasts, x), np.arange(len(x)) - np.searchsorted(x, x)) for x in closes]
    for each, observed, (part, _) in zip(series, problem.calibration.observe.values(), slots, strict=True):
        fitted = each.model.unknowns("delay", ranges)
        delay = int(np.ceil(ranges[fitted[0]][1] if fitted else longest_delay(observed, {}, 1 - 1e-12)))
        clock = np.append(np.arange(-delay - 1, 0), times)
        earliest = np.searchsorted(clock, each.opens - delay, "right") - delay - 2
        carried = int(np.max(firsts[part] - earliest, initial=carried))
    replicates = 1 + max(replicate.max() for _, replicate in slots)
    weights, data = [], np.full((len(lasts), len(series), replicates), np.nan)
    for number, (each, (part, replicate)) in enumerate(zip(series, slots, strict=True)):
        weights.append(np.zeros((len(lasts), replicates, carried + longest + (not each.model.is_count))))
        row, _ = used = np.nonzero(each.weight)
        day = each.index[used] - firsts[part[row]] + carried
        np.add.at(weights[-1], (part[row], replicate[row], day), each.weight[used])
        data[part, number, replicate] = each.data
    padded = firsts[:, None] + np.arange(longest + 1)
    real = np.minimum(padded, lasts[:, None])
    saves = grid.saves[real] - grid.saves[real[:, :1]] + (padded - real)
    edges = np.minimum(grid.saves[real[:, :1]] + np.arange(saves.max() + 1), grid.saves[real[:, -1:]])
    spans = {name: each[edges] for name, each in grid.spans.items()}
    earlier = np.append(np.arange(-carried, 0), times)[firsts[:, None] + np.arange(carried)]
    return Segment(
        Grid(grid.edges[edges], saves, spans, np.zeros((len(lasts), 1), int)),
        (lasts - firsts).astype(np.int32),
        np.hstack([earlier, times[real] + (padded - real)]),
        tuple(weights),
        data,
    )


class Common(NamedTuple):
    """What all particles of a pass share. Each observation adds the log prior times `tempering`."""

    inputs: Inputs
    reports: tuple[Reporting, ...]
    priors: Priors
    options: EngineOptions
    seed: Array = np.zeros((), np.uint64)
    tempering: Array = np.zeros(())


class Particle(NamedTuple):
    """All that resampling copies. `recent` has the last values of each series' course."""

    people: Mapping[str, Array]
    switches: Switches | None
    walks: dict[str, Array]
    recent: Array
    logits: Array


class ParticlePaths(NamedTuple):
    """The trajectories of the model, of the series and of the random factors."""

    series: dict[str, Array]
    courses: dict[str, Array]
    factors: dict[str, Array]


# A particle's paths over a segment, and its prediction of each value there.
Details = tuple[ParticlePaths, Array]


@dataclass(frozen=True)
class Propagator:
    """The compiled part of a filter, which propagates and weights one particle.

    A particle's `number` selects its random numbers. Its `tuning` has three rows: its filter's lower and
    upper bounds, and the random-walk SD of its unknowns.

    Attributes:
        carried: How many earlier values of each series' course a particle carries.
        detailed: Whether to also return the `Details`.
    """

    simulator: Simulator
    box: Box
    observations: tuple[ObservationModel, ...]
    engine: type[Process]
    carried: int
    detailed: bool = False

    def _values(self, logits: Array, tuning: Array, key: Array) -> tuple[Array, Row]:
        if not self.box.size:
            return logits, {}
        low, high, jitter = tuning

        def stepped() -> Array:
            normal = ndtri(uniform(key, jnp.arange(len(logits), dtype=jnp.uint64)))
            return jnp.clip(logits + jitter * normal, -_MOST_LOGIT, _MOST_LOGIT)

        # A branch, so that passes with and without steps share one compilation.
        moved = lax.cond(jitter.any(), stepped, lambda: logits)
        return moved, self.box.decode(jax.nn.sigmoid(moved), Bounds(low, high))

    def _process(self, common: Common, inputs: Inputs, people: Row) -> Process:
        outputs = self.simulator.outputs
        records = tuple(dict.fromkeys((*outputs.records, *all_records(outputs.model) * self.detailed)))
        initial = {name: people[name] for name in outputs.model._variables}
        return self.engine(outputs.model, records, Inputs(inputs.parameters, initial, None), common.options)

    def initialise(self, shared: Packed, row: tuple[Array, Array, Array]) -> Particle:
        """A particle at time 0. Unknown initial values are rounded, and those that cannot be run are NaN."""
        common, (number, tuning, logits) = shared.unpack(), row
        model, key = self.simulator.plan.model, run_key(common.seed, number)
        logits, values = self._values(logits, tuning, fold(key, _JITTER))
        inputs = substitute(common.inputs, self.simulator.addresses, values)
        people, outcome = starting_state(model, inputs)
        process = self._process(common, inputs, in_whole_people(model, people))
        sim = process.begin(key)
        kept = (name for name in sim.y if name not in process.part.counters)
        return Particle(
            {name: jnp.where(outcome == status.OK, sim.y[name], jnp.nan) for name in kept},
            sim.switches,
            {each.factor: jnp.zeros(()) for each in random_factors(model)},
            jnp.zeros((len(self.observations), self.carried)),
            logits,
        )

    def advance(
        self, shared: tuple[Packed, Segment], row: tuple[Array, Array, Particle]
    ) -> tuple[Particle, Array, Array, Details | None]:
        """The particle after a segment, its log weight, whether it could give the data, and any details."""
        (packed, segment), (number, tuning, particle) = shared, row
        simulator, grid, common = self.simulator, segment.grid, packed.unpack()
        key, times = run_key(common.seed, number), grid.edges[grid.saves]
        logits, values = self._values(particle.logits, tuning, key_at(fold(key, _JITTER + 1), times[0]))
        inputs = substitute(common.inputs, simulator.addresses, values)
        factors, walks = {}, dict(particle.walks)
        for each in random_factors(simulator.plan.model):
            factors[each.factor], walks[each.factor] = each.drawn(inputs, walks[each.factor], times, key)
        daily = {name: Piecewise._of(times[1:-1], each) for name, each in factors.items()}
        within = (grid.edges[:, None] >= times[1:-1]).sum(1)
        grid = replace(grid, spans={**grid.spans, **dict.fromkeys(daily, within)})
        randomised = replace(inputs, parameters=inputs.parameters | daily)
        process = self._process(common, randomised, particle.people)
        initial = process.begin(key)
        initial = initial._replace(y={**initial.y, **particle.people}, switches=particle.switches)
        records, sim, _ = process.run(grid, key, initial)
        courses = simulator.outputs.evaluate(records, inputs, times)
        weight: Array | float = 0.0
        is_possible = is_ok = sim.fault == status.OK
        recent, means = [], []
        for n, observation in enumerate(self.observations):
            report, course = observation.filled(common.reports[n], values), courses[observation.name]
            earlier = jnp.where(times[0] > 0, particle.recent[n], self._past(report, course))
            course = jnp.concatenate([earlier, course])
            recent.append(lax.dynamic_slice_in_dim(course, segment.length, self.carried))
            reported = observation.reported(course, segment.times, report)
            means.append(jnp.sum(reported * segment.weights[n], axis=1))
            noise = observation.noise_of(report._replace(tested=segment.weights[n].sum(1)))
            is_blank = jnp.isnan(segment.data[n])
            given = jnp.where(is_blank, 1, segment.data[n]), means[-1], report.dispersion
            weight += jnp.where(is_blank, 0, noise.log_density(*given)).sum()
            is_possible &= (is_blank | noise.is_possible(*given)).all()
        if common.priors:
            weight += common.tempering * ~jnp.isnan(segment.data).all() * common.priors.log_prior(values)
        weight = jnp.where(is_ok & (weight > FAILED), weight, FAILED)
        people = {name: jnp.where(is_ok, sim.y[name], jnp.nan) for name in particle.people}
        after, details = Particle(people, sim.switches, walks, jnp.stack(recent), logits), None
        if self.detailed:
            series = {record.name: records[record] for record in all_records(simulator.plan.model)}
            details = ParticlePaths(series, courses, factors), jnp.stack(means)
        return after, weight, is_possible, details

    def _past(self, report: Reporting, course: Array) -> Array:
        """A series' trajectory before time 0."""
        if report.past is None or report.days_ago is None or report.past_is_relative is None:
            return jnp.zeros(self.carried)
        past = jnp.interp(np.arange(-self.carried, 0.0), -report.days_ago, report.past)
        return past * jnp.where(report.past_is_relative > 0, course[0], 1)
