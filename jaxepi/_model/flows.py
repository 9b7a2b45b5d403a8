"""The ways in which people move between compartments.

Engines see only `Transition`: a source, a target, and a rate at a moment.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import reduce
from numbers import Real
from operator import mul
from typing import TYPE_CHECKING, Any, Protocol, Self

import jax.numpy as jnp

from jaxepi._errors import InputError
from jaxepi._model.numbers import Array, Plain, brief
from jaxepi._model.views import State, Values, reciprocal, total

if TYPE_CHECKING:
    from jaxepi._model.structure.sharing import Sharing

# A parameter's name, a constant, or a function of time, state and parameters.
Rate = str | float | Callable[[Any, Any, Any], Array]


def evaluate(rate: Rate, t: Array, y: State, p: Values) -> Array:
    if isinstance(rate, str):
        return p[rate]
    # A constant stays a Python float, which takes the precision of whatever it meets.
    return rate(t, y, p) if callable(rate) else float(rate)  # type: ignore[return-value]


@dataclass(frozen=True)
class Product:
    """A rate that is the product of others."""

    factors: tuple[Rate, ...]

    def __call__(self, t: Array, y: State, p: Values) -> Array:
        return reduce(mul, (evaluate(factor, t, y, p) for factor in self.factors))


@dataclass(frozen=True, eq=False)
class Substituted:
    """A rate function that sees `value` in the place of `parameter`."""

    rate: Rate
    parameter: str
    value: Rate

    def __call__(self, t: Array, y: State, p: Values) -> Array:
        # A pytree is scaled as its vector, and keeps its form under another name.
        value, trees = evaluate(self.value, t, y, p._seen_as(p._values, {})), p._trees
        if isinstance(self.value, str) and self.value in trees:
            trees = {**trees, self.parameter: trees[self.value]}
        return evaluate(self.rate, t, y, p._seen_as({**p._values, self.parameter: value}, trees))


def substituted(parameter: str, value: Rate, rate: Rate) -> Rate:
    """`rate` with `value` in the place of `parameter`."""
    return Substituted(rate, parameter, value) if callable(rate) else value if rate == parameter else rate


def require_rate(rate: object, what: str, signed: bool = False) -> None:
    if isinstance(rate, str) or callable(rate):
        return
    if isinstance(rate, bool) or not isinstance(rate, Real):
        raise InputError(
            f"{what} must be a parameter's name, a number or a function of (t, y, p), but it is "
            f"{brief(rate)}. Declare arrays and schedules as parameters."
        )
    if not math.isfinite(rate) or (rate < 0 and not signed):
        raise InputError(f"{what} must be finite{' and not negative' * (not signed)}, but it is {rate}.")


class Passage(Protocol):
    """Where people land when a flow takes them to other strata.

    The flow's rate then has a leading axis of `channels`: the ways out of each stratum.
    """

    @property
    def channels(self) -> int: ...

    def arrive(self, leaving: Array) -> Array:
        """Map departures (channels, *strata) to arrivals (*strata). It is linear, and preserves integers."""


class Transition(Plain):
    """People leave `source` and enter `target`; `None` is the world outside."""

    source: str | None
    target: str | None
    # Where people land if they change stratum, and how a total is divided. Only operations set these.
    _route: Passage | None = None
    _sharing: "Sharing | None" = None

    @abstractmethod
    def _rate(self, t: Array, y: State, p: Values) -> Array:
        """The rate: per person in the source if `_per_person`, else in people a day."""

    @property
    def _per_person(self) -> bool:
        """False for a total rate. With a source, engines cap a total at the people who are there."""
        return self.source is not None

    @property
    def _rates(self) -> list[Rate]:
        """Every rate that it holds."""
        held: list[Rate] = []

        def note(rate: Rate) -> Rate:
            held.append(rate)
            return rate

        self._with_rates(note)
        return held

    def _ends(self, moving: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """How many of those `moving` leave each stratum, and how many arrive in each."""
        if self._route is None:
            return moving, moving
        moving = jnp.broadcast_to(moving, (self._route.channels, *shape))
        return moving.sum(0), self._route.arrive(moving)

    def _times(self, factor: Rate) -> Self:
        """This flow at `factor` times its rate."""
        return self._with_rates(lambda rate: Product((factor, rate)))

    def _between(self, source: str | None, target: str | None) -> Self:
        return replace(self, source=source, target=target)  # type: ignore[type-var]  # all are dataclasses

    @abstractmethod
    def _with_rates(self, change: Callable[[Rate], Rate]) -> Self:
        """This flow with `change` applied to every rate that it holds."""


@dataclass(frozen=True, eq=False, repr=False)
class Flow(Transition):
    """People move from one compartment to another.

    Args:
        source: Where they come from; `None` for births and imports.
        target: Where they go; `None` for deaths and departures.
        rate: A parameter's name, a number, or a pure JAX function `(t, y, p)` that reads compartments as
            `y.I`, their sum as `y.N` and parameters as `p.beta`. It is per day and per person in the source.
            With no source it is a total: people a day.
        total: The rate is people a day although there is a source. It takes no more than are there.

    Examples:
        >>> import jaxepi as je
        >>> je.Flow("I", "R", rate="gamma")
        Flow('I', 'R', 'gamma')
    """

    source: str | None
    target: str | None
    rate: Rate
    _: KW_ONLY
    total: bool = False

    def __post_init__(self) -> None:
        require_rate(self.rate, f"The rate from {self.source} to {self.target}")

    def _rate(self, t: Array, y: State, p: Values) -> Array:
        return evaluate(self.rate, t, y, p)

    @property
    def _per_person(self) -> bool:
        return self.source is not None and not self.total

    def _with_rates(self, change: Callable[[Rate], Rate]) -> Self:
        return replace(self, rate=change(self.rate))


@dataclass(frozen=True, eq=False, repr=False)
class Infection(Transition):
    """People in `source` are infected, at the rate `scale * sum(rate * infectious) / N` each.

    Args:
        source: The compartment at risk.
        target: Where the newly infected go.
        by: Each infectious compartment or state, and its transmission rate (a name, number or function).
        scale: A factor on all transmission (a name, number or function), such as isolation or saturation.
        mass_action: Leave out the division by N.
        per: The compartments whose sum takes the place of N, such as the people in a model with mosquitoes.
            `final_size` and `herd_immunity` then count that species.
    """

    source: str
    target: str
    by: Mapping[str, Rate]
    _: KW_ONLY
    scale: Rate | None = None
    mass_action: bool = False
    per: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.source is None or self.target is None:
            raise InputError("An Infection needs a source and a target. For imported cases use a Flow.")
        if not isinstance(self.by, Mapping) or not self.by:
            raise InputError("by= must say who infects and at what rate, as in by={'I': 'beta'}.")
        object.__setattr__(self, "by", dict(self.by))
        for name, rate in self.by.items():
            require_rate(rate, f"The transmission rate of {name}")
        if self.scale is not None:
            require_rate(self.scale, "The scale of an Infection")
        if self.per is not None:
            names = [self.per] if isinstance(self.per, str) else self.per
            if not isinstance(names, Sequence) or not names or not all(isinstance(x, str) for x in names):
                raise InputError(f"per= must list compartments, as in per=['Sh', 'Ih'], not {brief(names)}.")
            if self.mass_action:
                raise InputError("mass_action=True means no divisor, but per= names one. Keep one.")
            object.__setattr__(self, "per", tuple(dict.fromkeys(names)))

    def _divisor(self, y: State) -> Array:
        return total(y[name] for name in self.per or ["N"])

    def _per_capita(self, y: State) -> Array:
        return reciprocal(self._divisor(y)) if self.per else y._per_capita

    def _rate(self, t: Array, y: State, p: Values) -> Array:
        return self._force(t, y, p, y)

    def _force(self, t: Array, y: State, p: Values, infectious: State | Mapping[str, float]) -> Array:
        """The force of infection, linear in the people in `infectious`. All else is read from `y`."""
        factor = 1.0 if self.scale is None else evaluate(self.scale, t, y, p)
        if not self.mass_action:
            factor = factor * self._per_capita(y)
        # The factor multiplies each rate first, since that product is the same at every Runge-Kutta stage.
        return total(factor * evaluate(rate, t, y, p) * infectious[name] for name, rate in self.by.items())

    def _times(self, factor: Rate) -> Self:
        return replace(self, scale=factor if self.scale is None else Product((factor, self.scale)))

    def _with_rates(self, change: Callable[[Rate], Rate]) -> Self:
        by = {name: change(rate) for name, rate in self.by.items()}
        return replace(self, by=by, scale=None if self.scale is None else change(self.scale))


class Derivative(Flow):
    """The equation of a state, which engines take as a flow into it from outside, of either sign."""

    def __post_init__(self) -> None:
        """`Model` has checked the rate."""


@dataclass(frozen=True, eq=False, repr=False)
class Pulse(Transition):
    """People move at once, at the times in the parameter `at` or when the trigger with that key turns on.

    A state that is saved at such a time is the one before the pulse.
    `amount` is a fraction of the source, or with a `_sharing` a number, capped at the people there.
    """

    source: str | None
    target: str | None
    at: str
    amount: Rate
    _route: Passage | None = None
    _sharing: "Sharing | None" = None

    def _rate(self, t: Array, y: State, p: Values) -> Array:
        amount = evaluate(self.amount, t, y, p)
        amount = amount if self._route is None else y._zeros[None] + amount
        return amount if self._sharing is None else self._sharing.divided(amount, self.source, y, p)

    @property
    def _per_person(self) -> bool:
        return self._sharing is None

    def _with_rates(self, change: Callable[[Rate], Rate]) -> Self:
        return replace(self, amount=change(self.amount))
