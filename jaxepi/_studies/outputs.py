"""The library's `outputs=` and `targets=`, as a study spells them."""

from typing import Annotated, Any, Literal, Self

import pydantic

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._studies import schema
from jaxepi._studies.schema import Distribution, Section, checked_by, numbers

_OUTPUTS = ("peak", "peak_day", "final", "total", "trajectory", "r0")


@schema.with_keys(dict.fromkeys(_OUTPUTS, str))
class OutputSection(Section):
    r0: Literal[True] | None = None
    by: schema.Names | None = None

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.kind == "r0" and self.by:
            raise ValueError("r0 is one number for all strata. Leave out by.")
        return self

    @property
    def kind(self) -> str:
        return self.exactly_one(*_OUTPUTS)

    def argument(self, *_: object) -> Any:
        return je.r0 if self.r0 else getattr(je, self.kind)(getattr(self, self.kind), by=self.by or ())

    def unit(self, model: je.Model) -> str:
        if self.r0:
            return ""
        if self.kind == "peak_day" or self.argument().name in model._timers:
            return model.time_unit
        if not model._is_flow(name := self.argument().name):
            return model._unit(name)
        if self.kind == "total":
            return "people"
        return "people per step" if model._clock and model._clock.step > 1 else model._unit(name)


Outputs = schema.Named[OutputSection]


def _known(given: object) -> object:
    if isinstance(given, dict):
        return Distribution(given).argument()
    if not (isinstance(given, list) and len(given) == 2):
        raise InputError('Give a range as [low, high], or { distribution = "norm", loc = 2.5, scale = 0.2 }.')
    return je.Target(je.r0, numbers(given, "Each end")).known


class TargetSection(OutputSection):
    known: Annotated[object, checked_by(_known)]

    def argument(self, *_: object) -> Any:
        return je.Target(super().argument(), _known(self.known))
