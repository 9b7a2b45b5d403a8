"""What an engine keeps of a run. Reductions are updated inside the time loop, so no trajectory is stored."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxepi._engines.dynamics import People
from jaxepi._engines.grid import Interval
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._model.views import total


class Record(NamedTuple):
    """One result that an engine keeps of a run.

    Attributes:
        kind: "trajectory", "peak", "peak_day", "final" or "total". A "peak_day" needs its "peak" too.
        name: A compartment, a state or a flow. An output may name a derived quantity too.
        by: The axes of strata that are kept; the rest are summed over.
    """

    kind: str
    name: str
    by: tuple[str, ...] = ()

    def shape(self, model: Model, saves: int) -> tuple[int, ...]:
        """The shape for so many `saves`. A flow has one value fewer, since no count ends at the first."""
        over_time = (saves - model._is_flow(self.name),) if self.kind == "trajectory" else ()
        return *over_time, *(len(model.strata[axis]) for axis in self.by)

    def read(self, model: Model, y: People) -> Array:
        people = total(y[member] for member in model._members(self.name))
        summed = tuple(number for number, axis in enumerate(model.strata) if axis not in self.by)
        return people.sum(summed) if summed and jnp.ndim(people) else people


Reductions = dict[Record, Array]


def everything(model: Model) -> tuple[Record, ...]:
    """The records of all trajectories. The days under a dated measure are left out: its dates give them."""
    people = (Record("trajectory", name, tuple(model.strata)) for name in (*model._variables, *model.flows))
    return *people, *(Record("trajectory", name) for name, each in model._timers.items() if each.conditions)


class Tally:
    """Fills `records` over a run: `begin`, then `update` and `sample` after each interval, then `finish`.

    The state's counters hold the flows since the last saved time; `update` resets them at each one.
    """

    def __init__(self, model: Model, records: tuple[Record, ...]) -> None:
        self.model, self.records = model, records
        self.trajectories = [record for record in records if record.kind == "trajectory"]
        # The last state of a compartment is there when the loop ends, at no cost.
        self.running = [
            record
            for record in records
            if record.kind != "trajectory" and (record.kind != "final" or model._is_flow(record.name))
        ]

    def begin(self, y: People, saved: Array) -> dict[Record, Array]:
        """The reductions at time 0, which may or may not be a `saved` time."""
        tally: Reductions = {}
        for record in self.running:
            value = record.read(self.model, y)
            if record.kind == "peak":
                tally[record] = jnp.where(saved & (not self.model._is_flow(record.name)), value, -jnp.inf)
            else:
                tally[record] = jnp.zeros_like(value)
        return tally

    def update(self, tally: dict[Record, Array], y: People, interval: Interval) -> tuple[Reductions, People]:
        """The reductions and the state after `interval`."""
        values = {record: record.read(self.model, y) for record in tally}
        merged = self.merged(
            tally, values, interval.start + interval.length, interval.saved, interval.counted
        )
        return merged, self.emptied(y, interval.saved)

    def merged(
        self, tally: Reductions, values: Reductions, time: Array, saved: Array, counted: Array
    ) -> dict[Record, Array]:
        """The reductions, updated with the `values` at `time`."""
        updated: Reductions = {}
        for record, kept in tally.items():
            value, due = values[record], counted if self.model._is_flow(record.name) else saved
            if record.kind == "total":
                updated[record] = jnp.where(saved, kept + value, kept)
            elif record.kind == "final":
                updated[record] = jnp.where(due, value, kept)
            else:
                higher = due & (value > tally[record._replace(kind="peak")])
                updated[record] = jnp.where(higher, value if record.kind == "peak" else time, kept)
        return updated

    def emptied(self, y: People, due: Array) -> People:
        return y | {
            name: jnp.where(due, 0, y[name]) for name in y if name in (*self.model.flows, *self.model._timers)
        }

    def sample(self, y: People) -> dict[Record, Array]:
        return {record: record.read(self.model, y) for record in self.trajectories}

    def courses(self, first: People, samples: dict[Record, Array], saves: Array) -> dict[Record, Array]:
        """Each trajectory, from the stacked `samples` of all intervals and the index of each saved edge."""
        every = {r: jnp.concatenate([opening[None], samples[r]]) for r, opening in self.sample(first).items()}
        return {record: rows if len(rows) == len(saves) else rows[saves] for record, rows in every.items()}

    def finish(
        self, tally: dict[Record, Array], last: People, courses: dict[Record, Array]
    ) -> dict[Record, Array]:
        """The value of every record. A flow drops its first row: no count ends at the first saved time."""
        values = tally | {r: rows[1:] if self.model._is_flow(r.name) else rows for r, rows in courses.items()}
        return {r: values[r] if r in values else r.read(self.model, last) for r in self.records}
