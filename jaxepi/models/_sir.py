"""The SIR family, and what the catalogue's declarations share.

A flow's rate is a named function and never a lambda, so that the models can be pickled.
"""

from collections.abc import Sequence

from jaxepi import Flow, Infection, Model, Parameter
from jaxepi._model.numbers import Array
from jaxepi._model.views import State, Values

YEAR = 365.0


def rate(default: float, doc: str, bounds: tuple[float, float] = (0, 1)) -> Parameter:
    return Parameter(default, bounds=bounds, unit="per day", doc=doc)


def share(default: float, doc: str) -> Parameter:
    return Parameter(default, bounds=(0, 1), domain=(0, 1), doc=doc)


def turnover() -> Parameter:
    return rate(1 / (45.6 * YEAR), "birth and death rate", (0, 1e-3))


def product(one: str, other: str, t: Array, y: State, p: Values) -> Array:
    return p[one] * p[other]


def remainder(whole: str, taken: str, t: Array, y: State, p: Values) -> Array:
    """The rate `whole`, less the share `taken` of it."""
    return p[whole] * (1 - p[taken])


def _births(t: Array, y: State, p: Values) -> Array:
    return p.mu * y.N


def births_and_deaths(compartments: Sequence[str]) -> dict[str, Flow]:
    """Births into the first compartment that balance deaths from all, at the rate `mu`."""
    deaths = {f"death_{name}": Flow(name, None, "mu") for name in compartments}
    return {"birth": Flow(None, compartments[0], _births), **deaths}


sir = Model(
    "sir",
    compartments={"S": "susceptible", "I": "infectious", "R": "recovered"},
    parameters={"beta": rate(0.128, "transmission rate", (0, 2)), "gamma": rate(0.0963, "recovery rate")},
    flows={"infection": Infection("S", "I", by={"I": "beta"}), "recovery": Flow("I", "R", "gamma")},
    doc="Susceptible, infectious, recovered (Kermack and McKendrick 1927).",
)

seir = Model(
    "seir",
    compartments={"S": "susceptible", "E": "exposed", "I": "infectious", "R": "recovered"},
    parameters={
        "beta": rate(0.3, "transmission rate", (0, 2)),
        "sigma": rate(0.2, "rate of becoming infectious"),
        "gamma": rate(0.1, "recovery rate"),
    },
    flows={
        "infection": Infection("S", "E", by={"I": "beta"}),
        "onset": Flow("E", "I", "sigma"),
        "recovery": Flow("I", "R", "gamma"),
    },
    doc="SIR with a latent stage E, infected and not yet infectious.",
)
