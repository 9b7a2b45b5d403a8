"""Many runs at once."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._analyses.collecting import blocks_of, run_blocks
from jaxepi._analyses.designs import Design, as_design
from jaxepi._analyses.runner import Runner
from jaxepi._analyses.setting import Setting
from jaxepi._analyses.table import Table
from jaxepi._engines import status
from jaxepi._engines.grid import saved_times
from jaxepi._engines.outputs import Output
from jaxepi._errors import JaxepiWarning
from jaxepi._model.calendar import DateLike
from jaxepi._model.model import Model

if TYPE_CHECKING:
    import xarray as xr

# Runs whose initial state is checked before any work. Later ones that do not fit get a status.
_PREVIEW = 1 << 16


def sweep(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    *,
    over: Mapping[str, Any] | Design,
    outputs: Mapping[str, Output],
    initial: Mapping[str, Any] | None = None,
    population: Any = None,
    days: int | None = None,
    times: Any = None,
    start: DateLike | None = None,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: Any = None,
    dtype: Any = None,
    progress: bool | None = None,
) -> "xr.Dataset":
    """Run a model for many inputs, on every core or device. Each run's error is checked against `rtol`.

    The arguments that it shares with `simulate` mean the same here.

    Args:
        over: What varies: for each name (`"beta"`, `"initial.E"`, `"a.values[1]"`) one value for each run,
            or a design from `grid` or `quasirandom`.
        outputs: What to keep, by name: `peak`, `peak_day`, `final`, `total`, `trajectory`, or a JAX function
            of the `Run`.
        dtype: `"float32"` for single precision, which needs an `rtol` of 1e-4 or more.
        progress: Whether to show a progress bar; by default, for long jobs in a terminal or notebook.

    Returns:
        The inputs, the outputs, `ok` and `status` of each run. A failed run has NaN outputs, and a warning
        counts such runs by cause.

    Examples:
        >>> import jaxepi as je
        >>> table = je.sweep(
        ...     je.models.sir, over={"beta": [0.2, 0.3]}, outputs={"day": je.peak_day("I")},
        ...     initial={"I": 10}, population=1e6, days=365,
        ... )
        >>> table["day"].values
        array([111.,  61.])
    """
    design = as_design(over)
    setting = Setting.of(
        model,
        parameters,
        design._names,
        initial=initial,
        population=population,
        times=saved_times(days, times),
        start=start,
        rtol=rtol,
        step=step,
        solver=solver,
        dtype=dtype,
    )
    design = design._at(setting.addresses)
    preview = design._rows(range(min(len(design), _PREVIEW)))
    runner = Runner(setting, outputs, preview)
    runner.check_headcount(preview)
    table = Table(runner, design)
    runner.warn_if_step_is_coarse({name: rows[:: 1 + len(rows) // 256] for name, rows in preview.items()})
    values = {
        name: np.full((len(design), *column.shape), table.blank(name), column.dtype)
        for name, column in table.columns.items()
    }
    for block, result in run_blocks(
        table, blocks_of(len(design), runner.row_bytes), "Sweep", progress=progress
    ):
        for name, part in result.items():
            values[name][block.start : block.stop] = part
    if not values["ok"].all():
        warnings.warn(status.describe_failures(np.bincount(values["status"])), JaxepiWarning, stacklevel=2)
    return table.dataset(values)
