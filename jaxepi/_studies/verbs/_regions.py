"""One study for several places: `[fit.regions.NAME]`, and a forecast's `regions` and `vintages`."""

import copy
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._errors import InputError, unknown_name
from jaxepi._reports import Block, Heading, Table, Text, Verdict
from jaxepi._studies import values
from jaxepi._studies.observations import Observation
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.schema import Names, Section, Whole, checked
from jaxepi._studies.sources import Column
from jaxepi._studies.study import Study
from jaxepi._words import counted, listed

_TONES = ("good", "caution", "poor")
# With more regions than this, the report keeps to tables.
_MOST_DRAWN = 12


class Region(Section):
    """What differs from the rest of the study. `where` selects rows of the main source."""

    population: object = None
    where: dict[str, object] = pydantic.Field(default_factory=dict)
    initial: dict[str, object] = pydantic.Field(default_factory=dict)
    parameters: dict[str, object] = pydantic.Field(default_factory=dict)
    observe: dict[str, dict[str, object]] = pydantic.Field(default_factory=dict)

    def study(self, whole: Study) -> Study:
        """The study of this region alone. It shares the files that the whole has read."""
        part, head = copy.copy(whole), whole.head
        changes = {"initial": head.initial | self.initial, "parameters": head.parameters | self.parameters}
        part.head = head.model_copy(update=changes | self.given("population"))
        values.numbers(list(self.given("initial", "population").values()), "Each count of people")
        initial = whole.people["initial"] | self.initial
        part.people = {**part.head.given("population"), "initial": initial}
        vars(part).pop("parameters", None)
        part.sources = sources = copy.copy(whole.sources)
        main = sources.declared[sources.main]
        where = {"where": (main.where or {}) | self.where} if self.where else {}
        sources.declared = sources.declared | {sources.main: main.model_copy(update=where)}
        part._check_names()
        return part

    def series(self, common: Mapping[str, Observation]) -> dict[str, Observation]:
        for name in self.observe:
            if name not in common:
                raise unknown_name("series", name, common, "[fit.observe]")
        return {
            name: checked(
                Observation, each.model_dump(exclude_unset=True) | self.observe.get(name, {}), "observe", name
            )
            for name, each in common.items()
        }


def outcome(fits: Mapping[str, je.Fit], parts: Mapping[str, Outcome]) -> Outcome:
    """The outcomes of the regions as one. Each table gains a first column, `region`."""
    series = list(next(iter(fits.values())).series)
    rows = [
        (name, fit.quality, fit.converged, *(f"{fit.series[each].error:.0%}" for each in series))
        for name, fit in fits.items()
    ]
    blocks: list[Block] = [
        Heading("The regions"),
        Table(
            ["region", "fit", "converged", *series], rows, "How far the model misses each series.", echo=True
        ),
    ]
    for name, part in parts.items():
        blocks += [Heading(name), Text(" ".join([part.verdict.headline, *part.verdict.details]))]
        for block in part.blocks:
            if isinstance(block, Table) and block.echo:
                blocks.append(Table(block.columns, block.rows, block.caption))
            elif len(parts) <= _MOST_DRAWN:
                blocks.append(
                    Heading(f"{name}: {block.text.lower()}") if isinstance(block, Heading) else block
                )
    tables = {}
    for key in dict.fromkeys(key for part in parts.values() for key in part.tables):
        found = {name: part.tables[key] for name, part in parts.items() if key in part.tables}
        flat = {name: each.reset_index(drop=not any(each.index.names)) for name, each in found.items()}
        tables[key] = pd.concat(flat, names=["region", None]).reset_index("region").reset_index(drop=True)
    qualities = [fit.quality for fit in fits.values()]
    counts = [
        f"{each} in {counted(qualities.count(each), 'region')}"
        for each in ("good", "fair", "poor")
        if each in qualities
    ]
    verdict = Verdict(
        f"The fit is {listed(counts)}.",
        [f"{name}: {part.verdict.headline}" for name, part in parts.items() if fits[name].quality != "good"],
        max((part.verdict.tone for part in parts.values()), key=_TONES.index),
    )
    return Outcome(verdict, blocks, tables, {"regions": {name: part.fields for name, part in parts.items()}})


class RegionColumns(Section):
    """A region for each value of `column` in the main source. `name` is a column of names for the report."""

    column: str
    population: str | None = None
    name: str | None = None
    leave_out: Names | None = None

    def names(self, study: Study) -> dict[str, str]:
        found = study.sources.labels(study.sources.main, self.column, self.name or self.column)
        return {key: name for key, name in found.items() if key not in (self.leave_out or ())}

    def studies(self, study: Study) -> dict[str, Study]:
        found = {}
        for key in self.names(study):
            region = Region(where={self.column: key})
            if self.population:
                people = region.study(study).sources.read(Column(column=self.population)).dropna()
                if not len(people):
                    raise InputError(
                        f"Region {key!r} has no {self.population}. Fill it in, or list it in leave_out."
                    )
                # The first, since a forecast may read nothing that is dated later.
                region = Region(where=region.where, population=float(people.iloc[0]))
            found[key] = region.study(study)
        return found


class Triangle(Section):
    """A row for each release, and in `lags` its last value, the one before, and so on."""

    data: str
    lags: Names
    published_after: Whole = 0
    where: dict[str, object] = pydantic.Field(default_factory=dict)

    def table(self, study: Study, period: int, where: dict[str, str]) -> pd.DataFrame:
        """A column for each origin, as `backtest` takes it."""
        if any(key not in study.sources.labels(self.data, column, column) for column, key in where.items()):
            return pd.DataFrame()
        chosen = self.where | where or None
        rows = pd.concat(
            [study.sources.read(Column(data=self.data, column=x, where=chosen)) for x in self.lags], axis=1
        )
        day = pd.Timedelta(days=1) if rows.index.dtype.kind == "M" else 1
        origins, back = rows.index - self.published_after * day, period * np.arange(len(self.lags))
        releases = zip(origins, rows.to_numpy(), strict=True)
        return pd.DataFrame(
            {at: pd.Series(values, at - pd.Index(back * day)) for at, values in releases}
        ).sort_index()
