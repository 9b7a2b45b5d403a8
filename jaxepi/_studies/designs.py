"""The library's `over=` and `scenarios=`, as a study spells them."""

from typing import Annotated, Any, Self

import numpy as np
import pydantic

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._studies import schema
from jaxepi._studies.schema import ByInput, Count, Section, checked, checked_by, numbers
from jaxepi._studies.study import Extensible, Study

_DESIGNS = ("grid", "quasirandom", "over")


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
    quasirandom: schema.Distributions | None = None
    n: Count | None = None
    draws: Count | None = None
    over: ByInput[Values] | None = None

    @pydantic.model_validator(mode="after")
    def _at_most_one_design(self) -> Self:
        if self.varied and (self.exactly_one(*_DESIGNS) == "quasirandom") != (self.n is not None):
            raise InputError("The number of runs, n, goes with quasirandom. Give both or neither.")
        return self

    @property
    def varied(self) -> list[str]:
        return list(self.grid or self.quasirandom or self.over or ())

    def design(self, study: Study) -> Any:
        if self.quasirandom and self.n:
            return je.quasirandom(study.argument(self.quasirandom), self.n, seed=study.seed)
        listed = {name: _values(given) for name, given in (self.grid or self.over or {}).items()}
        return je.grid(listed) if self.grid else listed or None


class ScenarioChanges(dict[str, object]):
    """For each parameter a value, or `multiply` and a factor."""

    def argument(self, study: Study, _: str) -> dict[str, object]:
        def change(name: str, value: object) -> object:
            if isinstance(value, dict) and set(value) == {"multiply"}:
                return {"multiply": study.parameter(name, value["multiply"])}
            return study.parameter(name, value)

        return {name: change(name, value) for name, value in self.items()}


Scenarios = dict[str, Annotated[dict[str, object], pydantic.AfterValidator(ScenarioChanges)]]
