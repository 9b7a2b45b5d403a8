"""Infections that a second species carries."""

from jaxepi import Flow, Infection, Model
from jaxepi._model.numbers import Array
from jaxepi._model.views import State, Values
from jaxepi.models._parts import rate, share

_PEOPLE = ["Sh", "Ih", "Rh"]


def _to_people(t: Array, y: State, p: Values) -> Array:
    return p.a * p.b


def _to_mosquitoes(t: Array, y: State, p: Values) -> Array:
    return p.a * p.c


def _emergence(t: Array, y: State, p: Values) -> Array:
    return p.mu * (y.Sv + y.Iv)


def _to_immunity(t: Array, y: State, p: Values) -> Array:
    return p.gamma * p.immunity


def _to_susceptibility(t: Array, y: State, p: Values) -> Array:
    return p.gamma * (1 - p.immunity)


ross_macdonald = Model(
    "ross_macdonald",
    compartments={
        "Sh": "susceptible people",
        "Ih": "infectious people",
        "Rh": "recovered people",
        "Sv": "susceptible mosquitoes",
        "Iv": "infectious mosquitoes",
    },
    parameters={
        "a": rate(0.3, "bites of one mosquito on people"),
        "b": share(0.2, "chance that an infectious bite infects a person"),
        "c": share(0.3, "chance that biting an infectious person infects a mosquito"),
        "gamma": rate(0.1, "recovery rate of people"),
        "mu": rate(0.1, "death rate of mosquitoes"),
        "immunity": share(1.0, "share of the recovered who are immune; 0 in Ross's own model"),
    },
    flows={
        "infection": Infection("Sh", "Ih", by={"Iv": _to_people}, per=_PEOPLE),
        "recovery": Flow("Ih", "Rh", _to_immunity),
        "clearance": Flow("Ih", "Sh", _to_susceptibility),
        "vector_infection": Infection("Sv", "Iv", by={"Ih": _to_mosquitoes}, per=_PEOPLE),
        "emergence": Flow(None, "Sv", _emergence),
        "death_Sv": Flow("Sv", None, "mu"),
        "death_Iv": Flow("Iv", None, "mu"),
    },
    doc="People and mosquitoes, whose number stays at that of the initial Sv and Iv.",
)
