"""The result of many runs: its layout, which a Dataset and a store share, and gathering it in memory."""

import contextlib
import functools
import sys
from collections.abc import Callable, Generator, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np

from jaxepi._batching.rows import Drawn, on_host, take
from jaxepi._engines import status
from jaxepi._engines.outputs import Outputs
from jaxepi._engines.run import labels
from jaxepi._errors import InputError, warn
from jaxepi._kernels.devices import is_cpu
from jaxepi._running.designs import Design
from jaxepi._running.runner import Runner
from jaxepi._running.setting import Setting

if TYPE_CHECKING:
    import xarray as xr


Values = dict[str, np.ndarray]
# Blocks as they finish, each with its variables and the status of its runs.
Finished = Generator[tuple[range, tuple[Values, np.ndarray]]]
# For each coordinate its dimensions, values and attributes.
Coordinates = dict[str, tuple[tuple[str, ...], np.ndarray, dict]]
Gathered = TypeVar("Gathered")


class ResultVariable(NamedTuple):
    """One variable: its axes and shape after those of the runs, and its value in a run that is not made."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict
    blank: float = np.nan


class RunTable:
    """The variables of a Dataset: any `columns` of inputs, then the outputs, `ok` and `status`.

    Args:
        sizes: The axes along which the runs lie.
    """

    def __init__(
        self,
        setting: Setting,
        outputs: Outputs,
        sizes: Mapping[str, int],
        coords: Coordinates,
        columns: dict[str, ResultVariable],
        **attrs: object,
    ) -> None:
        model, saves = setting.model, len(setting.times)
        self.sizes, self.columns = dict(sizes), columns
        self.attrs = {"model": model.name, "time_unit": model.time_unit, **attrs}
        for name, shape in outputs.shapes.items():
            if name in (*setting.varied, *sizes, *model.strata, "ok", "status", "run", "time"):
                raise InputError(f"The result already has something named {name!r}. Rename that output.")
            dims = outputs.dims(name, shape, saves)
            shape = (saves, *shape[1:]) if dims[:1] == ("time",) else shape
            columns[name] = ResultVariable(dims, shape, setting.accuracy.dtype, {})
        columns["ok"] = ResultVariable((), (), np.dtype(bool), {}, False)
        columns["status"] = ResultVariable((), (), np.dtype(np.int8), status.ATTRIBUTES, status.NOT_RUN)
        used = set[str]().union(*(x.dims for x in columns.values()), *(x[0] for x in coords.values()))
        known = labels(model, setting.times, setting.start)
        self.coords: Coordinates = coords | {
            dim: ((dim,), values, {}) for dim, values in known.items() if dim in used
        }

    def dataset(self, values: Values, outcome: np.ndarray) -> "xr.Dataset":
        """From variables with one row for each run. Counts, one short of the saved times, begin with NaN."""
        import xarray as xr

        variables, values = {}, with_status(values, outcome)
        for name, (dims, shape, _, attrs, _) in self.columns.items():
            rows = values[name] if values[name].shape[1:] == shape else np.insert(values[name], 0, np.nan, 1)
            variables[name] = (*self.sizes, *dims), rows.reshape(*self.sizes.values(), *shape), attrs
        return xr.Dataset(variables, self.coords, self.attrs)


def with_status(values: Values, outcome: np.ndarray) -> Values:
    return values | {"ok": outcome == status.OK, "status": outcome}


class SweepTable(RunTable):
    """Turns a block of a design into a block of every input and output."""

    def __init__(self, runner: Runner, design: Design) -> None:
        setting, model, example = runner.setting, runner.setting.model, design._rows(range(1))
        coords: Coordinates = {axis: ((axis,), np.array(x), {}) for axis, x in design._labels.items()}
        columns = {}
        for address in (each for each in setting.addresses if each.name not in design._hidden):
            name, shape = address.name, example[address.name].shape[1:]
            by_stratum = shape == model._shape and address.key not in model._shapes
            dims = tuple(model.strata if by_stratum else (f"{name}_{axis}" for axis in range(len(shape))))
            declared = model.parameters.get(address.key) if address.part in ("parameter", "values") else None
            attrs = {"units": declared.unit} if declared and declared.unit else {}
            if name in design._axes:
                coords[f"{name}_value" if shape else name] = (name, *dims), design._axes[name], attrs
            else:
                columns[name] = ResultVariable(dims, shape, np.dtype(float), attrs)
        self.runner, self.design, self.inputs = runner, design, tuple(columns)
        outputs = runner.simulator.outputs
        super().__init__(setting, outputs, design._sizes, coords, columns, rtol=setting.accuracy.rtol)

    def __call__(
        self, block: range, device: jax.Device, out: Values | None = None
    ) -> tuple[Values, np.ndarray, dict[str, int]]:
        """The variables of these runs, their statuses, and how many still rise at the end, for each peak.

        Args:
            out: The outputs of all runs, and any of their inputs. The block's are then written in place.
        """
        rows = self.design._drawn(block)
        rows = on_host(rows) if is_cpu(device) else rows
        values = take(out, block) if out else self.allocate(len(block))
        outcome, rising = self.runner.fill(rows, device, values)
        if inputs := [name for name in self.inputs if name in values]:
            drawn = rows.on(device) if isinstance(rows, Drawn) else rows
            for name in inputs:
                values[name][...] = drawn[name]
        return values, outcome, rising

    def allocate(self, count: int) -> Values:
        columns = {name: self.columns[name] for name in (*self.inputs, *self.runner.shapes)}
        return {name: np.empty((count, *each.shape), each.dtype) for name, each in columns.items()}


@functools.cache
def memory_bytes() -> int:
    """The memory that this process may use: that of its container or job, or else the machine's."""
    import proclimits

    budget = proclimits.get_memory_budget()
    return budget.limit if budget else proclimits.get_machine_memory_bytes() or sys.maxsize


def gather(finished: Finished, count: int, out: Values, result: Callable[[np.ndarray], Gathered]) -> Gathered:
    """Collect the blocks of `count` runs in `out`, and return the `result` of their statuses.

    Ctrl-C is raised with the finished runs attached, so that no script goes on with half a result.
    """
    outcome = np.full(count, status.NOT_RUN, np.int8)
    try:
        with contextlib.closing(finished):
            for block, (parts, codes) in finished:
                for name, rows in out.items():
                    if not np.may_share_memory(parts[name], rows):
                        rows[block.start : block.stop] = parts[name]
                # Last, so that a block that Ctrl-C cuts short does not count as done.
                outcome[block.start : block.stop] = codes
        warn_of_failures(np.bincount(outcome) if outcome.any() else np.array([count]))
        return result(outcome)
    except KeyboardInterrupt:
        for rows in out.values():
            rows[outcome == status.NOT_RUN] = np.nan
        stop = KeyboardInterrupt(
            f"{np.count_nonzero(outcome != status.NOT_RUN):,} of {count:,} runs are done. "
            "They are this exception's `partial`: in a notebook, sys.last_value.partial."
        )
        stop.partial = result(outcome)  # type: ignore[attr-defined]
        raise stop from None


def warn_of_failures(counts: np.ndarray) -> None:
    if counts[1:].any():
        warn(status.describe_failures(counts))
