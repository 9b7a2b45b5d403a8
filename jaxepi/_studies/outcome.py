"""What a verb hands back, and the parts of a report that several verbs show."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxepi._model.inputs.addresses import dating
from jaxepi._reports import Block, Heading, Table, Verdict, number
from jaxepi._studies.redaction import redacted_value
from jaxepi._studies.schema import T, is_number, shown
from jaxepi._studies.study import Study


@dataclass(frozen=True)
class Outcome:
    """The contents of an output folder.

    Attributes:
        verdict: Opens the report, the terminal's summary and `result.json`.
        blocks: The rest of the report. Warnings, the study and its sources are added for every verb.
        tables: Each becomes NAME.csv: pandas DataFrames, whose index is written unless it only counts rows.
        fields: Added to `result.json`. Arrays and dates are converted, and NaN becomes null.
        attachments: Other files, by name.
    """

    verdict: Verdict
    blocks: Sequence[Block] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    fields: Mapping[str, object] = field(default_factory=dict)
    attachments: Mapping[str, bytes] = field(default_factory=dict)


def stopped(done: int, runs: int, tables: Mapping[str, pd.DataFrame]) -> Outcome | None:
    """What is stored of a job that was stopped after `done` of its runs."""
    verdict = Verdict(f"Stopped after {done:,} of {runs:,} runs.", ["The tables hold those."], "caution")
    return Outcome(verdict, tables=tables, fields={"runs": done, "not_run": runs - done}) if done else None


def from_runs(
    run: Callable[[], T], report: Callable[[T], Outcome], salvage: Callable[[T], Outcome | None]
) -> Outcome:
    """`report(run())`. An error that cuts it short carries `salvage` of the finished runs, as `rescue`."""
    runs = None
    try:
        runs = run()
        return report(runs)
    except BaseException as error:
        if (finished := getattr(error, "partial", runs)) is not None:
            error.rescue = lambda: salvage(finished)  # type: ignore[attr-defined]
        raise


def declared(study: Study, name: str) -> tuple[str, str]:
    """The unit and the meaning of an input such as `beta`, `initial.E` or `a.values[0]`."""
    head, _, tail = name.partition("[")[0].partition(".")
    if head == "initial":
        return "people", f"{study.model._title(tail)} at the start"
    if head not in study.model.parameters:
        return "people", ""
    parameter = study.model.parameters[head]
    return ("days", f"when {head} changes") if tail == "times" else (parameter.unit, parameter.doc)


def fixed_inputs(study: Study, varied: Collection[str] = ()) -> list[Block]:
    """A heading and a table of every input but those named."""
    head = study.head
    given = {name: head.parameters.get(name, study.model._default(name)) for name in study.model.parameters}
    given |= {f"initial.{name}": people for name, people in head.initial.items()} | head.given("population")
    given |= study.estimates
    rows = []
    for name, value in given.items():
        if name not in varied and f"{name}.values" not in (*varied, *study.estimates):
            unit, meaning = declared(study, name)
            is_default = name in study.model.parameters and name not in head.parameters
            origin = "fit" if name in study.estimates else "default" if is_default else "study"
            dated = (
                origin == "fit" and study.start and dating(study.model, study.parameters, study.start, name)
            )
            if dated:
                value, unit = dated.dates(np.asarray(value)), ""
            parts = [each for each in varied if each.startswith((f"{name}[", f"{name}."))]
            words = _in_words(value) + (f", but for {', '.join(parts)}" if parts else "")
            rows.append((name, words, unit, origin, meaning))
    table = Table(["input", "value", "unit", "from", "meaning"], rows)
    return [Heading("Fixed inputs" if varied else "Inputs"), table] if rows else []


def _in_words(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if is_number(value):
        return number(value, 7)
    if isinstance(value, dict) and "column" in value:
        return f"column {value['column']}"
    if isinstance(value, dict) and "piecewise" in value and len(value["piecewise"]["times"]) < 8:
        first, *later = map(_in_words, value["piecewise"]["values"])
        times = (f"day {x:g}" if is_number(x) else x for x in value["piecewise"]["times"])
        return ", then ".join([first, *(f"{x} from {time}" for x, time in zip(later, times, strict=False))])
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_in_words(each)}" for key, each in value.items())
    if isinstance(value, list | tuple):
        more = f", … ({len(value)} in all)" if len(value) > 8 else ""
        return f"[{', '.join(map(_in_words, value[:8]))}{more}]"
    return redacted_value(value) if isinstance(value, str) else " ".join(shown(value).split())
