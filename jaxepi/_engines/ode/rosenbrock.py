"""The Rosenbrock method, for stiff runs. A step factorises one matrix, and needs no Newton iteration."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.dynamics import People
from jaxepi._engines.elimination import factorised
from jaxepi._engines.grid import Interval
from jaxepi._engines.jaxprs import evaluate
from jaxepi._engines.ode.method import lowest_floor, step_budget
from jaxepi._engines.ode.runge_kutta import Adaptive, moved, stage_times, weighted
from jaxepi._model.numbers import Array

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


class Rosenbrock(Adaptive):
    """Rodas5P: fifth order and L-stable. The Jacobian has a block wherever a compartment reads another."""

    def budget(self, days: Array) -> Array:
        """The step limit is high: this is the last method, and may follow a fast decline to underflow."""
        return 100_000 + 4 * step_budget(days)

    def attempt(self, y: People, since: Array, h: Array, interval: Interval) -> tuple[People, People]:
        change = jax.jit(functools.partial(self.dynamics.derivative, interval=interval, compensated=True))
        opening, *times = stage_times((0, *_NODES), since, h, interval)
        first = change(opening, y)
        plain = functools.partial(self.derivative, interval=interval)
        blocks, dfdt = _jacobian(jax.linearize(plain, opening, self._overdrawn(y, first))[1], opening, y)

        def shifted(f: People, days: Array) -> People:
            """Add `days` times df/dt. This also corrects the outer stages for their `margin_inside`."""
            return f | {name: f[name] + days * rate for name, rate in dfdt.items()}

        (solution, is_sound), first = _stage_solver(blocks, y, h), shifted(first, since - opening)
        g = solution({name: each * (1 / _GAMMA) for name, each in shifted(first, _GAMMA * h).items()})
        lag, stages = {name: g[name] - first[name] for name in y}, list[People]()
        for time, node, a, c, d in zip(times, _NODES, _A, _C, _D, strict=True):
            f = change(time, moved(y, (*a, node), [*stages, g], h))
            f = shifted(f, since + h - time) if node == 1 else f
            terms = [{name: f[name] - g[name] for name in y}, lag, *stages]
            stages.append(solution({name: weighted((1, d / _GAMMA, *c), terms, name) for name in y}))
        # The error estimate uses the same pivots, so it cannot show their loss of precision. NaN rejects it.
        scale = jnp.where(is_sound, lax.stop_gradient(h), np.nan)
        return moved(y, (*_RESULT, 1), [*stages, g], h), {name: scale * v for name, v in stages[-1].items()}

    def _overdrawn(self, y: People, f: People) -> People:
        """Nudge a draining empty source below 0, a kink, so that the Jacobian is that of the stages' side."""
        return y | {
            name: y[name] - jnp.where((y[name] == 0) & (f[name] < 0), lowest_floor(y[name]), 0)
            for name in (*self.dynamics.capped_sources, *self.dynamics.quotas.values())
        }


def _flat(people: Array) -> Array:
    return people.ravel() if people.ndim > 1 else people


def _stage_solver(
    blocks: dict[tuple[str, str], Array], y: People, h: Array
) -> tuple[Callable[[People], People], Array]:
    """A solver for a stage's linear system, and whether the pivots kept two digits, as in short steps."""
    system = {place: block * -h for place, block in blocks.items()}
    for name, people in y.items():
        block = system.get((name, name), jnp.zeros_like(_flat(people)))
        system[name, name] = block + (jnp.eye(len(block), dtype=h.dtype) if block.ndim == 2 else 1) / _GAMMA
    solution, growth = factorised(system, list(y))

    # Traced and differentiated once, for all stages.
    @jax.jit
    def solve(sides: People) -> People:
        found = solution({name: _flat(side) for name, side in sides.items()})
        return {name: found[name].reshape(side.shape) for name, side in sides.items()}

    return solve, growth < 0.01 / np.finfo(h.dtype).eps


def _jacobian(
    linear: Callable[[Array, People], People], t: Array, y: People
) -> tuple[dict[tuple[str, str], Array], People]:
    """From a JVP: the Jacobian's nonzero blocks in the state, as `factorised` takes them, and df/dt."""
    zeros = {name: jnp.zeros_like(x) for name, x in (y | {_TIME: t}).items()}

    def column(name: str, direction: Array) -> People:
        def alone(x: Array) -> People:
            given = zeros | {name: x}
            return linear(given.pop(_TIME), given)

        # This JVP has symbolic zeros for the other tangents, and so does no work on them.
        return jax.jvp(alone, (zeros[name],), (direction.reshape(zeros[name].shape),))[1]

    names = sorted(y)
    found = evaluate(jax.make_jaxpr(linear)(t, y), [{name: False} for name in (_TIME, *names)], _sources)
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
            whole = jax.vmap(functools.partial(column, name))(jnp.eye(like.size, dtype=like.dtype))
            blocks |= {(x, name): whole[x].reshape(like.size, -1).T for x, mixes in readers.items() if mixes}
    return blocks, dfdt


def _sources(eqn: Any, operands: list[Any]) -> list[Any]:
    """The `Sources` of an equation's results. An operand that has none is a constant."""
    if eqn.primitive.name == "jit":
        return evaluate(eqn.params["jaxpr"], operands, _sources)
    is_elementwise, merged = eqn.primitive.name in _ELEMENTWISE.split(), Sources()
    for atom, sources in zip(eqn.invars, operands, strict=True):
        is_local = is_elementwise and atom.aval.shape == eqn.outvars[0].aval.shape
        for name, mixes in sources.items() if isinstance(sources, dict) else ():
            merged[name] = merged.get(name, False) or mixes or not is_local
    return [merged] * len(eqn.outvars)
