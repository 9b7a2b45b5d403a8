"""`--fitted`: the estimates and draws of an earlier fit, from its folder."""

import csv
import json
import math
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxepi._errors import InputError, SolverError, warn
from jaxepi._model.inputs.calendar import as_date, day_of
from jaxepi._model.numbers import as_floats
from jaxepi._running.fitted import Draw
from jaxepi._running.simulate import simulate
from jaxepi._studies.folder import RESULT, clear_leftovers, digest
from jaxepi._studies.redaction import redacted, redacted_value
from jaxepi._studies.results import FORMAT_VERSION, plain
from jaxepi._studies.schema import shown
from jaxepi._studies.study import Study

_RUN = "trajectories.csv"


def adopt_fit(place: Path, study: Study) -> None:
    """`place` is the folder of a fit of this study, or its `result.json`."""
    path = place / RESULT if place.is_dir() else place
    try:
        if not path.exists():
            clear_leftovers(path.parent)
        result = json.loads(path.read_bytes())
        newer = result["format_version"] > FORMAT_VERSION
        if "regions" in result:
            raise InputError(f"--fitted {path} is a fit of several regions. Fit a study of the one you mean.")
        # A later format may have other fields, so its version is the first thing to be read.
        model, estimates = (None, {}) if newer else (result["model"]["name"], dict(result["parameters"]))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"--fitted {path} cannot be read: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"--fitted {path} is not the result of `jaxepi fit`.") from None
    if newer:
        raise InputError(
            f"{path} has format_version {result['format_version']}, from a newer jaxepi. "
            f"This one reads up to {FORMAT_VERSION}, so upgrade it."
        )
    if model != study.model.name:
        raise InputError(f"{path} holds a fit of {model!r}, but the study's model is {study.model.name!r}.")
    if result.get("quality") == "poor":
        warn(f"The values from {redacted_value(str(place))} are those of a poor fit.")
    # How a series is reported is no input of the model.
    of_series = result.get("series_unknowns", ())
    study.series_estimates = {name: estimates.pop(name) for name in of_series if name in estimates}
    for name, value in estimates.items():
        as_floats(value, f"The fitted {name}")
    draw, edits = _stored_draws(result, estimates, path), _edits(result, study, estimates)
    try:
        study.adopt(estimates, _window(result, path), draw)
    except InputError as error:
        raise (_other_study(path, edits) if edits else error) from None
    # Code and data can change under a study that reads the same.
    reads_files = (
        study.model_file or study.sources.used() or any(map(callable, study.people["initial"].values()))
    )
    if edits or reads_files:
        same = _repeats_run(result, path, study)
        if same is False or (edits and not same):
            raise _other_study(path, edits or ["the code or the data that its inputs come from have changed"])


def _other_study(path: Path, edits: list[str]) -> InputError:
    return InputError(
        f"{path} holds a fit of another study: {'; '.join(edits)}. Its estimates hold only for "
        "the inputs that were fitted. Run `jaxepi fit` again, or undo the change. To see what the change "
        "would do, put it in [sweep.scenarios], or copy the estimates into the study and leave out --fitted."
    )


def _edits(result: dict[str, Any], study: Study, estimates: Collection[str]) -> list[str]:
    """In words, each input that the fit took as given and the study now gives otherwise."""
    before, now = (_given(each, estimates) for each in (result.get("study", {}), plain(study.resolved())))
    edits = [
        f"{name} was {_stated(before.get(name))} and is now {_stated(now.get(name))}"
        for name in before | now
        if before.get(name) != now.get(name)
    ]
    if result["model"].get("sha256") != (study.model_file and digest(study.model_file)):
        edits.append("the model's file has changed")
    return edits


def _given(document: dict[str, Any], estimates: Collection[str]) -> dict[str, object]:
    """The inputs of a study by the names that unknowns have, but for those that were estimated."""
    inputs = {name: document.get(name) for name in ("start", "population")}
    inputs |= {f"initial.{name}": people for name, people in document.get("initial", {}).items()}
    for name, value in document.get("parameters", {}).items():
        inputs[name] = value
        for kind in ("piecewise", "smooth", "daily"):
            if isinstance(value, dict) and kind in value:
                parts = {"values": value[kind]} if kind == "daily" else value[kind]
                inputs |= {name: kind} | {f"{name}.{part}": each for part, each in parts.items()}
    return {name: redacted(value) for name, value in inputs.items() if name not in estimates}


def _stated(value: object) -> str:
    return "not given" if value is None else shown(value).replace("'", "")


def _repeats_run(result: dict[str, Any], path: Path, study: Study) -> bool | None:
    """Whether the study, at the estimates, gives the run that the fit stored; `None` if that is gone.

    An edit that leaves the run alone, such as a comment or a measure after the data end, does no harm.
    """
    file, table = path.with_name(_RUN), result["study"].get("fit", {})
    if not file.is_file() or digest(file) != result.get("files", {}).get(_RUN):
        return None
    if result["study"].get("start") != plain(study.start):
        return False
    rtol, step = result["study"].get("rtol", 1e-6), None if "engine" in table else table.get("step")
    try:
        with warnings.catch_warnings(action="ignore"):  # the verb's own runs give them again
            run = study.call(simulate, days=math.ceil(_window(result, path)), rtol=rtol, step=step)
        now = run.to_pandas()[list(study.model._variables)]
        stored = pd.read_csv(file, converters=dict.fromkeys(study.model.strata, _label))
        stored["time"] = pd.to_datetime(stored["time"], format="ISO8601") if study.start else stored["time"]
        before, now = stored.set_index(now.index.names)[now.columns].align(now, "inner")
    except (ValueError, SolverError, KeyError):
        return False
    return len(now) > 0 and np.allclose(now, before, 10 * rtol, 10 * rtol * before.abs().max().to_numpy())


def _label(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it."""
    return cell.removeprefix("'")


def _window(result: dict[str, Any], path: Path) -> float:
    """The days that were fitted; NaN if the folder does not tell. Release 0.1 has no key for them."""
    try:
        stored = result.get("study", {})
        if days := result.get("days") or stored.get("days"):
            return float(days)
        start = stored.get("start") and as_date(stored["start"], "start")
        if "end" in stored:
            return day_of(stored["end"], start, "end")
        with path.with_name("fit.csv").open(encoding="utf-8-sig") as file:
            times = [row["time"] for row in csv.DictReader(file)]
        return day_of(max(times)[:10], start, "time") if start else max(map(float, times))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return np.nan


def _stored_draws(result: dict[str, Any], estimates: Collection[str], path: Path) -> Draw | None:
    if not result.get("draws"):
        return None
    try:
        rows = {name: np.array(result["draws"][name], float) for name in estimates}
        (count,) = {len(each) for each in rows.values()}
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"The draws in {path} do not match its parameters. Run `jaxepi fit` again."
        ) from None
    return StoredDraws(rows, count)


class StoredDraws:
    """The first seed gets the first rows. Any other gets the rows after those, which are independent."""

    def __init__(self, rows: dict[str, np.ndarray], count: int) -> None:
        self._rows, self.count, self._first = rows, count, dict[int, int]()

    def __call__(self, count: int, seed: int) -> dict[str, np.ndarray]:
        skipped = 0 if seed in self._first or not self._first else next(iter(self._first.values()))
        self._first = self._first or {seed: count}
        return {name: each[skipped : skipped + count] for name, each in self._rows.items()}
