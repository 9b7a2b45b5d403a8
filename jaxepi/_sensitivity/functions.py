"""A plain JAX function in the place of a model."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import Drawn, typed
from jaxepi._errors import InputError
from jaxepi._model.numbers import Array, brief, default_float
from jaxepi._running.driver import flat
from jaxepi._running.runner import Rows
from jaxepi._sensitivity.columns import OutputColumns


class _Named(dict[str, Any]):
    """Inputs by key or by attribute."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"there is no input named {name!r}")
        return self[name]


class Function:
    """Calls `function` on rows: with keywords if it takes them, else with one mapping, else one vector."""

    def __init__(
        self, function: Callable[..., Any], fixed: Mapping[str, Any], names: Sequence[str], outputs: Any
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

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kernels": {}}

    def _find_style(self) -> dict[str, tuple[int, ...]]:
        """Settle how the function is called, and return the shape of each of its outputs."""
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

    def _slope(self, _: None, pair: Any) -> Any:
        return jax.jvp(lambda row: self._value(None, row), pair[:1], pair[1:])

    def _map(self, one: Callable[..., Any], rows: Any, device: Any) -> Any:
        return self._kernels.setdefault(one.__name__, RowKernel(one))(None, typed(rows, self.dtype), device)

    def values(self, rows: Rows | Drawn, device: Any = None) -> tuple[np.ndarray, np.ndarray]:
        values = self._map(self._value, rows, device)
        return values, np.zeros(len(values), np.int8)

    def slopes(self, rows: Rows, directions: Rows, device: Any = None) -> tuple[np.ndarray, ...]:
        values, slopes = self._map(self._slope, (dict(rows), dict(directions)), device)
        return values, slopes, np.zeros(len(values), np.int8)
