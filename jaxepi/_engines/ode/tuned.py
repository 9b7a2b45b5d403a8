"""The loops of the tuned path."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jax import lax

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.grid import Interval
from jaxepi._engines.ode.fusion import fuse, fuse_forward
from jaxepi._engines.ode.one_kernel import in_one_kernel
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
        # Traced, differentiated and batched once, however many loops call it.
        self.step = jax.jit(self._step)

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

    def run(self, tally: Tally, every: Interval, kept: Any) -> tuple[People, Any, Any]:
        """The last state, reductions and samples of a run with no pulses, in the fewest kernels.

        XLA's runtime takes a far slower path through a loop body of more than eight. So the lookup of
        the interval, the emptying of counters and the reductions are all fused into the step.
        """
        if len(every.start) % 2 and not tally.trajectories:
            idle = {name: jnp.pad(getattr(every, name), (0, 1)) for name in ("length", "saved", "counted")}
            every = jax.tree.map(lambda rows: jnp.concatenate([rows, rows[-1:]]), every)._replace(**idle)
        after_a_save = jnp.pad(every.saved[:-1], (1, 0))
        steps = jnp.asarray(self.steps, jnp.int32)
        doublings = lax.population_count(steps - 1)

        @jax.jit
        def one(count: Array, carry: Any) -> Any:
            y, kept = carry
            # Shifts fuse into the step, where a division would be a kernel of its own.
            index, number = count >> doublings, count & (steps - 1)
            interval, is_fresh = jax.tree.map(
                lambda rows: lax.dynamic_index_in_dim(
                    rows, index, keepdims=False, allow_negative_indices=False
                ),
                (every, after_a_save),
            )
            y = self.step(tally.emptied(y, is_fresh & (number == 0)), number, interval)
            closes = number == steps - 1
            ending = interval._replace(saved=interval.saved & closes, counted=interval.counted & closes)
            return self.fuse((y, tally.update(kept, y, ending)[0]))

        def go_until(end: Array, count: Array, carry: Any) -> tuple[Array, Any]:
            return lax.while_loop(
                lambda now: now[0] < end,
                lambda now: (now[0] + 2, one(now[0] + 1, one(*now))),
                (count, carry),
            )

        begun = jnp.int32(0), (self.dynamics.initial, kept)
        if not tally.trajectories:
            _, (last, kept) = go_until(len(every.start) * steps, *begun)
            return last, kept, None

        def cross(now: Any, end: Array) -> tuple[Any, Any]:
            now = go_until(end, *now)
            return now, tally.sample(now[1][0])

        ends = steps * jnp.arange(1, len(every.start) + 1, dtype=jnp.int32)
        (_, (last, kept)), samples = lax.scan(cross, begun, ends)
        return last, kept, samples

    def run_alone(self, tally: Tally, every: Interval) -> tuple[People, Any] | None:
        """The last state and the samples of a run that has no batch; None if it cannot be one kernel."""
        names, pairs = list(self.dynamics.initial), jnp.asarray(self.steps // 2, self.share.dtype)

        def cross(y: People, interval: Interval) -> tuple[People, list[Array]]:
            def two(pair: Array, y: People) -> People:
                return self.step(self.step(y, 2 * pair, interval), 2 * pair + 1, interval)

            y = lax.fori_loop(jnp.int32(0), pairs.astype(jnp.int32), two, self.dynamics.fire(y, interval))
            return tally.emptied(y, interval.saved), [y[name] for name in names]

        course = in_one_kernel(lambda: jnp.stack(lax.scan(cross, self.dynamics.initial, every)[1]))
        if course is None:
            return None
        by_name = dict(zip(names, course, strict=True))
        return {name: each[-1] for name, each in by_name.items()}, tally.sample(by_name)
