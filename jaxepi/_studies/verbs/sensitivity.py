"""`jaxepi sensitivity`: which inputs matter, and which can be fixed."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

import jaxepi as je
from jaxepi._errors import InputError, SolverError, unknown_name
from jaxepi._model.infected import infected_part
from jaxepi._reports import Block, Figure, Heading, Table, Text, Verdict, number
from jaxepi._running.ranges import Range, parse_ranges, range_at
from jaxepi._sensitivity.results import MEASURES, findings, overall
from jaxepi._studies.arguments import Correlated, Outputs, Scenarios, setting_with_measures
from jaxepi._studies.results import Outcome, declared, fixed_inputs
from jaxepi._studies.schema import Distributions, Names, Pair, with_keys_of
from jaxepi._studies.study import Study
from jaxepi._words import counted, listed, with_interval

if TYPE_CHECKING:
    import xarray as xr

# Points along each side of the map: smooth to the eye, in 1,681 runs.
_MAP_SIDE = 41
# Limits that keep the report short. The CSV tables hold the rest.
_MOST_FIGURES = 12
# A wider interval on a share of variance leaves the ranking in doubt.
_WIDE = 0.2
# A smaller second-order index rounds to 0.00.
_LEAST_INTERACTION = 0.005
_METHODS = {
    "sobol": "Sobol indices. The first order is the share of an output's variance that an input causes "
    "alone. The total adds its interactions: it is what would be left if all other inputs were known.",
    "morris": "Morris screening. An effect is the change in an output, in its own units, for a step of one "
    "input, scaled to its whole range. A large spread beside the mean shows curvature or interaction.",
    "prcc": "Partial rank correlation, from −1 to 1. It shows how steadily an output rises or falls with an "
    "input, not by how much, and it misses effects that change direction.",
    "dgsm": "Bounds on the total Sobol index, from derivatives. A small bound shows that an input can be "
    "fixed. A large one proves nothing.",
}
_COLUMNS = {
    "S1": "first order",
    "ST": "total",
    "mu_star": "mean absolute effect",
    "mu": "mean effect",
    "sigma": "spread",
    "prcc": "correlation",
    "bound": "bound",
}


@with_keys_of(je.sobol, je.morris)
class SensitivitySection(Correlated):
    needs_span = False
    method: Literal["sobol", "morris", "prcc", "dgsm"] = "sobol"
    ranges: Distributions
    outputs: Outputs
    scenarios: Scenarios | None = None
    groups: dict[str, Names] | None = None
    map: Pair[str] | None = None

    def model_post_init(self, context: object) -> None:
        super().model_post_init(context)
        for method, keys in {"sobol": "second_order groups tolerance max_n", "morris": "grid_points"}.items():
            self.only_with(f'method = "{method}"', self.method == method, *keys.split())
        for name in self.map or ():
            if name not in self.ranges:
                raise unknown_name("input", name, self.ranges, "map")
        if self.map and self.scenarios:
            raise InputError("A map shows no scenarios. Leave it out, and sweep them over a grid.")
        if self.map and self.map[0] == self.map[1]:
            raise InputError("map must name two different inputs.")


def run_sensitivity(study: Study, section: SensitivitySection) -> Outcome:
    given: dict[str, object] = {"ranges": section.joint(study, section.ranges)}
    if section.scenarios and study.fitted:  # they begin where its data end
        given |= dict.fromkeys(("parameters", "initial", "population")) | {"model": study.fitted}
    result = study.call(getattr(je, section.method), section, **given)
    method, summary, ranges = section.method, overall(result), parse_ranges(study.argument(section.ranges))
    setting = replace(setting_with_measures(study, section.scenarios), varied=tuple(ranges))
    spans = {at.name: range_at(at, ranges[at.name]) for at in setting.addresses}
    sample = f"{counted(result.attrs['n'], 'sample')} took {counted(result.attrs['runs'], 'run')}"
    pairs = listed([f"{x} with {y} {value:g}" for x, y, value in section.correlations or ()] or [""])
    joint = f"Rank correlations: {pairs}" if pairs else "Inputs are taken as independent"
    changes = " A change is a scenario's value less the unchanged one." * bool(section.scenarios)
    blocks: list[Block] = [
        Heading("Over the whole ranges"),
        Text(f"{_METHODS[method]} {sample}. {joint}. Intervals are {result.attrs['level']:.0%}.{changes}"),
        *_figures(result, MEASURES[method].words),
        *_rankings(summary),
    ]
    tables, middle = _tables(result, "indices"), copy.copy(study)
    middle.model = setting.model
    middle.adopt({name: span.quantile(np.array(0.5)) for name, span in spans.items()})
    smooth = {name: each.argument() for name, each in section.outputs.items() if each.kind != "peak_day"}
    if smooth and not section.scenarios:
        try:
            local = middle.call(je.elasticities, section, names=list(spans), outputs=smooth)
        except SolverError as error:
            blocks.append(Text(f"There are no elasticities at the middle of the ranges. {error}"))
        else:
            explained = "An elasticity is the percent change in an output for one percent more of an input."
            blocks += [Heading("At the middle of the ranges"), Text(explained)]
            blocks += _figures(local, "elasticity")
            tables |= _tables(local, "elasticities")
    if not section.scenarios and (mapped := _map(middle, section, spans, summary)) is not None:
        name, contour = mapped.attrs["mapped"], "R0" if "R0" in mapped else None
        caption = f"{name} over {' and '.join(mapped[name].dims)}, with the other inputs at their middles."
        figure = Figure(je.plot.threshold(mapped, name, contour=contour), caption)
        blocks += [Heading("Two inputs together"), figure]
        tables["map"] = mapped.to_dataframe().reset_index()
    rows = [(name, _range_in_words(span), *declared(middle.model, name)) for name, span in spans.items()]
    blocks += [Heading("Varied inputs"), Table(["input", "range", "unit", "meaning"], rows)]
    names = [str(name) for name, each in summary.items() if each.dims == ("output", "parameter")]
    indices = {name: pd.DataFrame(summary[name].to_pandas()).to_dict("index") for name in names}
    fields = {key: result.attrs[key] for key in ("method", "n", "runs", "level")} | {"indices": indices}
    return Outcome(_verdict(result, summary), [*blocks, *fixed_inputs(study, spans)], tables, fields)


def _map(
    middle: Study, section: SensitivitySection, spans: dict[str, Range], summary: "xr.Dataset"
) -> "xr.Dataset | None":
    """A sweep of one single output and of R0 over two inputs, by default the two that matter most."""
    single = [name for name, each in section.outputs.items() if each.kind != "trajectory" and not each.by]
    single = sorted(single, key=lambda name: bool(section.outputs[name].r0))[:1]
    outputs = {name: section.outputs[name].argument() for name in single}
    if infected_part(middle.model).compartments:
        outputs |= {"R0": je.r0}
    if len(spans) < 2 or not outputs:
        return None
    sizes = abs(summary[MEASURES[section.method].variable])
    sizes = sizes.sel(output=single[0]) if single else sizes.isel(output=0)
    factors = sizes.sortby(-sizes)["parameter"].values
    ranked = [name for factor in factors for name in (section.groups or {}).get(factor, [str(factor)])]
    levels = {}
    for name in section.map or ranked[:2]:
        margin = 0 if spans[name].distribution is None else 0.01
        levels[name] = np.unique(spans[name].quantile(np.linspace(margin, 1 - margin, _MAP_SIDE)))
    if min(map(len, levels.values())) < 2:
        return None
    days = middle.span_of(section) or 1
    table = middle.call(je.sweep, section, over=je.grid(levels), outputs=outputs, days=days, cluster=None)
    for name in single:
        table[name].attrs["units"] = section.outputs[name].unit(middle.model)
    return table.assign_attrs(mapped=next(iter(outputs)))


def _verdict(result: "xr.Dataset", summary: "xr.Dataset") -> Verdict:
    headline, *details = findings(result)
    if "ST" in summary and (widest := float((summary["ST_high"] - summary["ST_low"]).max())) > _WIDE:
        doubt = f"An interval is {widest:.2f} wide, so the ranking is uncertain. Raise n, or set a tolerance."
        return Verdict(headline, [*details, doubt], "caution")
    return Verdict(headline, details)


def _figures(result: "xr.Dataset", words: str) -> list[Figure]:
    names = map(str, result["output"].values[:_MOST_FIGURES])
    return [Figure(je.plot.sensitivity(result, x), f"{x}: the {words} of each input.") for x in names]


def _cells(rows: pd.DataFrame, name: str) -> list[str]:
    values = rows.filter([name, f"{name}_low", f"{name}_high"]).to_numpy()
    # Shares and correlations need no more than three decimals.
    places = {} if name in ("mu_star", "mu", "sigma") else {"most_places": 3}
    return [with_interval(*row, **places) for row in values]


def _rankings(summary: "xr.Dataset") -> Iterator[Block]:
    """The inputs of each output, most important first; and its pairs of inputs, if they were asked for."""
    tables, leading = _tables(summary, "all"), MEASURES[summary.attrs["method"]].variable

    def ranked(rows: pd.DataFrame, by: str) -> pd.DataFrame:
        return rows.iloc[np.lexsort([-abs(rows[by]), pd.factorize(rows["output"])[0]])]

    rows = ranked(tables["all"].query("not constant"), leading)
    cells = {words: _cells(rows, name) for name, words in _COLUMNS.items() if name in rows}
    timed = "Over a time course, each time counts by the output's variance there." * ("over_time" in rows)
    yield Table.of(pd.DataFrame({"output": rows["output"], "input": rows["parameter"]} | cells), timed, True)
    if "S2" in summary:
        rows = ranked(tables["all_of_pairs"].query(f"S2_low > 0 and S2 >= {_LEAST_INTERACTION}"), "S2")
        pairs = rows[["output", "parameter", "partner"]].assign(**{"second order": _cells(rows, "S2")})
        yield Text(f"{'These pairs' if len(rows) else 'No two'} of the inputs clearly interact.")
        yield Table.of(pairs)


def _tables(result: "xr.Dataset", stem: str) -> dict[str, pd.DataFrame]:
    """Single outputs, time courses and pairs, each as a table of its own."""
    parts, tables = {stem: result}, {}
    if "time" in result.dims:
        timed, result = result["over_time"].values, result.drop_vars("over_time")
        parts = {
            stem: result.isel(output=~timed, time=0, drop=True),
            f"{stem}_over_time": result.isel(output=timed),
        }
    for name, part in parts.items():
        if part.sizes["output"]:
            tables[name] = _frame(part.drop_dims("partner", errors="ignore"))
        if part.sizes["output"] and "S2" in part:
            pairs, order = _frame(part[["S2", "S2_low", "S2_high"]]), list(part["parameter"].values).index
            once = pairs["parameter"].map(order) < pairs["partner"].map(order)
            tables[f"{name}_of_pairs"] = pairs[once].reset_index(drop=True)
    return tables


def _frame(part: "xr.Dataset") -> pd.DataFrame:
    dims = [dim for dim in ("output", "parameter", "partner", "time") if dim in part.dims]
    return part.to_dataframe(dims).reset_index()


def _range_in_words(span: Range) -> str:
    if span.distribution is None:
        return f"{number(span.low)} to {number(span.high)}{', log-uniform' * span.log}"
    low, high = span.quantile(np.array([0.025, 0.975]))
    return f"{span.distribution.dist.name}, 95% from {number(low)} to {number(high)}"
