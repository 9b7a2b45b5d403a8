"""The layout of a sweep's result, shared by the Dataset in memory and the store on disk."""

import functools
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxepi._batching.rows import Drawn, on_host, take
from jaxepi._engines import status
from jaxepi._engines.run import labels
from jaxepi._errors import InputError
from jaxepi._kernels.devices import is_cpu
from jaxepi._running.designs import Design
from jaxepi._running.runner import Runner

if TYPE_CHECKING:
    import xarray as xr


class ResultVariable(NamedTuple):
    """One variable: its axes and shape after those of the design."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]


class SweepTable:
    """Turns a block of a design into a block of every variable."""

    def __init__(self, runner: Runner, design: Design) -> None:
        self.runner, self.design = runner, design
        setting = runner.setting
        model, saves = setting.model, len(setting.times)
        self.attrs = {"model": model.name, "rtol": setting.accuracy.rtol}
        self.coords: dict[str, Any] = {axis: ((axis,), np.array(x), {}) for axis, x in design._labels.items()}
        self.columns: dict[str, ResultVariable] = {}
        example = design._rows(range(1))
        for address in (each for each in setting.addresses if each.name not in design._hidden):
            name, shape = address.name, example[address.name].shape[1:]
            by_stratum = shape == model._shape and address.key not in model._shapes
            dims = (
                tuple(model.strata) if by_stratum else tuple(f"{name}_{axis}" for axis in range(len(shape)))
            )
            declared = model.parameters.get(address.key) if address.part in ("parameter", "values") else None
            attrs = {"units": declared.unit} if declared and declared.unit else {}
            if name not in design._axes:
                self.columns[name] = ResultVariable(dims, shape, np.dtype(float), attrs)
            else:
                self.coords[f"{name}_value" if shape else name] = (name, *dims), design._axes[name], attrs
        self.inputs = tuple(self.columns)
        for name, shape in runner.shapes.items():
            if name in (*design._names, *design._sizes, *model.strata, "ok", "status", "run", "time"):
                raise InputError(f"The result already has something named {name!r}. Rename that output.")
            dims = runner.simulator.outputs.dims(name, shape, saves)
            shape = (saves, *shape[1:]) if dims[:1] == ("time",) else shape
            self.columns[name] = ResultVariable(dims, shape, setting.accuracy.dtype, {})
        self.columns["ok"] = ResultVariable((), (), np.dtype(bool), {})
        self.columns["status"] = ResultVariable((), (), np.dtype(np.int8), status.ATTRIBUTES)
        used = {dim for column in self.columns.values() for dim in column.dims}
        used |= {dim for dims, *_ in self.coords.values() for dim in dims}
        known = labels(model, setting.times, setting.start)
        self.coords |= {dim: ((dim,), values, {}) for dim, values in known.items() if dim in used}

    def __call__(
        self, block: range, device: jax.Device, whole: dict[str, np.ndarray] | None = None
    ) -> tuple[dict[str, np.ndarray], dict[str, int]]:
        """Every variable of these runs, and for each peak how many of them are still rising at the end.

        Args:
            whole: Variables of all runs. The block's inputs and outputs are then written in place, if
                they are there, and only `ok` and `status` are returned.
        """
        rows = self.design._drawn(block)
        if isinstance(rows, Drawn) and is_cpu(device):
            rows = on_host(rows)
        if whole is None:
            values = self.room(len(block), [*self.inputs, *self.runner.shapes])
        else:
            values = take(whole, block)
        rising: dict[str, int] = {}
        _, outcome = self.runner(rows, device, values, rising)
        if inputs := [name for name in self.inputs if name in values]:
            drawn = rows.on(device) if isinstance(rows, Drawn) else rows
            for name in inputs:
                values[name][...] = drawn[name]
        return (values if whole is None else {}) | {"ok": outcome == status.OK, "status": outcome}, rising

    def room(self, count: int, names: Iterable[str]) -> dict[str, np.ndarray]:
        return {
            name: np.empty((count, *self.columns[name].shape), self.columns[name].dtype) for name in names
        }

    def blank(self, name: str) -> float:
        """The fill value of a variable, for a run that has not been made."""
        return {"ok": False, "status": status.NOT_RUN}.get(name, np.nan)

    def dataset(self, values: dict[str, np.ndarray]) -> "xr.Dataset":
        """Build the Dataset from every variable's values, which have one row for each run."""
        import xarray as xr

        sizes = self.design._sizes
        variables = {
            name: ((*sizes, *column.dims), values[name].reshape(*sizes.values(), *column.shape), column.attrs)
            for name, column in self.columns.items()
        }
        return xr.Dataset(variables, self.coords, self.attrs)


@functools.cache
def memory_bytes() -> int:
    """The memory that this process may use: that of its container or job, or else the machine's."""
    import proclimits

    budget = proclimits.get_memory_budget()
    return budget.limit if budget else proclimits.get_machine_memory_bytes() or sys.maxsize


def interrupted(partial: object, statuses: np.ndarray) -> KeyboardInterrupt:
    """Ctrl-C with the finished runs attached. It is raised, so that no script goes on with half a result."""
    stop = KeyboardInterrupt(
        f"{np.count_nonzero(statuses != status.NOT_RUN):,} of {statuses.size:,} runs are done. "
        "They are this exception's `partial`: in a notebook, sys.last_value.partial."
    )
    stop.partial = partial  # type: ignore[attr-defined]
    return stop
