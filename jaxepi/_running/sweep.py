"""Many runs at once."""

import contextlib
import functools
import math
import os
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

from jax.typing import DTypeLike

from jaxepi._batching.kernel import recording
from jaxepi._batching.rows import split
from jaxepi._batching.workers import Workers
from jaxepi._engines.outputs import Output
from jaxepi._errors import InputError, import_extra
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.model import Model
from jaxepi._running.designs import Design, Listed
from jaxepi._running.fitted import FitLike, Given
from jaxepi._running.runner import Runner, warn_of_rising_peaks
from jaxepi._running.scenarios import plan_runs
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._running.table import Finished, SweepTable, Values, gather, memory_bytes

if TYPE_CHECKING:
    import xarray as xr


# Runs whose initial state is checked before any work. Later ones that do not fit get a status.
_PREVIEW = 1 << 16


def sweep(
    model: Model | FitLike,
    parameters: Mapping[str, object] | None = None,
    *,
    over: Mapping[str, object] | Design | None = None,
    outputs: Mapping[str, Output],
    scenarios: Mapping[str, Mapping[str, object]] | None = None,
    draws: int | None = None,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: object = None,
    seed: int = 0,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
    dtype: DTypeLike | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> "xr.Dataset":
    """Run a model for many inputs, on every core or device. Each run's error is checked against `rtol`.

    The arguments that it shares with `simulate` mean the same here.

    Args:
        over: What varies: for each name (`"beta"`, `"initial.E"`, `"a.values[1]"`) one value for each run,
            or a design from `grid` or `quasirandom`.
        outputs: What to keep, by name: `peak`, `peak_day`, `final`, `total`, `trajectory`, or a JAX function
            of the `Run`.
        scenarios: For each name, the parameters that change: to a number or a schedule, or by
            `{"multiply": factor}`; and measures to add, as in `"vaccinate": {"per_day": 500}`. They act from
            the scenario's `"start"`, a day or a date; by default where a fit's data end, or else at time 0.
            The result gains an axis `scenario`, `"unchanged"` first.
        draws: With a `Fit`, how many sets of values to draw from its joint uncertainty. The result gains an
            axis `draw`. Every scenario and every run of `over` has the same draws, so they can be subtracted.
        seed: Sets the draws.
        dtype: `"float32"` for single precision, which needs an `rtol` of 1e-4 or more.
        store: A folder to write to as a Zarr store, in place of memory. If the sweep is stopped, the same
            call goes on where it was. Needs the `zarr` extra.
        progress: Whether to show a progress bar; by default, for long jobs in a terminal or notebook.
        cluster: The address of a Ray cluster to run on, or `"auto"`. Needs the `ray` extra.

    Returns:
        The inputs, the outputs, `ok` and `status` of each run. A failed run has NaN outputs, and a warning
        counts such runs by cause. From a store, values are read as they are used. Its
        `encoding["ran_on"]` says whether this call used a GPU, lane kernels or XLA, and why.

    Raises:
        KeyboardInterrupt: On Ctrl-C. The finished runs are in the store, or else in its `partial`.

    Examples:
        >>> import jaxepi as je
        >>> table = je.sweep(
        ...     je.models.sir, over={"beta": [0.2, 0.3]}, outputs={"day": je.peak_day("I")},
        ...     initial={"I": 10}, population=1e6, days=365,
        ... )
        >>> table["day"].values
        array([111.,  61.])
    """
    given, span = Given(model, parameters, initial, population, start), Span(days, end, times)
    setting = Setting.checked(given, span, Integration(rtol, step, solver, dtype), Workers(progress, cluster))
    setting, design = plan_runs(setting, over, draws, seed, scenarios)
    if design is None:
        raise InputError(
            "Say what varies: give over=, scenarios= or, with a Fit, draws=. For one run, simulate."
        )
    preview = design._rows(range(min(len(design), _PREVIEW)))
    runner = Runner(setting, outputs, preview)
    setting.check_headcount(preview)
    table = SweepTable(runner, design)
    runner.warn_if_step_is_coarse({name: rows[:: 1 + len(rows) // 256] for name, rows in preview.items()})
    workers, rising = setting.workers.for_runs(len(design)), Counter[str]()

    def run(blocks: list[range], out: Values | None = None) -> Finished:
        job = functools.partial(table, out=out) if out and not workers.cluster else table
        with contextlib.closing(workers.run(job, blocks, "Sweep")) as done:
            for block, (values, outcome, late) in done:
                rising.update(late)
                yield block, (values, outcome)

    with recording() as paths:
        if store is None:
            result = _in_memory(table, workers, run)
        else:
            import_extra("zarr", "zarr", "Writing a sweep to a store")
            from jaxepi._running.store import in_store

            result = in_store(store, table, workers, run)
    if paths:
        result.encoding["ran_on"] = str(paths)
    warn_of_rising_peaks([f"{name!r} in {count:,} of the runs" for name, count in rising.items() if count])
    return result


def _in_memory(table: SweepTable, workers: Workers, run: Callable[..., Finished]) -> "xr.Dataset":
    runs = len(table.design)
    needed = runs * sum(each.dtype.itemsize * math.prod(each.shape) for each in table.columns.values())
    if needed > memory_bytes():
        raise InputError(
            f"The results of {runs:,} runs take {needed / 1e9:,.1f} GB, but the available memory is "
            f"{memory_bytes() / 1e9:,.1f} GB. Write them to a store, or keep fewer outputs."
        )
    # A list of inputs is the design's own copy already.
    listed = table.design._rows(range(runs)) if type(table.design) is Listed else {}
    given = {name: each.astype(float, copy=False) for name, each in listed.items()}
    out = {name: each for name, each in table.allocate(runs).items() if name not in given}
    # Each block costs a third of a millisecond, so use few. A cluster needs smaller blocks.
    size = workers.block_size(runs, table.runner.row_bytes, None if workers.cluster else max(runs // 2, 512))
    return gather(run(split(runs, size), out), runs, out, functools.partial(table.dataset, given | out))
