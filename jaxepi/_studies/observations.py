"""`[fit.observe.NAME]`: a series of data, and what in the model it measures."""

import dataclasses
from typing import Annotated, Literal, Self

import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._inference.observing.noise import NOISES
from jaxepi._inference.observing.observed import COVERS, GAPS, PASTS
from jaxepi._model.numbers import as_amount, as_range
from jaxepi._studies import schema
from jaxepi._studies.models import find_function
from jaxepi._studies.schema import Named, Names, Positive, checked, checked_by, numbers, prefixed
from jaxepi._studies.sources import Column
from jaxepi._studies.study import Study, schedule


def _number_or_series(value: object) -> object:
    return checked(Column, value) if isinstance(value, dict) else numbers(value)


def _fraction_or_schedule(value: object) -> object:
    return schedule(value, "reporting") if isinstance(value, dict) else as_amount(numbers(value), "It")


def _roughness(value: object) -> object:
    """A number; or to fit it, a range or "fit"."""
    if isinstance(value, list):
        return as_range(numbers(value), "It")
    return None if value == "fit" else as_amount(numbers(value, 'Unless "fit", it'), "It")


class Observation(Column):
    stock: Names | None = None
    flow: Names | None = None
    function: str | None = None
    stratum: str | None = None
    # For each stratum, its column or the keys in which its series differs.
    strata: Named[object] | None = None
    scale: Annotated[object, checked_by(_number_or_series)] = None
    tested: Annotated[object, checked_by(_number_or_series)] = None
    sensitivity: Positive | None = None
    specificity: Positive | None = None
    past: Annotated[
        object, checked_by(lambda x: x in PASTS or numbers(x, 'Unless "zero" or "steady", it'))
    ] = None
    covers: Literal[*COVERS] | None = None  # type: ignore[valid-type]
    gaps: Literal[*GAPS] | None = None  # type: ignore[valid-type]
    noise: Literal[*NOISES] | None = None  # type: ignore[valid-type]
    dispersion: Positive | None = None
    reporting: Annotated[object, checked_by(_fraction_or_schedule)] = None
    delay: schema.Numbers = None
    weekday: Annotated[object, checked_by(lambda x: isinstance(x, bool) or numbers(x))] = None

    @pydantic.model_validator(mode="after")
    def _one_measure(self) -> Self:
        if self.exactly_one("stock", "flow", "function") == "function" and (self.stratum or self.strata):
            raise InputError("A function chooses its own strata. Leave out stratum and strata.")
        if self.strata and self.stratum:
            raise InputError("Give either stratum, for one, or strata, for several.")
        return self

    def changed(self, changes: dict[str, object]) -> Self:
        return checked(type(self), self.model_dump(exclude_unset=True) | changes)

    def argument(self, study: Study, name: str) -> "je.Observed":
        options = self.given(*(x.name for x in dataclasses.fields(je.Observed)[4:] if x.name != "covariate"))
        with prefixed(f"In the series {name!r}"):
            if self.function:
                options["function"] = find_function(self.function, study.folder)
            for kind, names in self.given("stock", "flow").items():
                options[kind] = [f"{each}[{self.stratum}]" if self.stratum else each for each in names]
            for key in ("scale", "tested"):
                if isinstance(options.get(key), dict):
                    options[key] = study.series(checked(Column, options[key]))
            if isinstance(self.reporting, dict):
                options["reporting"] = schedule(self.reporting, "reporting")
            columns = {
                label: study.series(self.changed(each if isinstance(each, dict) else {"column": each}))
                for label, each in (self.strata or {}).items()
            }
            data = pd.concat(columns, axis=1, sort=True) if columns else study.series(self)
            return je.Observed(data, **options)


class Calibrating(schema.Section):
    """The keys that a fit and a forecast share."""

    observe: Named[Observation] | None = None
    unknowns: schema.Unknowns | None = None
    constraints: list[str] | None = None
    priors: schema.Distributions | None = None
    roughness: schema.ByInput[Annotated[object, pydantic.AfterValidator(_roughness)]] | None = None
    volatility: dict[str, float] | None = None
