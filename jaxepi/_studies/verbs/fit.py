"""`jaxepi fit`: the values of some unknowns that bring the model closest to data."""

from typing import Literal, Self

import pydantic

import jaxepi as je
from jaxepi._errors import InputError, warn
from jaxepi._inference.regions import BY_REGION
from jaxepi._inference.uncertainty.posterior import libraries
from jaxepi._reports import Block, Heading, Text
from jaxepi._studies.observations import Observation
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.schema import (
    ByInput,
    Distributions,
    Named,
    Names,
    Positive,
    Section,
    Unknowns,
    Whole,
    with_keys_of,
)
from jaxepi._studies.study import Study
from jaxepi._studies.verbs import _regions
from jaxepi._studies.verbs._fit_report import UncertaintySection, against_data, outcome


class Optimizer(Section):
    """An optax optimiser that needs no more than a learning rate."""

    name: Literal["adabelief", "adagrad", "adam", "adamax", "amsgrad", "lion", "nadam", "rmsprop", "sgd"]
    learning_rate: Positive

    def argument(self, *_: object) -> object:
        import optax

        return getattr(optax, self.name)(self.learning_rate)


class FilterKeys(Section):
    """The keys of a particle filter that are not plain numbers."""

    engine: Literal["binomial", "exact"] | None = None
    volatility: dict[str, float] | None = None
    fluctuation: dict[str, float] | None = None


@with_keys_of(je.fit)
class FitSection(UncertaintySection, FilterKeys):
    unknowns: Unknowns
    observe: Named[Observation]
    constraints: list[str] | None = None
    priors: Distributions | None = None
    roughness: ByInput[Positive] | None = None
    regions: Named[_regions.Region] | None = None
    optimizer: Optimizer | None = None
    optimizer_steps: Whole | None = None
    shared: Names | None = None
    pooled: Names | ByInput[Positive] | None = None

    @pydantic.model_validator(mode="after")
    def _common_to_regions(self) -> Self:
        if self.given("shared", "pooled") and not self.regions:
            raise InputError("shared and pooled tie regions together. Add [fit.regions], or leave them out.")
        if self.engine and self.regions:
            raise InputError(
                "A fit with an engine takes one region. Use a stratified model, or a study each."
            )
        return self


def one_region(study: Study) -> FitSection:
    """The study's [fit] table, for another verb to build on."""
    if (section := study.section("fit")).regions:
        raise InputError("Only `jaxepi fit` takes [fit.regions]. For this verb, write a study of one region.")
    return section


def provide_draws(study: Study, count: int | None) -> tuple[int | None, list[Block]]:
    """Give the study a fit to draw from: that of `--fitted`, or else its own. Returns how many there are."""
    if count is None:
        return None, []
    if study.fitted is None:
        if "fit" not in study._sections:
            raise InputError(
                "Draws come from a fit. Give --fitted FOLDER, or add a [fit] table to the study."
            )
        fit = study.call(je.fit, one_region(study))
        if fit.quality == "poor":
            warn("The fit behind the draws is poor, so the result rests on it.")
        study.adopt(fit._fitted.estimates, fit._fitted.days, fit._fitted.draw)
        return count, [Heading("The fit behind the draws"), Text(" ".join(fit.verdict)), *against_data(fit)]
    stored = getattr(study.fitted.draw, "count", count) if study.fitted.draw else 0
    if stored < count:
        holds = f"only {stored} draws, which are used" if stored else "no draws, so its estimates stand alone"
        warn(f"The folder of the fit holds {holds}. For {count}, run `jaxepi fit` again on this study.")
    return min(stored, count) or None, []


def run(study: Study, section: FitSection) -> Outcome:
    if section.sample is not None:
        libraries()  # before the fit, so that a missing package costs no work
    if section.regions:
        return _by_region(study, section, section.regions)
    return outcome(study, study.call(je.fit, section), section)


def _by_region(study: Study, section: FitSection, regions: dict[str, _regions.Region]) -> Outcome:
    studies, own = {}, {}
    for name, region in regions.items():
        try:
            studies[name] = region.study(study)
            alone = section.model_copy(update={"regions": None, "observe": region.series(section.observe)})
            given = studies[name].arguments(je.fit, alone)
        except InputError as error:
            raise InputError(f"Region {name!r}: {error}") from None
        own[name] = {key: given.pop(key) for key in BY_REGION if key in given}
    fits = je.fit_regions(regions=own, **given, **section.given("shared", "pooled"))
    parts = {name: outcome(studies[name], fit, section, keeps_draws=False) for name, fit in fits.items()}
    return _regions.outcome(fits, parts)
