"""Totals, such as doses a day, divided among strata and stages: in proportion, or in order of priority."""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.checks import unjoined
from jaxepi._model.flows import Flow, Infection, Product, Pulse, Rate, Transition, evaluate
from jaxepi._model.numbers import Array
from jaxepi._model.structure.coupling import along
from jaxepi._model.views import GUARD, State, Values, reciprocal, total

# The weight of an empty source. Engines undo a step's overshoot below 0 in proportion to the rates, so a
# rate of exactly 0 would leave the source negative.
_LEAST_WEIGHT = 1e-9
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
        among: Which strata receive a part; `None` for all.
        stages: The compartments that share it, where the source was split.
        apart: The compartments that are no part of a stratum's size, such as a tally.
        stock: The same object for all flows that draw on one total.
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

    def part(self, source: str | None, y: State, p: Values) -> Array:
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
        weights = {
            name: chosen * (jnp.maximum(y[name], 0) + _LEAST_WEIGHT) for name in self.stages or [source]
        }
        return weights[source] * reciprocal(total(weights.values()).sum(self.axes, keepdims=True))


@dataclass(frozen=True, eq=False, repr=False)
class SharedFlow(Flow):
    _: KW_ONLY
    sharing: Sharing

    def _rate(self, t: Array, y: State, p: Values) -> Array:
        return self.sharing.part(self.source, y, p) * super()._rate(t, y, p)


@dataclass(frozen=True, eq=False, repr=False)
class Import(SharedFlow):
    """Arrivals from outside, which unlike births come at any age."""


@dataclass(frozen=True, eq=False, repr=False)
class SharedPulse(Pulse):
    sharing: Sharing

    def _rate(self, t: Array, y: State, p: Values) -> Array:
        return self.sharing.part(self.source, y, p) * super()._rate(t, y, p)


def stock_of(pulse: Pulse) -> object:
    """Pulses with the same stock divide one total, by the state before the first of them."""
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
    """The fraction of its source that each flow takes, once the `unused` supply is passed to other strata.

    This keeps the total exact in a step in which a source empties.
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
        surplus = total(unused[name] for name in takers).sum(sharing.axes, keepdims=True)
        there = (chosen * there).sum(sharing.axes, keepdims=True)
        short = surplus < there
        shares |= dict.fromkeys(
            takers, chosen * jnp.where(short, surplus / jnp.where(short, there, 1), surplus > 0)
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
    """Share a total from outside by the size of the species that it enters, or else that of `first`."""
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

    def __call__(self, t: Array, y: State, p: Values) -> Array:
        births = y._blank + evaluate(self.rate, t, y, p)
        first = along(np.arange(births.shape[self.axis]) == 0, self.axis, births.ndim)
        return jnp.where(first, births.sum(self.axis, keepdims=True), 0)


@dataclass(frozen=True, eq=False, repr=False)
class SharedBirths(SharedFlow):
    """Births at a fixed total rate, all into the first stratum of an axis of ages."""

    _: KW_ONLY
    axis: int

    def _rate(self, t: Array, y: State, p: Values) -> Array:
        return Newborn(super()._rate, self.axis)(t, y, p)


def as_births(flow: Flow, axis: int) -> Flow:
    if isinstance(flow, SharedFlow):
        return SharedBirths(None, flow.target, flow.rate, sharing=flow.sharing, axis=axis)
    return replace(flow, rate=Newborn(flow.rate, axis))


@dataclass(frozen=True, eq=False, repr=False)
class Queue(SharedFlow):
    """The first rank that has people waiting gets the whole supply, and its strata share it by their number.

    Attributes:
        ranks: Each stratum's place in the order, from 0; or -1 for none.
        uptake: The parameter that holds the fraction of each stratum that takes part, if there is a limit.
        waiting: The key under which engines put into `p` the people who are still to be served. Within a
            step that overdraws a stratum its number is negative, and its rank stays first.
    """

    _: KW_ONLY
    ranks: np.ndarray
    uptake: str | None
    waiting: str

    def _masks(self, like: Array) -> np.ndarray:
        """For each rank, which strata have it."""
        ranks = np.broadcast_to(padded(self.ranks, like.ndim), like.shape)
        return np.array([ranks == rank for rank in range(ranks.max() + 1)], like.dtype)

    def is_single_file(self, shape: tuple[int, ...]) -> bool:
        """Whether no two strata have the same rank."""
        return bool(self._masks(np.zeros(shape)).reshape(self.ranks.max() + 1, -1).sum(1).max() <= 1)

    def _by_rank(self, people: Array) -> Array:
        return (self._masks(people) * people).reshape(self.ranks.max() + 1, -1).sum(1)

    def _by_stratum(self, values: Array, like: Array) -> Array:
        return (self._masks(like) * padded(values, 1 + like.ndim)).sum(0)

    def supply(self, t: Array, y: State, p: Values) -> Array:
        return evaluate(self.rate, t, y, p)

    def is_ahead(self, waiting: Array) -> Array:
        """1 in the strata with nobody waiting in any earlier rank."""
        occupied = self._by_rank(jnp.where(waiting != 0, jnp.ones_like(waiting), 0))
        return self._by_stratum(
            jnp.where(jnp.cumsum(occupied) > occupied, 0, jnp.ones_like(occupied)), waiting
        )

    def _rate(self, t: Array, y: State, p: Values) -> Array:
        if self.sharing.stages:
            raise InputError(
                "Doses in order, or up to an uptake, need a source that is not split into stages."
            )
        return self.supply(t, y, p) * self.shares(p[self.waiting] + 0 * y[self.source or ""])

    def shares(self, waiting: Array) -> Array:
        with jax.named_scope(GUARD):
            if self.is_single_file(waiting.shape):
                return jnp.where(waiting != 0, self.is_ahead(waiting), 0)
            weight = self.is_ahead(waiting) * jnp.where(
                waiting != 0, jnp.maximum(waiting, 0) + _LEAST_WEIGHT, 0
            )
        return weight * reciprocal(weight.sum())

    def filled(self, doses: Array, waiting: Array) -> Array:
        """The people of each stratum who get a dose, when `doses` are given out rank by rank."""
        sizes = self._by_rank(waiting)
        surplus = doses - jnp.concatenate([jnp.zeros_like(sizes[:1]), jnp.cumsum(sizes)[:-1]])
        shares = jnp.where(surplus >= sizes, 1, jnp.where(surplus > 0, surplus * reciprocal(sizes), 0))
        return self._by_stratum(shares, waiting) * waiting
