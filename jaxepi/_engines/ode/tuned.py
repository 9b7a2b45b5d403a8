"""The loops of the tuned path."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import lax

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.fusion import fuse, fuse_forward
from jaxepi._engines.ode.rk4 import RK4
from jaxepi._engines.records import Tally
from jaxepi._model.numbers import Array

# Past this many arrays, one loop for the whole step compiles slowly and spills its registers.
_MOST_FUSED = 40


class Tuned:
    """Fixed steps of `RK4`.

    A fused step cannot write its result over its input. So loops take two steps at a time, and the second
    writes back where the first read; one step at a time would copy the whole state.

    Args:
        steps: Steps per interval: any Python integer, or a traced power of two.
        reverse: Serve reverse-mode differentiation too.
    """

    def __init__(self, dynamics: Dynamics, steps: int | Array, reverse: bool) -> None:
        self.dynamics, self.term = dynamics, diffrax.ODETerm(dynamics.derivative)
        self.steps = steps
        self.fused = not dynamics.model.strata and len(dynamics.initial) <= _MOST_FUSED
        self.fuse = (fuse if reverse else fuse_forward) if self.fused else lambda tree: tree
        self.share = 1 / jnp.asarray(self.steps, jnp.result_type(*dynamics.initial.values()))
        # Traced once, however many loops call it.
        self.step = jax.jit(self._step, inline=True)

    def _step(self, y: People, number: Array, interval: Interval) -> People:
        h = interval.length * self.share
        since = number.astype(h.dtype) * h
        y = RK4().step(self.term, 0.0, h, y, interval._replace(start=interval.start + since), None, False)[0]
        return self.dynamics.settle(since + h, y, interval)

    def advance(self, y: People, memory: None, interval: Interval) -> tuple[People, None]:
        def one(number: Array, y: People) -> People:
            return self.fuse(self.step(y, jnp.asarray(number, jnp.int32), interval))

        if not self.fused:
            return lax.fori_loop(0, self.steps, one, y), None
        is_fixed = isinstance(self.steps, int)
        if not is_fixed or self.steps > 1:
            y = lax.fori_loop(0, self.steps // 2, lambda pair, y: one(2 * pair + 1, one(2 * pair, y)), y)
        return (one(self.steps - 1, y) if is_fixed and self.steps % 2 else y), None

    def reduce_all(self, tally: Tally, every: Interval, kept: Any) -> tuple[People, Any]:
        """The whole run as one flat loop, with the reductions fused into each step."""
        if len(every.start) % 2:
            idle = {name: jnp.pad(getattr(every, name), (0, 1)) for name in ("length", "saved", "counted")}
            every = jax.tree.map(lambda rows: jnp.concatenate([rows, rows[-1:]]), every)._replace(**idle)
        steps = jnp.asarray(self.steps, jnp.int32)
        doublings = lax.population_count(steps - 1)

        def one(count: Array, carry: Any) -> Any:
            y, kept = carry
            # Shifts fuse into the step. A division would be a kernel of its own, and XLA's runtime takes
            # a far slower path through a loop body of more than eight.
            index, number = count >> doublings, count & (steps - 1)
            interval = jax.tree.map(lambda rows: lax.dynamic_index_in_dim(rows, index, keepdims=False), every)
            closes = number == steps - 1
            y = self.step(y, number, interval)
            ending = interval._replace(saved=interval.saved & closes, counted=interval.counted & closes)
            kept, y = tally.update(kept, y, ending)
            return self.fuse((y, kept))

        pairs = len(every.start) // 2 * steps
        carry = (self.dynamics.initial, kept)
        return lax.fori_loop(jnp.int32(0), pairs, lambda pair, c: one(2 * pair + 1, one(2 * pair, c)), carry)

    def record_alone(self, tally: Tally, every: Interval) -> tuple[People, Any]:
        """The trajectories of a run that has no batch, with its state packed into one vector.

        Each array that a loop carries or saves costs a kernel call, which here outweighs the arithmetic.
        """
        names = tuple(self.dynamics.initial)
        is_counter = jnp.array([name in self.dynamics.part.counters for name in names])

        def pack(y: People) -> Array:
            return jnp.stack([y[name] for name in names])

        def unpack(packed: Array) -> People:
            return {name: packed[..., number] for number, name in enumerate(names)}

        def cross(packed: Array, interval: Interval) -> tuple[Array, Array]:
            def two(pair: Array, packed: Array) -> Array:
                y = self.fuse(self.step(unpack(packed), 2 * pair, interval))
                return pack(self.fuse(self.step(y, 2 * pair + 1, interval)))

            if self.dynamics.pulses:
                packed = pack(self.dynamics.fire(unpack(packed), interval))
            packed = lax.fori_loop(jnp.int32(0), self.steps // 2, two, packed)
            return jnp.where(is_counter & interval.saved, 0, packed), packed

        last, course = lax.scan(cross, pack(self.dynamics.initial), every)
        return unpack(last), tally.sample(unpack(course))
