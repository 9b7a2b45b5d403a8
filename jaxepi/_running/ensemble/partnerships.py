"""The declaration of partnerships that form and dissolve, and what the engine makes of it."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np

from jaxepi._engines.stochastic.partnerships import Pairing, agreed_ends
from jaxepi._errors import InputError, unknown_name
from jaxepi._model.flows import Infection
from jaxepi._model.inputs.labels import in_strata_order, per_stratum
from jaxepi._model.inputs.state import initial_state
from jaxepi._model.model import Model
from jaxepi._model.numbers import Plain, as_count, brief
from jaxepi._model.parameter import require_within
from jaxepi._running.setting import Setting

# Without a limit, people get enough slots that less than this fraction of them ever lacks one.
_CROWDED = 1e-7
_MOST_SLOTS = 512


@dataclass(frozen=True, eq=False, repr=False)
class Partnerships(Plain):
    """A network that changes, for `graph=` of `ensemble`. Each run begins with its own, in the steady state.

    Args:
        mean_degree: A person's partners at one time, on average: a number, or one for each stratum.
            Divided by `duration`, it is the rate of new partners.
        duration: The mean days that a partnership lasts; `math.inf` for ever.
        most: The most partners at once; 1 is strict monogamy. The mean stays `mean_degree`.
        between: An axis of strata, such as `"sex"`, along which partners always differ.
        mixing: A matrix over all strata, whose rows say how each shares its partners among the others, as
            `assortative_mixing` and `two_sex_mixing` give it. By default it is proportionate.

    Examples:
        >>> import jaxepi as je
        >>> couples = je.Partnerships(0.8, duration=100, most=1)
        >>> town = {"initial": {"I": 20}, "population": 200, "days": 50}
        >>> je.ensemble(je.models.sis, graph=couples, runs=4, **town)["I"].shape
        (4, 51)
    """

    mean_degree: object
    _: KW_ONLY
    duration: float
    most: int | None = None
    between: str | None = None
    mixing: object = None

    def __post_init__(self) -> None:
        if isinstance(self.duration, bool) or not (isinstance(self.duration, Real) and self.duration > 0):
            raise InputError(f"duration must be a number of days above 0, but it is {brief(self.duration)}.")
        if self.most is not None:
            as_count(self.most, "most")


def make_pairing(declared: Partnerships, setting: Setting, per_edge: bool, room: int) -> Pairing:
    """`room` is the most people that a run may hold."""
    from scipy import stats

    model = setting.model
    _require_suited(setting)
    degrees = np.asarray(per_stratum(model, declared.mean_degree, "mean_degree", None))
    require_within(degrees, (0, math.inf), "mean_degree")
    if degrees.shape not in ((), model._shape) and degrees.ndim != len(model._shape):
        raise InputError(
            f"mean_degree must be one number, or one for each stratum with shape {model._shape}."
        )
    degrees = np.broadcast_to(degrees, model._shape).ravel()
    if declared.most is not None and degrees.max() > 0.99 * declared.most:
        raise InputError(
            f"With most={declared.most}, mean_degree must be {0.99 * declared.most:g} or less, since people "
            "need time to find a partner."
        )
    sizes, affinity = np.ravel(sum(initial_state(model, setting.inputs).values())), _affinity(declared, model)
    agreed = _agreed_degrees(declared, degrees, sizes, affinity)
    slots = stats.poisson.isf(_CROWDED, np.maximum(degrees, agreed) + 1e-9) + 1
    slots = np.minimum(slots, declared.most or np.inf)
    if slots.max() > _MOST_SLOTS:
        raise InputError(f"mean_degree={degrees.max():g} is too many partners at once. Use engine='exact'.")
    if any(flow._route for flow in model.flows.values()):
        slots[:] = slots.max()  # people keep their partners as they change stratum
    return Pairing(
        degrees,
        np.array(1 / declared.duration),
        np.array([*map(_free_share, agreed, slots)]),
        slots,
        affinity,
        np.array(declared.mixing is None),
        np.array(1 if per_edge or not degrees @ sizes else degrees @ sizes / sizes.sum(), float),
        np.zeros((room, int(slots.max()), 0)),
    )


def _agreed_degrees(
    declared: Partnerships, degrees: np.ndarray, sizes: np.ndarray, affinity: np.ndarray
) -> np.ndarray:
    """The mean partners in each stratum at the start, once every two strata have settled on a number."""
    if degrees.any() and not (affinity * affinity.T * np.outer(degrees, degrees)).any():
        raise InputError(
            "No two strata choose each other, so no partnership can form. Check between and mixing."
        )
    pairs = np.asarray(agreed_ends(degrees * sizes, affinity, np.array(declared.mixing is None)))
    agreed = np.where(pairs.any(1), pairs.sum(1) / np.maximum(sizes, 1), degrees)
    if declared.most is not None and agreed.max() > (0.99 + 1e-6) * declared.most:
        raise InputError(
            "The strata seek unlike numbers of partnerships with each other. Meeting halfway gives one of "
            f"them {agreed.max():.3g} partners each, too many for most={declared.most}. Give each stratum "
            "its own mean_degree, lower in the larger ones."
        )
    return agreed


def _free_share(mean: float, most: float) -> float:
    """The fraction with a free slot. In the steady state, degrees are Poisson truncated at `most`."""
    from scipy import optimize, special

    counts = np.arange(most + 1)

    def chances(log: float) -> np.ndarray:
        return special.softmax(counts * log - special.gammaln(counts + 1))

    return (
        1 - chances(optimize.brentq(lambda log: chances(log) @ counts - mean, -50, 20))[-1] if mean else 1.0
    )


def _affinity(declared: Partnerships, model: Model) -> np.ndarray:
    count = math.prod(model._shape)
    affinity = np.ones((count, count))
    if declared.mixing is not None:
        affinity = in_strata_order(
            model, declared.mixing, "mixing", shaped="_".join([*model.strata, "mixing"])
        )
        if affinity.shape != (count, count):
            raise InputError(f"mixing must have a row and a column for each of the {count} strata.")
        require_within(affinity, (0, math.inf), "mixing")
    if declared.between is not None:
        if declared.between not in model.strata:
            raise unknown_name("axis of strata", declared.between, model.strata, "between=")
        labels = np.indices(model._shape)[list(model.strata).index(declared.between)].ravel()
        affinity = affinity * (labels[:, None] != labels)
    return affinity


def _require_suited(setting: Setting) -> None:
    model = setting.model
    for name, flow in model.flows.items():
        if isinstance(flow, Infection) and (
            len(getattr(flow, "mixers", ())) or len(getattr(flow, "pooled", ())) < len(model.strata)
        ):
            raise InputError(
                f"Flow {name!r} has a mixing of its own, but here the partnerships say who meets whom. "
                "Stratify without mixing=, and give that to Partnerships."
            )
        if name in model._pulses and flow._route is not None:
            raise InputError(f"The network engine cannot run {name!r}, which changes strata at an instant.")
    if any(address.part == "population" for address in setting.addresses):
        raise InputError(
            "With partnerships the population cannot vary within one call. Make a call for each."
        )
