"""The chain-binomial engine: each fixed step draws who leaves a compartment, then by which flow."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines import status
from jaxepi._engines.dynamics import Dynamics, Part, People
from jaxepi._engines.grid import Grid, Interval
from jaxepi._engines.lockstep import Index, repeat_while
from jaxepi._engines.ode.method import Level, Method, error_floor
from jaxepi._engines.ode.runge_kutta import CashKarp
from jaxepi._engines.outputs import Record
from jaxepi._engines.stochastic.exact import Exact
from jaxepi._engines.stochastic.process import (
    MOST_PEOPLE,
    EngineOptions,
    Process,
    SimulationState,
    check_rates,
    stochastic_round,
    where_occupied,
    with_fault,
)
from jaxepi._engines.stochastic.random import Trials, fold, poisson_trials, section
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._model.views import reciprocal

# The counter of the key that divides those who leave among flows. No other draw of a step reaches it.
_SPLITTING = 1 << 35
# The relative error allowed in a step of the states' equations. It is far below the engine's own bias.
_TOLERANCE = 1e-7


class Binomial(Process):
    def advance(self, sim: SimulationState, interval: Interval, key: Array) -> SimulationState:
        steps = jnp.ceil(interval.length / self.options.step * (1 - 1e-9))
        length = interval.length / jnp.maximum(steps, 1)

        def step(number: Index, sim: SimulationState) -> SimulationState:
            h = jnp.where(number < steps, length, 0)
            since, subkey = length * number, section(key, number)
            sim = self.apply_triggers(sim, since, interval, h > 0, subkey)
            within = self.triggers.with_switches(interval, sim.switches)
            before, sim = sim.y, self.step(sim, within, since, h, subkey)
            if self.model.states:
                states, failed = self._states_after(before, within._replace(start=within.start + since), h)
                fault = with_fault(sim.fault, failed, status.SOLVER_FAILED)
                sim = sim._replace(y=sim.y | states, fault=fault)
            return sim._replace(y=self.timed(sim.y, within, h))

        return repeat_while(lambda number, _: steps > number, step, sim)

    def _states_after(self, y: People, interval: Interval, h: Array) -> tuple[People, Array]:
        """The states after integrating them for `h` days with people held fixed, and if that failed."""
        model, y = self.model, {name: y[name] for name in self.model._variables}
        equations = tuple(name for name in model._terms if name not in model.flows)
        dynamics = Dynamics(model, Part(model._variables, equations, ()), self.inputs, y)
        if model._clock is None:
            level, floor = Level(np.float64(_TOLERANCE), np.float64(1)), error_floor(self.people)
            solver = CashKarp(dynamics, Method("cash_karp"), level, floor, interval.start)
            after, memory = solver.across(y, solver.begin(h > 0), interval._replace(length=h))
            return {name: after[name] for name in model.states}, memory.failed & (h > 0)
        change = dynamics.derivative(0 * h, y, interval)
        return {name: y[name] + h * change[name] for name in model.states}, np.array(False)

    def step(
        self, sim: SimulationState, interval: Interval, since: Array, h: Array, key: Array
    ) -> SimulationState:
        """Move people for `h` days, at the rates that hold at the start of the step."""
        y, moment, clock = sim.y, self._moment(since, sim.y, interval), self.model._clock
        competing: dict[tuple[str | None, bool], dict[str, Array]] = defaultdict(dict)
        # Per-person flows come first, and flows at a total rate take from those who are left.
        for name, flow in sorted(self.flows.items(), key=lambda item: not item[1]._per_person):
            if name in self.queues:
                continue
            rate = self.by_channel(flow, flow._rate(*moment))
            competing[flow.source, flow._per_person][name] = where_occupied(flow, rate, y)
        weights = [jnp.concatenate(list(rates.values())) for rates in competing.values()]
        fault, wanted = check_rates(sim.fault, weights, h > 0), []
        for (source, per_person), rates_by_channel in zip(competing, weights, strict=True):
            expected = rates_by_channel.sum(0) * h
            if source and per_person and clock and not clock.competing:
                fault = with_fault(fault, (expected > 1).any(), status.NEGATIVE_PEOPLE)
                wanted.append(Trials(y[source], expected))
            elif source and per_person:
                wanted.append(Trials(y[source], -lax.expm1(-expected)))
            else:
                if not source:
                    fault = with_fault(fault, (expected > MOST_PEOPLE).any(), status.TOO_LARGE)
                wanted.append(poisson_trials(jnp.minimum(expected, 2 * MOST_PEOPLE)))
        leaving, left = self.draw(key, *wanted), dict(y)
        for number, (source, per_person) in enumerate(competing):
            if source:
                if not per_person:
                    leaving[number] = jnp.minimum(leaving[number], left[source])
                left[source] = left[source] - leaving[number]
        shared = self.multinomial_split(fold(key, _SPLITTING), leaving, weights)
        for rates, counts in zip(competing.values(), shared, strict=True):
            ends = np.cumsum([len(rate) for rate in rates.values()])
            for name, people in zip(rates, jnp.split(counts, ends[:-1]), strict=True):
                y = self.moved(y, name, people)
        for number, (name, queue) in enumerate(self.queues.items(), start=1):
            subkey, waiting = fold(key, _SPLITTING + number), self.waiting(name, y)
            supply = jnp.minimum(queue.supply(*moment) * h, MOST_PEOPLE)
            (doses,) = self.draw(fold(subkey, 0), poisson_trials(supply))
            served = stochastic_round(queue.filled(doses, waiting), fold(subkey, 1))
            y = self._move(y, name, queue, jnp.minimum(served, waiting))
        return sim._replace(y=y, fault=fault)


class MeanSummary(NamedTuple):
    """The expected totals and trajectory of a run.

    Attributes:
        moved: The people who take each flow. It is too low for flows that go round faster than the step.
        events: The integral of the engine's total rate. It is too high for flows faster than the step.
        people: Those in each compartment at each saved time.
    """

    moved: dict[str, Array]
    events: Array
    people: dict[str, Array]


class Mean(Binomial):
    """The mean of the binomial step: a rough run that compiles quickly and predicts a real one's cost."""

    def __init__(self, engine: type[Exact], model: Model, inputs: Inputs, options: EngineOptions) -> None:
        totals = (Record("total", name) for name in model.flows)
        courses = (Record("trajectory", name) for name in model._variables)
        super().__init__(model, (*totals, *courses), inputs, options)
        self.engine = engine(model, (), inputs, options)

    @staticmethod
    def draw(key: Array, *wanted: Trials) -> list[Array]:
        return [each.n * each.p for each in wanted]

    @staticmethod
    def multinomial_split(key: Array, people: Sequence[Array], weights: Sequence[Array]) -> list[Array]:
        return [each * odds * reciprocal(odds.sum(0)) for each, odds in zip(people, weights, strict=True)]

    def begin(self, key: Array) -> SimulationState:
        return super().begin(key)._replace(extra=0.0)

    def step(
        self, sim: SimulationState, interval: Interval, since: Array, h: Array, key: Array
    ) -> SimulationState:
        events = sim.extra + h * sum(rate.sum() for rate in self.engine.rates(since, sim, interval))
        return super().step(sim._replace(extra=events), interval, since, h, key)

    def summary(self, grid: Grid) -> MeanSummary:
        records, last, _ = self.run(grid, jnp.uint64(0))
        moved = {name: records[Record("total", name)] for name in self.model.flows}
        people = {name: records[Record("trajectory", name)] for name in self.model._variables}
        return MeanSummary(moved, last.extra, people)
