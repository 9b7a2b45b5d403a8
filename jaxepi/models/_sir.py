"""The SIR family, and what the catalogue's declarations share.

A flow's rate is a named function and never a lambda, so that the models can be pickled.
"""

from collections.abc import Sequence

from jaxepi import Flow, Infection, Model, Parameter
from jaxepi._model.numbers import Array
from jaxepi._model.views import State, Values

YEAR = 365.0
sir = Model(
    "sir",
    compartments={"S": "susceptible", "I": "infectious", "R": "recovered"},
    parameters={
        "beta": Parameter(0.128, bounds=(0, 2), unit="per day", doc="transmission rate"),
        "gamma": Parameter(0.0963, bounds=(0, 1), unit="per day", doc="recovery rate"),
    },
    flows={
        "infection": Infection("S", "I", by={"I": "beta"}),
        "recovery": Flow("I", "R", "gamma"),
    },
    doc="Susceptible, infectious, recovered (Kermack and McKendrick 1927).",
)

seir = Model(
    "seir",
    compartments={"S": "susceptible", "E": "exposed", "I": "infectious", "R": "recovered"},
    parameters={
        "beta": Parameter(0.3, bounds=(0, 2), unit="per day", doc="transmission rate"),
        "sigma": Parameter(0.2, bounds=(0, 1), unit="per day", doc="rate of becoming infectious"),
        "gamma": Parameter(0.1, bounds=(0, 1), unit="per day", doc="recovery rate"),
    },
    flows={
        "infection": Infection("S", "E", by={"I": "beta"}),
        "onset": Flow("E", "I", "sigma"),
        "recovery": Flow("I", "R", "gamma"),
    },
    doc="SIR with a latent stage E, infected and not yet infectious.",
)


def rate(default: float, doc: str, bounds: tuple[float, float] = (0, 1)) -> Parameter:
    return Parameter(default, bounds=bounds, unit="per day", doc=doc)


def share(default: float, doc: str) -> Parameter:
    return Parameter(default, bounds=(0, 1), domain=(0, 1), doc=doc)


def turnover() -> Parameter:
    return rate(1 / (45.6 * YEAR), "birth and death rate", (0, 1e-3))


def _births(t: Array, y: State, p: Values) -> Array:
    return p.mu * y.N


def births_and_deaths(compartments: Sequence[str]) -> dict[str, Flow]:
    """Births into the first compartment that balance deaths from all, at the rate `mu`."""
    deaths = {f"death_{name}": Flow(name, None, "mu") for name in compartments}
    return {"birth": Flow(None, compartments[0], _births), **deaths}
