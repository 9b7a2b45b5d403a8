"""Models in which the susceptible are renewed, and those with a vector, a reservoir or a host's cells."""

from functools import partial

from jaxepi import Flow, Infection, Model, Parameter
from jaxepi._model.numbers import Array
from jaxepi._model.views import State, Values
from jaxepi.models._sir import births_and_deaths, product, rate, remainder, share, sir, turnover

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
        "infection": Infection("S", "I", by={"I": partial(product, "contacts", "transmission")}),
        "recovery": Flow("I", "S", "nu"),
        **births_and_deaths(["S", "I"]),
    },
    doc="An infection that leaves no immunity, with births and deaths (Mavrov's form).",
)


def _emergence(t: Array, y: State, p: Values) -> Array:
    return p.mu * (y.Sv + y.Iv)


_PEOPLE = ["Sh", "Ih", "Rh"]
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
        "infection": Infection("Sh", "Ih", by={"Iv": partial(product, "a", "b")}, per=_PEOPLE),
        "recovery": Flow("Ih", "Rh", partial(product, "gamma", "immunity")),
        "clearance": Flow("Ih", "Sh", partial(remainder, "gamma", "immunity")),
        "vector_infection": Infection("Sv", "Iv", by={"Ih": partial(product, "a", "c")}, per=_PEOPLE),
        "emergence": Flow(None, "Sv", _emergence),
        "death_Sv": Flow("Sv", None, "mu"),
        "death_Iv": Flow("Iv", None, "mu"),
    },
    doc="People and mosquitoes, whose number stays at that of the initial Sv and Iv.",
)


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
