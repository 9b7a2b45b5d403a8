"""`jaxepi backtest`: forecasts from past origins, scored beside baselines."""

import datetime
from typing import Annotated, Any

import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._forecasting.baselines import CURVES
from jaxepi._forecasting.verdicts import SOUND_COVERAGE
from jaxepi._reports import Block, Figure, Heading, Table, Text, Tone, Verdict
from jaxepi._studies.outcome import Outcome, fixed_inputs
from jaxepi._studies.schema import Count, Date, Section, checked, checked_by, is_number
from jaxepi._studies.study import Extensible, Study
from jaxepi._studies.verbs import _forecasting as shared
from jaxepi._studies.verbs._regions import Triangle
from jaxepi.plot._forecast import draw_backtest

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


class Dates(Section):
    first: Date = pydantic.Field(alias="from")
    last: Date = pydantic.Field(alias="to")
    every: Count = 1


class Days(Section):
    first: Count = pydantic.Field(alias="from")
    last: Count = pydantic.Field(alias="to")
    every: Count = 1


def _listed(origins: object) -> list[object]:
    if not isinstance(origins, dict):
        return origins if isinstance(origins, list) else [origins]
    span: Any = checked(Days if is_number(origins.get("from")) else Dates, origins)
    if span.last < span.first:
        raise InputError(f"The last origin, {span.last}, comes before the first, {span.first}.")
    day: Any = 1 if isinstance(span, Days) else datetime.timedelta(1)
    return [span.first + step * day for step in range(0, (span.last - span.first) // day + 1, span.every)]


class BacktestSection(shared.Forecasting, Extensible):
    origins: Annotated[object, checked_by(_listed)]
    vintages: dict[str, Triangle] | None = None


def run(study: Study, section: BacktestSection) -> Outcome:
    arguments = shared.arguments(study, "backtest")
    # The study's own span is that of its fit, and origins may lie past it.
    common: dict[str, Any] = {
        "origins": _listed(section.origins),
        "end": section.end,
        "days": section.days,
    }
    common |= {key: arguments[key] for key in {"horizon", "cluster"} & arguments.keys()}
    result = je.backtest(**arguments | common)
    baselines = pd.concat(
        {name: shared.hub_table(study, "backtest", result, forecaster=name) for name in CURVES},
        names=["model_id", None],
    )
    tables = {
        "forecasts": shared.hub_table(study, "backtest", result),
        "baselines": baselines.droplevel(1),
        "scores": result.scores,
        "errors": result.errors,
    }
    overall = result.scores[~result.scores.index.isin(result._places, level="target")]
    blocks: list[Block] = [Heading("Scores"), _scores(overall)]
    if result._places:
        names = shared.region_names(study, "backtest", result)
        own = result.scores.xs("model", level="forecaster").loc[list(names)].rename(names)
        blocks += [Heading("The model in each place"), Table.of(own[list(_COLUMNS)].rename(columns=_COLUMNS))]
    for name in () if result._places else result.observed:
        for view, text in _CAPTIONS.items():
            drawing = draw_backtest(result.quantiles, result.errors, result.observed, [name], views=[view])
            blocks.append(Figure(drawing, text.format(name)))
    details = shared.details(study, "backtest", result)
    if section.against:
        ranked, theirs = shared.against_others(study, "backtest", result, common)
        details += ranked.verdict
        tables |= {"comparison": ranked.table} | theirs
        blocks += shared.comparison_blocks(
            ranked, _scores(ranked.table), "The mean score of each model on {}."
        )
    origins = result.quantiles.index.unique("origin").astype(str)
    blocks += [
        Text(
            f"There are {len(origins)} origins, from {origins[0]} to {origins[-1]}. "
            "No forecast read anything dated after its own."
        ),
        *fixed_inputs(study, shared.varied(arguments)),
    ]
    scores = {name: result.scores.loc[name].to_dict("index") for name in result.scores.index.unique("target")}
    verdict = Verdict(result.verdict[0], details, _tone(overall))
    return Outcome(verdict, blocks, tables, {"origins": len(origins), "scores": scores})


def _scores(scores: pd.DataFrame) -> Table:
    caption = "Means over all origins and horizons. A lower weighted interval score is better."
    return Table.of(scores[list(_COLUMNS)].rename(columns=_COLUMNS), caption, echo=True)


def _tone(scores: pd.DataFrame) -> Tone:
    own = scores.xs("model", level="forecaster")
    best = (own["wis"] <= scores["wis"].groupby("target", sort=False).min()).all()
    return "good" if best and own["coverage_90"].between(*SOUND_COVERAGE).all() else "caution"
