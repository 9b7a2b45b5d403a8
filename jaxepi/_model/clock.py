"""The declaration of a model that moves in whole steps."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxepi._model.numbers import Array


class Clock(NamedTuple):
    """Steps of `step` days. With `competing` risks a hazard H moves the share 1 - exp(-H), else H itself."""

    step: float
    competing: bool

    def relief(self, hazard: Array) -> Array:
        """The share that leaves in a step, over `hazard`: all exits' rates summed over that step."""
        if not self.competing:
            return 1.0
        small = abs(hazard) < 1e-4
        safe = jnp.where(small, 1, hazard)
        series = 1 - hazard / 2 * (1 - hazard / 3 * (1 - hazard / 4))
        return jnp.where(small, series, -jnp.expm1(-safe) / safe)
