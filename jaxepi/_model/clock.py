"""The declaration of a discrete-time model."""

import math
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.numbers import Array, brief

if TYPE_CHECKING:
    from jaxepi._model.model import Model

# Below this hazard, four terms of the series of (1 - exp(-H)) / H are exact to rounding.
_SERIES_BELOW = 1e-4


class Clock(NamedTuple):
    """Time steps of `step` days. A cumulative hazard H moves a fraction 1 - exp(-H) if `competing`, or H."""

    step: float
    competing: bool

    def openings(self, horizon: float, most: int) -> np.ndarray:
        """The times before `horizon` at which a step begins."""
        count = math.ceil(horizon / self.step * (1 - 1e-12))
        if count > most:
            raise InputError(
                f"This run would take {count:,} steps, and the most is {most:,}. Lengthen the step."
            )
        return self.step * np.arange(count)

    def relief(self, hazard: Array) -> Array:
        """The probability of leaving in a step, divided by the cumulative `hazard` of all exits over it."""
        if not self.competing:
            return 1.0  # type: ignore[return-value]  # a Python float keeps the precision of the rates
        small = jnp.abs(hazard) < _SERIES_BELOW
        safe = jnp.where(small, 1, hazard)
        series = 1 - hazard / 2 * (1 - hazard / 3 * (1 - hazard / 4))
        return jnp.where(small, series, -jnp.expm1(-safe) / safe)


def discrete(self: "Model", step: float = 1.0, *, rule: str = "competing") -> "Model":
    """A new model that runs as a difference equation, through the same `simulate`, `sweep` and `fit`.

    Rates stay per day. They are read from the state at the start of a step, and people move at its end.

    Args:
        step: The days in one step.
        rule: With `"competing"`, exits whose rates sum to H take the share `1 - exp(-H * step)` and divide it
            by their rates: the mean of the binomial step. With `"plain"`, each takes `rate * step`, and a run
            fails if together they take more people than there are.

    Examples:
        >>> import jaxepi as je
        >>> weekly = je.models.sir.discrete(7, rule="plain")
        >>> run = je.simulate(weekly, {"beta": 0, "gamma": 0.1}, initial={"I": 100}, times=[0, 7, 14])
        >>> [round(float(people), 9) for people in run["I"]]
        [100.0, 30.0, 9.0]
    """
    if isinstance(step, bool) or not isinstance(step, Real) or not 0 < float(step) < math.inf:
        raise InputError(f"step must be a number of days above 0, but it is {brief(step)}.")
    if rule not in ("competing", "plain"):
        raise unknown_name("rule", rule, ["competing", "plain"])
    return self._replace(_clock=Clock(float(step), rule == "competing"))
