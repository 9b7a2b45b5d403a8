"""What is kept of a run: reductions, trajectories, or any JAX function of the run.

Reductions are updated inside the time loop, so no trajectory is stored for them.
"""

import datetime
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.dynamics import People
from jaxepi._engines.grid import Interval
from jaxepi._engines.run import Run
from jaxepi._errors import InputError, unknown_name
from jaxepi._model import views
from jaxepi._model.checks import used_inputs
from jaxepi._model.fingerprints import fingerprint
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, brief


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
        people = views.total(y[member] for member in model._members(self.name))
        summed = tuple(number for number, axis in enumerate(model.strata) if axis not in self.by)
        return people.sum(summed) if summed and jnp.ndim(people) else people


Reductions = dict[Record, Array]
Output = Record | Callable[[Run], Array]
Axes = str | Sequence[str] | None


def all_records(model: Model) -> tuple[Record, ...]:
    """The records of all trajectories. The days under a dated measure are left out: its dates give them."""
    people = (Record("trajectory", name, tuple(model.strata)) for name in (*model._variables, *model.flows))
    return *people, *(Record("trajectory", name) for name, each in model._timers.items() if each.conditions)


class Tally:
    """Fills `records` over a run."""

    def __init__(self, model: Model, records: tuple[Record, ...]) -> None:
        self.model, self.records = model, records
        self.trajectories = [record for record in records if record.kind == "trajectory"]
        # The last state of a compartment is there when the loop ends, at no cost.
        reductions = (record for record in records if record.kind != "trajectory")
        self.running = [each for each in reductions if each.kind != "final" or model._is_flow(each.name)]

    def begin(self, y: People, saved: Array) -> Reductions:
        """The reductions at time 0, which may or may not be a `saved` time."""
        tally: Reductions = {}
        for record in self.running:
            value = record.read(self.model, y)
            if record.kind == "peak":
                tally[record] = jnp.where(saved & (not self.model._is_flow(record.name)), value, -jnp.inf)
            else:
                tally[record] = jnp.zeros_like(value)
        return tally

    def update(
        self, tally: Reductions, values: Reductions, time: Array, saved: Array, counted: Array
    ) -> Reductions:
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

    def sample(self, y: People) -> Reductions:
        return {record: record.read(self.model, y) for record in self.trajectories}

    def follow(
        self, advance: Callable[..., Any], y0: People, memory: object, intervals: Interval, saves: Array
    ) -> tuple[Reductions, People, Any]:
        """The records, the last state and memory, of `y, memory = advance(y, memory, interval)` over a run.

        The state's counters hold the flows since the last saved time, and are reset at each one.
        """
        counters = [name for name in y0 if name in (*self.model.flows, *self.model._timers)]

        def step(carry: Any, interval: Interval) -> tuple[Any, Reductions]:
            (y, memory), end = advance(*carry[:2], interval), interval.start + interval.length
            values = {record: record.read(self.model, y) for record in self.running}
            kept = self.update(carry[2], values, end, interval.saved, interval.counted)
            emptied = {name: jnp.where(interval.saved, 0, y[name]) for name in counters}
            return (y | emptied, memory, kept), self.sample(y)

        init = y0, memory, self.begin(y0, saves[0] == 0)
        (last, memory, kept), samples = lax.scan(step, init, intervals)
        at_edges = {r: jnp.concatenate([start[None], samples[r]]) for r, start in self.sample(y0).items()}
        series: Reductions = {r: x if len(x) == len(saves) else x[saves] for r, x in at_edges.items()}
        return self.finish(kept, last, series), last, memory

    def finish(self, tally: Reductions, last: People, series: Reductions) -> Reductions:
        """The value of every record. A flow drops its first row: no count ends at the first saved time."""
        values = tally | {r: rows[1:] if self.model._is_flow(r.name) else rows for r, rows in series.items()}
        return {r: values[r] if r in values else r.read(self.model, last) for r in self.records}


def _record(kind: str, name: str, by: Axes) -> Record:
    return Record(kind, name, (by,) if isinstance(by, str) else tuple(by or ()))


def peak(name: str, *, by: Axes = None) -> Record:
    """The largest saved value of a compartment, or the largest count of a flow.

    Args:
        name: The compartment or flow.
        by: Axes of strata to keep apart. The others are summed over first.
    """
    return _record("peak", name, by)


def peak_day(name: str, *, by: Axes = None) -> Record:
    """The first saved time at which `peak` is reached, in days."""
    return _record("peak_day", name, by)


def final(name: str, *, by: Axes = None) -> Record:
    """The last value of a compartment, or the last count of a flow."""
    return _record("final", name, by)


def total(flow: str, *, by: Axes = None) -> Record:
    """The people who took a flow from time 0 to the end; or for `"<measure>_days"`, the days under it."""
    return _record("total", flow, by)


def trajectory(name: str, *, by: Axes = None) -> Record:
    """A compartment at every saved time, or every count of a flow."""
    return _record("trajectory", name, by)


@dataclass(frozen=True)
class Outputs:
    """Validated outputs, and the records from which they are computed."""

    model: Model
    start: datetime.date | None
    named: tuple[tuple[str, Output], ...]
    records: tuple[Record, ...]
    # The shape of each output, for one run.
    shapes: dict[str, tuple[int, ...]] = field(compare=False)
    # The fingerprint of each output that is a function, which may read a variable that changes.
    computes: tuple[tuple[str, str], ...] = ()

    def evaluate(self, values: Mapping[Record, Array], inputs: Inputs, times: Array) -> dict[str, Array]:
        """Every output of one run, from its records."""
        series = {
            record.name: values.get(record, np.broadcast_to(np.nan, record.shape(self.model, len(times))))
            for record in all_records(self.model)
        }
        ok = jnp.zeros((), jnp.int8)
        run = Run(series, times, ok, inputs.parameters, self.model, self.start, inputs.people)
        return {
            name: (_derived_output(output, run) if output.name in self.model.derived else values[output])
            if isinstance(output, Record)
            else jnp.asarray(output(run), times.dtype)
            for name, output in self.named
        }

    def dims(self, name: str, shape: tuple[int, ...], saves: int) -> tuple[str, ...]:
        """Names for the axes of an output. An axis of counts, one short of the saved times, is "time" too."""
        output = dict(self.named)[name]
        if isinstance(output, Record):
            return ("time",) * (output.kind == "trajectory") + output.by
        over_time = bool(shape) and shape[0] in (saves, saves - 1) and shape != self.model._shape
        rest = shape[over_time:]
        others = tuple(f"{name}_{number}" for number in range(len(rest)))
        return ("time",) * over_time + (tuple(self.model.strata) if rest == self.model._shape else others)


def _derived_output(record: Record, run: Run) -> Array:
    """A derived quantity is not integrated, but computed from the trajectories that it reads."""
    rows = jax.vmap(lambda y: record.read(run.model, {record.name: y}))(run[record.name])
    if record.kind == "peak_day":
        return run.times[rows.argmax(0)]
    return rows.max(0) if record.kind == "peak" else rows[-1] if record.kind == "final" else rows


def resolve_outputs(
    model: Model,
    outputs: object,
    inputs: Inputs,
    times: Array,
    start: datetime.date | None,
    together: bool = False,
) -> Outputs:
    """Check `outputs`, and find what the engine must record for them.

    Args:
        together: Trace all functions at once, which is far quicker for many. They then share a fingerprint.
    """
    if not isinstance(outputs, Mapping) or not outputs:
        raise InputError("outputs must name what to keep of each run, as in {'peak': jaxepi.peak('I')}.")
    named: dict[str, Output] = {}
    records, shapes, computes = list[Record](), dict[str, tuple[int, ...]](), dict[str, str]()
    for name, output in outputs.items():
        if isinstance(output, Record):
            output = _checked(model, output)
            if output.name in model.derived:
                records += (x for x in all_records(model) if x.name in model._inputs_of(output.name))
            else:
                records += [output._replace(kind="peak"), output] if output.kind == "peak_day" else [output]
        elif not callable(output):
            raise InputError(
                f"Output {name!r} is {brief(output)}. Use peak, peak_day, final, total, trajectory, "
                "or a function of the run."
            )
        named[str(name)] = output
        shapes[str(name)] = output.shape(model, len(times)) if isinstance(output, Record) else ()
    functions, every = {name: x for name, x in named.items() if not isinstance(x, Record)}, all_records(model)

    def apply(group: list[str], arrays: list[Array], given: dict[str, object], times: Array) -> list[Array]:
        series = {record.name: course for record, course in zip(every, arrays, strict=True)}
        run = Run(series, times, jnp.zeros((), jnp.int8), given, model, start, inputs.people)
        return [_call_output(name, functions[name], run) for name in group]

    blanks = [jax.ShapeDtypeStruct(record.shape(model, len(times)), times.dtype) for record in every]
    for group in [list(functions)] if together and functions else [[name] for name in functions]:
        program = jax.make_jaxpr(functools.partial(apply, group))(blanks, inputs.parameters, times)
        shapes |= {name: each.shape for name, each in zip(group, program.out_avals, strict=True)}
        computes |= dict.fromkeys(group, fingerprint(program))
        records += itertools.compress(every, used_inputs(program))
    return Outputs(model, start, (*named.items(),), (*dict.fromkeys(records),), shapes, (*computes.items(),))


def _checked(model: Model, record: Record) -> Record:
    if not model._is_flow(record.name) and record.kind == "total":
        raise InputError(f"total takes a flow, and {record.name!r} is a compartment or state. Use final.")
    if record.by and record.name in (*model._timers, *model._scalars):
        raise InputError(f"{record.name!r} is one number for all strata. Leave out by.")
    for axis in record.by:
        if axis not in model.strata:
            raise unknown_name("axis of strata", axis, model.strata, f"model {model.name!r}")
    return record._replace(by=tuple(axis for axis in model.strata if axis in record.by))


def _call_output(name: str, function: Callable[[Run], Array], run: Run) -> Array:
    try:
        return jnp.asarray(function(run))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name!r} must be a pure JAX function from a run to an array, but calling it raised "
            f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error
