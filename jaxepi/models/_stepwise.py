"""Models that were stated as difference equations."""

from functools import partial

import jax.numpy as jnp

from jaxepi import Flow, Model, Parameter
from jaxepi._model.numbers import Array
from jaxepi._model.views import State, Values
from jaxepi.models._parts import YEAR


def _new_cases(t: Array, y: State, p: Values) -> Array:
    return p.r * y.X / YEAR


def _a_day(yearly: str, t: Array, y: State, p: Values) -> Array:
    return p[yearly] / YEAR


detection_balance = Model(
    "detection_balance",
    compartments={"X": "undetected patients"},
    parameters={
        "r": Parameter(0.8, bounds=(0.58, 1.15), unit="per year", doc="new cases per undetected patient"),
        "beta": Parameter(
            0.5, bounds=(0, 1), domain=(0, 1), unit="per year", doc="share who come by themselves"
        ),
        "screened": Parameter(0.0, unit="people a year", doc="patients found by active screening"),
    },
    flows={
        "new_cases": Flow(None, "X", _new_cases),
        "self_referral": Flow("X", None, partial(_a_day, "beta")),
        "screening": Flow("X", None, partial(_a_day, "screened"), total=True),
    },
    doc="The yearly balance of undetected patients X (Tesalova et al.). Only those who leave X are seen.",
).discrete(YEAR, rule="plain")


def _meets_a_case(t: Array, y: State, p: Values) -> Array:
    others = jnp.where(y.N > 1, y.N - 1, 1)
    chance = y.I / others
    # Through the logarithm, so that one case among a billion keeps its digits.
    missed = p.k * jnp.log1p(-jnp.where(chance < 1, chance, 0))
    return jnp.where(chance < 1, -jnp.expm1(missed), p.k > 0)


enko = Model(
    "enko",
    compartments={"S": "susceptible", "I": "infectious", "R": "recovered"},
    parameters={"k": Parameter(2.0, bounds=(0, 20), unit="per generation", doc="contacts of each person")},
    flows={"infection": Flow("S", "I", _meets_a_case), "recovery": Flow("I", "R", 1.0)},
    doc="En'ko's recursion, I' = S·(1 − (1 − I/(N − 1))^k). One day of a run is one generation of cases.",
).discrete(1, rule="plain")
