"""Parameters that vary by chance, as a model holds them: a factor that each run draws, and its volatility."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxepi._engines.stochastic.random import fold, key_at, uniform
from jaxepi._model.flows import Product
from jaxepi._model.inputs.schedules import Piecewise
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._model.parameter import Parameter
from jaxepi._model.structure.draft import Draft
from jaxepi._running.scenarios import require_steerable
from jaxepi._running.setting import Setting

SPREADS = "volatility", "fluctuation"
_DOCS = "daily spread of a random walk in the logarithm of {}", "spread of each day's own logarithm of {}"
# Counters of the random number generator that the engines never reach.
_WALK, _FLUCTUATION = 2 << 33, 3 << 33


class RandomFactor(NamedTuple):
    """A factor that changes by chance: its parameter, its index among the model's, and its spreads."""

    factor: str
    number: int
    volatility: str | None
    fluctuation: str | None

    def drawn(self, inputs: Inputs, walk: Array, times: Array, key: Array) -> tuple[Array, Array]:
        """The factor in each interval between `times`, and where the walk that begins at `walk` ends."""
        logs: Array = jnp.zeros(len(times) - 1)
        if self.volatility:
            shocks = ndtri(uniform(key_at(fold(key, _WALK + self.number), times[:-1]), 0))
            logs = walk + inputs.parameters[self.volatility] * jnp.cumsum(shocks * jnp.sqrt(jnp.diff(times)))
            walk = logs[-1]
        if self.fluctuation:
            shocks = ndtri(uniform(key_at(fold(key, _FLUCTUATION + self.number), jnp.floor(times[:-1])), 0))
            logs += inputs.parameters[self.fluctuation] * (shocks - inputs.parameters[self.fluctuation] / 2)
        return jnp.exp(logs), walk


@functools.lru_cache(maxsize=32)
def with_random_factors(model: Model, *names: tuple[str, ...]) -> Model:
    """`names` are the parameters that get each of the `SPREADS`."""
    for kind, doc, each in zip(SPREADS, _DOCS, names, strict=True):
        for name in (name for name in each if f"{name}_{kind}" not in model.parameters):
            require_steerable(model, name, kind)
            draft, factor = Draft(model), f"{name}_random_factor"
            if factor not in model.parameters:
                draft.add_parameter(factor, Parameter(1.0), ())
                draft.substitute(name, Product((factor, name)))
            spread = Parameter(0.0, bounds=(0, 1), doc=doc.format(name))
            draft.add_parameter(f"{name}_{kind}", spread, ())
            model = draft.finish()
    return model


def random_factors(model: Model) -> tuple[RandomFactor, ...]:
    found: list[RandomFactor] = []
    for factor in (name for name in model.parameters if name.endswith("_random_factor")):
        spreads = (factor.removesuffix("random_factor") + kind for kind in SPREADS)
        found.append(
            RandomFactor(factor, len(found), *(x if x in model.parameters else None for x in spreads))
        )
    return tuple(each for each in found if each.volatility or each.fluctuation)


def with_daily_factors(setting: Setting) -> Setting:
    """Each factor that has a spread becomes a daily schedule, for `with_drawn_factors` to fill."""
    given, days = setting.inputs.parameters, np.arange(1.0, float(setting.times[-1]))
    daily = {
        factor: Piecewise._of(days, np.ones(len(days) + 1))
        for factor, _, *spreads in random_factors(setting.model)
        if any(name in setting.varied or np.any(given[name]) for name in spreads if name)
    }
    return replace(setting, parameters={**(setting.parameters or {}), **daily}) if daily else setting


def with_drawn_factors(model: Model, inputs: Inputs, key: Array) -> Inputs:
    """The inputs of one run. Its random walks start from 1 at time 0, as those of a filter's particles do."""
    factors = {}
    for each in random_factors(model):
        if isinstance(daily := inputs.parameters[each.factor], Piecewise):
            values, _ = each.drawn(inputs, np.zeros(()), jnp.arange(len(daily.values) + 1.0), key)
            factors[each.factor] = Piecewise._of(daily.times, values)
    return replace(inputs, parameters=inputs.parameters | factors)
