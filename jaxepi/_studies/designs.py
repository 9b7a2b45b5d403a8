"""The library's `over=` and `scenarios=`, as a study spells them."""

from typing import Annotated, Any, Self

import numpy as np
import pydantic

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._running.fitted import Given
from jaxepi._running.scenarios import MEASURES, with_measures
from jaxepi._running.setting import Setting, Span
from jaxepi._studies import schema
from jaxepi._studies.schema import ByInput, Count, Section, checked, checked_by, numbers
from jaxepi._studies.study import Extensible, Study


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


class Correlated(Extensible):
    """A table with ranges. Each of its `correlations` is two names, and their rank correlation."""

    correlations: list[Annotated[tuple[str, str, float], pydantic.Strict(False)]] | None = None

    def joint(self, study: Study, ranges: object) -> dict[str | tuple[str, str], object]:
        return {**study.argument(ranges), **{(x, y): value for x, y, value in self.correlations or ()}}


class Designed(Correlated):
    """The table of a verb that varies inputs. A grid is crossed with a quasi-random design."""

    grid: ByInput[Values] | None = None
    quasirandom: schema.Distributions | None = None
    n: Count | None = None
    draws: Count | None = None
    over: ByInput[Values] | None = None

    @pydantic.model_validator(mode="after")
    def _consistent_designs(self) -> Self:
        self.only_with("quasirandom", self.quasirandom, "correlations")
        if self.over:
            self.exactly_one("grid", "quasirandom", "over")
        if self.varied and bool(self.quasirandom) != (self.n is not None):
            raise InputError("The number of runs, n, goes with quasirandom. Give both or neither.")
        return self

    @property
    def varied(self) -> list[str]:
        return [*(self.grid or self.over or ()), *(self.quasirandom or ())]

    def design(self, study: Study) -> Any:
        listed = {name: _values(given) for name, given in (self.grid or self.over or {}).items()}
        if self.quasirandom and self.n:
            sample = je.quasirandom(self.joint(study, self.quasirandom), self.n, seed=study.seed)
            return je.grid(listed) * sample if listed else sample
        return je.grid(listed) if self.grid else listed or None


class ScenarioChanges(dict[str, object]):
    """For each parameter a value, or `multiply` and a factor; and the arguments of measures to add."""

    def argument(self, study: Study, _: str) -> dict[str, object]:
        def measure(given: object) -> object:
            if isinstance(given, dict):
                return {k: study.parameter(k, x) if isinstance(x, dict) else x for k, x in given.items()}
            return list(map(measure, given)) if isinstance(given, list) else given

        def change(name: str, value: object) -> object:
            if name in MEASURES and name not in study.model.parameters:
                return measure(value)
            if isinstance(value, dict) and set(value) == {"multiply"}:
                return {"multiply": study.parameter(name, value["multiply"])}
            return study.parameter(name, value)

        return {name: change(name, value) for name, value in self.items()}


Scenarios = dict[str, Annotated[dict[str, object], pydantic.AfterValidator(ScenarioChanges)]]


def setting_with_measures(study: Study, scenarios: Scenarios | None) -> Setting:
    """The study's inputs, on its model with the measures that these scenarios add."""
    given = Given(study.model, study.parameters, start=study.start, **study.people)
    return with_measures(Setting.checked(given, Span(1)), study.argument(scenarios or {}), 0)[0]
