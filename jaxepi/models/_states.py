"""Models with quantities that are not people: a pathogen in water, and a virus within a host."""

from jaxepi import Flow, Infection, Model, Parameter
from jaxepi._model.numbers import Array
from jaxepi._model.views import State, Values
from jaxepi.models._parts import births_and_deaths, rate, turnover


def _water(t: Array, y: State, p: Values) -> Array:
    return p.shedding * y.I - p.decay * y.W


cholera = Model(
    "cholera",
    compartments={"S": "susceptible", "I": "infectious", "R": "recovered"},
    parameters={
        "beta": rate(0.25, "transmission from person to person"),
        "beta_W": rate(0.025, "transmission from a unit of pathogen in the water"),
        "gamma": rate(0.25, "recovery rate"),
        "shedding": rate(1.0, "units of pathogen that one case sheds", (0, 10)),
        "decay": rate(0.1, "death rate of the pathogen in the water"),
        "mu": turnover(),
    },
    flows={
        "infection": Infection("S", "I", by={"I": "beta", "W": "beta_W"}),
        "recovery": Flow("I", "R", "gamma"),
        **births_and_deaths(["S", "I", "R"]),
    },
    states={"W": _water},
    doc="Cholera, which spreads between people and through the pathogen W in their water.",
)


def _target_cells(t: Array, y: State, p: Values) -> Array:
    return -p.beta * y.T * y.V


def _infected_cells(t: Array, y: State, p: Values) -> Array:
    return p.beta * y.T * y.V - p.delta * y.I


def _virus(t: Array, y: State, p: Values) -> Array:
    return p.production * y.I - p.clearance * y.V


within_host = Model(
    "within_host",
    parameters={
        "beta": Parameter(
            2.7e-5, bounds=(1e-7, 1e-3), unit="per titre and day", doc="infection rate of cells"
        ),
        "delta": rate(4.0, "death rate of infected cells", (0.1, 20)),
        "production": rate(1.2e-2, "titre that one infected cell makes", (1e-4, 1)),
        "clearance": rate(3.0, "clearance rate of the virus", (0.1, 30)),
    },
    states={"T": _target_cells, "I": _infected_cells, "V": _virus},
    initial={"T": 4e8, "V": 0.093},
    doc="Influenza within one host: target cells T, infected cells I and the viral titre V.",
)
