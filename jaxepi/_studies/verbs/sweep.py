"""`jaxepi sweep`: many runs."""

from typing import Any

import pydantic

import jaxepi as je
from jaxepi._studies.designs import Designed
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.outputs import Outputs, records
from jaxepi._studies.study import Study
from jaxepi._studies.verbs._sweep_report import outcome


class Settings(Designed):
    outputs: Outputs

    @pydantic.model_validator(mode="after")
    def _one_design(self) -> Any:
        self.require_one_design()
        return self


def compute(study: Study, settings: Settings) -> Any:
    table = je.sweep(
        study.model,
        study.parameters,
        over=settings.design(study.seed),
        outputs=records(settings.outputs),
        days=study.days_for(settings),
        store=study.store,
        cluster=study.cluster,
        **study.setting,
    )
    for name, output in settings.outputs.items():
        table[name].attrs["units"] = output.unit(study.model)
    return table


def run(study: Study, settings: Settings) -> Outcome:
    return outcome(study, compute(study, settings), settings.varied, settings.outputs)
