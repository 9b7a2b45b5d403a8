"""Warnings for analyses that differentiate in an input in which the results are piecewise constant."""

import re
from collections.abc import Collection

from jaxepi._engines.ode.jumps import jumps_in
from jaxepi._errors import warn
from jaxepi._model.model import Model


def moving_jumps(model: Model, names: Collection[str]) -> list[str]:
    """A warning for each input among `names` that is only tested on certain days."""
    stepped = (each for each in model._triggers.values() if each.review or model._clock)
    jumping = {edge.threshold for each in stepped for edge in each.conditions}
    # A discrete-time model takes a branch at a whole step, which no small change of an input moves.
    jumping.update(*(each.sources for each in jumps_in(model) if model._clock))
    return [
        f"{name!r} is only looked at on set days, so the results move in jumps as it changes, and their "
        "derivatives in it are 0. Sweep it, or rank it with sobol or morris."
        for name in names
        if re.split(r"[.\[]", name)[0] in jumping
    ]


def warn_of_jumps(model: Model, names: Collection[str]) -> list[str]:
    found = moving_jumps(model, names)
    for sentence in found:
        warn(sentence)
    return found
