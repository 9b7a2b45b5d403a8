"""`jaxepi forecast`: what will be reported next, under scenarios."""

import pandas as pd

import jaxepi as je
from jaxepi._reports import Block, Figure, Heading, Table, Text, Tone, Verdict
from jaxepi._studies.designs import Scenarios
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.study import Study
from jaxepi._studies.verbs._forecasting import Forecasting, ForecastStudy, comparison_blocks
from jaxepi.plot._forecast import PANELS, draw_glance

# The rows of one target in the report's table.
_MOST_DAYS = 7


class ForecastSection(Forecasting):
    scenarios: Scenarios | None = None


def run(study: Study, section: ForecastSection) -> Outcome:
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
