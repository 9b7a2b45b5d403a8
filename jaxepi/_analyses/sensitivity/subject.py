"""What is analysed: a model or a function, as a map from rows of inputs to rows of numbers."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np

from jaxepi._analyses.runner import Rows, Runner
from jaxepi._analyses.sensitivity.functions import Function
from jaxepi._analyses.sensitivity.layout import Layout
from jaxepi._analyses.setting import Setting
from jaxepi._analyses.slopes import Slopes, side_by_side
from jaxepi._analyses.thresholds.question import _is_free_of_size
from jaxepi._engines.grid import saved_times
from jaxepi._engines.run import labels
from jaxepi._errors import InputError, unknown_name
from jaxepi._model.calendar import DateLike
from jaxepi._model.model import Model
from jaxepi._model.numbers import brief

Analysed = Model | Callable[..., Any]


class Options(TypedDict, total=False):
    """The arguments that every method shares with `sweep`."""

    initial: Mapping[str, Any] | None
    population: Any
    days: int | None
    times: Any
    start: DateLike | None
    rtol: float
    step: float | None
    solver: Any
    dtype: Any
    progress: bool | None
    cluster: str | None


_OF_THE_JOB = ("progress", "cluster")


class Simulated:
    """A model's checked runs, with the same face as a `Function`."""

    def __init__(
        self, model: Model, parameters: Any, names: Sequence[str], outputs: Any, options: dict[str, Any]
    ) -> None:
        days, times = options.pop("days", None), options.pop("times", None)
        timeless = days is None and times is None
        options = {"initial": None, "population": None} | options
        times = saved_times(1 if timeless else days, times)
        self.setting = setting = Setting.of(model, parameters, names, times=times, **options)
        self.runner = Runner(setting, outputs, dict.fromkeys(names, np.ones(1)))
        resolved = self.runner.program.outputs
        if timeless and resolved.records:
            raise InputError(f"The outputs read {resolved.records[0].name!r}, so give days= or times=.")
        # With no saved times to speak of, an axis that happens to have their length is not time.
        saves = -1 if timeless else len(times)
        axes = {
            name: (resolved.dims(name, shape, saves), shape) for name, shape in self.runner.shapes.items()
        }
        self.layout = Layout(axes, labels(model, times, setting.start))
        self.names, self.row_bytes, self.dtype = tuple(names), self.runner.row_bytes, setting.accuracy.dtype
        self.attrs = {"model": model.name, "rtol": setting.accuracy.rtol}

    def preview(self, rows: Rows) -> None:
        """The checks that a sweep makes before any work."""
        self.runner.check_headcount(rows)
        self.runner.warn_if_step_is_coarse(rows)

    def values(self, rows: Rows, device: Any = None) -> tuple[np.ndarray, np.ndarray]:
        outputs, outcome = self.runner(rows, device)
        return side_by_side(outputs), outcome

    @functools.cached_property
    def slopes(self) -> Slopes:
        return Slopes(self.runner)


Subject = Simulated | Function


def run_options(
    model: Analysed, parameters: Any, names: Sequence[str], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Check the arguments that need no more than a look, and return the options that describe a run."""
    for name in options:
        if name not in Options.__annotations__:
            raise unknown_name("argument", name, Options.__annotations__)
    given = {name: value for name, value in options.items() if name not in _OF_THE_JOB and value is not None}
    if isinstance(model, Model):
        # R0 alone needs no people, unless it depends on how many there are.
        unpeopled = not any(
            str(name).startswith(("initial", "population", "days", "times")) for name in (*given, *names)
        )
        return given | {"population": 1.0} if unpeopled and _is_free_of_size(model) else given
    if not callable(model):
        raise InputError(
            f"Analyse a Model, such as jaxepi.models.sir, or a JAX function, not {brief(model)}."
        )
    if given:
        raise InputError(f"{next(iter(given))}= applies to a Model. A function takes parameters alone.")
    if parameters is not None and not isinstance(parameters, Mapping):
        raise InputError(f"parameters must map names to values, but it is {brief(parameters)}.")
    return given


def subject_of(
    model: Analysed, parameters: Any, names: Sequence[str], outputs: Any, options: Mapping[str, Any]
) -> Subject:
    given = run_options(model, parameters, names, options)
    if isinstance(model, Model):
        return Simulated(model, parameters, names, outputs, given)
    return Function(model, parameters or {}, names, outputs)
