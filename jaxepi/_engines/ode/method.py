"""The description of an ODE method and its tolerance level, and the helpers that all methods share."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.dynamics import People
from jaxepi._engines.grid import Interval
from jaxepi._model.numbers import Array

# A fraction of the error floor. Until a compartment has exceeded it, absolute accuracy is enough; from then
# on its error is relative.
TRACE = 1e-6


@dataclass(frozen=True)
class Method:
    """The static description of a method. One compilation serves every `Level`.

    Attributes:
        order: The order of the Taylor series.
        solver: The diffrax solver.
        steps: The number of fixed steps that diffrax takes in an interval.
        directions: The name of a `vmap` axis over tangents, which then share their step sizes.
        biased: If `Level.cuts` is below 1, a Taylor step is biased upward by 1 - cuts of its last term.
        patience: An explicit method gives up on a run if stiffness forces more steps per day than this. With
            0 it continues until its `step_budget` is spent.
    """

    scheme: Literal["taylor", "cash_karp", "rosenbrock", "rk4", "diffrax"]
    order: int = 0
    solver: Any = None
    steps: int | None = None
    directions: str | None = None
    biased: bool = False
    patience: int = 0

    @property
    def unfit_for_kernels(self) -> str:
        """The reason why this method must run on XLA, or "" if it can run on kernels."""
        return f"diffrax's {type(self.solver).__name__} solves these runs" if self.scheme == "diffrax" else ""


class Level(NamedTuple):
    """A tolerance level: how finely a method integrates.

    Attributes:
        tolerance: The relative error allowed in one step.
        cuts: The minimum number of steps across an interval.
    """

    tolerance: Any
    cuts: Any


def step_budget(days: Array) -> Array:
    """A run that has taken more steps than this is too stiff for an explicit method, or it chatters."""
    return 3000 + 1000 * days


def margin_inside(interval: Interval, h: Array) -> Array:
    """The offset by which the first and last stages of a step are moved into its interior.

    If a rate switches exactly on a saved time, as `where(t < 30, ...)` does, each neighbouring step then
    evaluates it on its own side.
    """
    rounding = 2 * np.finfo(h.dtype).eps * abs(interval.start + interval.length)
    return lax.stop_gradient(jnp.minimum(1e-9 * h + rounding, 0.25 * h))


def first_floors(y: People, trace: Array) -> People:
    """The initial floors. A floor is added to a compartment's size to scale the error of a step."""
    return {name: jnp.where(people > 0, lowest_floor(people), trace) for name, people in y.items()}


def lowered(floors: People, y: People, trace: Array) -> People:
    """Drop the floor of a compartment that exceeds `trace`: a second wave may grow from any depth."""
    return {name: jnp.where(y[name] > trace, lowest_floor(floor), floor) for name, floor in floors.items()}


def lowest_floor(like: Array) -> Array:
    limits = np.finfo(like.dtype)
    return limits.tiny / limits.eps
