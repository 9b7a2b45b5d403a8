"""The library's `over=` and `outputs=`, as a study spells them."""

from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._studies.schema import ByInput, Count, Distributions, Named, Names, Section, checked, checked_by
from jaxepi._studies.study import Extensible, Study
from jaxepi._studies.values import numbers

_DESIGNS = ("grid", "quasirandom", "over")
_OUTPUTS = ("peak", "peak_day", "final", "total", "trajectory", "r0")


class Spaced(Section):
    """Evenly spaced values, both ends included."""

    first: float = pydantic.Field(alias="from")
    last: float = pydantic.Field(alias="to")
    count: Annotated[Count, pydantic.Field(ge=2, le=10**7)]
    log: bool = False

    def values(self) -> np.ndarray:
        if self.log and min(self.first, self.last) <= 0:
            raise InputError("With log = true, both ends must be above 0.")
        return (np.geomspace if self.log else np.linspace)(self.first, self.last, self.count)


def _values(given: object) -> Any:
    return checked(Spaced, given).values() if isinstance(given, dict) else numbers(given, "Each value")


Values = Annotated[object, checked_by(_values)]


class Designed(Extensible):
    """The table of a verb that varies inputs."""

    grid: ByInput[Values] | None = None
    quasirandom: Distributions | None = None
    n: Count | None = None
    draws: Count | None = None
    over: ByInput[Values] | None = None

    def require_one_design(self) -> None:
        if (self.exactly_one(*_DESIGNS) == "quasirandom") != (self.n is not None):
            raise InputError("The number of runs, n, goes with quasirandom. Give both or neither.")

    @property
    def varied(self) -> list[str]:
        return list(self.grid or self.quasirandom or self.over or ())

    def design(self, study: Study) -> Any:
        if self.quasirandom and self.n:
            return je.quasirandom(study.argument(self.quasirandom), self.n, seed=study.seed)
        listed = {name: _values(given) for name, given in (self.grid or self.over or {}).items()}
        return je.grid(listed) if self.grid else listed


class OutputSection(Section):
    peak: str | None = None
    peak_day: str | None = None
    final: str | None = None
    total: str | None = None
    trajectory: str | None = None
    r0: Literal[True] | None = None
    by: Names | None = None

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.exactly_one(*_OUTPUTS) == "r0" and self.by:
            raise ValueError("r0 is one number for all strata. Leave out by.")
        return self

    def argument(self, *_: object) -> Any:
        kind = self.exactly_one(*_OUTPUTS)
        if kind == "r0":
            return je.r0
        return getattr(je, kind)(getattr(self, kind), by=self.by or ())

    def unit(self, model: je.Model) -> str:
        if self.r0:
            return ""
        if self.peak_day or self.argument().name in model._timers:
            return "days"
        if self.total or not model._is_flow(self.argument().name):
            return "people"
        return "people per step" if model._clock and model._clock.step > 1 else "people per day"


Outputs = Named[OutputSection]
