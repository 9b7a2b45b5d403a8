"""Totals, such as doses a day, divided among strata and stages so that they stay totals."""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeGuard

import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.checks import unjoined
from jaxepi._model.flows import Flow, Infection, Product, Pulse, Rate, Transition, evaluate
from jaxepi._model.numbers import Array
from jaxepi._model.structure.routes import along
from jaxepi._model.views import reciprocal, total

# An emptied source keeps this weight. Engines hand an overdraft back in proportion to the rates, so a rate
# of exactly 0 would leave it standing.
TRACE = 1e-9
PER_DAY = "_per_day"


def padded(array: Array, rank: int) -> Array:
    """`array` over earlier axes of strata, for a model that has gained more."""
    return array.reshape((*array.shape, *[1] * (rank - array.ndim)))


@dataclass(frozen=True, eq=False)
class Sharing:
    """A total is divided in proportion to the people in its source; without one, to the size of the strata.

    Attributes:
        amount: The parameter that holds the total, if one does.
        axes: The axes of strata along which it is divided.
        among: Which strata have a part; `None` for all.
        stages: The compartments that share it, where the source was split.
        apart: The compartments that are no part of a stratum's size, such as a tally.
        stock: Tells which flows draw on the same total.
    """

    amount: str | None = None
    axes: tuple[int, ...] = ()
    among: np.ndarray | None = None
    stages: tuple[str, ...] = ()
    apart: tuple[str, ...] = ()
    stock: object = field(default_factory=object)

    def chosen(self, like: Array) -> Array:
        """1 in the strata that have a part, and 0 in the others."""
        return jnp.zeros_like(like) + (1 if self.among is None else padded(self.among, like.ndim))

    def part(self, source: str | None, y: Any, p: Any) -> Array:
        given = () if self.amount is None else jnp.shape(p[self.amount])
        if given and any(given[axis] > 1 for axis in self.axes):
            raise InputError(
                f"{self.amount!r} is a total that the strata share, so it must be one number. To give each "
                "stratum its own, declare it by stratum in stratify or in the intervention."
            )
        chosen = self.chosen(y._blank)
        if not self.axes and not self.stages:
            return chosen
        if source is None:
            weight = chosen * (y.N - total(y[name] for name in self.apart) if self.apart else y.N)
            weight = jnp.where(weight.sum(self.axes, keepdims=True) > 0, weight, chosen)
            return weight * reciprocal(weight.sum(self.axes, keepdims=True))
        weights = {name: chosen * (jnp.maximum(y[name], 0) + TRACE) for name in self.stages or [source]}
        return weights[source] * reciprocal(total(weights.values()).sum(self.axes, keepdims=True))


@dataclass(frozen=True, eq=False, repr=False)
class SharedFlow(Flow):
    _: KW_ONLY
    sharing: Sharing

    def _rate(self, t: Array, y: Any, p: Any) -> Array:
        return self.sharing.part(self.source, y, p) * super()._rate(t, y, p)


@dataclass(frozen=True, eq=False, repr=False)
class Import(SharedFlow):
    """Arrivals from outside, which unlike births come at any age."""


@dataclass(frozen=True, eq=False, repr=False)
class SharedPulse(Pulse):
    sharing: Sharing

    def _rate(self, t: Array, y: Any, p: Any) -> Array:
        return self.sharing.part(self.source, y, p) * super()._rate(t, y, p)


def stock_of(pulse: Pulse) -> object:
    """Pulses with the same one divide a total, by the state before the first of them."""
    return pulse.sharing.stock if isinstance(pulse, SharedPulse) else id(pulse)


def is_daily_total(flows: Mapping[str, Transition], parameter: str) -> bool:
    """Whether `parameter` is the doses of `vaccinate` or the cases of `import_cases`."""
    return parameter.endswith(PER_DAY) and any(
        isinstance(flow, SharedFlow) and flow.sharing.amount == parameter for flow in flows.values()
    )


def is_divided(flow: Transition) -> TypeGuard[SharedFlow]:
    """Whether several strata or stages draw on this flow's total."""
    return isinstance(flow, SharedFlow) and bool(flow.sharing.axes or flow.sharing.stages)


def passed_on(
    flows: Mapping[str, Transition], unused: Mapping[str, Array], y: Mapping[str, Array]
) -> dict[str, Array]:
    """The share of its source that each flow takes, so that what emptied strata left `unused` goes to others.

    The proportions lose their meaning as a source runs dry. This keeps the total exact all the same.
    """
    stocks: dict[object, dict[str, SharedFlow]] = {}
    for name, flow in flows.items():
        if is_divided(flow):
            stocks.setdefault(flow.sharing.stock, {})[name] = flow
    shares: dict[str, Array] = {}
    for takers in stocks.values():
        sharing = next(iter(takers.values())).sharing
        there = total(jnp.maximum(y[flow.source or ""], 0) for flow in takers.values())
        chosen = sharing.chosen(there)
        spare = total(unused[name] for name in takers).sum(sharing.axes, keepdims=True)
        there = (chosen * there).sum(sharing.axes, keepdims=True)
        short = spare < there
        shares |= dict.fromkeys(
            takers, chosen * jnp.where(short, spare / jnp.where(short, there, 1), spare > 0)
        )
    return shares


def as_shared(flow: Transition, reads: frozenset[str]) -> SharedFlow | SharedPulse | None:
    """`flow` with a `sharing`, if it is a fixed total. One that reads the state already scales with it."""
    if isinstance(flow, SharedFlow | SharedPulse):
        return flow
    if flow._per_person or reads or type(flow) is not Flow:
        return None
    amount = flow.rate
    while isinstance(amount, Product):
        amount = amount.factors[-1]
    sharing = Sharing(amount if isinstance(amount, str) else None)
    return SharedFlow(flow.source, flow.target, flow.rate, total=flow.total, sharing=sharing)


def reshared(flow: SharedFlow | SharedPulse, **changes: Any) -> SharedFlow | SharedPulse:
    return replace(flow, sharing=replace(flow.sharing, **changes))


def by_size_of_species(flow: Transition, flows: Collection[Transition], first: str) -> Transition:
    """A total from outside is shared by the size of the species that it enters, or else of the `first`."""
    if not isinstance(flow, SharedFlow | SharedPulse) or flow.source or not flow.sharing.axes:
        return flow
    apart = unjoined(flows, flow.target or first)
    if all(each.target in apart for each in flows if isinstance(each, Infection)):
        apart = unjoined(flows, first)
    return reshared(flow, apart=tuple(sorted(apart)))


@dataclass(frozen=True, eq=False)
class Newborn:
    """A total rate, summed along an axis of ages and put into its first stratum."""

    rate: Rate
    axis: int

    def __call__(self, t: Array, y: Any, p: Any) -> Array:
        births = y._blank + evaluate(self.rate, t, y, p)
        first = along(np.arange(births.shape[self.axis]) == 0, self.axis, births.ndim)
        return jnp.where(first, births.sum(self.axis, keepdims=True), 0)


@dataclass(frozen=True, eq=False, repr=False)
class SharedBirths(SharedFlow):
    """Births at a fixed total rate, all into the first stratum of an axis of ages."""

    _: KW_ONLY
    axis: int

    def _rate(self, t: Array, y: Any, p: Any) -> Array:
        return Newborn(super()._rate, self.axis)(t, y, p)


def as_births(flow: Flow, axis: int) -> Flow:
    if isinstance(flow, SharedFlow):
        return SharedBirths(None, flow.target, flow.rate, sharing=flow.sharing, axis=axis)
    return replace(flow, rate=Newborn(flow.rate, axis))
