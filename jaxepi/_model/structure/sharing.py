"""Totals, such as doses a day, divided among strata and stages: in proportion, or in order of priority."""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.checks import disconnected
from jaxepi._model.flows import Flow, Infection, Product, Pulse, Rate, Transition, evaluate
from jaxepi._model.numbers import Array
from jaxepi._model.structure.coupling import sum_into
from jaxepi._model.views import GUARD, State, Values, reciprocal, total

# The weight of an empty source. Engines undo a step's overshoot below 0 in proportion to the rates, so a
# rate of exactly 0 would leave the source negative.
_LEAST_WEIGHT = 1e-9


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
        is_daily: Whether `amount` is the doses of `vaccinate` or the cases of `import_cases`.
        age_axis: For births, the axis of ages whose first stratum gets them all.
        stock: The same object for all flows that draw on one total.
    """

    amount: str | None = None
    axes: tuple[int, ...] = ()
    among: np.ndarray | None = None
    stages: tuple[str, ...] = ()
    apart: tuple[str, ...] = ()
    is_daily: bool = False
    age_axis: int | None = None
    stock: object = field(default_factory=object)

    def chosen(self, like: Array) -> Array:
        """1 in the strata that have a part, and 0 in the others."""
        return jnp.zeros_like(like) + (1 if self.among is None else padded(self.among, like.ndim))

    def divided(self, supply: Array, source: str | None, y: State, p: Values) -> Array:
        people = self._part(source, y, p) * supply
        return people if self.age_axis is None else sum_into(people, self.age_axis, 0)

    def require_total(self, shape: tuple[int, ...]) -> None:
        """Refuse an amount of this shape if it differs among the strata that share it."""
        if shape and any(shape[axis] > 1 for axis in self.axes):
            raise InputError(
                f"{self.amount!r} is a total that the strata share, so it must be one number. To give each "
                "stratum its own, declare it by stratum in stratify or in the intervention."
            )

    def _part(self, source: str | None, y: State, p: Values) -> Array:
        self.require_total(() if self.amount is None else jnp.shape(p[self.amount]))
        chosen = self.chosen(y._zeros)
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
    _sharing: Sharing

    def _rate(self, t: Array, y: State, p: Values) -> Array:
        return self._sharing.divided(super()._rate(t, y, p), self.source, y, p)


def stock_of(pulse: Pulse) -> object:
    """Pulses with the same stock divide one total, by the state before the first of them."""
    return pulse._sharing.stock if pulse._sharing else id(pulse)


def is_divided(flow: Transition) -> TypeGuard[SharedFlow]:
    """Whether several strata or stages draw on this flow's total."""
    return isinstance(flow, SharedFlow) and bool(flow._sharing.axes or flow._sharing.stages)


def redistribute(
    flows: Mapping[str, Transition], unused: Mapping[str, Array], y: Mapping[str, Array]
) -> dict[str, Array]:
    """The fraction of its source that each flow takes, once the `unused` supply is passed to other strata.

    This keeps the total exact in a step in which a source empties.
    """
    stocks: dict[object, dict[str, SharedFlow]] = {}
    for name, flow in flows.items():
        if is_divided(flow):
            stocks.setdefault(flow._sharing.stock, {})[name] = flow
    shares: dict[str, Array] = {}
    for group in stocks.values():
        sharing = next(iter(group.values()))._sharing
        available = total(jnp.maximum(y[flow.source or ""], 0) for flow in group.values())
        chosen = sharing.chosen(available)
        surplus = total(unused[name] for name in group).sum(sharing.axes, keepdims=True)
        available = (chosen * available).sum(sharing.axes, keepdims=True)
        is_enough = surplus < available
        shares |= dict.fromkeys(
            group, chosen * jnp.where(is_enough, surplus / jnp.where(is_enough, available, 1), surplus > 0)
        )
    return shares


def with_sharing(flow: Transition, **changes: object) -> Transition:
    """`flow` with these changes to its sharing, if it is a total. A plain one first gets a sharing."""
    if type(flow) is Flow and not flow._per_person:
        amount = flow.rate
        while isinstance(amount, Product):
            amount = amount.factors[-1]
        flow = SharedFlow(**vars(flow), _sharing=Sharing(amount if isinstance(amount, str) else None))
    if flow._sharing is None:
        return flow
    return replace(flow, _sharing=replace(flow._sharing, **changes))  # type: ignore[type-var, arg-type]


def by_size_of_species(flow: Transition, flows: Collection[Transition], first: str) -> Transition:
    """Share a total from outside by the size of the species that it enters, or else that of `first`."""
    if flow.source or not (flow._sharing and flow._sharing.axes):
        return flow
    apart = disconnected(flows, flow.target or first)
    if all(each.target in apart for each in flows if isinstance(each, Infection)):
        apart = disconnected(flows, first)
    return with_sharing(flow, apart=tuple(sorted(apart)))


@dataclass(frozen=True, eq=False)
class Newborn:
    """A total rate, summed along an axis of ages and put into its first stratum."""

    rate: Rate
    axis: int

    def __call__(self, t: Array, y: State, p: Values) -> Array:
        return sum_into(y._zeros + evaluate(self.rate, t, y, p), self.axis, 0)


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

    def has_unique_ranks(self, shape: tuple[int, ...]) -> bool:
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
        is_behind = jnp.cumsum(occupied) > occupied
        return self._by_stratum(jnp.where(is_behind, 0, jnp.ones_like(occupied)), waiting)

    def _rate(self, t: Array, y: State, p: Values) -> Array:
        if self._sharing.stages:
            raise InputError(
                "Doses in order, or up to an uptake, need a source that is not split into stages."
            )
        return self.supply(t, y, p) * self.shares(p[self.waiting] + 0 * y[self.source or ""])

    def shares(self, waiting: Array) -> Array:
        with jax.named_scope(GUARD):
            if self.has_unique_ranks(waiting.shape):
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
