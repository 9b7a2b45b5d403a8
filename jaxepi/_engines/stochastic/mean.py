"""The mean of the binomial step: a rough run that compiles quickly and predicts the cost of real ones."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxepi._engines.grid import Grid, Interval
from jaxepi._engines.records import Record
from jaxepi._engines.stochastic.binomial import Binomial
from jaxepi._engines.stochastic.exact import Exact
from jaxepi._engines.stochastic.process import EngineOptions, SimulationState
from jaxepi._engines.stochastic.samplers import Trials
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._model.views import reciprocal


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
    def __init__(self, engine: type[Exact], model: Model, inputs: Inputs, options: EngineOptions) -> None:
        totals = (Record("total", name) for name in model.flows)
        courses = (Record("trajectory", name) for name in model._variables)
        super().__init__(model, (*totals, *courses), inputs, options)
        self.engine = engine(model, (), inputs, options)

    @staticmethod
    def draw(key: Array, *wanted: Trials) -> list[Array]:
        return [each.n * each.p for each in wanted]

    @staticmethod
    def share_out(key: Array, people: Sequence[Array], weights: Sequence[Array]) -> list[Array]:
        return [each * ways * reciprocal(ways.sum(0)) for each, ways in zip(people, weights, strict=True)]

    def begin(self, key: Array) -> SimulationState:
        return super().begin(key)._replace(extra=0.0)

    def step(
        self, sim: SimulationState, interval: Interval, since: Array, h: Array, key: Array
    ) -> SimulationState:
        events = sim.extra + h * sum(rate.sum() for rate in self.engine.rates(since, sim, interval))
        return super().step(sim._replace(extra=events), interval, since, h, key)

    def summary(self, grid: Grid) -> MeanSummary:
        records, last, _ = self.run(grid, jnp.uint64(0))
        moved, people = (
            {record.name: value for record, value in records.items() if record.kind == kind}
            for kind in ("total", "trajectory")
        )
        return MeanSummary(moved, last.extra, people)
