"""The subject of a sensitivity analysis: a model or a function, as a map from inputs to outputs."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import Drawn, count_of, on_host, take, typed
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.grid import saved_times
from jaxepi._engines.outputs import Output
from jaxepi._engines.run import labels
from jaxepi._errors import InputError
from jaxepi._inference.result import Fit
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, brief, cast, default_float
from jaxepi._running.driver import flat
from jaxepi._running.fitted import Given, unfitted
from jaxepi._running.planning import planned
from jaxepi._running.runner import Rows, Runner, side_by_side
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._sensitivity.results import OutputColumns
from jaxepi._thresholds.snapshot import is_free_of_size

Analysed = Model | Fit | Callable[..., object]
NamedOutputs = Mapping[str, Output] | None


class SampleBlock(NamedTuple):
    """The results of some samples, with a column for each output.

    Attributes:
        failures: The inputs, by sorted name, the status and the first bad column of each run that failed.
        error: The solver's typical error in each column, if that is a difference between scenarios.
    """

    results: list[np.ndarray]
    failures: tuple[np.ndarray, np.ndarray, np.ndarray]
    error: np.ndarray | float

    @classmethod
    def of(
        cls,
        rows: Rows | Drawn,
        outcome: np.ndarray | int,
        results: Sequence[np.ndarray],
        error: np.ndarray | float = 0,
    ) -> "SampleBlock":
        finite = functools.reduce(np.logical_and, map(np.isfinite, results))
        outcome = np.broadcast_to(outcome, len(finite))
        failed = np.flatnonzero((outcome != status.OK) | ~finite.all(axis=1))
        inputs = np.array(jax.tree.leaves(on_host(take(rows, failed))))
        failures = inputs, outcome[failed], finite[failed].argmin(axis=1)
        return cls([np.asarray(each, float) for each in results], failures, error)


class Simulated:
    """A model's checked runs, with the same methods as a `Function`.

    With scenarios, each row is run in all of them, and its results are their differences from "unchanged".
    """

    def __init__(
        self, setting: Setting, names: Sequence[str], outputs: NamedOutputs, scenarios: object
    ) -> None:
        is_timeless, blanks = setting.times is None, dict.fromkeys(names, (np.nan,))
        self.setting, design = planned(with_defaults(setting, names), blanks, None, 0, scenarios)
        assert design is not None
        # A row for each scenario, with NaN where the inputs that vary go.
        self.copies, self._template, setting = len(design), design._rows(range(len(design))), self.setting
        if scenarios is not None and self.copies == 1:
            raise InputError("scenarios names no change to compare with. Add one, or leave scenarios out.")
        self.runner = Runner(
            setting, outputs, {x: np.nan_to_num(y, nan=1) for x, y in self._template.items()}
        )
        resolved = self.runner.simulator.outputs
        if is_timeless and resolved.records:
            raise InputError(f"The outputs read {resolved.records[0].name!r}, so give days=, end= or times=.")
        # If no times were given, an axis whose length happens to match the placeholder's is not time.
        saves = -1 if is_timeless else len(setting.times)
        axes = {name: (resolved.dims(name, shape, saves), shape) for name, shape in resolved.shapes.items()}
        coords = labels(setting.model, setting.times, setting.start)
        self.layout = OutputColumns(axes, coords, design._labels.get("scenario", [])[1:])
        self.row_bytes, self.dtype = self.copies * self.runner.row_bytes, setting.accuracy.dtype
        self.attrs = {"model": setting.model.name, "rtol": setting.accuracy.rtol}

    def _in_scenarios(self, rows: Rows | Drawn) -> Rows | Drawn:
        if self.copies == 1:
            return rows
        own, count = on_host(rows), count_of(rows)
        every = {name: np.repeat(each, count, axis=0) for name, each in self._template.items()}
        return every | {x: np.where(np.isnan(every[x]), np.tile(own[x], self.copies), every[x]) for x in own}

    def _block(self, rows: Rows | Drawn, outcome: np.ndarray, *results: np.ndarray) -> SampleBlock:
        if self.copies == 1:
            return SampleBlock.of(rows, outcome, results)
        every = np.reshape(results, (len(results), self.copies, count_of(rows), -1))
        error = (
            self.setting.accuracy.rtol * np.maximum(abs(every[0, 1:]), abs(every[0, 0])).mean(axis=1).ravel()
        )
        changes = [np.hstack(each[1:] - each[0]) for each in every]
        return SampleBlock.of(rows, outcome.reshape(self.copies, -1).max(axis=0), changes, error)

    def preview(self, rows: Rows) -> None:
        """The checks that a sweep makes before any work."""
        self.runner.check_headcount(rows)
        self.runner.warn_if_step_is_coarse(on_host(self._in_scenarios(rows)))

    def values(self, rows: Rows | Drawn, device: jax.Device | None = None) -> SampleBlock:
        outputs, outcome = self.runner(self._in_scenarios(rows), device)
        return self._block(rows, outcome, side_by_side(outputs))

    def jvp(self, rows: Rows, directions: Rows, device: jax.Device | None = None) -> SampleBlock:
        """The outputs of each row, and their JVP. Both meet `rtol`."""
        every = dict(on_host(self._in_scenarios(rows)))
        tangents = {name: np.zeros_like(each) for name, each in every.items()}
        tangents |= {name: np.tile(each, self.copies) for name, each in directions.items()}
        found = self.runner.jvp().checked(cast((every, tangents), self.dtype), device)
        return self._block(rows, np.asarray(found.status), *found.others)


class _Named(dict[str, object]):
    """Inputs by key or by attribute."""

    def __getattr__(self, name: str) -> object:
        if name not in self:
            raise AttributeError(f"there is no input named {name!r}")
        return self[name]


class Function:
    """Calls `function` on rows: with keywords if it takes them, else with one mapping, else one vector."""

    copies = 1

    def __init__(
        self, function: Callable[..., object], fixed: Mapping[str, object], names: Sequence[str], outputs: Any
    ) -> None:
        self._function, self._fixed, self.names, self._outputs = function, dict(fixed), tuple(names), outputs
        self.attrs = {"model": getattr(function, "__name__", type(function).__name__)}
        self.dtype = default_float()
        if outputs is not None and not (
            isinstance(outputs, Mapping) and outputs and all(map(callable, outputs.values()))
        ):
            raise InputError(
                "With a function in place of a model, leave outputs out, or give each as a function of what "
                f"it returns, not {brief(outputs)}."
            )
        shapes = self._find_style()
        axes = {
            name: (tuple(f"{name}_{n}" for n in range(len(shape))), shape) for name, shape in shapes.items()
        }
        self.layout = OutputColumns(axes, {})
        self.row_bytes = (self.layout.width + len(names)) * self.dtype.itemsize
        self._kernels: dict[str, RowKernel] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kernels": {}}

    def _find_style(self) -> dict[str, tuple[int, ...]]:
        """Determine how the function is called, and return the shape of each of its outputs."""
        try:
            inspect.signature(self._function).bind(**self._fixed | dict.fromkeys(self.names))
            styles, faults = ["keywords"], []
        except (TypeError, ValueError) as error:
            styles, faults = ["mapping", "vector"], [f"with keywords, {error}"]
        shapes: dict[str, tuple[int, ...]] = {}

        def record(row: dict[str, Array]) -> None:
            shapes.update({name: value.shape for name, value in self._named(row).items()})

        for self._style in styles:
            try:
                jax.make_jaxpr(lambda row: record(row))(dict.fromkeys(self.names, np.ones((), self.dtype)))
            except Exception as error:
                reason = str(error).partition("\n")[0]
                faults.append(f"with {'' if self._style == 'keywords' else 'a '}{self._style}, {reason}")
            else:
                if shapes:
                    return shapes
                faults.append("it returned nothing")
        raise InputError(
            f"{self.attrs['model']} must be a pure JAX function of {', '.join(self.names)} (as keywords, one "
            f"mapping or one vector) that returns an array or a dict of arrays. Called {'; '.join(faults)}"
        )

    def _named(self, row: dict[str, Array]) -> dict[str, Array]:
        varied = {name: row[name] for name in self.names}
        if self._style == "keywords":
            result = self._function(**self._fixed | varied)
        elif self._style == "mapping":
            result = self._function(_Named(self._fixed | varied))
        else:
            others = {name: value for name, value in self._fixed.items() if name not in varied}
            result = self._function(jnp.stack(list(varied.values())), **others)
        if self._outputs is not None:
            result = {name: output(result) for name, output in self._outputs.items()}
        result = result if isinstance(result, Mapping) else {"y": result}
        return {str(name): jnp.asarray(value).astype(self.dtype) for name, value in result.items()}

    def _value(self, _: None, row: dict[str, Array]) -> Array:
        return flat([*self._named(row).values()], self.dtype)

    def _jvp(self, _: None, pair: tuple[dict[str, Array], ...]) -> tuple[Array, Array]:
        return jax.jvp(lambda row: self._value(None, row), pair[:1], pair[1:])

    def values(self, rows: Rows | Drawn, device: jax.Device | None = None) -> SampleBlock:
        kernel = self._kernels.setdefault("values", RowKernel(self._value))
        return SampleBlock.of(rows, status.OK, [kernel(None, typed(rows, self.dtype), device)])

    def jvp(self, rows: Rows, directions: Rows, device: jax.Device | None = None) -> SampleBlock:
        kernel = self._kernels.setdefault("jvp", RowKernel(self._jvp))
        return SampleBlock.of(rows, status.OK, kernel(None, cast((rows, directions), self.dtype), device))


Subject = Simulated | Function


def setting_of(given: Given, span: Span, integration: Integration, workers: Workers) -> Setting:
    """Build the setting from the arguments of a public call, whose model may be a plain function."""
    given = unfitted(given)
    if not isinstance(given.model, Model):
        if not callable(given.model):
            raise InputError(
                f"Analyse a Model, such as jaxepi.models.sir, or a JAX function, not {brief(given.model)}."
            )
        for name, value in (given._asdict() | span._asdict() | integration._asdict()).items():
            if name not in ("model", "parameters") and value is not None and (name, value) != ("rtol", 1e-6):
                raise InputError(f"{name}= applies to a Model. A function takes parameters alone.")
        if given.parameters is not None and not isinstance(given.parameters, Mapping):
            raise InputError(f"parameters must map names to values, but it is {brief(given.parameters)}.")
        integration = Integration(rtol=1e-4)  # unused, and loose enough that float32 gives no warning
    return Setting.checked(given, span, integration, workers, needs_span=False)


def with_defaults(setting: Setting, names: Sequence[str]) -> Setting:
    """Without a span, run for a day; and with one person, where outputs such as R0 do not depend on that."""
    if setting.times is not None:
        return setting
    varies_people = any(str(name).startswith(("initial", "population")) for name in names)
    unpeopled = setting.initial is None and setting.population is None and not varies_people
    population = 1.0 if unpeopled and is_free_of_size(setting.model) else setting.population
    return replace(setting, times=saved_times(1, None), population=population)


def subject_of(setting: Setting, names: Sequence[str], outputs: NamedOutputs, scenarios: object) -> Subject:
    if isinstance(setting.model, Model):
        return Simulated(setting, names, outputs, scenarios)
    if scenarios is not None:
        raise InputError("scenarios= applies to a Model. Let a function return the difference itself.")
    return Function(setting.model, setting.parameters or {}, names, outputs)
