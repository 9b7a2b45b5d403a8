"""Models in which the susceptible are renewed."""

from jaxepi import Flow, Infection, Model, Parameter
from jaxepi._model.numbers import Array
from jaxepi._model.views import State, Values
from jaxepi.models._parts import births_and_deaths, rate, share, turnover
from jaxepi.models._sir import sir

sir_vital = Model(
    "sir_vital",
    compartments=sir._descriptions,
    parameters={**sir.parameters, "mu": turnover()},
    flows={**sir.flows, **births_and_deaths(sir.compartments)},
    doc="SIR with births that balance deaths.",
)

sirs = Model(
    "sirs",
    compartments={"S": "susceptible", "I": "infectious", "R": "recovered"},
    parameters={
        "beta": Parameter(0.01853, bounds=(0, 0.1), unit="per person per day", doc="transmission rate"),
        "gamma": rate(0.485, "recovery rate"),
        "b": rate(0.012, "loss of immunity", (0, 0.2)),
    },
    flows={
        "infection": Infection("S", "I", by={"I": "beta"}, mass_action=True),
        "recovery": Flow("I", "R", "gamma"),
        "waning": Flow("R", "S", "b"),
    },
    doc="SIR with waning immunity and mass action. The defaults suit 100 people.",
)


def _infectiousness(t: Array, y: State, p: Values) -> Array:
    return p.contacts * p.transmission


sis = Model(
    "sis",
    compartments={"S": "susceptible", "I": "infectious"},
    parameters={
        "contacts": rate(0.03, "new partners"),
        "transmission": share(0.3, "chance of transmission per partner"),
        "nu": rate(1 / 180, "recovery rate", (0, 0.1)),
        "mu": turnover(),
    },
    flows={
        "infection": Infection("S", "I", by={"I": _infectiousness}),
        "recovery": Flow("I", "S", "nu"),
        **births_and_deaths(["S", "I"]),
    },
    doc="An infection that leaves no immunity, with births and deaths (Mavrov's form).",
)
