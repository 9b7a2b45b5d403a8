"""How a run is integrated, and what all the methods agree on."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.dynamics import People
from jaxepi._engines.grid import Interval
from jaxepi._model.numbers import Array

# A share of the error floor. Until a compartment has held this it is only starting up, and absolute accuracy
# is enough.
TRACE = 1e-6


@dataclass(frozen=True)
class Method:
    """What is compiled. One compilation serves every `Level`.

    Attributes:
        order: That of the Taylor series.
        solver: The one that diffrax uses.
        steps: The fixed steps that diffrax takes in an interval.
        directions: The name of an axis of `vmap` over tangents, which then share their steps.
        biased: At a level of less than one cut, a Taylor step errs upward by that share of its last term.
        patience: An explicit method gives up on a run that stiffness holds to more steps a day than this.
            With 0 it goes on to the end of its `step_budget`.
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
        """Why a run belongs on XLA, if it does."""
        return f"diffrax's {type(self.solver).__name__} solves these runs" if self.scheme == "diffrax" else ""


class Level(NamedTuple):
    """How finely a method integrates.

    Attributes:
        tolerance: The relative error allowed in one step.
        cuts: The fewest steps across an interval.
    """

    tolerance: Any
    cuts: Any


def step_budget(days: Array) -> Array:
    """A run that has taken more steps than this is too stiff for an explicit method, or it chatters."""
    return 3000 + 1000 * days


def margin_inside(interval: Interval, h: Array) -> Array:
    """How far inside a step its outer stages lie.

    A rate that switches exactly on a saved time, as `where(t < 30, ...)` does, is then seen from the right
    side by both neighbouring steps.
    """
    rounding = 2 * np.finfo(h.dtype).eps * abs(interval.start + interval.length)
    return lax.stop_gradient(jnp.minimum(1e-9 * h + rounding, 0.25 * h))


def first_floors(y: People, trace: Array) -> People:
    """What is added to each size when a step's error is measured against it."""
    return {name: jnp.where(people > 0, deepest(people), trace) for name, people in y.items()}


def lowered(floors: People, y: People, trace: Array) -> People:
    """Whatever has held a trace is followed however far it falls, since a second wave may grow from there."""
    return {name: jnp.where(y[name] > trace, deepest(floor), floor) for name, floor in floors.items()}


def deepest(like: Array) -> Array:
    limits = np.finfo(like.dtype)
    return limits.tiny / limits.eps
