"""The tables and the report of a sweep."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi._batching.ran_on import ON_GPU, ON_LANES
from jaxepi._engines import status
from jaxepi._errors import SolverError
from jaxepi._reports import Block, Figure, Heading, Table, Text, Verdict, number
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.outputs import Outputs
from jaxepi._studies.redaction import redacted_value
from jaxepi._studies.sections import fixed_inputs
from jaxepi._studies.study import Study
from jaxepi._studies.verbs import _scenario_report as scenario_report
from jaxepi._studies.verbs._stored import thinned
from jaxepi._words import counted

_MOST_FIGURES = 12
_MOST_LISTED_RUNS = 30


def outcome(
    study: Study, table: Any, varied: list[str], outputs: Outputs, courses: Outputs, behind: list[Block]
) -> Outcome:
    """`table` is the Dataset of a sweep over the inputs named in `varied`. `courses` serve only its bands."""
    ok = table["ok"].values
    runs, failed = ok.size, int((~ok).sum())
    if failed == runs:
        raise SolverError(status.describe_failures(np.bincount(table["status"].values.ravel())))
    if {"scenario", "draw"} & set(table["ok"].dims):
        return _paired(study, table, varied, outputs, courses, behind)
    summary = {name: _spread(table[name].values[ok]) for name in outputs if table[name].ndim == ok.ndim}
    verdict = Verdict(
        f"{counted(runs, 'run')} over {', '.join(varied)}: "
        + (f"{failed:,} failed, and the summary leaves them out." if failed else "none failed."),
        [
            *(_on_range(name, each, table[name].units) for name, each in summary.items()),
            *([f"Every run is in the store {_store(study)}."] if study.store else []),
        ],
        "caution" if failed else "neutral",
    )
    shown = table if study.store is None else thinned(table)
    tables, notes = {}, []
    if shown["ok"].size == runs:
        tables = sweep_tables(shown)
    else:
        words = f"The figures draw on {shown['ok'].size:,} of the runs. All are in the store, and not in CSV."
        notes.append(Text(words))
    ran_on = table.encoding.get("ran_on")
    if ran_on not in (None, ON_GPU, ON_LANES):
        notes.append(Text(f"The model ran on {ran_on}."))
    blocks: list[Block] = [
        Heading("Outputs"),
        *notes,
        *itertools.islice(figures(shown, varied, outputs), _MOST_FIGURES),
    ]
    if runs <= _MOST_LISTED_RUNS:
        blocks.append(
            Table.of(tables["runs"].drop(columns=["ok"] if failed else ["ok", "status"]), echo=True)
        )
    elif summary:
        rows = [(name, *each.values(), table[name].units) for name, each in summary.items()]
        blocks.append(Table(["output", "least", "5%", "median", "95%", "most", "unit"], rows, echo=True))
    fields = {"runs": runs, "failed": failed, "outputs": summary, "ran_on": ran_on}
    fields |= {"store": _store(study)} if study.store else {}
    return Outcome(verdict, [*blocks, *fixed_inputs(study, varied)], tables, fields)


def _store(study: Study) -> str:
    return redacted_value(str(study.store))


def _paired(
    study: Study, table: Any, varied: list[str], outputs: Outputs, courses: Outputs, behind: list[Block]
) -> Outcome:
    runs, failed = table["ok"].size, int((~table["ok"]).sum())
    shown = table if study.store is None else thinned(table)
    is_whole = shown["ok"].size == runs
    tables = scenario_report.summaries(shown, varied, outputs | courses)
    outcomes = tables.get("outcomes")
    verdict = scenario_report.verdict(table, outcomes, failed)
    notes = [f"The report shows part of the design. All of it is in {_store(study)}."] * (not is_whole)
    drawn = list(study.estimates) if "draw" in table.dims else []
    blocks = scenario_report.blocks(shown, varied, outputs | courses, outcomes)
    fields = {"runs": runs, "failed": failed, "ran_on": table.encoding.get("ran_on")}
    fields |= {
        "draws": table.sizes.get("draw"),
        "outcomes": [] if outcomes is None else outcomes.to_dict("records"),
    }
    return Outcome(
        replace(verdict, details=[*verdict.details, *notes]),
        [*blocks, *behind, *fixed_inputs(study, [*varied, *drawn])],
        tables | (sweep_tables(shown.drop_vars(list(courses))) if is_whole else {}),
        fields | ({"store": _store(study)} if study.store else {}),
    )


def _on_range(name: str, spread: dict[str, float], unit: str) -> str:
    least, most = number(spread["min"]), f"{number(spread['max'])} {unit}".strip()
    same = number(spread["max"]) == least
    return f"{name} is {most} in every run." if same else f"{name} ranges from {least} to {most}."


def _spread(values: np.ndarray) -> dict[str, float]:
    shares = {"min": 0, "q05": 0.05, "median": 0.5, "q95": 0.95, "max": 1}
    return dict(zip(shares, np.quantile(values, list(shares.values())), strict=True))


def sweep_tables(table: Any) -> dict[str, Any]:
    """`runs`, with a row for each; and a table for each further set of axes, such as `runs_by_time`."""
    design = table["ok"].dims
    by_axes: dict[tuple[str, ...], list[str]] = {}
    # An axis of the grid whose values are arrays has them in a coordinate of its own.
    table = table.reset_coords()
    for name, variable in table.data_vars.items():
        by_axes.setdefault(tuple(dim for dim in variable.dims if dim not in design), []).append(name)
    tables = {}
    for axes, names in by_axes.items():
        frame = table[names].to_dataframe(
            dim_order=[dim for dim in (*design, *axes) if dim in table[names].dims]
        )
        if not axes:
            frame["status"] = np.array(status.NAMES, object)[frame["status"]]
        tables["_".join(["runs", *(["by", *axes] if axes else [])])] = frame
    return tables


def figures(table: Any, varied: list[str], outputs: Outputs) -> Iterator[Figure]:
    """Each output against the inputs, those that matter most first where there are many."""
    from jaxepi import plot

    design = table["ok"].dims
    inputs = [name for name in varied if set(table[name].dims) <= set(design)]
    for name in outputs:
        strata = [dim for dim in table[name].dims if dim not in (*design, "time")]
        for labels in itertools.islice(itertools.product(*(table[dim].values for dim in strata)), 4):
            part = table.sel(dict(zip(strata, labels, strict=True)))
            what = f"{name} ({', '.join(labels)})" if labels else name
            if "time" in part[name].dims:
                yield Figure(plot.sweep(part, name, *inputs), f"{what} over time.")
            elif not inputs:
                yield Figure(plot.sweep(part, name), f"The spread of {what} over the runs.")
            elif len(inputs) <= 2 and "run" not in design:
                yield Figure(plot.sweep(part, name), f"{what} against {' and '.join(inputs)}.")
            else:
                for each in sorted(inputs, key=lambda each: -_association(part, each, name))[:2]:
                    rank = " It is one of the two inputs most correlated with it." if len(inputs) > 2 else ""
                    yield Figure(
                        plot.sweep(part, name, each), f"{what} against {each}, a point for each run.{rank}"
                    )


def _association(table: Any, varied: str, output: str) -> float:
    """The size of the rank correlation."""
    x = table[varied].broadcast_like(table[output]).transpose(*table[output].dims)
    ranks = [each.to_series()[table["ok"].values.ravel()].rank().to_numpy() for each in (x, table[output])]
    return abs(np.corrcoef(ranks)[0, 1]) if all(np.ptp(each) for each in ranks) else 0.0
