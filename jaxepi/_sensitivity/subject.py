"""The subject of a sensitivity analysis: a model or a function, as a map from inputs to outputs."""

import inspect
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import Drawn, count_of, on_host, typed
from jaxepi._batching.workers import Workers
from jaxepi._engines.grid import saved_times
from jaxepi._engines.outputs import Output
from jaxepi._engines.run import labels
from jaxepi._errors import InputError
from jaxepi._inference.result import Fit
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, brief, cast, default_float
from jaxepi._running.designs import Axis, CrossedDesigns
from jaxepi._running.driver import flat
from jaxepi._running.fitted import Given, unfitted
from jaxepi._running.runner import Rows, Runner, side_by_side
from jaxepi._running.scenarios import planned
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._sensitivity.results import OutputColumns
from jaxepi._thresholds.reproduction import is_free_of_size

Analysed = Model | Fit | Callable[..., object]
NamedOutputs = Mapping[str, Output] | None


class Simulated:
    """A model's checked runs, with the same methods as a `Function`.

    Each row is run in every scenario, so the results hold one copy of the rows after another.
    """

    def __init__(self, setting: Setting, names: Sequence[str], outputs: NamedOutputs, scenarios: object):
        is_timeless, blanks = setting.times is None, dict.fromkeys(names, (np.nan,))
        setting, design = planned(with_defaults(setting, names), blanks, None, 0, scenarios)
        assert design is not None
        # A row for each scenario, with NaN where the inputs that vary go.
        self.setting, self.copies, self._template = setting, len(design), design._rows(range(len(design)))
        if scenarios is not None and self.copies == 1:
            raise InputError("scenarios names no change to compare with. Add one, or leave scenarios out.")
        self.runner = Runner(setting, outputs, self._template)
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

    def in_scenarios(self, rows: Rows) -> Rows:
        axes = Axis("scenario", self.copies, self._template), Axis("run", count_of(rows), dict(rows))
        return CrossedDesigns(axes)._rows(range(self.copies * count_of(rows)))

    def values(self, rows: Rows | Drawn, device: jax.Device) -> tuple[np.ndarray, ...]:
        """The status of each run, and its outputs."""
        outputs, outcome = self.runner(rows if self.copies == 1 else self.in_scenarios(on_host(rows)), device)
        return outcome, side_by_side(outputs)

    def jvp(self, rows: Rows, directions: Rows, device: jax.Device) -> tuple[np.ndarray, ...]:
        """Those, and the JVP of the outputs. Both meet `rtol`."""
        every = dict(self.in_scenarios(rows))
        tangents = {name: np.zeros_like(each) for name, each in every.items()}
        tangents |= {name: np.tile(each, self.copies) for name, each in directions.items()}
        found = self.runner.jvp().checked(cast((every, tangents), self.dtype), device)
        return np.asarray(found.status), *found.others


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
            styles, faults = ["a mapping", "a vector"], [f"with keywords, {error}"]
        for self._style in styles:
            try:
                found = jax.eval_shape(
                    lambda x: self._named(x), dict.fromkeys(self.names, self.dtype.type(1))
                )
                return {name: value.shape for name, value in found.items()}
            except Exception as error:
                faults.append(f"with {self._style}, {error}".splitlines()[0])
        raise InputError(
            f"{self.attrs['model']} must be a pure JAX function of {', '.join(self.names)} (as keywords, one "
            f"mapping or one vector) that returns an array or a dict of arrays. Called {'; '.join(faults)}"
        )

    def _named(self, row: dict[str, Array]) -> dict[str, Array]:
        varied = {name: row[name] for name in self.names}
        if self._style == "keywords":
            result = self._function(**self._fixed | varied)
        elif self._style == "a mapping":
            result = self._function(_Named(self._fixed | varied))
        else:
            others = {name: value for name, value in self._fixed.items() if name not in varied}
            result = self._function(jnp.stack(list(varied.values())), **others)
        if self._outputs is not None:
            result = {name: output(result) for name, output in self._outputs.items()}
        result = result if isinstance(result, Mapping) else {"y": result}
        if not result:
            raise InputError("it returned nothing")
        # JAX would sort the keys of a plain dict.
        return OrderedDict({str(name): jnp.asarray(x).astype(self.dtype) for name, x in result.items()})

    def _value(self, _: None, row: dict[str, Array]) -> Array:
        return flat([*self._named(row).values()], self.dtype)

    def _jvp(self, _: None, pair: tuple[dict[str, Array], ...]) -> tuple[Array, Array]:
        return jax.jvp(lambda row: self._value(None, row), pair[:1], pair[1:])

    def values(self, rows: Rows | Drawn, device: jax.Device) -> tuple[np.ndarray, ...]:
        kernel = self._kernels.setdefault("values", RowKernel(self._value))
        return np.zeros(count_of(rows), np.int8), kernel(None, typed(rows, self.dtype), device)

    def jvp(self, rows: Rows, directions: Rows, device: jax.Device) -> tuple[np.ndarray, ...]:
        kernel = self._kernels.setdefault("jvp", RowKernel(self._jvp))
        return np.zeros(count_of(rows), np.int8), *kernel(None, cast((rows, directions), self.dtype), device)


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
