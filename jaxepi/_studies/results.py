"""An outcome as files: `report.html`, the tables, and `result.json`."""

import datetime
import hashlib
import itertools
import json
import math
import os
import platform
import re
import sys
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import jaxepi
from jaxepi._data import write_csv
from jaxepi._reports import Block, Heading, Listing, Table, Text, page
from jaxepi._studies.folder import RESULT, FolderTaken, digest, foreign_files, read_record, staged
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.redaction import redacted, redacted_prose, redacted_toml
from jaxepi._studies.study import Study
from jaxepi._words import lasting

FORMAT_VERSION = 1
REPORT = "report.html"
_LONGEST_STEM = 240  # bytes
_DEVICES = r"(?i)con|prn|aux|nul|com\d|lpt\d"  # which Windows opens in place of a file
_PACKAGES = ("jax", "jaxlib", "diffrax", "optax", "numpyro", "numpy", "scipy", "pandas", "xarray")


def write_results(
    folder: Path, verb: str, study: Study, outcome: Outcome, warned: Sequence[str]
) -> list[str]:
    """Store the outcome, and return the names of its files."""
    # A call from Python moves no file that is not of an earlier result.
    untouched = study.input_files() if study.text else foreign_files(folder)
    with staged(folder, lambda: check_replaceable(folder, verb, study), untouched) as stage:
        tables = {_claim(stage, name): table for name, table in outcome.tables.items()}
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
            "study": redacted(study.resolved()),
            "data": redacted(study.sources.used()),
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
    elif study is not None and verb != "demo" and not _is_of(earlier, study, folder):
        origin = "another study"
    else:
        return
    raise FolderTaken(
        f"{folder} holds the result of {origin}, which this would replace. "
        f"Choose another folder{' with --out' * (not study or bool(study.text))}, or remove that one."
    )


def _is_of(earlier: Mapping[str, Any], study: Study, folder: Path) -> bool:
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
    way = Path(os.path.relpath(file, folder)) if file.drive == folder.drive else file
    return hashlib.sha256(os.fsencode(way.as_posix())).hexdigest()[:16]


def _claim(stage: Path, word: str) -> str:
    """Create a CSV file for a table, under a name that is free even where the disk ignores case."""
    stem = re.sub(r"[^\w-]", "_", word).encode()[:_LONGEST_STEM].decode(errors="ignore")
    stem += "_" * (os.name == "nt" and re.fullmatch(_DEVICES, stem) is not None)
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
        | {name: metadata.version(name) for name in _PACKAGES if name in sys.modules},
        "created": datetime.datetime.now(datetime.UTC).replace(microsecond=0),
        "files": {path.name: digest(path) for path in sorted(stage.iterdir())},
    }
    (stage / RESULT).write_text(json.dumps(plain(record), indent=2, allow_nan=False) + "\n", "utf-8")


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON, which has no NaN and no infinity."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if hasattr(value, "tolist"):
        return plain((value.astype(str) if value.dtype.kind == "M" else value).tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return str(value) if isinstance(value, Path) else value


def _span(study: Study, verb: str) -> str:
    days = study.span_of(study._sections.get(verb))
    if study.start and days:
        return f" · {study.start} to {study.start + datetime.timedelta(days)}"
    if study.start:
        return f" · from {study.start}"
    return f" · {lasting(days, study.model.time_unit)}" if days else ""


def _provenance(study: Study, tables: list[str]) -> list[Block]:
    sources = [
        (redacted(each["source"]), redacted(each["credit"]), each["sha256"][:12])
        for each in study.sources.used().values()
    ]
    text = redacted_toml(study.text)
    left_out = ", without credentials, queries and folders" if text != study.text else ""
    return [
        Heading("About this result"),
        *([Text(f"Model {study.model.name}: {study.model.doc}")] if study.model.doc else []),
        *([Table(["data", "credit", "SHA-256 begins"], sources)] if sources else []),
        Text(f"Beside this page, with every digit: {', '.join([*tables, RESULT])}."),
        *([Listing(f"The study file, {study.path.name}{left_out}", text)] if text else []),
    ]
