"""`jaxepi forecast` and `jaxepi backtest`. The table of each falls back on the other's, then on `[fit]`."""

import datetime
import functools
import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._data.words import fold
from jaxepi._errors import InputError, unknown_name, warn
from jaxepi._forecasting.baselines import CURVES
from jaxepi._forecasting.call import fitted_inputs
from jaxepi._forecasting.verdicts import SOUND_COVERAGE
from jaxepi._inference.observing.coverage import is_weekly
from jaxepi._reports import Block, Figure, Heading, Table, Text, Tone, Verdict
from jaxepi._studies import schema
from jaxepi._studies.arguments import Calibrating, Scenarios, by_region
from jaxepi._studies.redaction import redacted_value
from jaxepi._studies.results import Outcome, fixed_inputs
from jaxepi._studies.schema import Count, Date, Extensible, Names, Section, Whole
from jaxepi._studies.sources import Column
from jaxepi._studies.study import Study
from jaxepi.plot._forecast import PANELS, draw_backtest, draw_glance

Result = je.Forecast | je.Backtest
_FROM_FIT = ("unknowns", "observe", "constraints", "priors", "roughness", "starts", "step")
# The rows of one target in the report's table.
_MOST_DAYS = 7
_COLUMNS = {
    "wis": "interval score",
    "relative_wis": "over last value",
    "percentage_error": "error (%)",
    "coverage_50": "in 50% band (%)",
    "coverage_90": "in 90% band (%)",
    "coverage_95": "in 95% band (%)",
    "relative_log_wis": "over last value, in logarithms",
}
_CAPTIONS = {
    "fans": "Reports of {}, and the forecasts from some of the origins.",
    "horizons": "The mean score of each forecaster on {}.",
    "calibration": "How often {} fell below each quantile. A flat curve means narrow intervals.",
}


class RegionColumns(Section):
    """A region for each value of `column` in the main source. `name` is a column of names for the report."""

    column: str
    population: str | None = None
    name: str | None = None
    leave_out: Names | None = None

    def names(self, study: Study) -> dict[str, str]:
        pairs = study.sources.cells(study.sources.main, [self.column, self.name or self.column])
        pairs = pairs.drop_duplicates().loc[lambda x: ~x[0].map(fold).duplicated()]  # `where` ignores case
        left_out = ("", *(self.leave_out or ()))
        return {key: name or key for key, name in pairs.to_numpy() if key not in left_out}

    def study(self, study: Study, key: str) -> Study:
        part = study.of_region({self.column: key})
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


@schema.with_keys_of(je.forecast)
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
    def arguments(self) -> schema.Keywords:
        """The keywords of `jaxepi.forecast` or `jaxepi.backtest`, with the data read."""
        study, verb = self.study, self.verb
        if self.is_by_filter:
            raise InputError(
                f"Only a single forecast goes on from a fit with an engine. Give [{verb}] a drift."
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
        results: schema.Keywords = {study.path.stem: result}
        span |= {key: self.arguments[key] for key in {"horizon", "cluster"} & self.arguments.keys()}
        for file in self.keys["against"]:
            other = Study(study.folder / file, seed=study.seed)
            # A source of the same name must be the same data.
            places = other.sources.places
            places |= {key: at for key, at in study.sources.places.items() if at and key in places}
            if (name := other.path.stem) in results:
                raise InputError(f"{self.verb}.against: two of the studies are named {name}. Rename one.")
            with schema.prefixed(f"In {other.path}"):
                results[name] = self.call(**ForecastStudy(other, self.verb).arguments | span)
            tables[f"forecasts_{name}"] = self.hub_table(results[name])
        return je.compare(results), tables

    def fixed_inputs(self) -> list[Block]:
        if self.is_by_filter:
            return fixed_inputs(self.study, self.study.section("fit").unknowns)
        first = next(iter(self.arguments.get("regions", {None: {}}).values()))
        return fixed_inputs(self.study, fitted_inputs(self.arguments | first))


def comparison_blocks(comparison: je.Comparison, table: Table, caption: str) -> list[Block]:
    """`caption` has a place for the name of each target."""
    figures = (Figure(comparison.plot(x), caption.format(x)) for x in comparison.table.index.unique("target"))
    return [Heading("Beside other models"), table, *figures]


class ForecastSection(Forecasting):
    scenarios: Scenarios | None = None


def run_forecast(study: Study, section: ForecastSection) -> Outcome:
    plan, scenarios = ForecastStudy(study, "forecast"), study.argument(section.scenarios or {})
    if plan.is_by_filter:
        options = {key: plan.keys[key] for key in ("horizon", "n") if key in plan.keys}
        fit = study.call(je.fit, study.section("fit"))
        result = je.forecast(fit, scenarios=scenarios, seed=study.seed, **options)
    else:
        result = je.forecast(scenarios=scenarios, **plan.arguments)
    last, details = result.quantiles.index[0][2], plan.details(result)
    tables = {"forecasts": plan.hub_table(result)}
    blocks = [Heading("The forecast"), *(_of_regions(plan, result) if plan.places else _of_one_place(result))]
    if section.against:
        span = {"days": None, "end": last} if hasattr(last, "date") else {"days": last}
        side_by_side, theirs = plan.compared(result, **span)
        details += side_by_side.verdict
        tables |= theirs
        table, results = Table.of(side_by_side.table, "At the horizon."), side_by_side.results
        blocks += comparison_blocks(side_by_side, table, "Each model's median and 90% interval of {}.")
        if all(each.fit for each in results.values()):
            criteria = je.compare({name: each.fit for name, each in results.items()})
            details += criteria.verdict
            tables["criteria"] = criteria.table
            blocks.append(Table.of(criteria.table, "Information criteria: lower is better.", echo=True))
    if result.fit is not None:
        blocks += [Heading("The fit that it continues"), Text(" ".join(result.fit.verdict))]
    tone: Tone = "poor" if result.fit is not None and result.fit.quality == "poor" else "neutral"
    verdict = Verdict(result.verdict[0], details, tone)
    return Outcome(verdict, [*blocks, *plan.fixed_inputs()], tables, {"origin": str(last).split()[0]})


def _of_one_place(result: je.Forecast) -> list[Block]:
    table = result.quantiles.droplevel("origin")[[0.05, 0.25, 0.5, 0.75, 0.95]]
    table = table.set_axis(["5%", "25%", "median", "75%", "95%"], axis=1)
    groups, has_scenarios = table.groupby(["scenario", "target"], sort=False), len(result.draws) > 1
    # Counted back from the horizon, so that its day is always shown.
    every = -(-groups["median"].transform("size") // max(_MOST_DAYS // len(result.draws), 2))
    table = table[groups.cumcount(ascending=False) % every == 0]
    listing = Table.of(table if has_scenarios else table.droplevel("scenario"), echo=True)
    caption = "Reports of {}, and after the dotted line their forecast."
    return [*(Figure(result.plot(name), caption.format(name)) for name in result.observed), listing]


def _of_regions(plan: ForecastStudy, result: je.Forecast) -> list[Block]:
    names, figures = {target: plan.places[code] for target, (_, code) in result._places.items()}, []
    for series in dict.fromkeys(name for name, _ in result._places.values()):
        targets = sorted((x for x in names if result._places[x][0] == series), key=names.__getitem__)
        for page in (targets[first : first + PANELS] for first in range(0, len(targets), PANELS)):
            caption = f"{series}, {names[page[0]]} to {names[page[-1]]}: the median, 50% and 90% intervals."
            drawing = draw_glance(result.quantiles, result.observed, {each: names[each] for each in page})
            figures.append(Figure(drawing, caption))
    ends = result.quantiles.groupby(["scenario", "target"], sort=False).tail(1)[[0.5, 0.05, 0.95]]
    rows = [
        (names[x], result._places[x][0], scenario, *(result.observed[x].iloc[-1:].tolist() or [""]), *values)
        for (scenario, x, *_), values in zip(ends.index, ends.to_numpy(), strict=True)
    ]
    table = pd.DataFrame(rows, columns=["place", "series", "scenario", "last value", "median", "5%", "95%"])
    alike = [each for each in ("series", "scenario") if table[each].nunique() == 1]
    return [*figures, Table.of(table.drop(columns=alike), "At the horizon.")]


class Origins(Section):
    """Evenly spaced days, or dates."""

    first: Count | Date = pydantic.Field(alias="from")
    last: Count | Date = pydantic.Field(alias="to")
    every: Count = 1


def _origins(origins: object) -> list[object]:
    if not isinstance(origins, dict):
        return origins if isinstance(origins, list) else [origins]
    span: Any = schema.checked(Origins, origins)
    if type(span.first) is not type(span.last) or span.last < span.first:
        raise InputError(f"Give two times or two dates, the earlier first, not {span.first} and {span.last}.")
    day: Any = 1 if isinstance(span.first, int) else datetime.timedelta(1)
    return [span.first + step * day for step in range(0, (span.last - span.first) // day + 1, span.every)]


class BacktestSection(Forecasting, Extensible):
    origins: Annotated[object, schema.checked_by(_origins)]
    vintages: dict[str, Triangle] | None = None


def run_backtest(study: Study, section: BacktestSection) -> Outcome:
    plan = ForecastStudy(study, "backtest")
    # The study's own span is that of its fit, and origins may lie past it.
    span: schema.Keywords = {"origins": _origins(section.origins), "end": section.end, "days": section.days}
    result = je.backtest(**plan.arguments | span)
    baselines = pd.concat({x: plan.hub_table(result, forecaster=x) for x in CURVES}, names=["model_id", None])
    tables = {"forecasts": plan.hub_table(result), "baselines": baselines.droplevel(1)}
    tables |= {"scores": result.scores, "errors": result.errors}
    overall = result.scores[~result.scores.index.isin(result._places, level="target")]
    caption = "Means over all origins and horizons. A lower weighted interval score is better."
    blocks: list[Block] = [Heading("Scores"), Table.of(_rounded(overall), caption, echo=True)]
    if result._places:
        names = {target: plan.places[code] for target, (_, code) in result._places.items()}
        of_model = result.scores.xs("model", level="forecaster").loc[list(names)].rename(names)
        blocks += [Heading("The model in each place"), Table.of(_rounded(of_model))]
    for name in () if result._places else result.observed:
        for view, text in _CAPTIONS.items():
            drawing = draw_backtest(result.quantiles, result.errors, result.observed, [name], views=[view])
            blocks.append(Figure(drawing, text.format(name)))
    details = plan.details(result)
    if section.against:
        ranked, theirs = plan.compared(result, **span)
        details += ranked.verdict
        tables |= {"comparison": ranked.table} | theirs
        table = Table.of(_rounded(ranked.table), echo=True)
        blocks += comparison_blocks(ranked, table, "The mean score of each model on {}.")
    origins = result.quantiles.index.unique("origin").astype(str)
    dates = f"There are {len(origins)} origins, from {origins[0]} to {origins[-1]}."
    blocks += [Text(f"{dates} No forecast read anything dated after its own."), *plan.fixed_inputs()]
    scores = {name: result.scores.loc[name].to_dict("index") for name in result.scores.index.unique("target")}
    verdict = Verdict(result.verdict[0], details, _tone(overall))
    return Outcome(verdict, blocks, tables, {"origins": len(origins), "scores": scores})


def _rounded(scores: pd.DataFrame) -> pd.DataFrame:
    return scores[list(_COLUMNS)].map(lambda score: float(f"{score:.3g}")).rename(columns=_COLUMNS)


def _tone(scores: pd.DataFrame) -> Tone:
    of_model = scores.xs("model", level="forecaster")
    best = (of_model["wis"] <= scores["wis"].groupby("target", sort=False).min()).all()
    return "good" if best and of_model["coverage_90"].between(*SOUND_COVERAGE).all() else "caution"
