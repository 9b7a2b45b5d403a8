"""What `[forecast]` and `[backtest]` share. Each falls back on the other, then on `[fit]`."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

import jaxepi as je
from jaxepi._errors import InputError, unknown_name
from jaxepi._forecasting.arguments import ForecastCall, with_defaults
from jaxepi._inference.observing.coverage import is_weekly
from jaxepi._reports import Block, Figure, Heading, Table
from jaxepi._studies.observations import Observation
from jaxepi._studies.redaction import redacted_value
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
from jaxepi._studies.verbs import fit
from jaxepi._studies.verbs._regions import RegionColumns

Result = je.Forecast | je.Backtest
_FROM_FIT = ("unknowns", "observe", "constraints", "priors", "roughness", "starts", "step")
_BY_REGION = ("parameters", "population", "observe", "vintages")


@with_keys_of(je.forecast)
class Forecasting(Section):
    observe: Named[Observation] | None = None
    unknowns: Unknowns | None = None
    priors: Distributions | None = None
    roughness: ByInput[Positive] | None = None
    constraints: list[str] | None = None
    drift: object = None
    volatility: dict[str, float] | None = None
    location: str | None = None
    regions: RegionColumns | None = None
    reference_after: Whole | None = None
    # Other studies, whose models are compared with this one's.
    against: Names | None = None


def inherited(study: Study, verb: str) -> dict[str, Any]:
    """The keys that are given in this verb's table, or else in that of the other."""
    found: dict[str, Any] = {}
    for table in sorted(("forecast", "backtest"), key=verb.__eq__):
        if table in study._sections:
            keys = [key for key in Forecasting.model_fields if key != "against" or table == verb]
            found |= study.section(table).given(*keys)
    return found


def is_by_filter(study: Study, verb: str) -> bool:
    """Whether it would go on from a [fit] that has an engine."""
    has_own = {"unknowns", "drift", "window", "regions"} & inherited(study, verb).keys()
    return "fit" in study._sections and bool(study.section("fit").engine) and not has_own


def arguments(study: Study, verb: str) -> dict[str, Any]:
    """The keywords of `jaxepi.forecast` or `jaxepi.backtest`, with the data read."""
    given = inherited(study, verb)
    if is_by_filter(study, verb):
        raise InputError(
            f"{study.path}: Only a lone forecast goes on from a fit with an engine. Give [{verb}] its own "
            "drift or unknowns."
        )
    if "fit" in study._sections:
        # Drift takes the place of a fit's own unknowns, which are often curves on fixed dates.
        keys = ("observe",) if "unknowns" in given or "drift" in given else _FROM_FIT
        given = fit.one_region(study).given(*keys) | given
    if "observe" not in given:
        raise InputError(
            f"{study.path}: Say what to forecast, in a table [{verb}.observe.NAME] or [fit.observe.NAME]."
        )
    call, regions = getattr(je, verb), given.pop("regions", None)
    section = Forecasting.model_construct(**given)
    triangles = getattr(study.section(verb), "vintages", None) or {}
    for name in triangles.keys() - given["observe"].keys():
        raise unknown_name("series", name, given["observe"], "[backtest.vintages]")

    def read(place: Study, where: dict[str, str]) -> dict[str, object]:
        periods = {name: 7 if is_weekly(each) else 1 for name, each in given["observe"].items()}
        vintages = {name: each.table(study, periods[name], where) for name, each in triangles.items()}
        return place.arguments(call, section) | ({"vintages": vintages} if vintages else {})

    if regions is None:
        return read(study, {})
    each = {key: read(place, {regions.column: key}) for key, place in regions.studies(study).items()}
    if not each:
        raise InputError(f"The column {regions.column!r} names no region. Check [{verb}.regions].")
    own = {key: {x: found[x] for x in _BY_REGION if x in found} for key, found in each.items()}
    common = {x: value for x, value in next(iter(each.values())).items() if x not in _BY_REGION}
    return common | {"regions": own}


def hub_table(study: Study, verb: str, result: Result, **others: str) -> pd.DataFrame:
    """The location is by default the data file's name. Whole counts are written without decimals."""
    given, file = inherited(study, verb), study.sources.places[study.sources.main]
    location = given.get("location") or Path(redacted_value(str(file or "all"))).stem
    table = result.to_hubverse(location, reference_after=given.get("reference_after", 0), **others)
    is_whole = result._places and (table["value"] % 1 == 0).all()
    return table.astype({"value": "int64"}) if is_whole else table


def region_names(study: Study, verb: str, result: Result) -> dict[str, str]:
    """What the report calls each target of a region."""
    names = inherited(study, verb)["regions"].names(study)
    return {target: names[region] for target, (_, region) in result._places.items()}


def details(study: Study, verb: str, result: Result) -> list[str]:
    """The verdict after its first line. Regions that open a sentence go by their names, not their codes."""
    names = inherited(study, verb)["regions"].names(study) if result._places else {}

    def named(line: str) -> str:
        regions, colon, rest = line.partition(": ")
        return re.sub(r"(?<![^ ])\w+(?=,| and |$)", lambda x: names.get(x[0], x[0]), regions) + colon + rest

    return [named(line) if ": " in line else line for line in result.verdict[1:]]


def against_others(
    study: Study, verb: str, result: Result, common: dict[str, object]
) -> tuple[je.Comparison, dict[str, pd.DataFrame]]:
    """The comparison with the other studies, and the tables of their forecasts.

    Each is named by its file, and is run with the `common` arguments in place of its own.
    """
    results: dict[str, Any] = {study.path.stem: result}
    tables = {}
    for file in inherited(study, verb).get("against", ()):
        other = Study(study.folder / file, seed=study.seed)
        # A source of the same name must be the same data.
        places = other.sources.places
        places |= {key: at for key, at in study.sources.places.items() if at and key in places}
        name = other.path.stem
        if name in results:
            raise InputError(f"{verb}.against: two of the studies are named {name}. Rename one.")
        try:
            results[name] = getattr(je, verb)(**arguments(other, verb) | common)
        except InputError as error:
            raise InputError(f"In {other.path}: {error}") from None
        tables[f"forecasts_{name}"] = hub_table(study, verb, results[name])
    return je.compare(results), tables


def comparison_blocks(comparison: je.Comparison, table: Table, caption: str) -> list[Block]:
    """`caption` has a place for the name of each target."""
    targets = comparison.table.index.unique("target")
    figures = (Figure(comparison.plot(name), caption.format(name)) for name in targets)
    return [Heading("Beside other models"), table, *figures]


def varied(arguments: dict[str, Any]) -> list[str]:
    """The inputs that a forecast does not take as given."""
    first = next(iter(arguments.get("regions", {None: {}}).values()))
    call = with_defaults(ForecastCall().replaced(arguments | first))
    drift = call.options.drift or ()
    groups = [
        [each] if isinstance(each, str) else each for each in ([drift] if isinstance(drift, str) else drift)
    ]
    opening = [f"initial.{name}" for name in call.given.initial or ()] if call.options.window else []
    return [*(call.fitting.unknowns or ()), *(name for group in groups for name in group), *opening]
