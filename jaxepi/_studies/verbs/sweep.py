"""`jaxepi sweep`: many runs. With scenarios or draws, the report has bands and what each averts."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import jaxepi as je
from jaxepi._batching.kernel import ON_GPU, ON_LANES
from jaxepi._engines import status
from jaxepi._errors import InputError, SolverError
from jaxepi._reports import Block, Figure, Heading, Table, Text, Verdict, number
from jaxepi._running.scenarios import UNCHANGED
from jaxepi._studies.arguments import Designed, Outputs, OutputSection, Scenarios, setting_with_measures
from jaxepi._studies.redaction import redacted_value
from jaxepi._studies.results import Outcome, fixed_inputs, from_runs, stopped
from jaxepi._studies.schema import checked, with_keys_of
from jaxepi._studies.study import Study
from jaxepi._studies.verbs._fit_report import USUAL_DRAWS
from jaxepi._studies.verbs.fit import provide_draws
from jaxepi._words import counted, with_interval

if TYPE_CHECKING:
    import xarray as xr

# How much of a store, which may be larger than memory, the report loads.
_MOST_RUNS, _MOST_BYTES = 100_000, 64 << 20
_SPREAD = ("min", "q05", "median", "q95", "max")
_LEVELS = {"median": 0.5, "low": 0.025, "high": 0.975}
# Limits that keep the report short. The CSV tables hold the rest.
_MOST_FIGURES, _MOST_STRATA, _MOST_LISTED_RUNS, _MOST_ROWS, _MOST_SENTENCES = 12, 4, 30, 40, 6


@with_keys_of(je.sweep)
class SweepSection(Designed):
    outputs: Outputs
    scenarios: Scenarios | None = None


def compute(study: Study, section: SweepSection, draws: int | None, outputs: Outputs) -> "xr.Dataset":
    if (over := section.design(study)) is None and not section.scenarios and draws is None:
        raise InputError("Nothing varies in [sweep]. Give grid, quasirandom, over, scenarios or draws.")
    table = study.call(je.sweep, section, over=over, draws=draws, outputs=study.argument(outputs))
    model = setting_with_measures(study, section.scenarios).model
    for name, output in outputs.items():
        table[name].attrs["units"] = output.unit(model)
    return table


def run_sweep(study: Study, section: SweepSection) -> Outcome:
    section.only_with("quasirandom", section.quasirandom, "n")
    usual = USUAL_DRAWS if section.scenarios and study.fitted and study.fitted.draw else None
    draws, fit_report = provide_draws(study, section.draws or usual)
    # To draw bands, a trajectory is added for all that the outputs read, unless they have one already.
    read = [each.argument().name for each in section.outputs.values() if not each.r0]
    is_drawn = section.varied or study.store or any(x.kind == "trajectory" for x in section.outputs.values())
    added = {f"{x} over time": checked(OutputSection, {"trajectory": x}) for x in read if not is_drawn}
    return from_runs(
        lambda: compute(study, section, draws, section.outputs | added),
        lambda table: _outcome(study, section, table, added, fit_report),
        lambda table: None if study.store else _partial_outcome(table.drop_vars(list(added))),
    )


def _partial_outcome(table: "xr.Dataset") -> Outcome | None:
    tables = {name: rows.dropna(how="all") for name, rows in sweep_tables(table).items()}
    tables["runs"] = tables["runs"].query("status != 'not_run'")
    return stopped(len(tables["runs"]), table["ok"].size, tables)


def thinned(table: "xr.Dataset") -> "xr.Dataset":
    """`table`, or as many of its runs as a figure can show: evenly along a grid's axes, else at random."""
    # Intervals and differences need every draw and scenario.
    sizes = {str(axis): size for axis, size in table["ok"].sizes.items() if axis not in ("scenario", "draw")}
    each = table["ok"].size // math.prod(sizes.values())
    most = max(2, min(_MOST_RUNS, _MOST_BYTES * table["ok"].size // table.nbytes) // each)
    while math.prod(sizes.values()) > most:
        longest = max(sizes, key=sizes.__getitem__)
        sizes[longest] -= sizes[longest] // 2
    if "run" in sizes:
        # Every n-th point of a Sobol sequence would lie in a few corners.
        indices = {"run": np.sort(np.random.default_rng(0).choice(table.sizes["run"], sizes["run"], False))}
    else:
        indices = {x: np.linspace(0, table.sizes[x] - 1, n).round().astype(int) for x, n in sizes.items()}
    return table.isel(indices).load()


def _outcome(
    study: Study, section: SweepSection, table: "xr.Dataset", added: Outputs, fit_report: list[Block]
) -> Outcome:
    """`added` are the outputs that were added to draw bands, and `fit_report` the report on the fit."""
    varied, outputs, shown = section.varied, section.outputs, thinned(table) if study.store else table
    runs, failed = table["ok"].size, int((~table["ok"]).sum())
    if failed == runs:
        raise SolverError(status.describe_failures(np.bincount(table["status"].values.ravel())))
    tables = sweep_tables(shown.drop_vars(list(added))) if shown["ok"].size == runs else {}
    ran_on, store = table.encoding.get("ran_on"), study.store and redacted_value(str(study.store))
    fields = {"runs": runs, "failed": failed, "ran_on": ran_on} | ({"store": store} if store else {})
    titles = {
        x: study.model._title(each.argument().name if x in added else x)
        for x, each in (outputs | added).items()
    }
    blocks: list[Block] = [*itertools.islice(figures(shown, varied, titles), _MOST_FIGURES)]
    if _is_paired(table):
        tables = summaries(shown, varied, outputs | added) | tables
        rows = tables.get("outcomes", pd.DataFrame())
        headline, details, listing = _scenario_report(table, rows)
        blocks, varied = [*listing, *blocks], [*varied, *(study.estimates if "draw" in table.dims else ())]
        fields |= {"draws": table.sizes.get("draw"), "outcomes": rows.to_dict("records")}
    else:
        ok, single = table["ok"].values, [name for name in outputs if table[name].ndim == table["ok"].ndim]
        spread = {name: np.quantile(table[name].values[ok], [0, 0.05, 0.5, 0.95, 1]) for name in single}
        fields["outputs"] = {name: dict(zip(_SPREAD, each, strict=True)) for name, each in spread.items()}
        headline = f"{counted(runs, 'run')} over {', '.join(varied)}{': none failed' * (not failed)}."
        details = [_range_text(name, each[0], each[-1], table[name].units) for name, each in spread.items()]
        if runs <= _MOST_LISTED_RUNS:
            listed = tables["runs"].drop(columns=["ok"] if failed else ["ok", "status"])
            blocks.append(Table.of(listed, echo=True))
        elif spread:
            cells = [(name, *each, table[name].units) for name, each in spread.items()]
            blocks.append(Table(["output", "least", "5%", "median", "95%", "most", "unit"], cells, echo=True))
    headline += " Those that failed are left out." * bool(failed)
    details += [f"Every run is in the store {store}."] * bool(store)
    details += [f"The figures draw on {shown['ok'].size:,} of the runs."] * ("runs" not in tables)
    notes = [Text(f"The model ran on {ran_on}.")] * (ran_on not in (None, ON_GPU, ON_LANES))
    blocks = [Heading("Outcomes"), *notes, *blocks, *fit_report, *fixed_inputs(study, varied)]
    return Outcome(Verdict(headline, details, "caution" if failed else "neutral"), blocks, tables, fields)


def _is_paired(table: "xr.Dataset") -> bool:
    """Whether its runs are compared across scenarios, or summarised over draws."""
    return "scenario" in table["ok"].dims or "draw" in table["ok"].dims


def _range_text(name: str, least: float, most: float, unit: str) -> str:
    low, high = number(least), f"{number(most)} {unit}".strip()
    if number(most) == low:
        return f"{name} is {high} in every run."
    return f"{name} ranges from {low} to {high}."


def sweep_tables(table: "xr.Dataset") -> dict[str, pd.DataFrame]:
    """`runs`, with a row for each; and a table for each further set of axes, such as `runs_by_time`."""
    design = table["ok"].dims
    by_axes: dict[tuple[str, ...], list[str]] = {}
    # An axis of the grid whose values are arrays has them in a coordinate of its own.
    table = table.reset_coords()
    for name, variable in table.data_vars.items():
        axes = tuple(str(dim) for dim in variable.dims if dim not in design)
        by_axes.setdefault(axes, []).append(str(name))
    tables = {}
    for axes, names in by_axes.items():
        frame = table[names].to_dataframe([dim for dim in (*design, *axes) if dim in table[names].dims])
        if not axes:
            frame["status"] = np.array(status.NAMES, object)[frame["status"]]
        tables["_".join(["runs", *(["by", *axes] if axes else [])])] = frame
    return tables


def figures(table: "xr.Dataset", varied: list[str], titles: dict[str, str]) -> Iterator[Figure]:
    """Each output against the inputs. With scenarios or draws, those over time come first."""
    design, is_paired = table["ok"].dims, _is_paired(table)
    inputs = [name for name in varied if set(table[name].dims) <= set(design)]
    for name in sorted(titles, key=lambda name: is_paired and "time" not in table[name].dims):
        is_map = len(inputs) > 1 and "time" not in table[name].dims
        apart = [dim for dim in table[name].dims if dim not in (*design, "time")]
        apart += ["scenario"] * (is_map and "scenario" in design)
        choices = itertools.product(*(table[dim].values for dim in apart))
        for labels in itertools.islice(choices, _MOST_STRATA):
            part = table.sel(dict(zip(apart, labels, strict=True)))
            part[name].attrs["long_name"] = titles[name]
            draw = partial(je.plot.sweep, part, name)
            what = ", ".join([titles[name], *labels])
            if is_paired:
                words = ": the median over the draws" if is_map else ": the median and 95% interval"
                yield Figure(draw(*inputs[:2]), f"{what}{words * ('draw' in design)}.")
            elif "time" in part[name].dims:
                yield Figure(draw(*inputs), f"{what}, over the runs.")
            elif not inputs:
                yield Figure(draw(), f"The spread of {what} over the runs.")
            elif len(inputs) <= 2 and "run" not in design:
                yield Figure(draw(), f"{what} against {' and '.join(inputs)}.")
            else:
                columns = part[[name, *inputs]].to_dataframe()
                ranked = abs(columns.reset_index()[[name, *inputs]].corr("spearman")[name][inputs]).fillna(0)
                rank = ", one of the two most correlated inputs" * (len(inputs) > 2)
                for each in ranked.nlargest(2).index:
                    yield Figure(draw(each), f"{what} against {each}{rank}.")


def _interval(values: "xr.DataArray", prefix: str = "") -> dict[str, "xr.DataArray"]:
    """Over the draws that ran. A single run has no interval."""
    if "draw" not in values.dims:
        return {f"{prefix}median": values}
    found = values.quantile(list(_LEVELS.values()), "draw", skipna=bool(values.isnull().any()))
    return {prefix + name: found.sel(quantile=level, drop=True) for name, level in _LEVELS.items()}


def summaries(table: "xr.Dataset", varied: list[str], outputs: Outputs) -> dict[str, pd.DataFrame]:
    """`outcomes`, and for outputs over time `bands`: a row for each output, scenario and setting."""
    import xarray as xr  # slow, and a fit's study often has a [sweep] table too

    parts: dict[str, list[pd.DataFrame]] = {}
    first = table.isel(draw=0, scenario=0, drop=True, missing_dims="ignore")
    listed = {name: first[name] for name in varied if table[name].dims == table["ok"].dims}
    for name in outputs:
        values = table[name].reset_coords(drop=True)
        values = values.dropna("time", how="all") if "time" in values.dims else values
        columns = _interval(values)
        if "scenario" in table.dims:
            columns |= _interval(values.sel(scenario=UNCHANGED, drop=True) - values, "averted_")
        inputs = {key: each for key, each in listed.items() if key not in values.dims}
        dims = [dim for dim in values.dims if dim != "draw"]
        rows = xr.Dataset(inputs | columns).expand_dims(output=[name]).to_dataframe(["output", *dims])
        rows = rows.reset_index().drop(columns=["run"] if inputs else []).dropna(subset="median")
        parts.setdefault("bands" if "time" in dims else "outcomes", []).append(rows)
    tables = {key: pd.concat(each, ignore_index=True) for key, each in parts.items()}
    return {key: rows[sorted(rows, key=_is_statistic)] for key, rows in tables.items()}


def _is_statistic(column: str) -> bool:
    return column.removeprefix("averted_") in _LEVELS


def in_words(rows: pd.DataFrame, prefix: str = "") -> list[str]:
    """Each row's median, with its interval if it has one."""
    return [with_interval(*each) for each in rows.filter([prefix + end for end in _LEVELS]).to_numpy(float)]


def _scenario_report(table: "xr.Dataset", rows: pd.DataFrame) -> tuple[str, list[str], list[Block]]:
    """The headline, a sentence on each row of `outcomes` if they are few, and those rows as a table."""
    sizes = dict(table["ok"].sizes)
    scenarios, draws = sizes.pop("scenario", 0), sizes.pop("draw", 0)
    settings, parts = math.prod(sizes.values()), [counted(scenarios - 1, "scenario")] * bool(scenarios)
    parts += [f"{counted(settings, 'setting')} of the inputs"] * (settings > 1 or not parts)
    basis = f"with {counted(draws, 'draw')} from the fit" if draws else "at one set of values"
    headline = f"{' at '.join(parts)}, {basis}. {'Intervals are 95%' if draws else 'There are no intervals'}."
    if not 0 < len(rows) <= _MOST_ROWS:
        return headline, [], [Text("outcomes.csv has every output.")] * (len(rows) > 0)
    shown = rows[[each for each in rows if not _is_statistic(each)]].astype(object).fillna("")
    changed = rows[shown["scenario"] != UNCHANGED] if scenarios else rows
    details = [_sentence(shown.loc[n], row) for n, row in changed.iterrows()]
    shown["value"] = in_words(rows)
    caption = "Medians, and intervals that take the model to be right. " if draws else ""
    if scenarios:
        shown["averted"] = np.where(shown["scenario"] == UNCHANGED, "", in_words(rows, "averted_"))
        caption += "Averted is the unchanged run less the scenario's, with the same values in both."
    return headline, details * (len(details) <= _MOST_SENTENCES), [Table.of(shown, caption, echo=True)]


def _sentence(labels: pd.Series, row: pd.Series) -> str:
    output, *where = (
        x if isinstance(x, str) else f"{key} = {number(x)}" for key, x in labels.items() if x != ""
    )
    words = f"{', '.join(where)}: " * bool(where) + f"{output} {with_interval(*row.filter(list(_LEVELS)))}"
    averted = row.filter(like="averted_").to_numpy(float)
    if not averted.any():
        return f"{words}{', as without it' * bool(averted.size)}."
    sign = 1 if (averted[0] or averted.sum()) > 0 else -1
    size = with_interval(sign * averted[0], *sorted(sign * averted[1:]))
    return f"{words}, which is {size} {'less' if sign > 0 else 'more'}."
