"""`jaxepi sweep`: many runs. With scenarios or draws, the report has bands and what each averts."""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._batching.ran_on import ON_GPU, ON_LANES
from jaxepi._engines import status
from jaxepi._errors import InputError, SolverError
from jaxepi._reports import Block, Figure, Heading, Table, Text, Verdict, number
from jaxepi._running.scenarios import UNCHANGED
from jaxepi._studies import values
from jaxepi._studies.designs import Designed, Outputs, OutputSection
from jaxepi._studies.outcome import Outcome, fixed_inputs, from_runs, stopped
from jaxepi._studies.redaction import redacted_value
from jaxepi._studies.schema import Named, with_keys_of
from jaxepi._studies.study import Study
from jaxepi._studies.verbs._fit_report import USUAL_DRAWS
from jaxepi._studies.verbs.fit import provide_draws
from jaxepi._words import counted

if TYPE_CHECKING:
    import xarray as xr

# How much of a store, which may be larger than memory, the report loads.
_MOST_RUNS, _MOST_BYTES = 100_000, 64 << 20
# A row of `outcomes`.
_Row = dict[str, Any]
_SHARES = {"median": 0.5, "low": 0.025, "high": 0.975}
# What a reader takes in. The CSV tables hold the rest.
_MOST_FIGURES, _MOST_STRATA, _MOST_LISTED_RUNS, _MOST_ROWS, _MOST_SENTENCES = 12, 4, 30, 40, 6


@with_keys_of(je.sweep)
class SweepSection(Designed):
    outputs: Outputs
    scenarios: Named[dict[str, object]] | None = None

    @pydantic.model_validator(mode="after")
    def _one_design(self) -> Self:
        if self.varied or self.n or not self.given("scenarios", "draws"):
            self.require_one_design()
        return self


def compute(study: Study, section: SweepSection, draws: int | None, outputs: Outputs) -> "xr.Dataset":
    scenarios = section.scenarios and values.scenarios(study.model, section.scenarios, study.series)
    if (
        study.fitted
        and np.isnan(study.fitted.days)
        and any("start" not in x for x in (scenarios or {}).values())
    ):
        raise InputError("The folder of the fit does not say where its data end. Give each scenario a start.")
    over = section.design(study) if section.varied else None
    if over is None and not scenarios and draws is None:
        raise InputError("With no draws, nothing varies in [sweep]. Give a design or scenarios, or simulate.")
    table = study.call(
        je.sweep, section, over=over, scenarios=scenarios, draws=draws, outputs=study.argument(outputs)
    )
    for name, output in outputs.items():
        table[name].attrs["units"] = output.unit(study.model)
    return table


def run(study: Study, section: SweepSection) -> Outcome:
    usual = USUAL_DRAWS if section.scenarios and study.fitted and study.fitted.draw else None
    draws, behind = provide_draws(study, section.draws or usual)
    has_bands = (draws or section.scenarios) and not section.varied and study.store is None
    courses = trajectories_of(section.outputs) if has_bands else {}
    return from_runs(
        lambda: compute(study, section, draws, section.outputs | courses),
        lambda table: _outcome(study, section, table, courses, behind),
        lambda table: None if study.store else _salvage(table.drop_vars(list(courses))),
    )


def _salvage(table: "xr.Dataset") -> Outcome | None:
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
        places = {"run": np.sort(np.random.default_rng(0).choice(table.sizes["run"], sizes["run"], False))}
    else:
        places = {
            dim: np.linspace(0, table.sizes[dim] - 1, n).round().astype(int) for dim, n in sizes.items()
        }
    return table.isel(places).load()


def _outcome(
    study: Study, section: SweepSection, table: "xr.Dataset", courses: Outputs, behind: list[Block]
) -> Outcome:
    """`courses` are the outputs that were added to draw bands, and `behind` the report on the fit."""
    varied, outputs, shown = section.varied, section.outputs, thinned(table) if study.store else table
    runs, failed = table["ok"].size, int((~table["ok"]).sum())
    if failed == runs:
        raise SolverError(status.describe_failures(np.bincount(table["status"].values.ravel())))
    tables = sweep_tables(shown.drop_vars(list(courses))) if shown["ok"].size == runs else {}
    ran_on, store = table.encoding.get("ran_on"), study.store and redacted_value(str(study.store))
    fields = {"runs": runs, "failed": failed, "ran_on": ran_on} | ({"store": store} if store else {})
    notes = []
    if not tables:
        words = f"The figures draw on {shown['ok'].size:,} of the runs. All are in the store, and not in CSV."
        notes.append(Text(words))
    if ran_on not in (None, ON_GPU, ON_LANES):
        notes.append(Text(f"The model ran on {ran_on}."))
    drawn = list(itertools.islice(figures(shown, varied, outputs | courses), _MOST_FIGURES))
    blocks: list[Block]
    if _is_paired(table):
        summary = summaries(shown, varied, outputs | courses)
        rows = summary["outcomes"].to_dict("records") if "outcomes" in summary else []
        headline, *details = _paired_verdict(table, rows, failed)
        if not tables:
            details.append(f"The report shows part of the design. All of it is in {store}.")
        blocks = [Heading("Outcomes"), *notes, *_outcomes(table, rows), *drawn, *behind]
        tables, fields = summary | tables, fields | {"draws": table.sizes.get("draw"), "outcomes": rows}
        varied = [*varied, *(study.estimates if "draw" in table.dims else ())]
    else:
        ok = table["ok"].values
        spread = {name: _quantiles(table[name].values[ok]) for name in outputs if table[name].ndim == ok.ndim}
        failures = f"{failed:,} failed, and the summary leaves them out" if failed else "none failed"
        headline = f"{counted(runs, 'run')} over {', '.join(varied)}: {failures}."
        details = [_on_range(name, each, table[name].units) for name, each in spread.items()]
        details += [f"Every run is in the store {store}."] * bool(store)
        blocks, fields = [Heading("Outputs"), *notes, *drawn], fields | {"outputs": spread}
        if runs <= _MOST_LISTED_RUNS:
            hidden = ["ok"] if failed else ["ok", "status"]
            blocks.append(Table.of(tables["runs"].drop(columns=hidden), echo=True))
        elif spread:
            rows = [(name, *each.values(), table[name].units) for name, each in spread.items()]
            blocks.append(Table(["output", "least", "5%", "median", "95%", "most", "unit"], rows, echo=True))
    verdict = Verdict(headline, details, "caution" if failed else "neutral")
    return Outcome(verdict, [*blocks, *fixed_inputs(study, varied)], tables, fields)


def _is_paired(table: "xr.Dataset") -> bool:
    """Whether its runs are compared across scenarios, or summarised over draws."""
    return "scenario" in table["ok"].dims or "draw" in table["ok"].dims


def _on_range(name: str, spread: dict[str, float], unit: str) -> str:
    least, most = number(spread["min"]), f"{number(spread['max'])} {unit}".strip()
    same = number(spread["max"]) == least
    return f"{name} is {most} in every run." if same else f"{name} ranges from {least} to {most}."


def _quantiles(values: np.ndarray) -> dict[str, float]:
    shares = {"min": 0, "q05": 0.05, "median": 0.5, "q95": 0.95, "max": 1}
    return dict(zip(shares, np.quantile(values, list(shares.values())), strict=True))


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
        frame = table[names].to_dataframe(
            dim_order=[dim for dim in (*design, *axes) if dim in table[names].dims]
        )
        if not axes:
            frame["status"] = np.array(status.NAMES, object)[frame["status"]]
        tables["_".join(["runs", *(["by", *axes] if axes else [])])] = frame
    return tables


def figures(table: "xr.Dataset", varied: list[str], outputs: Outputs) -> Iterator[Figure]:
    """Each output against the inputs. With scenarios or draws, those over time come first."""
    design, is_paired = table["ok"].dims, _is_paired(table)
    inputs = [name for name in varied if set(table[name].dims) <= set(design)]
    for name in sorted(outputs, key=lambda name: is_paired and "time" not in table[name].dims):
        is_map = len(inputs) > 1 and "time" not in table[name].dims
        apart = [dim for dim in table[name].dims if dim not in (*design, "time")]
        apart += ["scenario"] * (is_map and "scenario" in design)
        choices = itertools.product(*(table[dim].values for dim in apart))
        for labels in itertools.islice(choices, _MOST_STRATA):
            part = table.sel(dict(zip(apart, labels, strict=True)))
            draw = partial(je.plot.sweep, part, name)
            what = f"{name} ({', '.join(labels)})" if labels else name
            if is_paired:
                words = ": the median over the draws" if is_map else ": the median and 95% interval"
                yield Figure(draw(*inputs[:2]), f"{what}{words * ('draw' in design)}.")
            elif "time" in part[name].dims:
                yield Figure(draw(*inputs), f"{what} over time.")
            elif not inputs:
                yield Figure(draw(), f"The spread of {what} over the runs.")
            elif len(inputs) <= 2 and "run" not in design:
                yield Figure(draw(), f"{what} against {' and '.join(inputs)}.")
            else:
                rank = " It is one of the two inputs most correlated with it." * (len(inputs) > 2)
                for each in sorted(inputs, key=lambda each: -_correlation(part, each, name))[:2]:
                    yield Figure(draw(each), f"{what} against {each}, a point for each run.{rank}")


def _correlation(table: "xr.Dataset", varied: str, output: str) -> float:
    """The absolute value of Spearman's rank correlation."""
    x = table[varied].broadcast_like(table[output]).transpose(*table[output].dims)
    ranks = [each.to_series()[table["ok"].values.ravel()].rank().to_numpy() for each in (x, table[output])]
    return abs(np.corrcoef(ranks)[0, 1]) if all(np.ptp(each) for each in ranks) else 0.0


def trajectories_of(outputs: Outputs) -> Outputs:
    """A trajectory for everything that the outputs read, unless they have one already."""
    if any(each.trajectory for each in outputs.values()):
        return {}
    names = dict.fromkeys(each.argument().name for each in outputs.values() if not each.r0)
    return {f"{name} over time": OutputSection(trajectory=name) for name in names}


def _spread(values: "xr.DataArray", prefix: str = "") -> dict[str, "xr.DataArray"]:
    """Over the draws that ran. A single run has no interval."""
    if "draw" not in values.dims:
        return {f"{prefix}median": values}
    found = values.quantile(list(_SHARES.values()), "draw", skipna=bool(values.isnull().any()))
    return {prefix + name: found.sel(quantile=share, drop=True) for name, share in _SHARES.items()}


def summaries(table: "xr.Dataset", varied: list[str], outputs: Outputs) -> dict[str, pd.DataFrame]:
    """`outcomes`, and for outputs over time `bands`: a row for each output, scenario and setting."""
    import xarray as xr  # slow, and a fit's study often has a [sweep] table too

    parts: dict[str, list[pd.DataFrame]] = {}
    listed = {name: table[name] for name in varied if table[name].dims == table["ok"].dims}
    listed = {
        name: each.isel(draw=0, scenario=0, drop=True, missing_dims="ignore") for name, each in listed.items()
    }
    for name in outputs:
        values = table[name].reset_coords(drop=True)
        values = values.dropna("time", how="all") if "time" in values.dims else values
        columns = _spread(values)
        if "scenario" in table.dims:
            columns |= _spread(values.sel(scenario=UNCHANGED, drop=True) - values, "averted_")
        inputs = {key: each for key, each in listed.items() if key not in values.dims}
        dims = [dim for dim in values.dims if dim != "draw"]
        rows = xr.Dataset(inputs | columns).expand_dims(output=[name]).to_dataframe(["output", *dims])
        rows = rows.reset_index().drop(columns=["run"] if inputs else []).dropna(subset="median")
        parts.setdefault("bands" if "time" in dims else "outcomes", []).append(rows)
    tables = {key: pd.concat(each, ignore_index=True) for key, each in parts.items()}
    return {key: rows[sorted(rows, key=_is_statistic)] for key, rows in tables.items()}


def _is_statistic(column: str) -> bool:
    return column.removeprefix("averted_") in _SHARES


def with_interval(row: _Row, prefix: str = "", sign: float = 1) -> str:
    middle = number(sign * row[f"{prefix}median"], 3)
    if f"{prefix}low" not in row:
        return middle
    low, high = sorted(sign * row[prefix + end] for end in ("low", "high"))
    return f"{middle} ({number(low, 3)} to {number(high, 3)})"


def _labels(row: _Row) -> _Row:
    labels = {key: "" if pd.isna(each) else each for key, each in row.items() if not _is_statistic(key)}
    return {key: each for key, each in labels.items() if key != "output"}


def _paired_verdict(table: "xr.Dataset", rows: list[_Row], failed: int) -> list[str]:
    sizes = table["ok"].sizes
    parts = [counted(sizes["scenario"] - 1, "scenario")] if "scenario" in sizes else []
    runs = int(np.prod([size for axis, size in sizes.items() if axis not in ("scenario", "draw")]))
    what = " at ".join(parts + [f"{counted(runs, 'setting')} of the inputs"] * (runs > 1 or not parts))
    if "draw" in sizes:
        headline = f"{what}, with {counted(sizes['draw'], 'draw')} from the fit. Intervals are 95%."
    else:
        headline = f"{what}, at one set of values, and so without intervals."
    details = [f"{counted(failed, 'run')} failed, and the summary leaves them out."] * bool(failed)
    rows = [row for row in rows if row.get("scenario") != UNCHANGED]
    for row in rows if len(rows) <= _MOST_SENTENCES else ():
        where = ", ".join(
            each if isinstance(each, str) else f"{key} = {number(each)}"
            for key, each in _labels(row).items()
            if each != ""
        )
        sentence = f"{where + ': ' if where else ''}{row['output']} {with_interval(row)}"
        if "averted_median" in row:
            ends = np.nansum([row.get("averted_low", 0), row.get("averted_high", 0)])
            sign = 1 if (row["averted_median"] or ends) >= 0 else -1
            sentence += f", which is {with_interval(row, 'averted_', sign)} {'less' if sign > 0 else 'more'}"
        details.append(f"{sentence}.")
    return [headline, *details]


def _outcomes(table: "xr.Dataset", records: list[_Row]) -> Iterator[Block]:
    if len(records) > _MOST_ROWS:
        yield Text("outcomes.csv has the median and the interval of every output.")
    elif records:
        columns = ["output", *_labels(records[0]), "value"]
        rows = [[row["output"], *_labels(row).values(), with_interval(row)] for row in records]
        caption = "Medians and 95% intervals, which take the model to be right. " * ("draw" in table.dims)
        if "scenario" in table.dims:
            columns.append("averted")
            caption += "Averted is the unchanged run less the scenario's, with the same values in both."
            for cells, row in zip(rows, records, strict=True):
                cells.append("" if row["scenario"] == UNCHANGED else with_interval(row, "averted_"))
        yield Table(columns, rows, caption, echo=True)
