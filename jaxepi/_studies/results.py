"""What a verb hands back, and that as files: `report.html`, the tables, and `result.json`."""

import datetime
import hashlib
import itertools
import json
import math
import os
import platform
import re
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxepi
from jaxepi._data import write_csv
from jaxepi._model.inputs.addresses import dating
from jaxepi._model.inputs.calendar import has_dates
from jaxepi._model.model import Model
from jaxepi._reports import Block, Heading, Listing, Table, Text, Verdict, number, page
from jaxepi._studies.folder import RESULT, FolderTaken, digest, foreign_files, read_record, staged
from jaxepi._studies.redaction import redacted_prose, redacted_toml, redacted_value
from jaxepi._studies.schema import Document, T, is_number, shown
from jaxepi._studies.study import Study
from jaxepi._words import lasting, time_point

FORMAT_VERSION = 1
REPORT = "report.html"
_LONGEST_STEM = 240  # bytes
_PACKAGES = ("jax", "jaxlib", "diffrax", "optax", "numpyro", "numpy", "scipy", "pandas", "xarray")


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
    fields: Mapping[str, Any] = field(default_factory=dict)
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


def declared(model: Model, name: str) -> tuple[str, str]:
    """The unit and the meaning of an input such as `beta`, `initial.E` or `a.values[0]`."""
    head, _, tail = name.partition("[")[0].partition(".")
    if head == "initial":
        return "" if tail in model.states else "people", f"{model._title(tail)} at the start"
    if head not in model.parameters:
        return "people", ""
    parameter = model.parameters[head]
    return (model.time_unit, f"when {head} changes") if tail == "times" else (parameter.unit, parameter.doc)


def fixed_inputs(study: Study, varied: Collection[str] = ()) -> list[Block]:
    """A heading and a table of every input but those named."""
    head, model, estimates = study.head, study.model, study.estimates
    given = {name: head.parameters.get(name, model._defaults[name]) for name in model.parameters}
    given |= {f"initial.{name}": people for name, people in head.initial.items()} | head.given("population")
    rows = []
    for name, value in (given | estimates).items():
        origin = "default" if name in model.parameters and name not in head.parameters else "study"
        if f"{name}.values" in (*varied, *estimates):  # of this schedule, only the times are as given
            if not (isinstance(value, dict) and (parts := value.get("piecewise") or value.get("smooth"))):
                continue
            name, value = f"{name}.times", parts["times"]
            if name in estimates:
                continue
        if name in varied:
            continue
        if name in estimates:
            dated = study.start and dating(model, study.parameters, study.start, name)
            origin, value = "fit", dated.dates(np.asarray(value)).split(", ") if dated else value
        unit, meaning = declared(model, name)
        words = in_words(value, 4 if origin == "fit" else 7, model.time_unit)
        if others := [each for each in varied if each.startswith((f"{name}[", f"{name}."))]:
            words += f", but for {', '.join(others)}"
        rows.append((name, words, "" if has_dates(value) else unit, origin, meaning))
    table = Table(["input", "value", "unit", "from", "meaning"], rows)
    return [Heading("Fixed inputs" if varied else "Inputs"), table] if rows else []


def in_words(value: Any, digits: int = 7, time_unit: str = "") -> str:
    """An input as a study or a fit gives it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if is_number(value):
        return number(value, digits)
    if isinstance(value, dict) and "column" in value:
        return f"column {value['column']}"
    if isinstance(value, dict) and "piecewise" in value and len(value["piecewise"]["times"]) < 8:
        first, *later = map(in_words, value["piecewise"]["values"])
        times = (time_point(x, time_unit) if is_number(x) else x for x in value["piecewise"]["times"])
        return ", then ".join([first, *(f"{x} from {time}" for x, time in zip(later, times, strict=False))])
    if isinstance(value, dict):
        return "; ".join(f"{key}: {in_words(each)}" for key, each in value.items())
    if isinstance(value, list | tuple):
        more = f", … ({len(value)} in all)" if len(value) > 8 else ""
        return f"[{', '.join(in_words(each, digits) for each in value[:8])}{more}]"
    return redacted_value(value) if isinstance(value, str) else shown(value)


def write_results(
    folder: Path, verb: str, study: Study, outcome: Outcome, warned: Sequence[str]
) -> list[str]:
    """Store the outcome, and return the names of its files."""
    # A call from Python moves no file that is not of an earlier result.
    untouched = study.input_files() if study.text else foreign_files(folder)
    with staged(folder, lambda: check_replaceable(folder, verb, study), untouched) as stage:
        tables = {_reserve_csv(stage, name): table for name, table in outcome.tables.items()}
        description = map(Text, filter(str.strip, redacted_prose(study.head.description).split("\n\n")))
        title = redacted_prose(study.head.title) or study.path.stem
        subtitle = f"jaxepi {verb} · model {study.model.name}{_span(study, verb)} · seed {study.seed}"
        blocks = [outcome.verdict, *description, *outcome.blocks, *_provenance(study, list(tables))]
        (stage / REPORT).write_text(page.render(title, subtitle, blocks, warned), "utf-8", "replace")
        for name, table in tables.items():
            write_csv(table, stage / name)
        for name, content in outcome.attachments.items():
            (stage / name).write_bytes(content)
        record = {
            "verdict": [outcome.verdict.headline, *outcome.verdict.details],
            "warnings": list(warned),
            **outcome.fields,
            **({"fitted": study.estimates} if study.estimates else {}),
            "seed": study.seed,
            "study_file": {"name": study.path.name, "id": _study_id(study, folder)},
            "study": plain(study.resolved(), redacted_value),
            "data": plain(study.sources.used(), redacted_value),
            "model": {"name": study.model.name, "sha256": study.model_file and digest(study.model_file)},
        }
        _write_record(stage, verb, record)
    return [REPORT, *tables, *outcome.attachments, RESULT]


def check_replaceable(folder: Path, verb: str, study: Study | None = None) -> None:
    """Only the same verb on the same study file may replace a result. The demo's study has no file."""
    if (earlier := read_record(folder / RESULT)) is None:
        return
    if earlier.get("verb") != verb:
        origin = f"`jaxepi {earlier.get('verb')}`"
    elif study is not None and verb != "demo" and not _is_result_of(earlier, study, folder):
        origin = "another study"
    else:
        return
    raise FolderTaken(
        f"{folder} holds the result of {origin}, which this would replace. "
        f"Choose another folder{' with --out' * (not study or bool(study.text))}, or remove that one."
    )


def _is_result_of(earlier: Document, study: Study, folder: Path) -> bool:
    if file := earlier.get("study_file"):
        return file["id"] == _study_id(study, folder)
    # Releases 0.1 and 0.2 name no file, so the study must say the same and read from the same places.
    stored, present = earlier.get("study", {}), plain(study.resolved())
    places = {name: each["source"] for name, each in earlier.get("data", {}).items()}
    return places.items() <= study.sources.places.items() and all(
        stored.get(key) == present.get(key)
        for key in ("title", "model", "population", "start", "initial", "parameters")
    )


def _study_id(study: Study, folder: Path) -> str:
    """A hash of the study's path relative to the folder. It shows no path, and both may move together."""
    if not study.text:
        return f"Python: {study.model.name}"
    file, folder = study.path.resolve(), folder.resolve()
    relative = Path(os.path.relpath(file, folder)) if file.drive == folder.drive else file
    return hashlib.sha256(os.fsencode(relative.as_posix())).hexdigest()[:16]


def _reserve_csv(stage: Path, word: str) -> str:
    """Create a CSV file for a table, under a name that is free even where the disk ignores case."""
    stem = re.sub(r"[^\w-]", "_", word).encode()[:_LONGEST_STEM].decode(errors="ignore")
    names = (f"{stem}{f'-{n}' * (n > 1)}.csv" for n in itertools.count(1))
    name = next(each for each in names if not (stage / each).exists())
    (stage / name).touch()
    return name


def write_page(folder: Path, verb: str, title: str, blocks: Sequence[Block]) -> Path:
    """Store a report that comes from no study."""
    with staged(folder, lambda: check_replaceable(folder, verb)) as stage:
        (stage / REPORT).write_text(page.render(title, f"jaxepi {verb}", blocks), "utf-8", "replace")
        _write_record(stage, verb, {})
    return folder / REPORT


def _write_record(stage: Path, verb: str, fields: Mapping[str, object]) -> None:
    """Write `result.json`, with the hash of each file beside it."""
    record = {
        "format_version": FORMAT_VERSION,
        "verb": verb,
        **fields,
        "versions": {"jaxepi": jaxepi.__version__, "python": platform.python_version()}
        | {name: sys.modules[name].__version__ for name in _PACKAGES if name in sys.modules},
        "created": datetime.datetime.now(datetime.UTC).replace(microsecond=0),
        "files": {path.name: digest(path) for path in sorted(stage.iterdir())},
    }
    (stage / RESULT).write_text(json.dumps(plain(record), indent=2, allow_nan=False) + "\n", "utf-8")


def plain(value: Any, text: Callable[[str], str] = str) -> Any:
    """`value` in the types of strict JSON, which has no NaN and no infinity. Strings pass through `text`."""
    if isinstance(value, Mapping):
        return {str(key): plain(each, text) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each, text) for each in value]
    if hasattr(value, "tolist"):
        return plain((value.astype(str) if value.dtype.kind == "M" else value).tolist(), text)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return text(str(value)) if isinstance(value, str | Path) else value


def _span(study: Study, verb: str) -> str:
    days = study.span_of(study._sections.get(verb))
    if study.start and days:
        return f" · {study.start} to {study.start + datetime.timedelta(days)}"
    if study.start:
        return f" · from {study.start}"
    return f" · {lasting(days, study.model.time_unit)}" if days else ""


def _provenance(study: Study, tables: list[str]) -> list[Block]:
    used = plain(study.sources.used(), redacted_value).values()
    sources = [(each["source"], each["credit"], each["sha256"][:12]) for each in used]
    text = redacted_toml(study.text)
    left_out = ", without credentials, queries and folders" if text != study.text else ""
    return [
        Heading("About this result"),
        *([Text(f"Model {study.model.name}: {study.model.doc}")] if study.model.doc else []),
        *([Table(["data", "credit", "SHA-256 begins"], sources)] if sources else []),
        Text(f"Beside this page, with every digit: {', '.join([*tables, RESULT])}."),
        *([Listing(f"The study file, {study.path.name}{left_out}", text)] if text else []),
    ]
