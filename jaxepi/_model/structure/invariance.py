"""Finds the rates whose meaning changes when people are split into identical strata."""

import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.checks import parameter_shapes, term_in_words
from jaxepi._model.flows import Derivative, Infection, Rate, evaluate
from jaxepi._model.infected import PROBE, infected_part
from jaxepi._model.inputs.calendar import has_dates, is_series
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.numbers import is_traced
from jaxepi._model.structure.sharing import SharedFlow, SharedPulse
from jaxepi._model.views import State, Totals, Values
from jaxepi._words import listed

if TYPE_CHECKING:
    from jaxepi._model.model import Model

# The sizes that are tried, from fractions to billions, and the share of the people that one stratum gets.
# The sizes lie closer than that share, so that any threshold falls between some whole and its part.
_SIZES, _SHARE = 10.0 ** np.arange(-3, 12, 0.5), 0.25
# With this many people, a guard such as N + 1 or max(N, 1) is not mistaken for a change of meaning.
_CROWD = 1000


class _Stratum(State):
    """A stratum with a fraction of the people, whose totals are still those of the whole population."""

    def __init__(self, whole: State) -> None:
        values = {name: _SHARE * people for name, people in whole._values.items()}
        super().__init__(values, whole._groups, None, whole._states, whole._derived)
        self._whole, self._says_own = whole, False

    def _view(self, name: str) -> State | Totals:
        self._says_own |= name == "own"
        return self if name == "own" else Totals(self._whole)


def require_same_meaning(model: "Model", by_stratum: Collection[str], meet: bool) -> None:
    """Refuse a rate that does not say whether it means its own stratum or all, where that matters.

    Args:
        by_stratum: The parameters that are now given for each stratum.
        meet: False if each stratum is a population of its own, whose rates mean its own people.
    """
    transmissions = infected_part(model).transmissions
    # Each stratum has its share of a state or of a derived count, as it has of the people.
    derived = {name: Derivative(None, None, each) for name, each in model.derived.items()}
    for name, flow in {**model._terms, **derived}.items() if model.compartments else ():
        if isinstance(flow, SharedFlow | SharedPulse) or not model._reads[name]:
            continue
        for rate in (each for each in flow._held if callable(each)):
            p = Values(plain_defaults(model), model._trees)
            part = _Stratum(everywhere(model, 1.0, p))
            probe(rate, 0.0, part, p)
            if part._says_own or (name in derived and not part._read) or (part._read and not meet):
                continue
            names = [each for each in (*model._variables, "N") if each in part._read]
            transmits = part._read.intersection(transmissions.get(name, ()))
            if transmits and flow.source and not isinstance(flow, Infection):
                raise InputError(
                    f"Flow {name!r} passes the infection on, but it is no Infection, so the strata would "
                    f"never meet. To let them mix, declare it as one, as in Infection({flow.source!r}, "
                    f"{flow.target!r}, by={{{transmissions[name][0]!r}: 'beta'}}). If it stays within each "
                    f"stratum, write {_spelled('y.own', names)}, or stratify with mixing='separate'."
                )
            scaling = 1.0 if flow._per_person else _SHARE
            rescalings = _rescalings([each for each in by_stratum if each in p._read])
            if not any(_is_invariant(model, rate, scaling, part._read, each) for each in rescalings):
                raise InputError(
                    f"The {term_in_words(model, name)} changes the results when people are split into "
                    f"strata, even identical ones. {_remedy(names)}"
                )


def _spelled(view: str, names: list[str]) -> str:
    return listed(f"{view}.{name}" for name in names)


def _remedy(names: list[str]) -> str:
    if not names:
        return (
            "Every stratum would get its whole total. To share it, multiply it by y.own.N / y.total.N. "
            "If each is meant to get it, give its factor by stratum in parameters=."
        )
    return (
        f"It reads {_spelled('y', names)}. For the sum over all strata, write {_spelled('y.total', names)}. "
        f"For each stratum's own people, write {_spelled('y.own', names)}."
    )


def _rescalings(names: list[str]) -> Iterator[dict[str, float]]:
    """Factors to try on the parameters that are given by stratum.

    If one is a capacity or its inverse, scaling it by a power of the stratum's share restores the rate.
    """
    yield {}
    for chosen in (*([name] for name in names), *[names] * (len(names) > 1)):
        for power in (1, -1, 2, -2):
            yield dict.fromkeys(chosen, _SHARE**power)


def _is_invariant(
    model: "Model", rate: Rate, scaling: float, read: set[str], factors: Mapping[str, float]
) -> bool:
    """Whether a stratum, with `factors` on its parameters, has `scaling` times the rate of the whole."""
    random = np.random.default_rng(0)
    mix = {name: 10 ** random.uniform(-2, 0, model._shape) for name in model._variables}
    crowd = _CROWD if "N" in read or len(read) > 1 else 0
    for values, size in itertools.product((plain_defaults(model), near_defaults(model)), _SIZES):
        people = {name: size * share for name, share in mix.items()}
        people[model.compartments[0]] += crowd
        # A state may be a concentration, far smaller than any count.
        states = {name: people[name] * random.choice([1, 1e-6]) for name in model.states}
        t, p = random.uniform(0, 365 * random.choice([1, 10])), Values(values, model._trees)
        whole = model._state(np.array(t), people | states, p)
        rescaled = values | {name: factor * values[name] for name, factor in factors.items()}
        wanted = probe(rate, t, whole, p)
        found = probe(rate, t, _Stratum(whole), Values(rescaled, model._trees))
        # The tolerance lets guards such as I + 1e-9 and N + 1 pass.
        rtol = 1e-4 + 1e-3 / min(map(np.min, people.values())) + bool(crowd) * 10 / np.min(whole["N"])
        if not np.allclose(found, scaling * wanted, rtol, 0, equal_nan=True):
            return False
    return True


def everywhere(model: "Model", people: float, p: Values) -> State:
    """A state with `people` in each compartment of each stratum."""
    return model._state(np.zeros(()), dict.fromkeys(model._variables, np.full(model._shape, people)), p)


def probe(rate: Rate, t: float, y: State, p: Values) -> np.ndarray:
    """A rate's value on the host; NaN if the rate holds a traced value."""
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        value = evaluate(rate, np.array(t, float), y, p)
    return np.asarray(np.nan if is_traced(value) else value)


def near_defaults(model: "Model") -> dict[str, np.ndarray]:
    """Perturbed defaults, since defaults that are 0, 1 or equal may hide what a rate does."""
    random, found = np.random.default_rng(0), {}
    for name, value in plain_defaults(model).items():
        domain = model.parameters[name].domain if name in model.parameters else (0, 1)
        found[name] = np.clip(np.where(value == 0, PROBE, value) * random.uniform(0.5, 0.9), *domain)
    return found


def plain_defaults(model: "Model") -> dict[str, np.ndarray]:
    """All that `p` holds, as arrays. What has no numeric default gets `PROBE`."""
    found = {}
    for name, shape in parameter_shapes(model).items():
        value = model._default(name) if name in model.parameters else 1.0
        value = value.values[0] if isinstance(value, Schedule) else value
        is_usable = not (value is None or is_series(value) or has_dates(value) or is_traced(value))
        found[name] = np.asarray(value, float) if is_usable else np.full(shape, PROBE)
    return found
