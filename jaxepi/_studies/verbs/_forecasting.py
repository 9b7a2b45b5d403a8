"""What `[forecast]` and `[backtest]` share. Each falls back on the other, then on `[fit]`."""

import functools
import re
from pathlib import Path
from typing import Any

import jax
import pandas as pd

import jaxepi as je
from jaxepi._errors import InputError, unknown_name, warn
from jaxepi._forecasting.as_of import with_defaults
from jaxepi._inference.observing.coverage import is_weekly
from jaxepi._reports import Block, Figure, Heading, Table
from jaxepi._studies.observations import Calibrating
from jaxepi._studies.outcome import fixed_inputs
from jaxepi._studies.redaction import redacted_value
from jaxepi._studies.schema import Names, Whole, prefixed, with_keys_of
from jaxepi._studies.study import Study
from jaxepi._studies.verbs._regions import RegionColumns, by_region

Result = je.Forecast | je.Backtest
_FROM_FIT = ("unknowns", "observe", "constraints", "priors", "roughness", "starts", "step")


@with_keys_of(je.forecast)
class Forecasting(Calibrating):
    drift: object = None
    location: str | None = None
    regions: RegionColumns | None = None
    reference_after: Whole | None = None
    # Other studies, whose models are compared with this one's.
    against: Names | None = None


class ForecastStudy:
    """A study as one of the two verbs reads it.

    Attributes:
        keys: Those given in this verb's table, or else in that of the other.
        is_by_filter: Whether it goes on from a [fit] that has an engine.
        places: The name of each region, by its code.
    """

    def __init__(self, study: Study, verb: str) -> None:
        self.study, self.verb, self.call = study, verb, getattr(je, verb)
        other, names = "backtest" if verb == "forecast" else "forecast", Forecasting.model_fields.keys()
        self.keys = study.keys_of(other, *names - {"against"}) | study.keys_of(verb, *names)
        has_own = {"unknowns", "drift", "window", "regions"} & self.keys.keys()
        self.is_by_filter = study.keys_of("fit", "engine") and not has_own
        self.places = self.keys["regions"].names(study) if "regions" in self.keys else {}

    @functools.cached_property
    def arguments(self) -> dict[str, Any]:
        """The keywords of `jaxepi.forecast` or `jaxepi.backtest`, with the data read."""
        study, verb = self.study, self.verb
        if self.is_by_filter:
            raise InputError(
                f"Only a lone forecast goes on from a fit with an engine. Give [{verb}] a drift."
            )
        # Drift takes the place of a fit's own unknowns, which are often curves on fixed dates.
        given = study.keys_of("fit", *("observe",) if {"unknowns", "drift"} & self.keys.keys() else _FROM_FIT)
        if "observe" not in (given := given | self.keys):
            raise InputError(f"Say what to forecast, in a table [{verb}.observe.NAME] or [fit.observe.NAME].")
        if study.targets:
            warn(f"A {verb} rests on the data alone, so [targets] is not used.")
        regions, triangles = given.pop("regions", None), getattr(study.section(verb), "vintages", None) or {}
        for name in triangles.keys() - given["observe"].keys():
            raise unknown_name("series", name, given["observe"], "[backtest.vintages]")

        def read(place: Study, where: dict[str, str]) -> dict[str, object]:
            periods = {name: 7 if is_weekly(each) else 1 for name, each in given["observe"].items()}
            vintages = {name: each.table(study, periods[name], where) for name, each in triangles.items()}
            found = place.arguments(self.call, Forecasting.model_construct(**given))
            return found | ({"vintages": vintages} if vintages else {})

        if regions is None:
            return read(study, {})
        if not self.places:
            raise InputError(f"The column {regions.column!r} names no region. Check [{verb}.regions].")
        each = {key: read(regions.study(study, key), {regions.column: key}) for key in self.places}
        return by_region(each, ("parameters", "population", "observe", "vintages"))

    def hub_table(self, result: Result, **others: str) -> pd.DataFrame:
        """The location is by default the data file's name. Whole counts are written without decimals."""
        file = self.study.sources.places[self.study.sources.main]
        location = self.keys.get("location") or Path(redacted_value(file or "all")).stem
        table = result.to_hubverse(location, reference_after=self.keys.get("reference_after", 0), **others)
        return table.astype({"value": "int64"}) if self.places and (table["value"] % 1 == 0).all() else table

    def details(self, result: Result) -> list[str]:
        """The verdict after its first line. Regions that open a sentence go by name, and not by code."""
        code = r"(?<![^ ])\w+(?=(?:,| and )[^:]*: |: )"
        return [re.sub(code, lambda x: self.places.get(x[0], x[0]), line) for line in result.verdict[1:]]

    def compared(self, result: Result, **span: object) -> tuple[je.Comparison, dict[str, pd.DataFrame]]:
        """The comparison with the other studies over this `span`, and the tables of their forecasts."""
        study, tables = self.study, {}
        results: dict[str, Any] = {study.path.stem: result}
        span |= {key: self.arguments[key] for key in {"horizon", "cluster"} & self.arguments.keys()}
        for file in self.keys["against"]:
            other = Study(study.folder / file, seed=study.seed)
            # A source of the same name must be the same data.
            places = other.sources.places
            places |= {key: at for key, at in study.sources.places.items() if at and key in places}
            if (name := other.path.stem) in results:
                raise InputError(f"{self.verb}.against: two of the studies are named {name}. Rename one.")
            with prefixed(f"In {other.path}"):
                results[name] = self.call(**ForecastStudy(other, self.verb).arguments | span)
            tables[f"forecasts_{name}"] = self.hub_table(results[name])
        return je.compare(results), tables

    def fixed_inputs(self) -> list[Block]:
        if self.is_by_filter:
            return fixed_inputs(self.study, self.study.section("fit").unknowns)
        first = next(iter(self.arguments.get("regions", {None: {}}).values()))
        call = with_defaults(self.arguments | first)
        drift = jax.tree.leaves(call.get("drift"))
        opening = [f"initial.{name}" for name in call.get("initial") or ()] if call.get("window") else []
        return fixed_inputs(self.study, [*(call.get("unknowns") or ()), *drift, *opening])


def comparison_blocks(comparison: je.Comparison, table: Table, caption: str) -> list[Block]:
    """`caption` has a place for the name of each target."""
    figures = (Figure(comparison.plot(x), caption.format(x)) for x in comparison.table.index.unique("target"))
    return [Heading("Beside other models"), table, *figures]
