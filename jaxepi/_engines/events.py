"""Events in a run: the gaps whose roots end a step, and what then happens, by the rules of SBML.

An *edge* is the argument of a discontinuous operation in a condition: a difference that is compared with 0,
or what is rounded. Its *cell* is the integer that it is on, or else the midpoint of the two that it lies
between. The operation gives the same for the cell as for the argument, so with fixed cells every edge is
continuous.

A crossing takes two stops. At the root the edge is *on* its jump, where `>=` and `==` hold and results are
saved. An instant later it is past it, where `>` holds.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.jumps import call_with, shift_tangent
from jaxepi._engines.reverse import nan_safe_call
from jaxepi._errors import InputError
from jaxepi._kernels.program import HIGH_LEVEL, bind, eval_with, expanded
from jaxepi._model.events import event_key
from jaxepi._model.flows import evaluate
from jaxepi._model.inputs.state import schedules
from jaxepi._model.numbers import Array

_COMPARISONS = frozenset({"eq", "ge", "gt", "le", "lt", "ne"})
# The key of the events' shared clock among those of the triggers, and the prefix of their gaps' keys.
EVENTS = "_events"
# Events chatter once they have crossed, or set each other off, this often beyond a daily allowance.
_MAX_CROSSINGS, _DAILY_CROSSINGS = 1000, 1000
# For each event, a number for each of its edges.
ByEdge = dict[str, list[Array]]
Flags = dict[str, Array]


class Edge(NamedTuple):
    """An argument and its cell. The operation jumps at every integer if `repeats`, and else at 0."""

    value: Array
    cell: Array
    repeats: bool

    @property
    def offset(self) -> Array:
        """How far it is past the nearest jump."""
        return self.value - jnp.round(self.value) if self.repeats else self.value

    def current_cell(self, slack: Array) -> Array:
        """The cell of its present value. Within `slack` of a jump, it counts as on that jump."""
        x = jax.lax.stop_gradient(self.value)
        on, between = (jnp.round(x), jnp.floor(x) + 0.5) if self.repeats else (0, jnp.sign(x) / 2)
        return jnp.where(jnp.abs(self.offset) <= slack, on, between)

    def gaps(self, slack: Array) -> tuple[Array, Array]:
        """How far it is past the upper and the lower end of its cell."""
        margin = jnp.where(is_on_jump(self.cell), 4 * slack, 0)
        up, down = self.value - (jnp.ceil(self.cell) + margin), jnp.floor(self.cell) - margin - self.value
        if self.repeats:
            return up, down
        return jnp.where(self.cell > 0, -1, up), jnp.where(self.cell < 0, -1, down)


def is_on_jump(cell: Array) -> Array:
    return cell == jnp.floor(cell)


def with_edges(
    condition: Callable[..., Array], arguments: tuple[object, ...], cell_of: Callable[[int, Edge], Array]
) -> tuple[Array, list[Edge]]:
    """Whether a condition holds, and its edges in its `arguments`. `cell_of(n, edge)` gives each cell."""
    edges: list[Edge] = []
    moving = {id(each): each for each in jax.tree.leaves(arguments)}

    def freeze(x: Array, repeats: bool) -> Array:
        for each in x.ravel() if x.ndim else [x]:
            edges.append(Edge(each, cell_of(len(edges), Edge(each, each, repeats)), repeats))
        return jnp.stack([x.cell for x in edges[-x.size :]]).reshape(x.shape) if x.ndim else edges[-1].cell

    def rule(eqn: Any, operands: list[Any]) -> list[Any]:
        if not any(id(each) in moving for each in operands):
            return bind(eqn, operands)
        name, x, kind = eqn.primitive.name, operands[0], eqn.outvars[0].aval.dtype.kind
        if name == HIGH_LEVEL:
            return eval_with(expanded(eqn), operands, rule)
        # `jnp.interp` searches among its knots, but is continuous.
        if name in ("jit", "custom_jvp_call") and eqn.params.get("name") != "_interp":
            return eval_with(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands, rule)
        if name in _COMPARISONS:
            return bind(eqn, [side := freeze(x - operands[1], False), jnp.zeros_like(side)])
        if name in ("floor", "ceil", "sign") or (name == "convert_element_type" and kind != "f"):
            return bind(eqn, [freeze(x, name != "sign" and kind != "b")])
        if name == "round":
            return bind(eqn, [freeze(2 * x, True) / 2])
        if name == "rem":
            quotient = freeze(x / operands[1], True)
            found = [jnp.where(is_on_jump(quotient), 0, x - operands[1] * jnp.trunc(quotient))]
        elif name != "is_finite" and any(each.aval.dtype.kind != "f" for each in eqn.outvars):
            raise InputError(f"The moment of an event cannot be found through {name!r}. Use comparisons.")
        else:
            found = bind(eqn, operands)
        moving.update({id(each): each for each in found if kind == "f"})
        return found

    return call_with(rule, condition, *arguments), edges


class EventState(NamedTuple):
    """Each edge's cell and the rounding error within which it is on a jump; and which conditions hold.

    After each crossing the events are `waiting` for an instant, `until` they look again.
    """

    cells: ByEdge
    slacks: ByEdge
    holds: Flags
    recent: Array
    waiting: Array
    until: Array

    @property
    def chatter(self) -> Array:
        return self.recent > _MAX_CROSSINGS


class _Execution(NamedTuple):
    """Whether an event has yet to act, its values, and a zero with the derivative of its moment."""

    pending: Array
    values: People
    shift: Array


def instant_at(t: Array) -> Array:
    """A time that is just long enough to tell from rounding error."""
    return lax.stop_gradient(64 * np.finfo(t.dtype).eps * (jnp.abs(t) + 0.01))


class Events:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.events = dynamics, dynamics.model.events

    def _condition(
        self, name: str, t: Array, y: People, interval: Interval, cell_of: Callable[[int, Edge], Array]
    ) -> tuple[Array, list[Edge]]:
        def holds(t: Array, y: People) -> Array:
            return evaluate(self.events[name].when, *self.dynamics.moment_at(t, y, interval))

        return with_edges(holds, (t, y), cell_of)

    def _edges(self, name: str, t: Array, y: People, interval: Interval, cells: ByEdge) -> list[Edge]:
        return self._condition(name, t, y, interval, lambda n, edge: cells[name][n])[1]

    def first_state(self, y: People, now: Interval) -> tuple[People, EventState]:
        """The state after the events of a run's first moment. Before it, no edge is on a jump."""
        t, zero, no = now.start, jnp.zeros_like(now.start), np.array(False)
        edges = {name: self._condition(name, t, y, now, lambda *_: zero)[1] for name in self.events}
        slacks: ByEdge = {name: [zero] * len(each) for name, each in edges.items()}
        cells = jax.tree.map(lambda each: each + 0.5, slacks)
        holds: Flags = {name: np.array(not event.at_start) for name, event in self.events.items()}
        return self.execute(EventState(cells, slacks, holds, zero, no, t), y, now, {}, zero)

    def gaps(self, t: Array, y: People, interval: Interval, watch: EventState) -> dict[str, Array]:
        return {
            f"{EVENTS}.{name}.{n}.{way}": gap
            for name in self.events
            for n, edge in enumerate(self._edges(name, t, y, interval, watch.cells))
            for way, gap in enumerate(edge.gaps(watch.slacks[name][n]))
        }

    def _slacks(self, name: str, y: People, now: Interval, watch: EventState, met: Flags) -> list[Array]:
        """An edge is on a jump within its rounding error, or wherever the search for its root ended."""
        t, found = now.start, list[Array]()
        read = {each: y[each] for each in self.dynamics.model._inputs_of(event_key(name)) if each in y}

        def value(t: Array, read: People, n: int) -> Array:
            return self._edges(name, t, y | read, now, watch.cells)[n].value

        for n, edge in enumerate(self._edges(name, t, y, now, watch.cells)):
            by_time, by_state = jax.grad(value, (0, 1))(t, read, n)
            noise = sum((abs(y[x] * each) for x, each in by_state.items()), abs(t * by_time))
            noise = jnp.where(noise < np.inf, 8 * np.finfo(t.dtype).eps * noise, 0)
            is_met = jnp.logical_or(*(met.get(f"{EVENTS}.{name}.{n}.{way}", False) for way in (0, 1)))
            off, old = jnp.abs(edge.offset), watch.slacks[name][n]
            # An edge that stays on its jump has more rounding error than its gradient shows, so widen it.
            staying = jnp.maximum(jnp.where(is_met & (off <= old), 16 * old, old), 2 * noise)
            arriving = jnp.maximum(noise, jnp.where(is_met, 2 * off, 0))
            found.append(jnp.where(is_on_jump(edge.cell), staying, arriving))
        return lax.stop_gradient(found)

    def _shift(self, name: str, y: People, now: Interval, cells: ByEdge, dy: People, shift: Array) -> Array:
        """A Newton step to the root of an edge that is at its root, or else `shift`; for its derivative only.

        The derivative is 0 for the edge that ended the step, but not for another that crosses with it.
        """

        def offsets(t: Array, y: People) -> list[Array]:
            return [edge.offset for edge in self._edges(name, t, y, now, cells)]

        t = now.start
        for offset, slope in zip(*jax.jvp(offsets, (t, y), (jnp.ones_like(t), dy)), strict=True):
            is_close = abs(offset) < abs(slope) * (np.finfo(t.dtype).eps ** 0.5 + 4 * instant_at(t))
            shift = jnp.where(is_close, -offset / lax.stop_gradient(jnp.where(is_close, slope, 1)), shift)
        return shift

    def _after_changes(self, now: Interval) -> Interval:
        """`now` with the piece of each schedule that holds from then on, even at the end of an interval."""
        found, t = schedules(self.dynamics.model, self.dynamics.inputs), now.start + instant_at(now.start)
        return now._replace(pieces=now.pieces | {name: each._piece_after(t) for name, each in found.items()})

    def execute(
        self, watch: EventState, y: People, now: Interval, met: Flags, days: Array
    ) -> tuple[People, EventState]:
        """The state after all events at the start of `now`, one at a time. The last step took `days`."""
        slacks = {name: self._slacks(name, y, now, watch, met) for name in self.events}
        t, zero, never = now.start, jnp.zeros_like(now.start), np.array(False)

        ahead = self._after_changes(now)

        def values(name: str, t: Array, y: People) -> People:
            moment = self.dynamics.moment_at(t, y, ahead)
            return {x: jnp.asarray(evaluate(v, *moment), t.dtype) for x, v in self.events[name].then.items()}

        def cell_of(name: str, n: int, edge: Edge) -> Array:
            return edge.current_cell(slacks[name][n])

        def fire(carry: Any) -> Any:
            (_, _, held, recent, *_), y, dues, cause, _ = carry
            change, cells, holds = self.dynamics.sliding(t, y, now), ByEdge(), dict[str, Array]()
            fires, dues, shift, acts = dict[str, Array](), dict(dues), zero, never
            for name, event in self.events.items():
                holds[name], edges = self._condition(name, t, y, ahead, functools.partial(cell_of, name))
                cells[name], due, is_new = [x.cell for x in edges], dues[name], holds[name] & ~held[name]
                # An event triggered again while pending would have to fire twice, so count it as chatter.
                recent = jnp.where(is_new & due.pending, np.inf, recent)
                moment = jnp.where(is_new, self._shift(name, y, now, cells, change, cause), due.shift)
                at_moment = shift_tangent((t, y), (zero + 1, change), moment)
                given = nan_safe_call(functools.partial(values, name), *at_moment)
                kept: People = {x: jnp.where(is_new, given[x], due.values[x]) for x in given}
                given = kept if event.values_at_trigger else given
                pending = is_new | (due.pending & (holds[name] | event.persistent))
                fires[name] = is_next = pending & ~acts
                shift, acts = jnp.where(is_next, moment, shift), acts | pending
                dues[name] = _Execution(pending & ~is_next, given, moment)
            after = shift_tangent(y, change, shift)
            for name, due in dues.items():
                after |= {x: jnp.where(fires[name], value, after[x]) for x, value in due.values.items()}
            after = shift_tangent(after, self.dynamics.sliding(t, after, now), -shift)
            later = EventState(cells, slacks, holds, recent + acts, watch.waiting, watch.until)
            return later, after, dues, shift, acts & ~later.chatter

        dues = {
            name: _Execution(never, dict.fromkeys(each.then, zero), zero)
            for name, each in self.events.items()
        }
        init = watch._replace(recent=jnp.maximum(watch.recent - _DAILY_CROSSINGS * days, 0))
        after, y, *_ = lax.while_loop(lambda carry: carry[-1], fire, (init, y, dues, zero, np.array(True)))
        pairs = zip(jax.tree.leaves(watch.cells), jax.tree.leaves(after.cells), strict=True)
        arrivals = [(old != new) & is_on_jump(new) for old, new in pairs]
        arrivals += [each for key, each in met.items() if key.startswith(EVENTS)]
        arrived = functools.reduce(jnp.logical_or, arrivals, jnp.array(False))
        until = jnp.where(arrived, t + instant_at(t), watch.until)
        return y, after._replace(recent=after.recent + arrived, waiting=arrived | watch.waiting, until=until)
