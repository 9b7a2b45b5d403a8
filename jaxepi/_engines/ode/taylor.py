"""The Taylor series method. Each run has adaptive steps, whose polynomials give dense output."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.branches import across_branches, adverse_terms, within_guards
from jaxepi._engines.dynamics import People
from jaxepi._engines.events import EVENTS, instant_at
from jaxepi._engines.grid import Grid, Interval, spans_between_changes
from jaxepi._engines.lockstep import repeat, row_at, with_row
from jaxepi._engines.ode.crossings import first_crossing, time_of
from jaxepi._engines.ode.expansion import Expansion, Guard
from jaxepi._engines.ode.jumps import STATE, TIME, at_most, jumps_in, shift_tangent
from jaxepi._engines.ode.method import Integrator, Ranges, extend_ranges, inverse_root, nanmin, step_budget
from jaxepi._engines.ode.series import Series, Term, horner, scaled, summed
from jaxepi._engines.outputs import Record, Reductions, Tally
from jaxepi._engines.triggers import Gaps, Switches, Triggers, any_of
from jaxepi._model.numbers import Array

_LONGEST_DAYS = 40
# A compartment's error scale includes its change over this many days, so that it is nonzero while filling.
_LOOKAHEAD_DAYS = 0.1
# A step overshoots a branch by this many days for each unit of tolerance.
_OVERSHOOT = 0.01
_MIN_SPACING = 2e-15
# A rate chatters once branches have cut short this many steps per stratum, beyond a daily allowance.
_MAX_STALLS, _DAILY_STALLS = 500, 100


def expand(
    change: Callable[..., tuple[People, Gaps]], t: Array, y: People, order: int, spacing: Array | None = None
) -> tuple[dict[str, list[Array]], list[Guard], dict[str, list[Array]], People]:
    """The Taylor coefficients of the solution of y' = change(t, y) at `t`, and the guards that limit them.

    `change` also returns the gaps of any triggers. Their coefficients are returned last, with the thresholds.
    """
    names, expansion = sorted(y), Expansion(spacing)
    rhs: dict[str, Series]
    y_of_t = {name: Series.integral(y[name], lambda _, name=name: rhs[name]) for name in names}  # type: ignore[misc]
    code, shapes = jax.make_jaxpr(change, return_shape=True)(t, y)
    found = expansion.evaluate(code, [Series.line(t, t.dtype.type(1)), *y_of_t.values()])
    found = [x if isinstance(x, Series) else Series(jnp.asarray(x)) for x in found]
    rhs, (gaps, thresholds) = jax.tree.unflatten(jax.tree.structure(shapes), found)
    for k in range(1, order):
        for each in expansion.made:
            each[k]

    def terms(series: Series) -> list[Array]:
        return [lax.full_like(series[0], 0) if series[k] is None else series[k] for k in range(order + 1)]

    watched = {name: terms(gap) for name, gap in gaps.items()}, {name: x[0] for name, x in thresholds.items()}
    return {name: terms(y_of_t[name]) for name in y}, expansion.guards, *watched


def change_and_gaps(
    triggers: Triggers, switches: Switches, now: Interval, t: Array, y: People
) -> tuple[People, Gaps]:
    gaps = triggers.gaps(0.0, y, now._replace(start=t), switches) if switches.clocks else ({}, {})
    return triggers.dynamics.sliding(t, y, now), gaps


class _Saves(NamedTuple):
    """The next saved time and its index, the reductions so far, and each flow's count since the last save."""

    time: Array
    number: Array
    kept: Reductions
    pending: Reductions


class _State(NamedTuple):
    t: Array
    y: People
    floors: People
    saves: _Saves
    steps: Array
    stiffness: Array
    going: Array
    failed: Array
    switches: Switches
    # If rates can jump with the state: a count of the recent steps that a branch cut to almost nothing.
    stalls: Array | None
    ranges: Ranges


# The state, and the trajectories so far.
_Progress = tuple[_State, Reductions]


@dataclass(eq=False)
class Taylor(Integrator):
    """Integrates one run. Steps end at every declared change, but not at saved times."""

    tally: Tally
    grid: Grid

    def __post_init__(self) -> None:
        super().__post_init__()
        dynamics, method, level, tally = self.dynamics, self.method, self.level, self.tally
        self.order, self.triggers = method.order, Triggers(dynamics)
        self.step_factor = level.tolerance ** (1 / self.order)
        # The coarsest run is biased upward on purpose. So it differs from the fine run even where changes set
        # the steps, and its errors in growth and in decline cannot cancel.
        self.bias = jnp.maximum(1 - level.min_steps, 0) if method.biased else None
        # Coarse and fine runs can take the same step where the state is constant. Their derivatives must
        # still differ, so the last term's derivative is scaled where `min_steps` is not an integer.
        self.excess = level.min_steps - jnp.round(level.min_steps)
        self.overshoot, self.spacing = _OVERSHOOT * level.tolerance, None
        if any(each.sources != {TIME} for each in jumps_in(dynamics.model)):
            self.overshoot, self.spacing = self.overshoot / 100, self.overshoot / 10 + _MIN_SPACING
        self.is_flow = dynamics.model._is_flow
        self.curves = list(dict.fromkeys(map(_curve, (*tally.running, *tally.trajectories))))

    def run(
        self, valid: Array, switches: Switches, ranges: Ranges
    ) -> tuple[Reductions, People, Ranges, Array, Array]:
        """The records, the final state and the ranges; whether the run failed, and if by chatter."""
        dynamics, tally, grid = self.dynamics, self.tally, self.grid
        y0, edges, count = dynamics.initial, jnp.asarray(grid.edges), len(grid.saves)
        spans = spans_between_changes(dynamics.model, dynamics.inputs, grid)
        horizon = edges[-1]
        self.times = edges if grid.daily else jnp.append(edges[grid.saves], jnp.inf)
        starts_saved = grid.saves[0] == 0
        number = starts_saved.astype(jnp.int32)
        pending = {each: each.read(dynamics.model, y0) for each in self.curves if self.is_flow(each.name)}
        time = edges[grid.saves[0]] + number.astype(edges.dtype) if grid.daily else row_at(self.times, number)
        saves = _Saves(time, number, tally.begin(y0, starts_saved), pending)
        # A run with no save due writes to the row of its next save, so one extra row follows the last.
        samples: Reductions = {r: lax.broadcast(x, (count + 1,)) for r, x in tally.sample(y0).items()}

        def run_span(carry: _Progress, span: tuple[Interval, Array]) -> tuple[_Progress, None]:
            (state, samples), interval = carry, span[0]
            going = ~state.failed & (interval.start < horizon)
            y, switches = self.triggers.start_interval(state.switches, state.y, interval)
            state = state._replace(t=interval.start, y=y, going=going, switches=switches)
            return repeat(lambda now: now.going, functools.partial(self._step, *span), state, samples), None

        # Only strata make long chains, whose far ends stay tiny for days. Otherwise all get the lowest floor.
        floors = self.initial_floors(dynamics.part.variables if dynamics.model.strata else ())
        zero = lax.full_like(horizon, 0)
        stalls = zero if any(STATE in each.sources for each in jumps_in(dynamics.model)) else None
        state = _State(edges[0], y0, floors, saves, zero, zero, valid, ~valid, switches, stalls, ranges)
        ends = lax.concatenate([spans.start[1:], horizon[None]], 0)
        if len(ends) == 1:
            (state, samples), _ = run_span((state, samples), jax.tree.map(lambda x: x[0], (spans, ends)))
        else:
            (state, samples), _ = lax.scan(run_span, (state, samples), (spans, ends))
        # A very stiff run's series seems to cross every threshold at once, so the next method must decide.
        chatter = self._chatter(state.switches, state.stalls) & (state.stiffness == 0)
        values = tally.finish(state.saves.kept, state.y, {r: rows[:-1] for r, rows in samples.items()})
        return values, state.y, state.ranges, state.failed, chatter

    def _chatter(self, switches: Switches, stalls: Array | None) -> Array:
        most = _MAX_STALLS * math.prod(self.dynamics.model._shape)
        return switches.chatter if stalls is None else switches.chatter | (stalls > most)

    def _step(self, interval: Interval, end: Array, state: _State, samples: Reductions) -> _Progress:
        t, level, counters = state.t, self.level, self.dynamics.part.counters
        triggers, switches, stalls = self.triggers, state.switches, state.stalls
        interval = triggers.with_switches(interval, switches)
        change = functools.partial(change_and_gaps, triggers, switches, interval)
        terms, guards, gaps, thresholds = expand(change, t, state.y, self.order, self.spacing)
        floors = self.lower_floors(state.floors, state.y)
        atols = [
            self.negligible
            if x in counters
            else jnp.where(y == 0, self.negligible, floors.get(x, self.lowest))
            for x, y in state.y.items()
        ]
        h_accurate, finite = _radius([terms[x] for x in state.y], atols, self.method.directions)
        h_accurate, length = h_accurate * self.step_factor, lax.stop_gradient(interval.length)
        h_unguarded = nanmin(h_accurate, jnp.minimum(length, _LONGEST_DAYS) * (1.001 / level.min_steps))
        h = within_guards(guards, self.order, h_unguarded, 0.75 / level.min_steps)
        if stalls is not None:
            stalls = lax.stop_gradient(jnp.maximum(stalls - _DAILY_STALLS * h, 0) + (h < 1e-3 * h_unguarded))
        h += self.overshoot if guards else 0
        t_next = t + lax.stop_gradient(h + 2 * self.limits.eps * abs(t))
        t_next = across_branches(t_next, guards, self.order, lax.stop_gradient(t_next - t))
        is_last = t_next >= end
        t_next = lax.select(is_last, end, t_next)
        if switches.clocks:
            t_next, woken = triggers.next_time(switches, t, t_next)
            crossing = first_crossing(gaps, thresholds, switches, t_next - t)
            is_cut = any_of(crossing.met) | (crossing.since < t_next - t)
            t_next = lax.select(is_cut, at_most(t + time_of(crossing, gaps), t_next), t_next)
            woken = {x: each & ~is_cut for x, each in woken.items()}
            is_last &= ~(is_cut | any_of(woken))
        h = t_next - t
        for each in terms.values():
            if self.bias is not None:
                each[-1] += lax.stop_gradient(lax.abs(each[-1])) * self.bias
            each[-1] = shift_tangent(each[-1], self.excess, each[-1])
        y = {x: lax.full_like(c[0], 0) if x in counters else horner(c, h) for x, c in terms.items()}
        step = interval._replace(start=t, length=h)
        y = self.dynamics.settle(h, y, step)
        steps = state.steps + 1
        failed = ~(finite & (steps <= step_budget(t - self.t0)))
        if switches.clocks:
            now = interval._replace(start=t_next)
            y, switches = triggers.end_step(switches, y, now, woken, crossing.met, lax.stop_gradient(h))
        save_until = t_next
        if switches.watch is not None:
            # A saved time at an event is left to the instant after it.
            was_waiting, waits = state.switches.clocks[EVENTS].waiting, switches.watch.waiting
            save_until += jnp.where(was_waiting, 1, -1.0 * waits).astype(t.dtype) * instant_at(t_next)
            is_last &= was_waiting | ~waits
        if switches.clocks or stalls is not None:
            failed |= self._chatter(switches, stalls)
        saves, samples = self._save(
            terms, state._replace(going=state.going & ~failed), h, save_until, samples
        )
        stiffness = self.stiffness(state.stiffness, step, y, floors, h_accurate)
        failed |= stiffness >= 1
        going, ranges = ~(is_last | failed), extend_ranges(state.ranges, y)
        state = _State(t_next, y, floors, saves, steps, stiffness, going, failed, switches, stalls, ranges)
        return state, samples

    def _save(
        self, terms: dict[str, list[Array]], state: _State, h: Array, until: Array, samples: Reductions
    ) -> tuple[_Saves, Reductions]:
        """Dense output: evaluate the step's polynomials at the saved times within it, up to `until`."""
        if not self.curves:
            return state.saves, samples
        tally, model, saves = self.tally, self.dynamics.model, state.saves
        by_order = [{name: each[k] for name, each in terms.items()} for k in range(self.order + 1)]
        curves = {curve: [curve.read(model, y) for y in by_order] for curve in self.curves}
        if self.grid.daily and not any(map(self._needs_every_save, (*tally.running, *tally.trajectories))):
            saves = saves._replace(time=self._next_needed_save(curves, h, lax.floor(until), saves))

        def save(saves: _Saves, samples: Reductions) -> tuple[_Saves, Reductions]:
            time, number, kept, pending = saves
            since = time - state.t
            square = since * since
            # Separate sums of the even and the odd terms halve the dependency chain.
            halves = {curve: [horner(c[odd::2], square) for odd in (0, 1)] for curve, c in curves.items()}
            found = {curve: horner(each, since) for curve, each in halves.items()}
            values = found | {curve: found[curve] + count for curve, count in pending.items()}
            values = {record: values[_curve(record)] for record in (*kept, *samples)}
            kept = tally.update(kept, values, time, np.array(True), number > 0)
            samples = {record: with_row(rows, number, values[record]) for record, rows in samples.items()}
            time = time + 1 if self.grid.daily else row_at(self.times, number + 1)
            return _Saves(time, number + 1, kept, {curve: -found[curve] for curve in pending}), samples

        saves, samples = repeat(lambda saves: state.going & (saves.time <= until), save, saves, samples)
        pending = {curve: count + horner(curves[curve], h) for curve, count in saves.pending.items()}
        return saves._replace(pending=pending), samples

    def _needs_every_save(self, record: Record) -> bool:
        return record.kind == "trajectory" or (self.is_flow(record.name) and record.kind != "total")

    def _next_needed_save(
        self, curves: dict[Record, list[Array]], h: Array, last: Array, saves: _Saves
    ) -> Array:
        """The next day to evaluate: the step's `last`, or the day after, if no earlier one can be a peak."""
        kept = saves.kept
        below = rising_or_below = jnp.array(True)
        for record in (record for record in kept if record.kind == "peak"):
            terms = lax.stop_gradient(curves[_curve(record)])
            # The sum of the negative higher terms, over h squared, and its derivative in h.
            *lower, negative = adverse_terms(terms[2:], 1)
            change: Term = None
            for term in lower[::-1]:
                negative, change = horner([term, negative], h), horner([negative, change], h)
            rises = terms[1] + h * (2 * negative + h * change) > 0
            stays_below = (terms[0] <= kept[record]) & (horner(terms, h) - h * h * negative <= kept[record])
            below &= jnp.all(stays_below)
            rising_or_below &= jnp.all(rises | stays_below)
        if not saves.pending:
            last = lax.select(below, last + 1, last)
        return lax.select(rising_or_below & (last > saves.time), last, saves.time)


def _curve(record: Record) -> Record:
    """The key of the trajectory that all records of one compartment or flow, by the same strata, read."""
    return record._replace(kind="trajectory")


def _size(terms: Sequence[Array], atol: Array) -> Array:
    return lax.add(summed([lax.abs(terms[0]), scaled(lax.abs(terms[1]), _LOOKAHEAD_DAYS)]), atol)


def _tail_sizes(ends: Sequence[Sequence[Array]], sizes: Sequence[Array]) -> list[Any]:
    """The last two terms relative to the sizes: the maximum over strata, summed over compartments."""
    inverses = [inverse_root(size, 1) for size in sizes]

    def ratio(term: Array, inverse: Array) -> Array:
        ratios = lax.mul(lax.abs(term), inverse)
        return jnp.max(ratios) if ratios.ndim else ratios

    return [summed(map(ratio, (terms[k] for terms in ends), inverses)) for k in (2, 3)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _relative_tails(directions: str | None, ends: list[list[Array]], atol: list[Array]) -> list[Array]:
    return _tail_sizes(ends, [*map(_size, ends, atol)])


@_relative_tails.defjvp
def _relative_tails_jvp(directions: str | None, primals: Any, tangents: Any) -> Any:
    """Tangents limit the step too, since they can vary fast where the state itself is constant."""
    sizes = [*map(_size, *primals)]
    moved = _tail_sizes(tangents[0], [*map(_size, tangents[0], sizes)])
    if directions is not None:
        moved = lax.pmax(moved, directions)
    both = [*map(lax.add, _tail_sizes(primals[0], sizes), moved)]
    return both, [lax.full_like(each, 0) for each in both]


def _radius(series: list[list[Array]], atol: list[Array], directions: str | None) -> tuple[Array, Array]:
    """Estimate the radius of convergence from the last two terms. Also returns whether they are finite.

    Args:
        atol: The error floor that is added to the size of each series.
    """
    order = len(series[0]) - 1
    ends = [[*terms[:2], *terms[-2:]] for terms in series]
    before, last = lax.stop_gradient(_relative_tails(directions, ends, atol))
    return nanmin(inverse_root(before, order - 1), inverse_root(last, order)), lax.is_finite(before + last)
