"""What acts as a condition turns true: events, which set the state, and the measures of interventions."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.flows import Rate, evaluate, require_rate
from jaxepi._model.numbers import Array, Plain, brief
from jaxepi._model.views import Moment, Values, switch_key, trigger_key


@dataclass(frozen=True, eq=False, repr=False)
class Event(Plain):
    """Sets states and compartments each time that a condition turns from false to true.

    Events of one moment act in their declared order, and each may set off others. A result that is saved at
    that moment shows an event at `t >= 5` or `t == 5`, and not yet one at `t > 5`.

    Args:
        when: A pure JAX function `(t, y, p)` of comparisons, joined with `&`, `|` and `~`.
        then: Each state or compartment and its new value: a number, a parameter's name or a function
            `(t, y, p)`. All are computed before any is set.
        at_start: It acts at time 0 if its condition holds then.
        persistent: It acts even if another event of the same moment has made its condition false again.
        values_at_trigger: Its values are computed as its condition turns true, and not after the other
            events that act before it at that moment.

    Examples:
        >>> import jaxepi as je
        >>> dose = je.Event(when=lambda t, y, p: y.C < 1, then={"C": lambda t, y, p: y.C + 4})
        >>> model = je.Model("drug", states={"C": -0.5}, initial={"C": 2}, events={"dose": dose})
        >>> je.simulate(model, days=3)["C"].round(6).tolist()
        [2.0, 1.5, 1.0, 4.5]
    """

    when: Rate
    then: Mapping[str, Rate]
    _: KW_ONLY
    at_start: bool = True
    persistent: bool = True
    values_at_trigger: bool = True

    def __post_init__(self) -> None:
        if not callable(self.when):
            raise InputError(
                f"when= must be a function such as lambda t, y, p: y.I > 100, not {brief(self.when)}."
            )
        if not isinstance(self.then, Mapping) or not self.then:
            raise InputError("then= must say what the event sets, as in then={'X': lambda t, y, p: y.X + 1}.")
        object.__setattr__(self, "then", dict(self.then))
        for name, value in self.then.items():
            require_rate(value, f"The new value of {name!r}", signed=True)

    def _with_rates(self, change: Callable[[Rate], Rate]) -> Self:
        return replace(self, when=change(self.when), then={x: change(each) for x, each in self.then.items()})


def event_key(name: str) -> str:
    """The key of an event among what a model's functions read."""
    return f"_event.{name}"


def traced_event(event: Event, moment: Moment) -> Array:
    """Its condition and its values in one array, which depends on all that it reads."""
    holds, *values = (jnp.asarray(evaluate(each, *moment)) for each in (event.when, *event.then.values()))
    if holds.dtype != bool or any(each.ndim or jnp.iscomplexobj(each) for each in (holds, *values)):
        raise InputError("when= must return one boolean, as y.I > 100 does, and each of then= a real number.")
    return jnp.stack([holds, *values])


class Summand(NamedTuple):
    """A compartment, `N` or the people a day on a flow, summed over all strata or those in `among`."""

    name: str
    among: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Condition:
    """A sum, or the ratio of two, against a threshold.

    Attributes:
        text: As the user wrote it, with the threshold's name in place of its value.
        sign: 1 if the condition holds above the threshold, and -1 if below.
        strict: Whether it fails on the threshold itself.
    """

    text: str
    summands: tuple[Summand, ...]
    divisors: tuple[Summand, ...]
    sign: int
    strict: bool
    threshold: Rate


@dataclass(frozen=True, eq=False)
class Measure:
    """When an intervention acts. Its start and end are each a condition, a time parameter, or `None`.

    Attributes:
        review, lag, shortest: The parameters that hold those options, where they were given.
    """

    name: str
    start: Condition | str | None
    end: Condition | str | None
    review: str | None = None
    lag: str | None = None
    shortest: str | None = None

    @property
    def conditions(self) -> list[Condition]:
        return [edge for edge in (self.start, self.end) if isinstance(edge, Condition)]

    @property
    def options(self) -> list[str]:
        return [name for name in (self.review, self.lag, self.shortest) if name]

    @property
    def watched(self) -> Iterator[str]:
        return (each.name for edge in self.conditions for each in (*edge.summands, *edge.divisors))

    @property
    def starts_on(self) -> bool:
        """Whether its trigger is on at time 0, and stays so until a condition ends it."""
        return not isinstance(self.start, Condition)

    def in_force(self, p: Values) -> Array:
        """1 while the intervention is in force, and 0 otherwise."""
        active = p[switch_key(self.start)] if isinstance(self.start, str) else cast(Array, 1.0)
        if isinstance(self.end, str):
            active = active * (1 - p[switch_key(self.end)])
        return active * p[trigger_key(self.name)] if self.conditions else active

    def __str__(self) -> str:
        if not self.conditions:
            return (f"{self.start} ≤ " if self.start else "") + "t" + (f" < {self.end}" if self.end else "")
        edges = ("from", self.start), ("until", self.end)
        return " ".join(f"{word} {getattr(edge, 'text', edge)}" for word, edge in edges if edge)
