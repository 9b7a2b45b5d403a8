"""`jaxepi sweep`: many runs."""

from typing import Annotated, Any

import numpy as np
import pydantic

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.outputs import Outputs, records
from jaxepi._studies.schema import ByInput, Count, Ranges, Section, checked
from jaxepi._studies.study import Extensible, Study
from jaxepi._studies.values import numbers
from jaxepi._studies.verbs._sweep_report import outcome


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


def _levels(given: Any) -> Any:
    return checked(Spaced, given).values() if isinstance(given, dict) else numbers(given, "Each value")


def _valid_levels(given: Any) -> Any:
    _levels(given)
    return given


Levels = Annotated[Any, pydantic.AfterValidator(_valid_levels)]


class Settings(Extensible):
    grid: ByInput[Levels] | None = None
    quasirandom: Ranges | None = None
    n: Count | None = None
    over: ByInput[Levels] | None = None
    outputs: Outputs

    @pydantic.model_validator(mode="after")
    def _one_design(self) -> Any:
        if (self.exactly_one("grid", "quasirandom", "over") == "quasirandom") != (self.n is not None):
            raise InputError("The number of runs, n, goes with [sweep.quasirandom]. Give both or neither.")
        return self

    @property
    def varied(self) -> list[str]:
        return list(self.grid or self.quasirandom or self.over or ())

    def design(self, seed: int) -> Any:
        if self.quasirandom and self.n:
            return je.quasirandom(self.quasirandom, self.n, seed=seed)
        listed = {name: _levels(given) for name, given in (self.grid or self.over or {}).items()}
        return je.grid(listed) if self.grid else listed


def compute(study: Study, settings: Settings) -> Any:
    table = je.sweep(
        study.model,
        study.parameters,
        over=settings.design(study.seed),
        outputs=records(settings.outputs),
        days=settings.days or study.days,
        store=study.store,
        cluster=study.cluster,
        **study.setting,
    )
    for name, output in settings.outputs.items():
        table[name].attrs["units"] = output.unit(study.model)
    return table


def run(study: Study, settings: Settings) -> Outcome:
    return outcome(study, compute(study, settings), settings.varied, settings.outputs)
