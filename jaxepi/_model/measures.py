"""When an intervention is in force: between two times, or from one condition of the state until another."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxepi._model.flows import Rate
from jaxepi._model.numbers import Array
from jaxepi._model.views import Values, passed, triggered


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
    def opens_on(self) -> bool:
        """Whether its trigger is on at time 0, and stays so until a condition ends it."""
        return not isinstance(self.start, Condition)

    def in_force(self, p: Values) -> Array:
        """1 while the intervention is in force, and 0 otherwise."""
        active: Any = p[passed(self.start)] if isinstance(self.start, str) else 1.0
        if isinstance(self.end, str):
            active = active * (1 - p[passed(self.end)])
        return active * p[triggered(self.name)] if self.conditions else active

    def __str__(self) -> str:
        if not self.conditions:
            return (f"{self.start} ≤ " if self.start else "") + "t" + (f" < {self.end}" if self.end else "")
        edges = ("from", self.start), ("until", self.end)
        return " ".join(f"{word} {getattr(edge, 'text', edge)}" for word, edge in edges if edge)
