"""`jaxepi fit`: the unknowns that bring the model closest to data, in one region or several."""

from collections.abc import Mapping
from typing import Literal

import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._errors import InputError, unknown_name, warn
from jaxepi._inference.call import BY_REGION
from jaxepi._inference.result import QUALITIES
from jaxepi._inference.uncertainty.posterior import libraries
from jaxepi._reports import Block, Heading, Table, Text, Verdict
from jaxepi._studies import schema
from jaxepi._studies.arguments import Calibrating, Observation, by_region
from jaxepi._studies.results import Outcome
from jaxepi._studies.schema import Named, Positive, Section, prefixed, with_keys_of
from jaxepi._studies.study import Study
from jaxepi._studies.verbs._fit_report import UncertaintySection, against_data, outcome
from jaxepi._words import counted, listed

# With more regions than this, the report keeps to tables.
_MOST_DRAWN = 12


class Optimizer(Section):
    """An optax optimiser that needs no more than a learning rate."""

    name: Literal["adabelief", "adagrad", "adam", "adamax", "amsgrad", "lion", "nadam", "rmsprop", "sgd"]
    learning_rate: Positive

    def argument(self, *_: object) -> object:
        import optax

        return getattr(optax, self.name)(self.learning_rate)


class Region(Section):
    """What differs from the rest of the study. `where` selects rows of the main source."""

    population: schema.Numbers = None
    where: dict[str, object] = pydantic.Field(default_factory=dict)
    initial: dict[str, object] = pydantic.Field(default_factory=dict)
    parameters: dict[str, object] = pydantic.Field(default_factory=dict)
    observe: dict[str, dict[str, object]] = pydantic.Field(default_factory=dict)

    def series(self, common: Mapping[str, Observation]) -> dict[str, Observation]:
        for name in self.observe.keys() - common.keys():
            raise unknown_name("series", name, common, "[fit.observe]")
        return {name: each.changed(self.observe.get(name, {})) for name, each in common.items()}


class FilterKeys(Section):
    """The keys of a particle filter that are not plain numbers."""

    engine: Literal["binomial", "exact"] | None = None
    volatility: dict[str, float] | None = None
    fluctuation: dict[str, float] | None = None


@with_keys_of(je.fit)
class FitSection(UncertaintySection, FilterKeys, Calibrating):
    unknowns: schema.Ranges
    regions: Named[Region] | None = None
    optimizer: Optimizer | None = None
    optimizer_steps: schema.Whole | None = None
    starts_from: schema.Distributions | None = None
    shared: schema.Names | None = None
    pooled: schema.Names | schema.ByInput[Positive] | None = None

    def model_post_init(self, context: object) -> None:
        self.only_with("[fit.regions]", self.regions, "shared", "pooled")
        if self.starts_from and self.regions:
            raise InputError("starts_from takes one region. Leave it out, or narrow the bounds.")
        if self.engine and self.regions:
            raise InputError("A fit with an engine takes one region. Use strata, or a study for each.")


class ProblemSection(FitSection):
    """A PEtab problem brings its own unknowns and data."""

    unknowns: schema.Ranges | None = None  # type: ignore[assignment]
    regions: None = None


def provide_draws(study: Study, count: int | None) -> tuple[int | None, list[Block]]:
    """Give the study a fit to draw from: that of `--fitted`, or else its own. Returns how many there are."""
    if count is None:
        return None, []
    if study.fitted is None:
        if study.keys_of("abc", "unknowns") and not study.keys_of("fit", "unknowns"):
            found = study.section("abc").sampled(study)
            study.continue_from(found)
            return count, [Heading("The posterior behind the draws"), Text(" ".join(found.verdict))]
        if not (study.problem or study.keys_of("fit", "unknowns")):
            raise InputError("Drawing needs a [fit] table in the study, or a fit's folder as --fitted.")
        fit = study.call(je.fit, study.section("fit"))
        if fit.quality == "poor":
            warn("The fit behind the draws is poor, so the result rests on it.")
        study.continue_from(fit)
        return count, [Heading("The fit behind the draws"), Text(" ".join(fit.verdict)), *against_data(fit)]
    stored = getattr(study.fitted.draw, "size", count) if study.fitted.draw else 0
    if stored < count:
        holds = f"only {stored} draws, which are used" if stored else "no draws, so its estimates stand alone"
        warn(f"The folder of the fit holds {holds}. For {count}, run `jaxepi fit` again on this study.")
    return min(stored, count) or None, []


def run_fit(study: Study, section: FitSection) -> Outcome:
    if not (section.observe or study.targets or study.problem):
        raise InputError(f"{study.path}: The key fit.observe is missing. Give data there, or give [targets].")
    if section.sample is not None:
        libraries()  # before the fit, so that a missing package costs no work
    if not section.regions:
        return outcome(study, study.call(je.fit, section), section)
    studies, arguments = {}, {}
    for name, region in section.regions.items():
        with prefixed(f"Region {name!r}"):
            studies[name] = study.of_region(**region.given("where", "population", "initial", "parameters"))
            alone = section.model_copy(
                update={"regions": None, "observe": region.series(section.observe or {})}
            )
            arguments[name] = studies[name].arguments(je.fit, alone)
    fits = je.fit_regions(**by_region(arguments, BY_REGION), **section.given("shared", "pooled"))
    parts = {name: outcome(studies[name], fit, section, draws=None) for name, fit in fits.items()}
    return _merge_regions(fits, parts)


def _merge_regions(fits: Mapping[str, je.Fit], parts: Mapping[str, Outcome]) -> Outcome:
    """The outcomes of the regions as one. Each table gains a first column, `region`."""
    series, rows = list(next(iter(fits.values())).series), []
    for name, fit in fits.items():
        rows.append((name, fit.quality, fit.converged, *(f"{fit.series[x].error:.0%}" for x in series)))
    table = Table(["region", "fit", "converged", *(f"off on {x}" for x in series)], rows, echo=True)
    blocks: list[Block] = [Heading("The regions"), table]
    tables: dict[str, list[pd.DataFrame]] = {}
    for name, part in parts.items():
        blocks += [Heading(name), Text(" ".join([part.verdict.headline, *part.verdict.details]))]
        for block in part.blocks:
            # What explains a table or a figure is said for the first region alone.
            if isinstance(block, Table) and (block.echo or len(parts) <= _MOST_DRAWN):
                blocks.append(Table(block.columns, block.rows, block.caption * (name == next(iter(parts)))))
            elif len(parts) <= _MOST_DRAWN and not (isinstance(block, Text) and block in blocks):
                blocks += [Heading(f"{name}: {block.text.lower()}") if isinstance(block, Heading) else block]
        for key, each in part.tables.items():
            tables.setdefault(key, []).append(flat := each.reset_index(drop=not any(each.index.names)))
            flat.insert(0, "region", name, allow_duplicates=True)
    qualities = [fit.quality for fit in fits.values()]
    counts = [f"{x} in {counted(qualities.count(x), 'region')}" for x in QUALITIES if x in qualities]
    verdict = Verdict(
        f"The fit is {listed(counts)}.",
        [f"{name}: {part.verdict.headline}" for name, part in parts.items() if fits[name].quality != "good"],
        max((part.verdict.tone for part in parts.values()), key=["good", "caution", "poor"].index),
    )
    joined = {key: pd.concat(each, ignore_index=True) for key, each in tables.items()}
    return Outcome(verdict, blocks, joined, {"regions": {name: part.fields for name, part in parts.items()}})
