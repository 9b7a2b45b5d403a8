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
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.schema import Count, Date, Section, checked, checked_by
from jaxepi._studies.study import Extensible, Study
from jaxepi._studies.verbs._forecasting import Forecasting, ForecastStudy, comparison_blocks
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


class Origins(Section):
    """Evenly spaced days, or dates."""

    first: Count | Date = pydantic.Field(alias="from")
    last: Count | Date = pydantic.Field(alias="to")
    every: Count = 1


def _listed(origins: object) -> list[object]:
    if not isinstance(origins, dict):
        return origins if isinstance(origins, list) else [origins]
    span: Any = checked(Origins, origins)
    if type(span.first) is not type(span.last) or span.last < span.first:
        raise InputError(f"Give two days or two dates, the earlier first, not {span.first} and {span.last}.")
    day: Any = 1 if isinstance(span.first, int) else datetime.timedelta(1)
    return [span.first + step * day for step in range(0, (span.last - span.first) // day + 1, span.every)]


class BacktestSection(Forecasting, Extensible):
    origins: Annotated[object, checked_by(_listed)]
    vintages: dict[str, Triangle] | None = None


def run(study: Study, section: BacktestSection) -> Outcome:
    plan = ForecastStudy(study, "backtest")
    # The study's own span is that of its fit, and origins may lie past it.
    span: dict[str, Any] = {"origins": _listed(section.origins), "end": section.end, "days": section.days}
    result = je.backtest(**plan.arguments | span)
    baselines = pd.concat({x: plan.hub_table(result, forecaster=x) for x in CURVES}, names=["model_id", None])
    tables = {"forecasts": plan.hub_table(result), "baselines": baselines.droplevel(1)}
    tables |= {"scores": result.scores, "errors": result.errors}
    overall = result.scores[~result.scores.index.isin(result._places, level="target")]
    caption = "Means over all origins and horizons. A lower weighted interval score is better."
    blocks: list[Block] = [Heading("Scores"), Table.of(_rounded(overall), caption, echo=True)]
    if result._places:
        names = {target: plan.places[code] for target, (_, code) in result._places.items()}
        own = result.scores.xs("model", level="forecaster").loc[list(names)].rename(names)
        blocks += [Heading("The model in each place"), Table.of(_rounded(own))]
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
    own = scores.xs("model", level="forecaster")
    best = (own["wis"] <= scores["wis"].groupby("target", sort=False).min()).all()
    return "good" if best and own["coverage_90"].between(*SOUND_COVERAGE).all() else "caution"
