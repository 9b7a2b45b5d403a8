"""COVID-19 with hospital and intensive care."""

from jaxepi import Flow, Infection, Model, Parameter
from jaxepi._model.numbers import Array
from jaxepi._model.views import State, Values
from jaxepi.models._parts import rate


def _not_isolated(t: Array, y: State, p: Values) -> Array:
    return (5 - p.a) / 5


seir_hcd = Model(
    "seir_hcd",
    compartments={
        "S": "susceptible",
        "E": "without symptoms",
        "I": "with symptoms",
        "R": "recovered",
        "H": "in hospital",
        "C": "on a ventilator",
        "D": "dead",
    },
    parameters={
        "alpha_E": rate(0.6, "transmission from people without symptoms"),
        "alpha_I": rate(0.15, "transmission from people with symptoms"),
        "kappa": rate(0.2, "onset of symptoms"),
        "rho": rate(0.0, "recovery without ever having symptoms"),
        "beta": rate(0.12, "recovery with symptoms, outside hospital"),
        "nu": rate(0.03, "admission to hospital"),
        "eps_HR": rate(0.225, "discharge from hospital"),
        "eps_HC": rate(0.025, "going on a ventilator"),
        "eps_CH": rate(0.1, "coming off a ventilator"),
        "mu": rate(0.05, "death on a ventilator", (1e-4, 0.1)),
        "gamma": rate(0.0, "loss of immunity", (0, 0.02)),
        "a": Parameter(
            0.0, bounds=(0, 5), domain=(0, 5), lag="tau", doc="self-isolation index, 0 (none) to 5 (total)"
        ),
        "tau": Parameter(2.0, bounds=(0, 14), unit="days", doc="delay before isolation acts"),
    },
    flows={
        "infection": Infection("S", "E", by={"E": "alpha_E", "I": "alpha_I"}, scale=_not_isolated),
        "onset": Flow("E", "I", "kappa"),
        "silent_recovery": Flow("E", "R", "rho"),
        "recovery": Flow("I", "R", "beta"),
        "admission": Flow("I", "H", "nu"),
        "discharge": Flow("H", "R", "eps_HR"),
        "ventilation": Flow("H", "C", "eps_HC"),
        "weaning": Flow("C", "H", "eps_CH"),
        "death": Flow("C", "D", "mu"),
        "waning": Flow("R", "S", "gamma"),
    },
    expects=["alpha_E > alpha_I"],
    doc=(
        "COVID-19 (Krivorotko et al. 2020): E is infectious without symptoms, I with them, "
        "H in hospital, C on a ventilator, D dead."
    ),
)
