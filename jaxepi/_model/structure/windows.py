"""The rates that interventions are made of: a period, a factor during it, and a parameter so scaled."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi._model.flows import Rate, evaluate
from jaxepi._model.measures import Measure
from jaxepi._model.numbers import Array
from jaxepi._model.structure.sharing import padded


@dataclass(frozen=True, eq=False)
class Window:
    """1 while a measure is in force and in the chosen strata, else 0. `None` sets no limit."""

    measure: Measure | None
    among: np.ndarray | None = None

    def __call__(self, t: Array, y: Any, p: Any) -> Array:
        active = 1.0 if self.measure is None else self.measure.in_force(p)
        return active if self.among is None else jnp.where(padded(self.among, y._blank.ndim), active, 0)


@dataclass(frozen=True, eq=False)
class Factor:
    """The parameter `size` inside a window, and 1 outside."""

    size: str
    window: Window

    def __call__(self, t: Array, y: Any, p: Any) -> Array:
        active = self.window(t, y, p)
        return active * p[self.size] + (1 - active)


@dataclass(frozen=True, eq=False)
class Complement:
    """One minus a parameter."""

    share: str

    def __call__(self, t: Array, y: Any, p: Any) -> Array:
        return 1 - p[self.share]


@dataclass(frozen=True, eq=False)
class Rescaled:
    """A rate function that sees `parameter` at `factor` times its value."""

    rate: Rate
    parameter: str
    factor: Rate

    def __call__(self, t: Array, y: Any, p: Any) -> Array:
        value = evaluate(self.factor, t, y, p) * p._numbers(self.parameter)
        return evaluate(self.rate, t, y, p._with(self.parameter, value))
