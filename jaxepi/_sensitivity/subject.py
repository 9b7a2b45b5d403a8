"""The subject of a sensitivity analysis: a model or a function, as a map from inputs to outputs."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import Drawn, typed
from jaxepi._batching.workers import Workers
from jaxepi._engines.grid import saved_times
from jaxepi._engines.outputs import Output
from jaxepi._engines.run import labels
from jaxepi._errors import InputError
from jaxepi._inference.result import Fit
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, brief, cast, default_float
from jaxepi._running.driver import flat
from jaxepi._running.fitted import Given, unfitted
from jaxepi._running.runner import Rows, Runner, side_by_side
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._sensitivity.columns import OutputColumns
from jaxepi._thresholds.snapshot import is_free_of_size

Analysed = Model | Fit | Callable[..., object]
NamedOutputs = Mapping[str, Output] | None


class Simulated:
    """A model's checked runs, with the same methods as a `Function`."""

    def __init__(self, setting: Setting, names: Sequence[str], outputs: NamedOutputs) -> None:
        timeless, model = setting.times is None, setting.model
        times = saved_times(1, None) if timeless else setting.times
        self.setting = setting = peopled(setting, names).varying(names, times=times)
        self.runner = Runner(setting, outputs, dict.fromkeys(names, np.ones(1)))
        resolved = self.runner.simulator.outputs
        if timeless and resolved.records:
            raise InputError(f"The outputs read {resolved.records[0].name!r}, so give days=, end= or times=.")
        # If no times were given, an axis whose length happens to match the placeholder's is not time.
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

    def values(self, rows: Rows | Drawn, device: jax.Device | None = None) -> tuple[np.ndarray, np.ndarray]:
        outputs, outcome = self.runner(rows, device)
        return side_by_side(outputs), outcome

    def jvp(self, rows: Rows, directions: Rows, device: jax.Device | None = None) -> tuple[np.ndarray, ...]:
        """The outputs of each row, their JVP and the status. Outputs and JVP both meet `rtol`."""
        found = self.runner.jvp().checked(cast((dict(rows), dict(directions)), self.dtype), device)
        return *found.others, np.asarray(found.status)


class _Named(dict[str, object]):
    """Inputs by key or by attribute."""

    def __getattr__(self, name: str) -> object:
        if name not in self:
            raise AttributeError(f"there is no input named {name!r}")
        return self[name]


class Function:
    """Calls `function` on rows: with keywords if it takes them, else with one mapping, else one vector."""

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

    def values(self, rows: Rows | Drawn, device: jax.Device | None = None) -> tuple[np.ndarray, np.ndarray]:
        kernel = self._kernels.setdefault("values", RowKernel(self._value))
        values = kernel(None, typed(rows, self.dtype), device)
        return values, np.zeros(len(values), np.int8)

    def jvp(self, rows: Rows, directions: Rows, device: jax.Device | None = None) -> tuple[np.ndarray, ...]:
        kernel = self._kernels.setdefault("jvp", RowKernel(self._jvp))
        values, tangents = kernel(None, cast((dict(rows), dict(directions)), self.dtype), device)
        return values, tangents, np.zeros(len(values), np.int8)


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
    return replace(Setting.checked(given, span, integration, workers, needs_span=False), fitted=None)


def peopled(setting: Setting, names: Sequence[str]) -> Setting:
    """Default the population to 1 where outputs such as R0 do not depend on it."""
    varies_people = any(str(name).startswith(("initial", "population")) for name in names)
    unpeopled = setting.initial is None and setting.population is None and not varies_people
    is_free = unpeopled and setting.times is None and is_free_of_size(setting.model)
    return replace(setting, population=1.0) if is_free else setting


def subject_of(setting: Setting, names: Sequence[str], outputs: NamedOutputs) -> Subject:
    if isinstance(setting.model, Model):
        return Simulated(setting, names, outputs)
    return Function(setting.model, setting.parameters or {}, names, outputs)
