"""`jaxepi fit`: the values of some unknowns that bring the model closest to data."""

from typing import Annotated, Any, Literal

import pydantic

import jaxepi as je
from jaxepi._studies.observations import Observation
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.schema import Count, Positive, Ranges, Section, Whole
from jaxepi._studies.study import Study
from jaxepi._studies.verbs._fit_report import outcome


class Optimizer(Section):
    """An optax optimiser that needs no more than a learning rate."""

    name: Literal["adabelief", "adagrad", "adam", "adamax", "amsgrad", "lion", "nadam", "rmsprop", "sgd"]
    learning_rate: Positive

    def build(self) -> Any:
        import optax

        return getattr(optax, self.name)(self.learning_rate)


class Settings(Section):
    unknowns: Ranges
    observe: Annotated[dict[str, Observation], pydantic.Field(min_length=1)]
    constraints: list[str] | None = None
    starts: Count | None = None
    optimizer: Optimizer | None = None
    optimizer_steps: Whole | None = None


def arguments(study: Study, settings: Settings) -> dict[str, Any]:
    """The keywords of `jaxepi.fit`, with the data read."""
    return {
        "parameters": study.parameters,
        "unknowns": settings.unknowns,
        "observe": {name: each.observed(study, name) for name, each in settings.observe.items()},
        "optimizer": settings.optimizer and settings.optimizer.build(),
        "seed": study.seed,
        **settings.given("constraints", "starts", "optimizer_steps"),
        **study.head.given("end", "days"),
        **study.setting,
    }


def run(study: Study, settings: Settings) -> Outcome:
    return outcome(study, je.fit(study.model, cluster=study.cluster, **arguments(study, settings)))
