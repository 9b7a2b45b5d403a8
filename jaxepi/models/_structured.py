"""Models with structure: classes of sexual activity, a line of cells, or whole steps of time."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp

from jaxepi import Flow, Infection, Model, Parameter, assortative_mixing, two_sex_mixing
from jaxepi._model.numbers import Array
from jaxepi._model.views import State, Values
from jaxepi.models._endemic import sis
from jaxepi.models._sir import YEAR, product, rate, remainder, share, sir


def _mixing(rule: Callable[..., Array], shape: tuple[int, ...], t: Array, y: State, p: Values) -> Array:
    """The matrix from each class's partners a day and its size, over any axes that are added later."""
    partners = jnp.broadcast_to(p.partners, y.N.shape).reshape(*shape, -1).mean(-1)
    return rule(partners / YEAR, y.N.reshape(*shape, -1).sum(-1), jnp.mean(p.assortativity))


def _partners(default: object) -> Parameter:
    return Parameter(default, bounds=(0, 400), unit="per year", doc="new partners")


core_groups = Model(
    "core_groups",
    compartments=sis._descriptions,
    parameters={name: sis.parameters[name] for name in ("transmission", "nu", "mu")},
    flows={**sis.flows, "infection": Infection("S", "I", by={"I": "transmission"})},
    doc="SIS by activity class (Hethcote and Yorke). The defaults are illustrative, for a core of 2%.",
).stratify(
    "activity",
    ["core", "rest"],
    mixing=partial(_mixing, assortative_mixing, (2,)),
    parameters={
        "partners": _partners([30.0, 1.5]),
        "assortativity": share(0.0, "share of partners kept within a class; 0 is proportionate mixing"),
    },
)

_STAGES = {
    "E": "incubating",
    "I1": "in the primary stage",
    "I2": "in the secondary stage",
    "L": "latent",
    "R": "immune",
}
# Each rate of treatment, and the share that it leaves immune.
_EARLY, _LATENT = ("treat_early", "immune_early"), ("treat_latent", "immune_latent")

syphilis = (
    Model(
        "syphilis",
        compartments={"S": "susceptible", **_STAGES},
        parameters={
            "beta_1": share(0.3, "chance of transmission per partner, primary stage"),
            "beta_2": share(0.075, "chance of transmission per partner, secondary stage"),
            "beta_L": share(0.0, "chance of transmission per partner, latent stage"),
            "sigma": rate(1 / 21, "1 / incubation period (illustrative)"),
            "gamma_1": rate(1 / 42, "1 / length of the primary stage (illustrative)"),
            "gamma_2": rate(1 / 105, "1 / length of the secondary stage (illustrative)"),
            "treat_early": rate(1 / 180, "treatment in those two stages (illustrative)", (0, 0.2)),
            "treat_latent": rate(1 / YEAR, "treatment in the latent stage (illustrative)", (0, 0.05)),
            "immune_early": share(0.0, "share left immune by early treatment (illustrative)"),
            "immune_latent": share(1.0, "share left immune by treatment when latent (illustrative)"),
            "waning": rate(0.0, "loss of immunity", (0, 0.01)),
            "mu": rate(1 / (30 * YEAR), "replacement by susceptible newcomers (illustrative)", (0, 0.01)),
        },
        flows={
            "infection": Infection("S", "E", by={"I1": "beta_1", "I2": "beta_2", "L": "beta_L"}),
            "onset": Flow("E", "I1", "sigma"),
            "secondary": Flow("I1", "I2", "gamma_1"),
            "latency": Flow("I2", "L", "gamma_2"),
            **{f"cure_{s}": Flow(s, "S", partial(remainder, *_EARLY)) for s in ("I1", "I2")},
            **{f"immunity_{s}": Flow(s, "R", partial(product, *_EARLY)) for s in ("I1", "I2")},
            "cure_L": Flow("L", "S", partial(remainder, *_LATENT)),
            "immunity_L": Flow("L", "R", partial(product, *_LATENT)),
            "loss_of_immunity": Flow("R", "S", "waning"),
            **{f"turnover_{stage}": Flow(stage, "S", "mu") for stage in _STAGES},
        },
        doc=(
            "Syphilis (after Oxman et al.): E incubating, I1 primary, I2 secondary, L latent, R immune. "
            "Partnerships are between the sexes, and their totals balance."
        ),
    )
    .stratify(
        {"sex": ["women", "men"], "activity": ["ordinary", "active", "core"]},
        mixing=partial(_mixing, two_sex_mixing, (2, 3)),
        parameters={
            "partners": _partners([[1.4, 6.0, 400.0], [2.1, 9.0, 300.0]]),
            "assortativity": share(0.0, "share of partners sought in the matching class"),
        },
    )
    .discrete(7)
)


kendall = Model(
    "kendall",
    compartments=sir._descriptions,
    parameters={"beta": rate(0.3, "transmission rate", (0, 2)), "gamma": rate(0.1, "recovery rate")},
    flows=sir.flows,
    doc=(
        "SIR on a line (Kendall), infected by the weighted mean of nearby prevalence. The infected may also "
        "diffuse. For other sizes, kernels or a plane, use sir.on_grid."
    ),
).on_grid(400, kernel=[0.25, 0.5, 0.25], diffusion=0.0, moving=["I"])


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
