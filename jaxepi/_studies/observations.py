"""`[fit.observe.NAME]`: a series of data, and what in the model it measures."""

import dataclasses
from typing import Annotated, Any, Literal, Self

import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._inference.observing.noise import NOISES
from jaxepi._inference.observing.observed import COVERS, GAPS, PASTS
from jaxepi._studies.models import find_function
from jaxepi._studies.schema import Named, Names, Positive, checked, checked_by
from jaxepi._studies.sources import Column
from jaxepi._studies.study import Study
from jaxepi._studies.values import numbers


def _number_or_series(value: object) -> object:
    return checked(Column, value) if isinstance(value, dict) else numbers(value, "It")


def _past(value: object) -> object:
    return value in PASTS or numbers(value, 'Unless it is "zero" or "steady", each value')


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
    past: Annotated[object, checked_by(_past)] = None
    covers: Literal[*COVERS] | None = None  # type: ignore[valid-type]
    gaps: Literal[*GAPS] | None = None  # type: ignore[valid-type]
    noise: Literal[*NOISES] | None = None  # type: ignore[valid-type]
    dispersion: Positive | None = None
    reporting: Positive | None = None
    delay: Annotated[object, checked_by(lambda value: numbers(value, "It"))] = None
    weekday: Annotated[object, checked_by(lambda value: isinstance(value, bool) or numbers(value, "It"))] = (
        None
    )

    @pydantic.model_validator(mode="after")
    def _one_measure(self) -> Self:
        if self.exactly_one("stock", "flow", "function") == "function" and (self.stratum or self.strata):
            raise InputError("A function chooses its own strata. Leave out stratum and strata.")
        if self.strata and self.stratum:
            raise InputError("Give either stratum, for one, or strata, for several.")
        return self

    def argument(self, study: Study, name: str) -> "je.Observed":
        def series(*changes: tuple[str, object]) -> pd.Series:
            own = self.model_dump(exclude_unset=True, include=set(Column.model_fields))
            return study.series(checked(Column, own | dict(changes)))

        measure, strata = self._measure(study, name), self.strata or {}
        own = {key: each if isinstance(each, dict) else {"column": each} for key, each in strata.items()}
        columns = {key: series(*each.items()) for key, each in own.items()}
        data = pd.concat(columns, axis=1, sort=True) if own else series()
        options = self.given(*(each.name for each in dataclasses.fields(je.Observed)[4:]))
        options |= {
            key: study.series(checked(Column, options[key]))
            for key in ("scale", "tested")
            if isinstance(options.get(key), dict)
        }
        try:
            return je.Observed(data, **measure, **options)
        except InputError as error:
            raise InputError(f"In the series {name!r}: {error}") from None

    def _measure(self, study: Study, name: str) -> dict[str, Any]:
        if self.function:
            return {"function": find_function(self.function, study.folder)}
        model, kind, parts = study.model, "flow" if self.flow else "stock", self.flow or self.stock or []
        for part in parts:
            if model._is_flow(part.partition("[")[0]) != (kind == "flow"):
                found, key = ("compartment", "stock") if self.flow else ("flow", "flow")
                raise InputError(f'In the series {name!r}, {part} is a {found}. Write {key} = "{part}".')
        return {kind: [part + (f"[{self.stratum}]" if self.stratum else "") for part in parts]}
