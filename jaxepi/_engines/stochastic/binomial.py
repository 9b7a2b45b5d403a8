"""Fixed steps with competing risks: who leaves a compartment, then by which way."""

from collections import defaultdict
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines import status
from jaxepi._engines.grid import Interval
from jaxepi._engines.lockstep import any_lane
from jaxepi._engines.stochastic.process import (
    MOST_PEOPLE,
    Process,
    SimulationState,
    checking,
    noting,
    rounded_at_random,
    where_occupied,
)
from jaxepi._engines.stochastic.random import fold, section
from jaxepi._engines.stochastic.samplers import Trials, poisson_trials
from jaxepi._model.numbers import Array

# A counter that no draw of a step reaches.
_SHARING = 1 << 35


class Binomial(Process):
    def advance(self, world: SimulationState, interval: Interval, key: Array) -> SimulationState:
        steps = jnp.ceil(interval.length / self.options.step * (1 - 1e-9))
        length = interval.length / jnp.maximum(steps, 1)

        def step(carry: Any) -> Any:
            number, world = carry
            h = jnp.where(number < steps, length, 0)
            since, own = number * length, section(key, number)
            world = self.judged(world, since, interval, h > 0, own)
            within = self.informed(interval, world)
            world = self.step(world, within, since, h, own)
            return number + 1, world._replace(y=self.timed(world.y, within, h))

        return lax.while_loop(lambda carry: any_lane(carry[0] < steps), step, (0, world))[1]

    def step(
        self, world: SimulationState, interval: Interval, since: Array, h: Array, key: Array
    ) -> SimulationState:
        """Move people for `h` days, at the rates that hold as the step opens."""
        y, moment = world.y, self._moment(since, world.y, interval)
        rivals: dict[tuple[str | None, bool], dict[str, Array]] = defaultdict(dict)
        # Risks come first, and flows at a total rate take from those who are left.
        for name, flow in sorted(self.flows.items(), key=lambda item: not item[1]._per_person):
            if name in self.queues:
                continue
            rate = self.ways(flow, flow._rate(*moment))
            rivals[flow.source, flow._per_person][name] = where_occupied(flow, rate, y)
        weights = [jnp.concatenate(list(rates.values())) for rates in rivals.values()]
        fault, wanted = checking(world.fault, weights, h > 0), []
        for (source, per_person), ways in zip(rivals, weights, strict=True):
            expected = ways.sum(0) * h
            if source and per_person and self.model._clock and not self.model._clock.competing:
                fault = noting(fault, (expected > 1).any(), status.NEGATIVE_PEOPLE)
                wanted.append(Trials(y[source], expected))
                continue
            if source and per_person:
                wanted.append(Trials(y[source], -lax.expm1(-expected)))
                continue
            if not source:
                fault = noting(fault, (expected > MOST_PEOPLE).any(), status.TOO_LARGE)
            wanted.append(poisson_trials(jnp.minimum(expected, 2 * MOST_PEOPLE)))
        leaving, left = self.draw(key, *wanted), dict(y)
        for number, (source, per_person) in enumerate(rivals):
            if source:
                leaving[number] = (
                    leaving[number] if per_person else jnp.minimum(leaving[number], left[source])
                )
                left[source] = left[source] - leaving[number]
        for rates, by_way in zip(
            rivals.values(), self.share_out(fold(key, _SHARING), leaving, weights), strict=True
        ):
            ends = np.cumsum([len(rate) for rate in rates.values()])
            for name, people in zip(rates, jnp.split(by_way, ends[:-1]), strict=True):
                y = self.moved(y, name, people)
        for number, (name, queue) in enumerate(self.queues.items(), start=1):
            own, waiting = fold(key, _SHARING + number), self.waiting(name, y)
            (doses,) = self.draw(
                fold(own, 0), poisson_trials(jnp.minimum(queue.supply(*moment) * h, MOST_PEOPLE))
            )
            served = rounded_at_random(queue.filled(doses, waiting), fold(own, 1))
            y = self._move(y, name, queue, jnp.minimum(served, waiting))
        return world._replace(y=y, fault=fault)
