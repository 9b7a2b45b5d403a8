"""`jaxepi sensitivity`: which inputs matter, and which can be fixed."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._errors import InputError, SolverError, unknown_name
from jaxepi._model.infected import infected_part
from jaxepi._reports import Block, Figure, Heading, Table, Text, Verdict, number
from jaxepi._running.ranges import Range, parse_ranges, range_at
from jaxepi._sensitivity.results import MEASURES, findings, overall
from jaxepi._studies.designs import Outputs
from jaxepi._studies.outcome import Outcome, declared, fixed_inputs
from jaxepi._studies.schema import Distributions, Names, with_keys_of
from jaxepi._studies.study import Extensible, Study
from jaxepi._words import counted

if TYPE_CHECKING:
    import xarray as xr

# Points along each side of the map: smooth to the eye, in 1,681 runs.
_MAP_SIDE = 41
_ONLY_FOR = {
    "second_order": "sobol",
    "groups": "sobol",
    "tolerance": "sobol",
    "max_n": "sobol",
    "grid_points": "morris",
}
# What a reader takes in. The CSV tables hold the rest.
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
    "S2": "second order",
    "mu_star": "mean absolute effect",
    "mu": "mean effect",
    "sigma": "spread",
    "prcc": "correlation",
    "bound": "bound",
}


@with_keys_of(je.sobol, je.morris)
class SensitivitySection(Extensible):
    needs_span = False
    method: Literal["sobol", "morris", "prcc", "dgsm"] = "sobol"
    ranges: Distributions
    outputs: Outputs
    groups: dict[str, Names] | None = None
    map: Annotated[list[str], pydantic.Field(min_length=2, max_length=2)] | None = None

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in self.given(*_ONLY_FOR):
            if _ONLY_FOR[key] != self.method:
                raise InputError(
                    f'{key} goes with method = "{_ONLY_FOR[key]}". Leave it out, or use that method.'
                )
        for name in self.map or ():
            if name not in self.ranges:
                raise unknown_name("input", name, self.ranges, "map")
        if self.map and self.map[0] == self.map[1]:
            raise InputError("map must name two different inputs.")
        return self


def run(study: Study, section: SensitivitySection) -> Outcome:
    result = study.call(getattr(je, section.method), section)
    spans = _spans(study, study.argument(section.ranges))
    middle = copy.copy(study)
    middle.parameters = dict(study.parameters)
    middle.adopt({name: span.quantile(np.array(0.5)) for name, span in spans.items()})
    smooth = study.argument({name: output for name, output in section.outputs.items() if not output.peak_day})
    local: xr.Dataset | str | None
    try:
        local = middle.call(je.elasticities, section, names=list(spans), outputs=smooth) if smooth else None
    except SolverError as error:
        # The ranking stands without them.
        local = f"There are no elasticities at the middle of the ranges. {error}"
    return _outcome(study, spans, result, local, _map(middle, section, spans, result))


def _spans(study: Study, ranges: dict[str, Any]) -> dict[str, Range]:
    given = parse_ranges(ranges)
    return {at.name: range_at(at, given[at.name]) for at in study.varying(given).addresses}


def _map(
    middle: Study, section: SensitivitySection, spans: dict[str, Range], result: "xr.Dataset"
) -> "xr.Dataset | None":
    """A sweep of one single output and of R0 over two inputs, by default the two that matter most."""
    single = [name for name, output in section.outputs.items() if not (output.trajectory or output.by)]
    single = sorted(single, key=lambda name: bool(section.outputs[name].r0))[:1]
    outputs = {name: section.outputs[name].argument() for name in single}
    if infected_part(middle.model).compartments:
        outputs |= {"R0": je.r0}
    if len(spans) < 2 or not outputs:
        return None
    sizes = abs(overall(result)[MEASURES[section.method].variable])
    sizes = sizes.sel(output=single[0]) if single else sizes.isel(output=0)
    factors = sizes.sortby(-sizes)["parameter"].values
    ranked = [name for factor in factors for name in (section.groups or {}).get(factor, [str(factor)])]
    levels = {}
    for name in section.map or ranked[:2]:
        margin = 0 if spans[name].distribution is None else 0.01
        levels[name] = np.unique(spans[name].quantile(np.linspace(margin, 1 - margin, _MAP_SIDE)))
    if min(map(len, levels.values())) < 2:
        return None
    days = middle.days_for(section) if middle.has_span(section) else 1
    table = middle.call(je.sweep, section, over=je.grid(levels), outputs=outputs, days=days, cluster=None)
    for name in single:
        table[name].attrs["units"] = section.outputs[name].unit(middle.model)
    return table.assign_attrs(mapped=next(iter(outputs)))


def _outcome(
    study: Study,
    spans: Mapping[str, Range],
    result: "xr.Dataset",
    local: "xr.Dataset | str | None",
    mapped: "xr.Dataset | None",
) -> Outcome:
    """`local` holds the elasticities, or words on why there are none; `mapped` a sweep over two inputs."""
    method, whole = result.attrs["method"], overall(result)
    sample = f"{counted(result.attrs['n'], 'sample')} took {counted(result.attrs['runs'], 'run')}"
    level = f"{result.attrs['level']:.0%}"
    blocks: list[Block] = [
        Heading("Over the whole ranges"),
        Text(f"{_METHODS[method]} {sample}. Inputs are taken as independent, and intervals are {level}."),
        *_figures(result, MEASURES[method].words),
        _ranking(whole),
        *_pairs(whole),
    ]
    tables = _tables(result, "indices")
    if isinstance(local, str):
        blocks.append(Text(local))
    elif local is not None:
        explained = "An elasticity is the percent change in an output for one percent more of an input."
        blocks += [Heading("At the middle of the ranges"), Text(explained), *_figures(local, "elasticity")]
        tables |= _tables(local, "elasticities")
    if mapped is not None:
        name, contour = mapped.attrs["mapped"], "R0" if "R0" in mapped else None
        caption = f"{name} over {' and '.join(mapped[name].dims)}, with the other inputs at their middles."
        blocks += [
            Heading("Two inputs together"),
            Figure(je.plot.threshold(mapped, name, contour=contour), caption),
        ]
        tables["map"] = mapped.to_dataframe().reset_index()
    rows = [(name, _range_in_words(span), *declared(study, name)) for name, span in spans.items()]
    blocks += [Heading("Varied inputs"), Table(["input", "range", "unit", "meaning"], rows)]
    indices = {
        name: values.to_series().unstack(sort=False).to_dict("index")
        for name, values in whole.data_vars.items()
        if values.dims == ("output", "parameter")
    }
    fields = {key: result.attrs[key] for key in ("method", "n", "runs", "level")} | {"indices": indices}
    return Outcome(_verdict(result, whole), [*blocks, *fixed_inputs(study, spans)], tables, fields)


def _verdict(result: "xr.Dataset", whole: "xr.Dataset") -> Verdict:
    headline, *details = findings(result)
    if "ST" in whole and (widest := float((whole["ST_high"] - whole["ST_low"]).max())) > _WIDE:
        doubt = f"An interval is {widest:.2f} wide, so the ranking is uncertain. Raise n, or set a tolerance."
        return Verdict(headline, [*details, doubt], "caution")
    return Verdict(headline, details)


def _figures(result: "xr.Dataset", words: str) -> list[Block]:
    names = [str(name) for name in result["output"].values]
    figures: list[Block] = [
        Figure(je.plot.sensitivity(result, name), f"{name}: the {words} of each input.")
        for name in names[:_MOST_FIGURES]
    ]
    if len(names) > _MOST_FIGURES:
        figures.append(Text(f"The other {counted(len(names) - _MOST_FIGURES, 'output')} are in the tables."))
    return figures


def _cell(one: "xr.Dataset", name: str) -> str:
    def text(key: str) -> str:
        value = float(one[key])
        return number(value) if name in ("mu_star", "mu", "sigma") else f"{round(value, 3) + 0.0:.3f}"

    return text(name) + (
        f" ({text(f'{name}_low')} to {text(f'{name}_high')})" if f"{name}_low" in one else ""
    )


def _ranking(whole: "xr.Dataset") -> Table:
    names = [name for name in _COLUMNS if name in whole and name != "S2"]
    leading, rows = MEASURES[whole.attrs["method"]].variable, []
    for output in whole["output"].values[~whole["constant"].values]:
        one = whole.sel(output=output)
        for place in np.argsort(-abs(one[leading].values), kind="stable"):
            each = one.isel(parameter=place)
            rows.append([str(output), each["parameter"].item(), *(_cell(each, name) for name in names)])
    timed = "Over a time course, each time counts by the output's variance there." * (
        "over_time" in whole.coords
    )
    return Table(["output", "input", *(_COLUMNS[name] for name in names)], rows, timed, echo=True)


def _pairs(whole: "xr.Dataset") -> list[Block]:
    if "S2" not in whole:
        return []
    found = np.argwhere(np.triu(whole["S2_low"].values > 0) & (whole["S2"].values >= _LEAST_INTERACTION))
    rows = []
    for output, one, other in sorted(found, key=lambda at: (at[0], -whole["S2"].values[tuple(at)])):
        pair = whole.isel(output=output, parameter=one, partner=other)
        names = f"{pair['parameter'].item()} with {pair['partner'].item()}"
        rows.append([pair["output"].item(), names, _cell(pair, "S2")])
    if not rows:
        return [Text("No pair of inputs has an interaction that stands out from 0.")]
    return [Table(["output", "pair", _COLUMNS["S2"]], rows, "Pairs whose interaction stands out from 0.")]


def _tables(result: "xr.Dataset", stem: str) -> dict[str, pd.DataFrame]:
    """Single outputs, time courses and pairs, each as a table of its own."""
    parts = {stem: result}
    if "time" in result.dims:
        timed = result["over_time"].values
        result = result.drop_vars("over_time")
        parts = {
            stem: result.isel(output=~timed, time=0, drop=True),
            f"{stem}_over_time": result.isel(output=timed),
        }
    tables = {}
    for name, part in parts.items():
        if part.sizes["output"]:
            tables[name] = _frame(part.drop_dims("partner", errors="ignore"))
            if "S2" in part:
                pairs = _frame(part[["S2", "S2_low", "S2_high"]])
                order = list(part["parameter"].values).index
                tables[f"{name}_of_pairs"] = pairs[
                    pairs["parameter"].map(order) < pairs["partner"].map(order)
                ].reset_index(drop=True)
    return tables


def _frame(part: "xr.Dataset") -> pd.DataFrame:
    dims = [dim for dim in ("output", "parameter", "partner", "time") if dim in part.dims]
    return part.to_dataframe(dims).reset_index()


def _range_in_words(span: Range) -> str:
    if span.distribution is None:
        return f"{number(span.low)} to {number(span.high)}{', log-uniform' * span.log}"
    low, high = span.quantile(np.array([0.025, 0.975]))
    return f"{span.distribution.dist.name}, 95% from {number(low)} to {number(high)}"
