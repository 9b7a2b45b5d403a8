"""Runge-Kutta methods, one interval at a time: for fixed steps, rates with no series, and stiff runs."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.branches import by_segments, clear_of_pulses, guards_of
from jaxepi._engines.dynamics import People
from jaxepi._engines.elimination import block_lu
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.method import Integrator, inverse_root, margin_inside, step_budget
from jaxepi._engines.ode.series import scaled, summed
from jaxepi._engines.reverse import nan_safe_call
from jaxepi._kernels.program import eval_with
from jaxepi._model.numbers import Array

# Butcher tableaus: for each stage, its weights on the earlier ones.
_CLASSIC = (), (1 / 2,), (0, 1 / 2), (0, 0, 1)
_CLASSIC_RESULT = 1 / 6, 1 / 3, 1 / 3, 1 / 6
# Cash and Karp (1990). Its stages are spread evenly over the step, which suits rates with kinks.
_CASH_KARP = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (3 / 10, -9 / 10, 6 / 5),
    (-11 / 54, 5 / 2, -70 / 27, 35 / 27),
    (1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096),
)
_FIFTH_ORDER = np.array([37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771])
_FOURTH_ORDER = np.array([2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4])
# Rodas5P (Steinebach 2023). With the Jacobian J, and W = 1 / gamma - h J, a step first solves
#     W g = f(t, y) / gamma + h df/dt.
# The published stages are h (d_i g + v_i). In this form their large weights act only on the small v, which
# float32 needs, and the first column of each table drops out:
#     W v_i = f(t + node_i h, y_i) - g + d_i (g - f(t, y)) / gamma + sum_j c_ij v_j,
#     y_i = y + h (node_i g + sum_j a_ij v_j).
# Each of the last three stages corrects the state of the one before, so the last estimates the error.
_GAMMA = 0.21193756319429014
_NODES = 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1, 1, 1
_D = -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0
_RESULT = 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946, 1, 1, 1
_A = (
    (),
    (0.45842242204463923,),
    (2.489845061869568, -10.358996098473584),
    (0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    *(_RESULT[:count] for count in (4, 5, 6)),
)
_C = (
    (),
    (-2.859693295451294,),
    (-1.41221402718213, 71.68940251302358),
    (-0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (-3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (-3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623, -28.087943162872662),
    (
        -3.2571969029072276,
        112.26918849496327,
        66.9347231244047,
        -40.06618937091002,
        -54.66780262877968,
        -9.48861652309627,
    ),
)

# No compartment's name begins like this.
_TIME = "_time"
# The operations of a JVP that do not mix strata, provided that they keep the shape.
_ELEMENTWISE = "add add_any broadcast_in_dim convert_element_type copy div mul neg select_n sub"
# The variables that a value depends on, and for each whether the dependence mixes strata.
Sources = dict[str, bool]


def weighted_sum(weights: Iterable[float], slopes: Sequence[People], name: str) -> Array:
    return summed(scaled(slope[name], float(w)) for w, slope in zip(weights, slopes, strict=True) if w)


def rk_update(y: People, weights: Iterable[float], slopes: Sequence[People], h: Array) -> People:
    return {x: lax.add(y[x], lax.mul(weighted_sum(weights, slopes, x), h)) for x in y} if len(slopes) else y


def stage_times(nodes: Sequence[float], since: Array, h: Array, interval: Interval) -> list[Array]:
    """The time of each stage, from its node in the tableau."""
    inside = margin_inside(interval, h)
    return [since + (inside if node == 0 else h - inside if node == 1 else node * h) for node in nodes]


class Stepper(Integrator, ABC):
    """Advances a run by one interval at a time. Its `memory` passes between them."""

    def __post_init__(self) -> None:
        super().__post_init__()
        # Traced and differentiated once, for all stages.
        self.derivative = jax.jit(self.dynamics.derivative)

    def begin(self, valid: Array) -> object:
        return None

    @abstractmethod
    def across(self, y: People, memory: Any, interval: Interval) -> tuple[People, object]:
        """The state and the memory after an interval in which no rate jumps in time."""

    def advance(self, y: People, memory: object, interval: Interval) -> tuple[People, object]:
        return by_segments(self.dynamics, y, interval, lambda now, part: self.across(*now, part), (y, memory))

    def slopes(
        self, tableau: Sequence[Sequence[float]], y: People, since: Array, h: Array, interval: Interval
    ) -> list[People]:
        nodes = [round(sum(weights), 12) for weights in tableau]
        found: list[People] = []
        for weights, time in zip(tableau, stage_times(nodes, since, h, interval), strict=True):
            found.append(self.derivative(time, rk_update(y, weights, found, h), interval))
        return found


class RK4(Stepper):
    """The classic fourth-order Runge-Kutta method, in equal steps."""

    def across(self, y: People, memory: None, interval: Interval) -> tuple[People, None]:
        steps = jnp.asarray(self.level.min_steps, jnp.int32)
        h = interval.length / steps.astype(self.dtype)

        def step(number: Array, y: People) -> People:
            since = jnp.asarray(number, self.dtype) * h
            y = rk_update(y, _CLASSIC_RESULT, self.slopes(_CLASSIC, y, since, h, interval), h)
            return self.dynamics.settle(since + h, y, interval)

        return lax.fori_loop(0, steps, step, y), None


class AdaptiveState(NamedTuple):
    """What is carried between intervals: the next step size, the step counts and the error floors."""

    step: Array
    steps: Array
    stiffness: Array
    floors: People
    failed: Array


class Adaptive(Stepper):
    """Step size control for an embedded pair, whose estimate of the error is of this `order`."""

    order, norm = 5, staticmethod(summed)

    @abstractmethod
    def attempt(self, y: People, since: Array, h: Array, interval: Interval) -> tuple[People, People]:
        """The state after one step, before `settle`, and an estimate of its error."""

    def budget(self, days: Array, taken: Array) -> Array:
        return step_budget(days)

    def begin(self, valid: Array) -> AdaptiveState:
        floors, zero = self.initial_floors(self.dynamics.part.variables), self.dtype.type(0)
        return AdaptiveState(self.dtype.type(0.25), zero, zero, floors, ~valid)

    def atol(self, floors: People, y: People) -> People:
        """The absolute part of each compartment's error scale, which is added to its size."""
        atol: People = {x: jnp.where(y[x] == 0, self.negligible, floor) for x, floor in floors.items()}
        # `settle` undoes what a flow took from an empty source, which leaves rounding error in its count.
        return atol | dict.fromkeys(self.dynamics.capped, self.floor)

    def across(self, y: People, memory: AdaptiveState, interval: Interval) -> tuple[People, AdaptiveState]:
        dynamics, (tolerance, min_steps) = self.dynamics, self.level
        floors = self.lower_floors(memory.floors, y)
        timed = [name for name in dynamics.flows if name in dynamics.model._timed]
        atol, length = self.atol(floors, y), lax.stop_gradient(interval.length)
        budget = lax.stop_gradient(self.budget(interval.start - self.t0 + 1, memory.steps))

        def trial_step(y: People, since: Array, h: Array) -> tuple[People, People]:
            after, error = self.attempt(y, since, h, interval)
            return dynamics.settle(since + h, after, interval), lax.stop_gradient(error)

        def step(carry: Any) -> Any:
            _, since, y, planned, steps, stiffness = carry
            guards = guards_of(timed, dynamics, y, interval, interval.start + since)
            wanted = clear_of_pulses(
                guards, jnp.minimum(planned, length * (1.001 / min_steps)), 0.75 / min_steps
            )
            is_last = since + wanted >= length
            h = lax.select(is_last, interval.length - since, wanted)
            after, error = nan_safe_call(trial_step, y, since, h)
            old, new, taken = lax.stop_gradient((y, after, h))
            sizes = {x: 0.5 * (abs(old[x]) + abs(new[x])) + atol.get(x, self.negligible) for x in y}

            def excess(name: str) -> Array:
                # An emptied source is exactly 0, so the rounding in its error estimate would fail any test.
                return jnp.max(
                    jnp.where(new[name] == 0, 0, jnp.abs(error[name]) * inverse_root(sizes[name], 1))
                )

            error_norm = self.norm(map(excess, y)) * (1 / tolerance)
            keep = error_norm <= 1
            tried = interval._replace(start=interval.start + since, length=h)
            stiffness = lax.select(keep, self.stiffness(stiffness, tried, after, floors, planned), stiffness)
            factor = jnp.minimum(0.8 * inverse_root(error_norm, self.order), 5)
            factor = jnp.where(error_norm < 1e4, factor, 0.1)
            # A step that was cut short says little about the next one.
            planned = jnp.where(factor >= 1, jnp.maximum(taken * factor, planned), taken * factor)
            y = {name: jnp.where(keep, after[name], y[name]) for name in y}
            return keep & is_last, lax.select(keep, since + h, since), y, planned, steps + 1, stiffness

        def is_going(carry: Any) -> Array:
            done, _, _, planned, steps, stiffness = carry
            return ~(done | memory.failed) & (steps < budget) & (planned > 1e-25) & (stiffness < 1)

        init = np.array(False), self.dtype.type(0), y, memory.step, memory.steps, memory.stiffness
        done, _, y, planned, steps, stiffness = lax.while_loop(is_going, step, init)
        return y, AdaptiveState(planned, steps, stiffness, floors, ~done)


class CashKarp(Adaptive):
    """The explicit method for rates that have no series."""

    def attempt(self, y: People, since: Array, h: Array, interval: Interval) -> tuple[People, People]:
        slopes = self.slopes(_CASH_KARP, y, since, h, interval)
        error = {name: h * weighted_sum(_FIFTH_ORDER - _FOURTH_ORDER, slopes, name) for name in y}
        return rk_update(y, _FIFTH_ORDER, slopes, h), error


class Rosenbrock(Adaptive):
    """Rodas5P: fifth order and L-stable. The Jacobian has a block wherever a compartment reads another."""

    def budget(self, days: Array, taken: Array) -> Array:
        """The step limit is high: this is the last method, and may follow a fast decline to underflow."""
        return 100_000 + 4 * step_budget(days)

    def attempt(self, y: People, since: Array, h: Array, interval: Interval) -> tuple[People, People]:
        change = jax.jit(functools.partial(self.dynamics.derivative, interval=interval, compensated=True))
        t0, *times = stage_times((0, *_NODES), since, h, interval)
        f0 = change(t0, y)
        plain = functools.partial(self.derivative, interval=interval)
        blocks, dfdt = _jacobian(jax.linearize(plain, t0, self._below_zero(y, f0))[1], t0, y)

        def with_dfdt(f: People, days: Array) -> People:
            """Add `days` times df/dt. This also corrects the outer stages for their `margin_inside`."""
            return f | {name: f[name] + days * rate for name, rate in dfdt.items()}

        (solve_stage, is_precise), f0 = _stage_solver(blocks, y, h), with_dfdt(f0, since - t0)
        g = solve_stage({name: each * (1 / _GAMMA) for name, each in with_dfdt(f0, _GAMMA * h).items()})
        lag, stages = {name: g[name] - f0[name] for name in y}, list[People]()
        for time, node, a, c, d in zip(times, _NODES, _A, _C, _D, strict=True):
            f = change(time, rk_update(y, (*a, node), [*stages, g], h))
            f = with_dfdt(f, since + h - time) if node == 1 else f
            terms = [{name: f[name] - g[name] for name in y}, lag, *stages]
            stages.append(solve_stage({name: weighted_sum((1, d / _GAMMA, *c), terms, name) for name in y}))
        # The error estimate uses the same pivots, so it cannot show their loss of precision. NaN rejects it.
        scale = jnp.where(is_precise, lax.stop_gradient(h), np.nan)
        return rk_update(y, (*_RESULT, 1), [*stages, g], h), {x: scale * v for x, v in stages[-1].items()}

    def _below_zero(self, y: People, f: People) -> People:
        """Nudge a draining empty source below 0, a kink, so that the Jacobian is that of the stages' side."""
        return y | {
            name: y[name] - jnp.where((y[name] == 0) & (f[name] < 0), self.lowest, 0)
            for name in (*self.dynamics.capped_sources, *self.dynamics.quotas.values())
        }


def _flat(people: Array) -> Array:
    return people.ravel() if people.ndim > 1 else people


def _stage_solver(
    blocks: dict[tuple[str, str], Array], y: People, h: Array
) -> tuple[Callable[[People], People], Array]:
    """A solver for a stage's linear system, and whether the pivots kept two digits, as in short steps."""
    system = {key: block * -h for key, block in blocks.items()}
    for name, people in y.items():
        block = system.get((name, name), jnp.zeros_like(_flat(people)))
        system[name, name] = block + (jnp.eye(len(block), dtype=h.dtype) if block.ndim == 2 else 1) / _GAMMA
    solve_lu, growth = block_lu(system, list(y))

    # Traced and differentiated once, for all stages.
    @jax.jit
    def solve(sides: People) -> People:
        found = solve_lu({name: _flat(side) for name, side in sides.items()})
        return {name: found[name].reshape(side.shape) for name, side in sides.items()}

    return solve, growth < 0.01 / np.finfo(h.dtype).eps


def _jacobian(
    linear: Callable[[Array, People], People], t: Array, y: People
) -> tuple[dict[tuple[str, str], Array], People]:
    """From a JVP: the Jacobian's nonzero blocks in the state, as `block_lu` takes them, and df/dt."""
    zeros = {name: jnp.zeros_like(x) for name, x in (y | {_TIME: t}).items()}

    def column(name: str, direction: Array) -> People:
        def partial_map(x: Array) -> People:
            given = zeros | {name: x}
            return linear(given.pop(_TIME), given)

        # This JVP has symbolic zeros for the other tangents, and so does no work on them.
        return jax.jvp(partial_map, (zeros[name],), (direction.reshape(zeros[name].shape),))[1]

    names = sorted(y)
    found = eval_with(jax.make_jaxpr(linear)(t, y), [{name: False} for name in (_TIME, *names)], _sources)
    rows = {name: each for name, each in zip(names, found, strict=True) if isinstance(each, dict)}
    blocks, dfdt = dict[tuple[str, str], Array](), People()
    for name, like in zeros.items():
        readers = {row: sources[name] for row, sources in rows.items() if name in sources}
        diagonal = column(name, jnp.ones_like(like)) if readers else {}
        if name == _TIME:
            # As for the state, the infinite derivative of a root is taken as 0.
            dfdt = {row: jnp.where(lax.is_finite(diagonal[row]), diagonal[row], 0) for row in readers}
            continue
        blocks |= {(row, name): _flat(diagonal[row]) for row in readers}
        if like.ndim and any(readers.values()):
            dense = jax.vmap(functools.partial(column, name))(jnp.eye(like.size, dtype=like.dtype))
            blocks |= {(x, name): dense[x].reshape(like.size, -1).T for x, mixes in readers.items() if mixes}
    return blocks, dfdt


def _sources(eqn: Any, operands: list[Any]) -> list[Any]:
    """The `Sources` of an equation's results. An operand that has none is a constant."""
    if eqn.primitive.name == "jit":
        return eval_with(eqn.params["jaxpr"], operands, _sources)
    is_elementwise, merged = eqn.primitive.name in _ELEMENTWISE.split(), Sources()
    for atom, sources in zip(eqn.invars, operands, strict=True):
        is_local = is_elementwise and atom.aval.shape == eqn.outvars[0].aval.shape
        for name, mixes in sources.items() if isinstance(sources, dict) else ():
            merged[name] = merged.get(name, False) or mixes or not is_local
    return [merged] * len(eqn.outvars)
