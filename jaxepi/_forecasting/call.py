"""The arguments of `forecast` and `backtest`, and what is fitted if they do not say."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxepi._batching.workers import Workers
from jaxepi._errors import InputError
from jaxepi._inference.call import FitCall
from jaxepi._inference.problem.problem import Calibration
from jaxepi._model.checks import plain_defaults
from jaxepi._model.flows import Infection, Product, Rate, evaluate
from jaxepi._model.infected import infected_part
from jaxepi._model.model import Model, require_model
from jaxepi._model.views import Values
from jaxepi._running.fitted import Given
from jaxepi._running.setting import Integration, Span

# The default window and damping half-life in days, from COVID-19 in 2020-21; see docs/forecasting.md.
_WINDOW, _DAMPING = 42, 14
SAY_WHAT_TO_FIT = "Say what to fit: give unknowns=, or drift= for parameters that keep changing."


@dataclass(frozen=True)
class ForecastCall(FitCall):
    """The arguments that `forecast` and `backtest` add to those of a fit, unchecked."""

    horizon: int = 14
    n: int = 1000
    drift: Sequence[str | Sequence[str]] | str = ()
    damping: float | None = None
    window: int | None = None
    volatility: Mapping[str, float] | None = None
    regions: Mapping[Any, Mapping[str, object]] | None = None
    borrow: bool | None = None
    combine: bool = False
    provisional: float | None = None
    scenarios: Mapping[str, Mapping[str, object]] | None = None
    vintages: Mapping[str, pd.DataFrame] | None = None
    is_backtest: bool = False


def with_defaults(call: ForecastCall) -> ForecastCall:
    """Unless the call says what to fit, transmission drifts in a window whose initial outbreak is fitted."""
    model, initial, unknowns = call.given.model, call.given.initial, call.calibration.unknowns
    require_model(model)
    is_chosen = bool(call.window or unknowns or call.drift)
    if call.borrow is None:
        # A caller who chose a window for one place expects nothing before it to be read.
        call = replace(call, borrow=call.regions is not None or not is_chosen)
    if not (is_chosen or call.volatility or call.calibration.roughness):
        damping = _DAMPING if call.damping is None else call.damping
        call = replace(call, drift=[_transmission(model)], window=_WINDOW, damping=damping)
    names = unknowns if isinstance(unknowns, Mapping | list | tuple) else ()
    infected, people = infected_part(model).compartments, call.given.population
    is_seeded = isinstance(initial, Sized) and len(initial) > 0
    is_seeded = is_seeded or any(f"initial.{name}" in names for name in infected)
    if call.window and not is_seeded and not model.strata and isinstance(people, Real):
        # Only the proportions matter.
        call = call.changed(initial=dict.fromkeys(infected, 1e-6 * max(0.0, float(people))))
    return call


def fitted_inputs(keywords: Mapping[str, object]) -> list[str]:
    """The names of the inputs that a forecast with these keywords would fit."""
    blank = ForecastCall(Given(None), Span(), Integration(), Workers(), Calibration())
    call = with_defaults(blank.changed(**keywords))
    initial = [f"initial.{name}" for name in call.given.initial or ()] if call.window else []
    return [*(call.calibration.unknowns or ()), *jax.tree.leaves(call.drift), *initial]


def _transmission(model: Model) -> list[str]:
    """The parameters to which the rates of infection are proportional."""

    def proportional(rate: Rate) -> str:
        """The first parameter whose doubling doubles this rate, if there is one."""
        if isinstance(rate, Product):
            return proportional(rate.factors[-1])
        if isinstance(rate, str):
            return rate
        t, p = np.zeros(()), plain_defaults(model)
        y = model._state(t, dict.fromkeys(model._variables, np.ones(model._shape)), Values(p, model._trees))
        usual = evaluate(rate, t, y, Values(p, model._trees))
        for name in model.parameters if np.any(usual) else ():
            if np.allclose(evaluate(rate, t, y, Values(p | {name: 2 * p[name]}, model._trees)), 2 * usual):
                return name
        return ""

    rates = [x for flow in model.flows.values() if isinstance(flow, Infection) for x in flow.by.values()]
    names = list(dict.fromkeys(map(proportional, rates)))
    if not names or not all(names):
        raise InputError(SAY_WHAT_TO_FIT)
    return [name for name in names if np.any(model._defaults[name] != 0)]
