"""The intervals of a run. Their edges are the saved times and all discontinuities, so no step crosses one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.inputs.state import Inputs, schedules
from jaxepi._model.model import DAYS, Model
from jaxepi._model.numbers import Array, as_count, as_floats, default_float, is_traced

_MAX_INTERVALS, _MAX_STEPS = 10_000_000, 2e9
# If time is not in days, one unit may be very short, so a run is subdivided into at most this many intervals.
_MAX_SUBINTERVALS = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    """The edges that all runs of a batch share.

    Attributes:
        edges: Increasing times, from 0 to the last saved time.
        saves: The index in `edges` of each saved time.
        spans: For each schedule whose times are known on the host, the index of its piece after each edge.
        changes: The indices of the first edge and of each where a piece changes, padded with the last.
        daily: Whether the saved times are consecutive whole days.
    """

    edges: Array
    saves: Array
    spans: Mapping[str, Array]
    changes: Array
    daily: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, edges: np.ndarray, saves: Array, spans: dict[str, np.ndarray]) -> "Grid":
        changed = np.arange(len(edges)) == 0
        for span in spans.values():
            changed[1:] |= span[1:] != span[:-1]
        changes = np.sort(np.where(changed, np.arange(len(edges)), len(edges) - 1))
        times = edges[saves]
        is_daily = (times == np.floor(times[0]) + np.arange(len(times))).all()
        return cls(edges, saves, spans, changes, bool(is_daily))


class Interval(NamedTuple):
    """One interval, or all of them stacked along a leading axis."""

    start: Array
    length: Array
    # Whether its end is a saved time, and whether a flow count between two saved times ends there.
    saved: Array
    counted: Array
    # Each schedule's piece, and for each pulse's time whether it fires at the interval's start.
    pieces: dict[str, Any]
    fires: dict[str, Array]

    @staticmethod
    def plain(start: Array, length: Array) -> "Interval":
        """An interval with no schedule, pulse or saved time."""
        never = np.zeros(start.shape, bool)
        return Interval(start, length, never, never, {}, {})


def saved_times(days: object, times: object) -> Array:
    """The times at which a run is saved, from whichever of `days=` and `times=` was given."""
    if times is None:
        days = as_count(days, "days")
        _check_horizon(days)
        return np.arange(days + 1, dtype=default_float())
    times = as_floats(times, "times")
    if times.ndim != 1 or not len(times):
        raise InputError("times must be a list of times, in days.")
    if not is_traced(times):
        if not (np.isfinite(times).all() and times[0] >= 0 and times[-1] > 0 and (np.diff(times) > 0).all()):
            raise InputError("times must be finite, start at 0 or later, rise strictly, and end after 0.")
        _check_horizon(float(times[-1]))
    return times


def _check_horizon(horizon: float) -> None:
    if horizon > _MAX_INTERVALS:
        raise InputError(f"A run of {horizon:,.0f} days is too long. The most is {_MAX_INTERVALS:,} days.")


def make_grid(
    model: Model, inputs: Inputs, times: Array, moved: tuple[str, ...] = (), longest: float = 1.0
) -> Grid:
    """Merge the saved times with all change times that are known on the host.

    Args:
        moved: Schedules whose times differ between runs. `intervals` merges them, and traced ones.
        longest: Longer intervals are cut, so that one number of steps per interval suits them all.
    """
    if is_traced(times):
        if model._clock is not None:
            raise InputError("A discrete-time model needs times= as a NumPy array or a list, not traced.")
        return Grid(jnp.pad(times, (1, 0)), np.arange(1, len(times) + 1), {}, np.array([0, len(times)]))
    times = np.asarray(times)
    found = schedules(model, inputs).items()
    changes = {name: each.times for name, each in found if name not in moved and not is_traced(each.times)}
    if model._clock is None:
        longest = longest if model.time_unit == DAYS else max(longest, float(times[-1]) / _MAX_SUBINTERVALS)
        edges = _subdivide(times if times[0] == 0 else np.insert(times, 0, 0), longest)
    else:
        edges = np.union1d(times, model._clock.starts(float(times[-1]), _MAX_INTERVALS).astype(times.dtype))
    padding = 0
    if changes:
        jumps, plain = np.concatenate(list(changes.values())), len(edges)
        edges = np.union1d(edges, jumps[(jumps > 0) & (jumps < times[-1])]).astype(times.dtype)
        # Pad with empty intervals, so that moving a change off the grid causes no recompilation.
        added = len(edges) - plain
        room = min(len(jumps), 4) if added <= 4 else -(-added // 8) * 8
        padding = room - added
    saves = np.searchsorted(edges, times)
    edges = np.append(edges, edges[-1:].repeat(padding))
    spans = {name: np.searchsorted(jumps, edges, side="right") for name, jumps in changes.items()}
    return Grid.of(edges, saves, spans)


def _subdivide(edges: np.ndarray, longest: float) -> np.ndarray:
    """`edges`, with each interval cut into equal parts that are no longer than `longest`."""
    counts = np.append(0, np.maximum(np.ceil(np.diff(edges) / longest - 1e-9), 1).astype(int).cumsum())
    return np.interp(np.arange(counts[-1] + 1), counts, edges).astype(edges.dtype)


def steps_within(grid: Grid, step: float) -> int:
    """The steps per interval with which none is longer than `step`."""
    if is_traced(grid.edges):
        raise InputError("step= needs the saved times to be known. Pass times= as a NumPy array or a list.")
    if (steps := float(grid.edges[-1] - grid.edges[0]) / step) > _MAX_STEPS:
        raise InputError(f"With step={step:g} a run takes {steps:.0e} steps. Lengthen it, or leave it out.")
    return max(1, int(np.ceil(np.diff(grid.edges).max() / step * (1 - 1e-6))))


def intervals(model: Model, inputs: Inputs, grid: Grid) -> tuple[Interval, Array]:
    """All intervals of one run, and the index among their edges of each saved time."""
    found = schedules(model, inputs)
    edges, saves, spans = jnp.asarray(grid.edges), jnp.asarray(grid.saves), dict(grid.spans)
    moved = {name: schedule.times for name, schedule in found.items() if name not in spans}
    if moved:
        edges, saves, spans = _merge(edges, saves, spans, moved)
    saved = jnp.zeros(len(edges), bool).at[saves].set(True)
    pieces = {name: jax.tree.map(itemgetter(spans[name][:-1]), x._pieces()) for name, x in found.items()}
    fires = {}
    for name in model._pulse_times:
        at, passed = pieces[name], spans[name][:-1]
        fires[name] = (jnp.diff(passed, prepend=0) > 0) & (at >= edges[0]) & (at < edges[-1])
    counted = saved.at[saves[0]].set(False)
    return Interval(edges[:-1], jnp.diff(edges), saved[1:], counted[1:], pieces, fires), saves


def spans_between_changes(model: Model, inputs: Inputs, grid: Grid) -> Interval:
    """The intervals between changes, ignoring saved times. Empty ones at the end pad to a fixed number."""
    found, edges = schedules(model, inputs), jnp.asarray(grid.edges)
    if not found:
        return Interval.plain(edges[:1], edges[-1:] - edges[:1])
    kept = grid.changes[: 2 + sum(len(found[name].times) for name in grid.spans)]
    spans = {name: jnp.asarray(span)[kept] for name, span in grid.spans.items()}
    return intervals(model, inputs, Grid(edges[kept], np.zeros(1, int), spans, kept))[0]


def _merge(
    edges: Array, saves: Array, spans: Mapping[str, Array], moved: Mapping[str, Array]
) -> tuple[jax.Array, jax.Array, dict[str, Array]]:
    """Sort traced change times in among the edges, so that interval lengths carry their gradient.

    Spans come from counting along the sorted order, not from comparing times. An empty interval between
    two equal times then still holds the right value, and the derivative is right on the grid too.
    """
    first, last = edges[0], edges[-1]
    clipped = [jnp.where(t < first, first, jnp.where(t > last, last, t)) for t in moved.values()]
    merged = jnp.concatenate([edges, *clipped])
    owners = np.repeat(np.arange(len(moved) + 1), [len(edges), *map(len, clipped)])
    order = jnp.argsort(jax.lax.stop_gradient(merged), stable=True)
    owner = jnp.asarray(owners)[order]
    edge_before = jnp.cumsum(owner == 0) - 1
    moving: dict[str, Array] = {name: jnp.asarray(span)[edge_before] for name, span in spans.items()}
    moving |= {name: jnp.cumsum(owner == number) for number, name in enumerate(moved, start=1)}
    return merged[order], jnp.argsort(order)[saves], moving
