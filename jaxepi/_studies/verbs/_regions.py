"""One study for several places: `[fit.regions.NAME]`, and a forecast's `regions` and `vintages`."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._data.words import fold
from jaxepi._errors import InputError, unknown_name
from jaxepi._inference.result import QUALITIES
from jaxepi._reports import Block, Heading, Table, Text, Verdict
from jaxepi._studies.observations import Observation
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.schema import Names, Numbers, Section, Whole
from jaxepi._studies.sources import Column
from jaxepi._studies.study import Study
from jaxepi._words import counted, listed

_TONES = ("good", "caution", "poor")
# With more regions than this, the report keeps to tables.
_MOST_DRAWN = 12


class Region(Section):
    """What differs from the rest of the study. `where` selects rows of the main source."""

    population: Numbers = None
    where: dict[str, object] = pydantic.Field(default_factory=dict)
    initial: dict[str, object] = pydantic.Field(default_factory=dict)
    parameters: dict[str, object] = pydantic.Field(default_factory=dict)
    observe: dict[str, dict[str, object]] = pydantic.Field(default_factory=dict)

    def series(self, common: Mapping[str, Observation]) -> dict[str, Observation]:
        for name in self.observe.keys() - common.keys():
            raise unknown_name("series", name, common, "[fit.observe]")
        return {name: each.changed(self.observe.get(name, {})) for name, each in common.items()}


def by_region(arguments: Mapping[str, dict[str, Any]], own: Collection[str]) -> dict[str, Any]:
    """The arguments for each region as those of one call, in which the keys `own` go under `regions`."""
    regions = {name: {key: each.pop(key) for key in own if key in each} for name, each in arguments.items()}
    return next(iter(arguments.values())) | {"regions": regions}


def outcome(fits: Mapping[str, je.Fit], parts: Mapping[str, Outcome]) -> Outcome:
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
        max((part.verdict.tone for part in parts.values()), key=_TONES.index),
    )
    joined = {key: pd.concat(each, ignore_index=True) for key, each in tables.items()}
    return Outcome(verdict, blocks, joined, {"regions": {name: part.fields for name, part in parts.items()}})


class RegionColumns(Section):
    """A region for each value of `column` in the main source. `name` is a column of names for the report."""

    column: str
    population: str | None = None
    name: str | None = None
    leave_out: Names | None = None

    def names(self, study: Study) -> dict[str, str]:
        pairs = study.sources.cells(study.sources.main, [self.column, self.name or self.column])
        pairs = pairs.drop_duplicates().loc[lambda x: ~x[0].map(fold).duplicated()]  # `where` ignores case
        return {
            key: name or key for key, name in pairs.to_numpy() if key not in ("", *(self.leave_out or ()))
        }

    def study(self, whole: Study, key: str) -> Study:
        part = whole.of_region({self.column: key})
        if not self.population:
            return part
        if not len(people := part.sources.read(Column(column=self.population)).dropna()):
            raise InputError(f"Region {key!r} has no {self.population}. Fill it in, or list it in leave_out.")
        # The first, since a forecast may read nothing that is dated later.
        return part.of_region({}, float(people.iloc[0]))


class Triangle(Section):
    """A row for each release, and in `lags` its last value, the one before, and so on."""

    data: str
    lags: Names
    published_after: Whole = 0
    where: dict[str, object] = pydantic.Field(default_factory=dict)

    def table(self, study: Study, period: int, where: dict[str, str]) -> pd.DataFrame:
        """A column for each origin, as `backtest` takes it."""
        if any(key not in study.sources.cells(self.data, [x])[0].values for x, key in where.items()):
            return pd.DataFrame()
        chosen = self.where | where or None
        lags = [study.sources.read(Column(data=self.data, column=x, where=chosen)) for x in self.lags]
        rows = pd.concat(lags, axis=1)
        day = pd.Timedelta(days=1) if rows.index.dtype.kind == "M" else 1
        origins, back = rows.index - self.published_after * day, period * np.arange(len(self.lags))
        releases = zip(origins, rows.to_numpy(), strict=True)
        return pd.DataFrame({at: pd.Series(x, at - pd.Index(back * day)) for at, x in releases}).sort_index()
