"""A fit from its folder: for `read_fit`, and for `--fitted`, which is the same with a study's own inputs."""

import contextlib
import json
import math
import os
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pydantic

from jaxepi._engines.run import Run
from jaxepi._errors import InputError, SolverError, warn
from jaxepi._model.inputs.calendar import as_date, series_days
from jaxepi._model.inputs.resolving import as_mapping, initial_compartment, is_rule
from jaxepi._model.inputs.schedules import Schedule, Smooth
from jaxepi._model.model import Model, require_model
from jaxepi._model.numbers import as_count
from jaxepi._model.parameter import with_trees
from jaxepi._running.fitted import Fitted, StoredDraws
from jaxepi._running.random_factors import SPREADS, with_random_factors
from jaxepi._running.simulate import simulate
from jaxepi._studies.folder import RESULT, as_folder, clear_leftovers, digest
from jaxepi._studies.models import catalogue
from jaxepi._studies.redaction import redacted_value
from jaxepi._studies.results import FORMAT_VERSION, in_words, plain
from jaxepi._studies.schema import SCHEDULES, Document, Numbers, Positive, shown
from jaxepi._studies.study import Study, names_series

if TYPE_CHECKING:
    from jaxepi._inference.result import Fit

_RUN = "trajectories.csv"


def inputs_of(fit: "Fit") -> Document:
    """The `inputs` of `result.json`, as a study spells them: with times in days, and series as schedules."""
    fitted, setting, series_end = fit._fitted, fit._problem.setting, {}

    def as_json(value: Any) -> object:
        if not isinstance(value, Schedule):
            return np.nan_to_num(value).tolist()
        parts = {"times": as_json(value.times), "values": as_json(value.values)}
        return {"smooth" if isinstance(value, Smooth) else "piecewise": parts}

    def people(name: str, value: object) -> object:
        if is_rule(fitted.model, name, value):
            return "a function" if callable(value) else value
        return as_json(setting.inputs.initial[initial_compartment(fitted.model, name)])

    for name, given in fitted.parameters.items():
        if isinstance(given, Schedule):
            series_end[name] = given._last_day
        elif isinstance(given, pd.Series) and isinstance(setting.inputs.parameters[name], Schedule):
            series_end[name] = series_days(given.dropna(), fit.start, name)[0].max()
    return {
        "parameters": {name: as_json(setting.inputs.parameters[name]) for name in fitted.parameters},
        "initial": {name: people(name, value) for name, value in fitted.initial.items()},
        "population": None if fitted.population is None else as_json(setting.inputs.population),
        "series_end": series_end,
        "rtol": setting.accuracy.rtol,
        "step": setting.accuracy.step if "laplace" in fit._methods else None,
    }


class FitRecord(pydantic.BaseModel, defer_build=True):
    """What is read of a fit's `result.json`. Release 0.1 has no `days` or `draws`, 0.2 no `inputs`."""

    path: Path
    verb: str
    model: dict[str, str | None]
    study: Document
    inputs: Document = {}
    parameters: dict[str, Numbers]
    series_unknowns: list[str] = []
    draws: dict[str, Numbers] = {}
    days: Positive | None = None
    data_end: float | None = None
    quality: str
    verdict: tuple[str, ...]
    files: dict[str, str]

    @classmethod
    def read(cls, place: Path, model: Model) -> "FitRecord":
        """`place` is the folder of a fit of `model`, or its `result.json`."""
        path = place if place.suffix == ".json" and not place.is_dir() else place / RESULT
        try:
            if not path.exists():
                clear_leftovers(path.parent)
            result = json.loads(path.read_bytes())
            if (version := result["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path} has format_version {version}, from a newer jaxepi. Upgrade it.")
            if "regions" in result:
                raise InputError(f"{path} is a fit of several regions. Fit a study of the one you mean.")
            record = cls(**result, path=path)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Name the folder of a fit.") from None
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{path} is damaged, or is not the result of `jaxepi fit` or of save.") from None
        if (name := record.model.get("name")) != model.name:
            raise InputError(f"{path} holds a fit of the model {name!r}, and not of {model.name!r}.")
        return record

    @property
    def estimates(self) -> Document:
        """The unknowns of the model. Those of a series, such as its reporting fraction, are left out."""
        return {name: each for name, each in self.parameters.items() if name not in self.series_unknowns}

    def stored_draws(self) -> StoredDraws | None:
        if not self.draws:
            return None
        try:
            rows = {name: np.array(self.draws[name], float) for name in self.estimates}
            shapes = {name: np.shape(each) for name, each in self.estimates.items()}
            (count,) = {len(each) if each.shape[1:] == shapes[name] else 0 for name, each in rows.items()}
        except (ValueError, KeyError, TypeError):
            count = 0
        if not count:
            raise InputError(f"{self.path} is damaged: its draws do not match its estimates. Fit again.")
        return StoredDraws(rows, count)

    def window(self) -> tuple[float, float]:
        """The days that were fitted, and the time at which the data end. NaN if the folder does not tell."""
        days = data_end = math.nan
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            days = self.days or float(self.study.get("days") or self._time(self.study["end"]))
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            if self.data_end is not None:
                data_end = self.data_end
            elif digest(file := self.path.with_name("fit.csv")) == self.files[file.name]:
                data_end = self._time(pd.read_csv(file)["time"].max())
        return data_end if math.isnan(days) else days, days if math.isnan(data_end) else data_end

    def _time(self, moment: Any) -> float:
        if start := self.study.get("start"):
            return (pd.Timestamp(moment) - pd.Timestamp(as_date(start, "start"))) / pd.Timedelta(days=1)
        return float(moment)

    def is_run_of(self, fitted: Fitted) -> bool | None:
        """Whether these inputs give the run that the fit stored; `None` if that is gone or was changed.

        So an edit that leaves the run alone, such as a comment or a measure after the data end, does no harm.
        """
        file, model, table = self.path.with_name(_RUN), fitted.model, self.study.get(self.verb, {})
        if not file.is_file():
            return None
        rtol = self.inputs.get("rtol") or self.study.get("rtol", 1e-6)
        step = self.inputs.get("step", None if "engine" in table or self.verb == "abc" else table.get("step"))
        try:
            with warnings.catch_warnings(action="ignore"):  # later runs repeat these warnings
                run = simulate(fitted, rtol=rtol, step=step).to_pandas()
            # An apostrophe keeps a spreadsheet from running a label.
            labels = dict.fromkeys(model.strata, lambda cell: cell.removeprefix("'"))
            dates = ["time"] if fitted.start else None
            stored = pd.read_csv(file, converters=labels, parse_dates=dates, date_format="ISO8601")
            before, now = stored.set_index(run.index.names).align(run, "inner", axis=0)
            before, now = before[list(model._variables)], now[list(model._variables)]
            margin = 10 * rtol * before.abs().max().to_numpy()
            is_same = run.index[-1] in before.index and np.allclose(now, before, 10 * rtol, margin)
        except (ValueError, SolverError, KeyError, TypeError):
            is_same = False
        if is_same and self.study.get("start") == plain(fitted.start):
            return True
        return False if digest(file) == self.files.get(_RUN) else None


@dataclass(frozen=True, eq=False, repr=False)
class SavedFit:
    """What `read_fit` returns. Like a `Fit`, it may be given in place of its model, also with `draws=`.

    Attributes:
        parameters: The value of each unknown, as in `Fit.parameters`.
        quality, verdict: As the fit's report gives them.
    """

    parameters: dict[str, Any]
    quality: str
    verdict: tuple[str, ...]
    _fitted: Fitted

    @property
    def run(self) -> Run:
        """The model at the fitted values, over the days of the data."""
        return simulate(self)

    def draws(self, n: int) -> dict[str, np.ndarray]:
        """The first `n` of the stored draws of the model's unknowns."""
        if self._fitted.draw is None:
            raise InputError("The folder of this fit holds no draws. Fit again, and save that.")
        return self._fitted.draw(as_count(n, "n"), 0)

    def __repr__(self) -> str:
        values = (f"  {name}  {in_words(x, 4)}" for name, x in self._fitted.estimates.items())
        return "\n".join([f"Saved fit of {self._fitted.model.name!r}", *self.verdict, *values])


def read_fit(
    folder: str | os.PathLike[str],
    model: Model,
    parameters: Mapping[str, object] | None = None,
    *,
    initial: Mapping[str, object] | None = None,
) -> SavedFit:
    """Open a folder that `Fit.save` or `jaxepi fit` wrote, for further runs, scenarios and draws.

    The folder holds numbers and no code, so give the model again. It is run at the estimates, and is refused
    unless it gives the run that the folder holds.

    Args:
        parameters: Only for a folder of release 0.1 or 0.2: those that its study read from a data file.
        initial: Only the initial values that the fit had as functions.
    """
    require_model(model)
    series = dict(as_mapping(parameters, "parameters", "{'a': series}"))
    rules = dict(as_mapping(initial, "initial", "{'I': function}"))
    record = FitRecord.read(as_folder(folder), model)
    path = record.path
    try:
        study = _study_of(record, model, series, rules)
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged: the inputs of its fit are missing. Fit again.") from None
    fitted = study.adopt(record.estimates, *record.window(), record.stored_draws())
    is_same = record.is_run_of(fitted)
    # Without its run, the result of an earlier release can still name a model of the catalogue.
    if is_same is None and (record.inputs or catalogue().get(record.study.get("model", "")) != model):
        raise InputError(f"The model cannot be checked: {path.with_name(_RUN)} is missing or damaged.")
    if is_same is False:
        raise InputError(
            f"{path} holds a fit of another model: this {model.name!r} gives another run at the estimates. "
            "Give the model as it was fitted, with the same rates and defaults, or fit again."
        )
    values = {name: np.array(x, float) if np.ndim(x) else x for name, x in record.parameters.items()}
    for owner, _, part in (name.rpartition(".") for name in record.estimates):
        if part in ("times", "values"):
            values |= {f"{owner}.{x}": getattr(fitted.parameters[owner], x) for x in ("times", "values")}
    fitted = replace(fitted, is_poor=record.quality == "poor")
    return SavedFit(with_trees(model._trees, values), record.quality, record.verdict, fitted)


def _study_of(record: FitRecord, model: Model, series: dict[str, object], rules: dict[str, object]) -> Study:
    stored = record.inputs or record.study
    given, people = stored["parameters"] | _spreads(record), stored["initial"] | rules
    from_files = {name for name, each in record.study["parameters"].items() if names_series(each)}
    functions = {name for name, each in stored["initial"].items() if isinstance(each, str)}
    for name in [*series.keys() - from_files, *rules.keys() - functions]:
        raise InputError(f"The folder gives {name} already. To change it, pass it to simulate or sweep.")
    given = {name: each for name, each in given.items() if name not in series}
    for name in (name for name, each in people.items() if isinstance(each, str)):
        raise InputError(f"The fit had a function for the initial {name}. Give it again, in initial=.")
    for name in (name for name, each in given.items() if names_series(each)):
        raise InputError(f"The fit read {name} from a data file. Give that series again, in parameters=.")
    start = record.study.get("start")
    document = {"model": model.name, "start": start, "parameters": given, "initial": people}
    document |= {"population": stored["population"]} if stored.get("population") is not None else {}
    drifting = (tuple(name for name in model.parameters if f"{name}_{kind}" in given) for kind in SPREADS)
    study = Study(record.path, document=document, model=with_random_factors(model, *drifting))
    for name, schedule in study.parameters.items():
        if isinstance(schedule, Schedule):
            schedule._last_day = stored.get("series_end", {}).get(name) or schedule._last_day
    study.parameters |= series
    return study


def _spreads(record: FitRecord) -> dict[str, float]:
    """The parameters that the study's `volatility` and `fluctuation` stand for."""
    table = record.study.get(record.verb, {})
    return {f"{name}_{kind}": spread for kind in SPREADS for name, spread in table.get(kind, {}).items()}


def adopt_fit(place: Path, study: Study) -> None:
    """Give the study the estimates and draws of its own earlier fit, and refuse those of another study."""
    record = FitRecord.read(place, study.model)
    if record.quality == "poor":
        warn(f"The values from {redacted_value(str(place))} are those of a poor fit.")
    study.series_estimates = {k: x for k, x in record.parameters.items() if k in record.series_unknowns}
    draws, edits = record.stored_draws(), _edits(record, study)
    # Code and data can change under a study that reads the same. A fit from Python has no study to compare.
    has_code = study.model_file or any(map(callable, study.people["initial"].values()))
    has_series = any(map(names_series, study.head.parameters.values()))
    is_in_doubt = has_code or has_series or record.verb not in record.study
    try:
        study.parameters |= {k: x for k, x in _spreads(record).items() if k in study.model.parameters}
        fitted = study.adopt(record.estimates, *record.window(), draws)
        is_same = record.is_run_of(fitted) if edits or is_in_doubt else True
    except InputError:
        if not edits:
            raise
        is_same = False
    if is_same is False or (edits and not is_same):
        changed = "; ".join(edits) or "the code or the data that its inputs come from have changed"
        raise InputError(
            f"{record.path} holds a fit of another study: {changed}. Its estimates hold only for the inputs "
            "that were fitted. Run `jaxepi fit` again, or undo the change. To see what the change would do, "
            "put it in [sweep.scenarios], or copy the estimates into the study and leave out --fitted."
        )


def _edits(record: FitRecord, study: Study) -> list[str]:
    """In words, each input that the fit took as given and the study now gives otherwise."""

    def stated(value: object) -> str:
        return "not given" if value is None else shown(value).replace("'", "")

    before, now = (_fixed_inputs(each, record.estimates) for each in (record.study, study.resolved()))
    changed = [name for name in before | now if before.get(name) != now.get(name)]
    edits = [f"{name} was {stated(before.get(name))} and is now {stated(now.get(name))}" for name in changed]
    if record.model.get("sha256") != (study.model_file and digest(study.model_file)):
        edits.append("the model's file has changed")
    return edits


def _fixed_inputs(document: Document, estimates: Collection[str]) -> dict[str, object]:
    """The inputs of a study by the names that unknowns have, but for those that were estimated."""
    inputs = {name: document.get(name) for name in ("start", "population")}
    inputs |= {f"initial.{name}": people for name, people in document.get("initial", {}).items()}
    for name, value in document.get("parameters", {}).items():
        inputs[name] = value
        for kind in SCHEDULES.keys() & (value if isinstance(value, dict) else ()):
            parts = {"values": value[kind]} if kind == "daily" else value[kind]
            inputs |= {name: kind} | {f"{name}.{part}": each for part, each in parts.items()}
    return {name: plain(value, redacted_value) for name, value in inputs.items() if name not in estimates}
