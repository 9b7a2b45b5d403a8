"""`jaxepi forecast`: what will be reported next, under scenarios."""

import pandas as pd

import jaxepi as je
from jaxepi._reports import Block, Figure, Heading, Table, Text, Tone, Verdict
from jaxepi._studies import values
from jaxepi._studies.outcome import Outcome, fixed_inputs
from jaxepi._studies.study import Study
from jaxepi._studies.verbs import _forecasting as shared
from jaxepi._studies.verbs import fit
from jaxepi.plot._forecast import PANELS, draw_glance

# The rows of one target in the report's table.
_MOST_DAYS = 7


class ForecastSection(shared.Forecasting):
    scenarios: dict[str, dict[str, object]] | None = None


def run(study: Study, section: ForecastSection) -> Outcome:
    scenarios = values.scenarios(study.model, section.scenarios or {}, study.series)
    if shared.is_by_filter(study, "forecast"):
        arguments = study.arguments(je.fit, fit.one_region(study))
        own = shared.inherited(study, "forecast")
        options = {key: own[key] for key in ("horizon", "n") if key in own}
        result = je.forecast(je.fit(**arguments), scenarios=scenarios, seed=study.seed, **options)
    else:
        arguments = shared.arguments(study, "forecast")
        result = je.forecast(scenarios=scenarios, **arguments)
    last = result.quantiles.index[0][2]
    tables = {"forecasts": shared.hub_table(study, "forecast", result)}
    blocks = [
        Heading("The forecast"),
        *(_of_regions(study, result) if result._places else _of_one_place(result)),
    ]
    details = shared.details(study, "forecast", result)
    if section.against:
        span: dict[str, object] = {"days": None, "end": last} if hasattr(last, "date") else {"days": last}
        span |= {key: arguments[key] for key in {"horizon", "cluster"} & arguments.keys()}
        side_by_side, theirs = shared.against_others(study, "forecast", result, span)
        details += side_by_side.verdict
        tables |= theirs
        table, results = Table.of(side_by_side.table, "At the horizon."), side_by_side.results
        blocks += shared.comparison_blocks(side_by_side, table, "Each model's median and 90% interval of {}.")
        if all(each.fit for each in results.values()):
            criteria = je.compare({name: each.fit for name, each in results.items()})
            details += criteria.verdict
            tables["criteria"] = criteria.table
            blocks.append(Table.of(criteria.table, "Information criteria: lower is better.", echo=True))
    if result.fit is not None:
        blocks += [Heading("The fit that it continues"), *map(Text, result.fit.verdict)]
    blocks += fixed_inputs(study, shared.varied(arguments))
    tone: Tone = "poor" if result.fit is not None and result.fit.quality == "poor" else "neutral"
    return Outcome(
        Verdict(result.verdict[0], details, tone), blocks, tables, {"origin": str(last).split()[0]}
    )


def _of_one_place(result: je.Forecast) -> list[Block]:
    table = Table.of(
        _summary(result), "Medians and intervals; forecasts.csv has every day and quantile.", echo=True
    )
    bands = "each scenario's median and 90%" if len(result.draws) > 1 else "the median, 50% and 90%"
    caption = f"and after the dotted line {bands} intervals."
    return [*(Figure(result.plot(name), f"Reports of {name}, {caption}") for name in result.observed), table]


def _of_regions(study: Study, result: je.Forecast) -> list[Block]:
    names, made = shared.region_names(study, "forecast", result), list[Block]()
    for series in dict.fromkeys(name for name, _ in result._places.values()):
        targets = sorted(
            (x for x, (name, _) in result._places.items() if name == series), key=names.__getitem__
        )
        for page in (targets[first : first + PANELS] for first in range(0, len(targets), PANELS)):
            caption = f"{series}, {names[page[0]]} to {names[page[-1]]}: the median, 50% and 90% intervals."
            made.append(
                Figure(
                    draw_glance(result.quantiles, result.observed, {each: names[each] for each in page}),
                    caption,
                )
            )
    ends = result.quantiles.groupby(["scenario", "target"], sort=False).tail(1)[[0.5, 0.05, 0.95]]
    rows = [
        (names[x], result._places[x][0], scenario, *(result.observed[x].iloc[-1:].tolist() or [""]), *values)
        for (scenario, x, *_), values in zip(ends.index, ends.to_numpy(), strict=True)
    ]
    columns = ["place", "series", "scenario", "last value", "median", "5%", "95%"]
    table = pd.DataFrame(rows, columns=columns)
    alike = [each for each in ("series", "scenario") if table[each].nunique() == 1]
    return [*made, Table.of(table.drop(columns=alike), "At the horizon.")]


def _summary(result: je.Forecast) -> pd.DataFrame:
    table = result.quantiles.droplevel("origin")[[0.05, 0.25, 0.5, 0.75, 0.95]]
    table = table.set_axis(["5%", "25%", "median", "75%", "95%"], axis=1)
    groups = table.groupby(["scenario", "target"], sort=False)
    # Counted back from the horizon, so that its day is always shown.
    every = -(-groups["median"].transform("size") // max(_MOST_DAYS // len(result.draws), 2))
    table = table[groups.cumcount(ascending=False) % every == 0]
    return table if len(result.draws) > 1 else table.droplevel("scenario")
