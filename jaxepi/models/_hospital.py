"""Outbreaks with hospital care: COVID-19, and Ebola (Legrand et al. 2007)."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from jaxepi import Flow, Infection, Model, Parameter
from jaxepi._model.numbers import Array, as_floats, require_known
from jaxepi._model.parameter import as_floats_within
from jaxepi._model.views import State, Values
from jaxepi.models._sir import rate, share

_Number = Array | float
_Weights = tuple[_Number, _Number, _Number]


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


# Ebola in the community, in hospital and at funerals.
_RATES = {
    "beta_I": rate(0.128, "transmission in the community"),
    "beta_H": rate(0.080, "transmission in hospital"),
    "beta_F": rate(0.111, "transmission at funerals", (0, 2)),
    "alpha": rate(1 / 10, "1 / incubation period"),
    "gamma_H": rate(1 / 4.12, "1 / time from onset to admission"),
    "gamma_DH": rate(1 / 6.26, "1 / time from admission to death"),
    "gamma_F": rate(1 / 4.5, "1 / time from death to burial"),
    "gamma_I": rate(1 / 20, "1 / time from onset to recovery"),
    "gamma_D": rate(1 / 10.38, "1 / time from onset to death"),
    "gamma_IH": rate(1 / 15.88, "1 / time from admission to recovery"),
}
_WEIGHTS = {
    "theta_1": share(0.197, "weight of admission among the ways out of I"),
    "delta_1": share(0.777, "weight of death in the community"),
    "delta_2": share(0.725, "weight of death in hospital"),
}


def _weight(chance: _Number, speed: _Number, other_speed: _Number) -> _Number:
    """The weight on an exit of this `speed` at which it wins against the other with this `chance`."""
    whole = chance * other_speed + (1 - chance) * speed
    # Where both terms are 0 the weight is free. The guard keeps it, and its gradient, finite.
    return chance * other_speed / (whole + (whole == 0))


def _converted(theta: _Number, delta: _Number, p: Values | Mapping[str, _Number]) -> _Weights:
    delta_1 = _weight(delta, p["gamma_D"], p["gamma_I"])
    at_home = p["gamma_I"] * (1 - delta_1) + p["gamma_D"] * delta_1
    return _weight(theta, p["gamma_H"], at_home), delta_1, _weight(delta, p["gamma_DH"], p["gamma_IH"])


def seihfr_weights(
    theta: object, delta: object, parameters: Mapping[str, object] | None = None
) -> dict[str, Any]:
    """The `theta_1`, `delta_1` and `delta_2` of `seihfr`, from what is observed. Differentiable.

    Args:
        theta: The share of cases that go to hospital.
        delta: The share of cases that die.
        parameters: The rates of `seihfr`. Those left out take their defaults.

    Returns:
        The three weights by name, to be passed on among the parameters of `seihfr`.

    Examples:
        >>> import jaxepi as je
        >>> round(float(je.models.seihfr_weights(0.412, 0.87)["delta_2"]), 3)
        0.725
    """
    rates = {name: declared.default for name, declared in _RATES.items()}
    require_known("parameter", parameters or {}, _RATES | _WEIGHTS, "model 'seihfr'")
    for name, value in (parameters or {}).items():
        rates[name] = as_floats(value, f"Parameter {name!r}")
    shares = as_floats_within(theta, "theta", (0, 1)), as_floats_within(delta, "delta", (0, 1))
    return dict(zip(_WEIGHTS, _converted(*shares, rates), strict=True))


# The ways out of I and H. Each rate reads the parameters and theta_1, delta_1 and delta_2.
_EXITS: dict[str, tuple[str, str, Callable[..., Array]]] = {
    "admission": ("I", "H", lambda p, th, d1, d2: p.gamma_H * th),
    "recovery": ("I", "R", lambda p, th, d1, d2: p.gamma_I * (1 - th) * (1 - d1)),
    "community_death": ("I", "F", lambda p, th, d1, d2: p.gamma_D * (1 - th) * d1),
    "hospital_death": ("H", "F", lambda p, th, d1, d2: p.gamma_DH * d2),
    "discharge": ("H", "R", lambda p, th, d1, d2: p.gamma_IH * (1 - d2)),
}


def _exit(name: str, from_shares: bool, t: Array, y: State, p: Values) -> Array:
    weights = _converted(p.theta, p.delta, p) if from_shares else [p[each] for each in _WEIGHTS]
    return _EXITS[name][2](p, *weights)


def _declare(name: str, shares: dict[str, Parameter], doc: str) -> Model:
    return Model(
        name,
        compartments={
            "S": "susceptible",
            "E": "exposed",
            "I": "ill in the community",
            "H": "in hospital",
            "F": "dead, not yet buried",
            "R": "recovered or buried",
        },
        parameters=_RATES | shares,
        flows={
            "infection": Infection("S", "E", by={"I": "beta_I", "H": "beta_H", "F": "beta_F"}),
            "onset": Flow("E", "I", "alpha"),
            **{key: Flow(a, b, partial(_exit, key, "theta" in shares)) for key, (a, b, _) in _EXITS.items()},
            "burial": Flow("F", "R", "gamma_F"),
        },
        doc=doc,
    )


seihfr = _declare(
    "seihfr",
    _WEIGHTS,
    "Ebola (Legrand et al. 2007): E incubating, I ill in the community, H in hospital, F dead and not yet "
    "buried, R recovered or buried. The defaults are for Sierra Leone in 2014.",
)

seihfr_shares = _declare(
    "seihfr_shares",
    {"theta": share(0.412, "share of cases that go to hospital"), "delta": share(0.87, "case fatality")},
    "seihfr in terms of the share hospitalised and the case fatality, so that they can be swept and fitted.",
)

# Transmission rates, then mean durations in days, in the order of `_RATES`.
_OUTBREAKS = {
    "sierra_leone": ((0.128, 0.080, 0.111), (10, 4.12, 6.26, 4.5, 20, 10.38, 15.88), 0.412, 0.87),
    "liberia": ((0.160, 0.062, 0.489), (12, 3.24, 10.07, 2.01, 15, 13.31, 15.88), 0.516, 0.57),
    "kikwit": ((0.588 / 7, 0.794 / 7, 7.653 / 7), (7, 5, 4.6, 2, 10, 9.6, 5), 0.80, 0.81),
}
_TABULATED = {"sierra_leone": (0.197, 0.777, 0.725), "liberia": (0.197, 0.54, 0.457)}
_POPULATIONS = {"sierra_leone": 6_380_000, "liberia": 4_450_000, "kikwit": 200_000}


def seihfr_preset(outbreak: str, *, shares: bool = False) -> dict[str, Any]:
    """The published `parameters` and `population` of an outbreak, as keyword arguments for any analysis.

    Args:
        outbreak: `"sierra_leone"` (2014), `"liberia"` (2014) or `"kikwit"` (1995).
        shares: Give `theta` and `delta`, for `seihfr_shares`, in place of the three weights of `seihfr`.

    Returns:
        A dictionary with the keys `parameters` and `population`.

    Examples:
        >>> import jaxepi as je
        >>> round(float(je.r0(je.models.seihfr, **je.models.seihfr_preset("kikwit"))), 3)
        2.694
    """
    require_known("outbreak", [outbreak], _OUTBREAKS)
    betas, durations, theta, delta = _OUTBREAKS[outbreak]
    values: dict[str, _Number] = dict(zip(_RATES, (*betas, *(1 / days for days in durations)), strict=True))
    if shares:
        values |= {"theta": theta, "delta": delta}
    else:
        weights = _TABULATED.get(outbreak) or _converted(theta, delta, values)
        values |= dict(zip(_WEIGHTS, weights, strict=True))
    return {"parameters": values, "population": _POPULATIONS[outbreak]}
