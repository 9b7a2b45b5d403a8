"""What is analysed: a model or a function, as a map from rows of inputs to rows of numbers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi._batching.rows import Drawn
from jaxepi._engines.grid import saved_times
from jaxepi._engines.run import labels
from jaxepi._errors import InputError
from jaxepi._inference.result import Fit
from jaxepi._model.model import Model
from jaxepi._model.numbers import brief, cast
from jaxepi._running.fitted import with_fit
from jaxepi._running.runner import Rows, Runner, side_by_side
from jaxepi._running.setting import Setting
from jaxepi._sensitivity.columns import OutputColumns
from jaxepi._sensitivity.functions import Function
from jaxepi._thresholds.snapshot import is_free_of_size

Analysed = Model | Fit | Callable[..., Any]


# What describes a run of a model, and so means nothing to a function.
_OF_A_RUN = ("initial", "population", "start", "end", "days", "times", "rtol", "step", "solver", "dtype")


class Simulated:
    """A model's checked runs, with the same face as a `Function`."""

    def __init__(self, setting: Setting, names: Sequence[str], outputs: Any) -> None:
        timeless, model = setting.times is None, setting.model
        times = saved_times(1, None) if timeless else setting.times
        self.setting = setting = peopled(setting, names).varying(names, times=times)
        self.runner = Runner(setting, outputs, dict.fromkeys(names, np.ones(1)))
        resolved = self.runner.simulator.outputs
        if timeless and resolved.records:
            raise InputError(f"The outputs read {resolved.records[0].name!r}, so give days=, end= or times=.")
        # With no saved times to speak of, an axis that happens to have their length is not time.
        saves = -1 if timeless else len(times)
        axes = {
            name: (resolved.dims(name, shape, saves), shape) for name, shape in self.runner.shapes.items()
        }
        self.layout = OutputColumns(axes, labels(model, times, setting.start))
        self.names, self.row_bytes, self.dtype = tuple(names), self.runner.row_bytes, setting.accuracy.dtype
        self.attrs = {"model": model.name, "rtol": setting.accuracy.rtol}

    def preview(self, rows: Rows) -> None:
        """The checks that a sweep makes before any work."""
        self.runner.check_headcount(rows)
        self.runner.warn_if_step_is_coarse(rows)

    def values(self, rows: Rows | Drawn, device: Any = None) -> tuple[np.ndarray, np.ndarray]:
        outputs, outcome = self.runner(rows, device)
        return side_by_side(outputs), outcome

    def slopes(self, rows: Rows, directions: Rows, device: Any = None) -> tuple[np.ndarray, ...]:
        """The outputs of each row, their derivatives and its status. Both are held to `rtol`."""
        found = self.runner.jvp().checked(cast((dict(rows), dict(directions)), self.dtype), device)
        return *found.others, found.status


Subject = Simulated | Function


def setting_of(arguments: Mapping[str, Any]) -> Setting:
    """From the `locals()` of a public call, whose model may be a plain function."""
    arguments = with_fit(arguments)
    model, parameters = arguments["model"], arguments["parameters"]
    if not isinstance(model, Model):
        if not callable(model):
            raise InputError(
                f"Analyse a Model, such as jaxepi.models.sir, or a JAX function, not {brief(model)}."
            )
        for name in _OF_A_RUN:
            if arguments[name] is not None and (name != "rtol" or arguments[name] != 1e-6):
                raise InputError(f"{name}= applies to a Model. A function takes parameters alone.")
        if parameters is not None and not isinstance(parameters, Mapping):
            raise InputError(f"parameters must map names to values, but it is {brief(parameters)}.")
        arguments = {**arguments, "rtol": 1e-4}  # unused, and no precision warns of it
    return replace(Setting.of(arguments, needs_span=False), fitted=None)


def peopled(setting: Setting, names: Sequence[str]) -> Setting:
    """R0 alone needs no people, unless it depends on how many there are."""
    varies_people = any(str(name).startswith(("initial", "population")) for name in names)
    unpeopled = setting.initial is None and setting.population is None and not varies_people
    is_free = unpeopled and setting.times is None and is_free_of_size(setting.model)
    return replace(setting, population=1.0) if is_free else setting


def subject_of(setting: Setting, names: Sequence[str], outputs: Any) -> Subject:
    if isinstance(setting.model, Model):
        return Simulated(setting, names, outputs)
    return Function(setting.model, setting.parameters or {}, names, outputs)
