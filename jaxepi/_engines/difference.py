"""The engine for discrete-time models (difference equations).

Within a step the state is frozen while each flow's rate is integrated; everyone moves at the step's end.
A change in mid-step thus counts for the time that it holds, and its date has a gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxepi._engines.dynamics import Dynamics, People
from jaxepi._engines.grid import Interval
from jaxepi._engines.triggers import Switches, Triggers
from jaxepi._model.inputs.schedules import Smooth
from jaxepi._model.inputs.state import schedules
from jaxepi._model.model import Clock
from jaxepi._model.numbers import Array
from jaxepi._model.views import reciprocal, total


class StepSums(NamedTuple):
    """Each flow's rate integrated over the step so far, and the lowest compartment yet."""

    sums: dict[str, Array]
    lowest: Array


class Difference:
    """The grid has an edge at the end of every step."""

    def __init__(self, dynamics: Dynamics, clock: Clock) -> None:
        self.dynamics, self.clock, self.triggers = dynamics, clock, Triggers(dynamics)
        self.dtype, self.slack = dynamics.dtype, 16 * float(jnp.finfo(dynamics.dtype).eps)

    def begin(self, valid: Array) -> StepSums:
        dynamics, sums = self.dynamics, People()
        for name, flow in dynamics.flows.items():
            channels = (flow._route.channels,) if flow._route else ()
            sums[name] = jnp.zeros((*channels, *dynamics.shape), self.dtype)
        return StepSums(sums, jnp.zeros((), self.dtype))

    def _steps_done(self, time: Array) -> Array:
        return jnp.floor(time / self.clock.step * (1 + self.slack))

    def advance(
        self, y: People, switches: Switches, memory: StepSums, interval: Interval
    ) -> tuple[People, Switches, StepSums]:
        done = self._steps_done(interval.start)
        step_start = done * self.clock.step
        starts_step = (interval.start <= step_start * (1 + self.slack)) & (interval.length > 0)
        switches, fires = self.triggers.evaluate_due(switches, 0.0, y, interval, starts_step)
        interval = self.triggers.with_switches(interval, switches)
        y = self.dynamics.fire(y, interval, fires)
        y = self.dynamics.timed(y, interval, interval.length)
        _, now, values = self.dynamics._moment(0.0, y, interval)
        for name, curve in schedules(self.dynamics.model, self.dynamics.inputs).items():
            values = values._with(name, curve._at(step_start)) if isinstance(curve, Smooth) else values
        state = self.dynamics.model._state(step_start, now._values, values, now._size)
        rates = {name: flow._rate(step_start, state, values) for name, flow in self.dynamics.flows.items()}
        sums = {x: (memory.sums[x] + interval.length * rate).astype(self.dtype) for x, rate in rates.items()}
        ends_step = self._steps_done(interval.start + interval.length) > done
        stepped, lowest = self._step(y, sums)
        y = {name: jnp.where(ends_step, stepped[name], y[name]) for name in y}
        sums = {name: jnp.where(ends_step, 0, summed) for name, summed in sums.items()}
        lowest = jnp.where(ends_step, jnp.minimum(memory.lowest, lowest), memory.lowest)
        return y, switches, StepSums(sums, lowest)

    def _step(self, before: People, sums: dict[str, Array]) -> tuple[People, Array]:
        dynamics, flows = self.dynamics, self.dynamics.flows
        moving = {name: sums[name] for name, flow in flows.items() if flow.source is None}
        y, lowest = dict(before), [jnp.zeros((), self.dtype)]
        for source in dynamics.part.variables:
            exits = [name for name, flow in flows.items() if flow.source == source and flow._per_person]
            if exits:
                hazard = total(flows[name]._ends(sums[name], dynamics.shape)[0] for name in exits)
                factor = self.clock.exit_factor(hazard)
                moving |= {name: sums[name] * factor * before[source] for name in exits}
                # Not by subtraction: after a large hazard that would leave rounding error, and no survivors.
                y[source] = before[source] * (jnp.exp(-hazard) if self.clock.competing else 1 - hazard)
                lowest.append((y[source] + self.slack * before[source]).min())
        for name, amount in moving.items():
            leaving, arriving = flows[name]._ends(amount, dynamics.shape)
            for key, change in ((flows[name].target, arriving), (name, leaving)):
                if key is not None and key in y:
                    y[key] = y[key] + change
        unused: People = {}
        for source in dynamics.part.variables:
            outflows = [name for name, flow in dynamics.capped.items() if flow.source == source]
            if outflows:
                wanted, available = total(sums[name] for name in outflows), jnp.maximum(y[source], 0)
                served = jnp.where(wanted > available, available * reciprocal(wanted), 1)
                for name in outflows:
                    y = dynamics._move(y, name, flows[name], served * sums[name])
                    unused[name] = (1 - served) * sums[name]
                y[source] = jnp.where(wanted > available, 0, y[source])
        y = dynamics.pass_on(y, unused)
        lowest += [y[name].min() for name in dynamics.part.variables if name not in dynamics.model.states]
        return y, jnp.stack(lowest).min()
