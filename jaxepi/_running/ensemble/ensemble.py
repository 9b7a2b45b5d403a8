"""Ensembles: many stochastic runs of one model, with integer counts of people."""

import contextlib
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxepi._batching.blocks import cores
from jaxepi._batching.ran_on import RanOn, recording
from jaxepi._batching.rows import split
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.agents.declaration import Agents
from jaxepi._engines.outputs import Output, Record, everything
from jaxepi._engines.run import labels
from jaxepi._engines.stochastic.random import as_seed
from jaxepi._errors import InputError, warn
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, as_count
from jaxepi._running.designs import CrossedDesigns, Design
from jaxepi._running.ensemble import feasibility
from jaxepi._running.ensemble.engines import MAX_EVENTS, ChosenEngine
from jaxepi._running.ensemble.jobs import Job
from jaxepi._running.ensemble.result import Coordinates, Ensemble
from jaxepi._running.fitted import Given, unfitted
from jaxepi._running.in_memory import interrupted
from jaxepi._running.planning import planned
from jaxepi._running.setting import Integration, Setting, Span

if TYPE_CHECKING:
    import xarray as xr

    from jaxepi._inference.result import Fit

# A cluster's tasks cost more to send than a thread's.
_CLUSTER_BLOCKS = 8


def ensemble(
    model: "Model | Agents | Fit",
    parameters: Mapping[str, object] | None = None,
    *,
    over: Mapping[str, object] | Design | None = None,
    outputs: Mapping[str, Output] | None = None,
    engine: str | None = None,
    graph: object = None,
    per_edge: bool = False,
    max_events: float = MAX_EVENTS,
    draws: int | None = None,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: object = None,
    runs: int = 1000,
    seed: int = 0,
    step: float | None = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> Any:
    """Run many stochastic simulations of a model, in whole people, on every core or device.

    The arguments that it shares with `simulate` and `sweep` mean the same here.

    Args:
        model: A compartment model, `Agents`, or a `Fit`, whose people are rounded.
        runs: How many, for each scenario.
        seed: Run i depends on the seed and on i alone. Scenarios use common random numbers.
        engine: `"exact"` (event by event), `"binomial"` (fixed steps), `"network"` (event by event, on
            `graph`) or `"agents"`. The default is exact, unless the model or a graph calls for another.
        initial: Whole people. On a graph they are placed at random, unless given as a list of nodes.
        step: The binomial engine's longest step; by default, one that biases the mean by 3% at most. For
            the exact and network engines, how far ahead a drifting rate is bounded: an eighth of a day by
            default.
        graph: A list of edges, a SciPy sparse matrix or a NetworkX graph, whose weights scale transmission;
            or `Partnerships`, for a network that changes.
        per_edge: Transmission rates are for each edge, rather than divided by the mean degree.
        over: Scenarios, as in `sweep`. Each gets all `runs`.
        draws: With a `Fit`, as in `sweep`. Each draw gets `runs` runs, with random numbers of their own.
        outputs: What to keep of each run, as in `sweep`. By default, every compartment and flow.
        max_events: Exact and network runs that take more events in all are refused. An ensemble
            counts as at least 64 runs; with strata, an event counts once in each stratum for each flow
            that reads the state or the time.
        cluster: The address of a Ray cluster to run on.

    Returns:
        An `Ensemble`; or with `outputs`, an `xarray.Dataset` of them with `ok` and `status`. A failed run
        holds NaN, and a warning counts such runs by cause.

    Raises:
        KeyboardInterrupt: On Ctrl-C. The finished runs are in its `partial`.

    Examples:
        >>> import jaxepi as je
        >>> runs = je.ensemble(
        ...     je.models.sir, {"beta": 0.2, "gamma": 0.1},
        ...     initial={"I": 1}, population=1000, days=160, runs=4000,
        ... )
        >>> runs["I"].shape, round(runs.extinction(below=100), 1)
        ((4000, 161), 0.5)
    """
    given = unfitted(Given(model, parameters, initial, population, start), whole_people=True)
    chosen, given = ChosenEngine.checked(given, engine, graph, per_edge, max_events)
    # Whole people and 64-bit keys need double precision, whatever the caller's own setting.
    with jax.enable_x64(True):
        span, workers = Span(days, end, times), Workers(progress, cluster)
        setting = Setting.checked(given, span, Integration(step=step), workers, is_stochastic=True)
        setting, design = planned(setting, over, draws, seed)
        derived = (
            Record("trajectory", x, () if x in setting.model._overall else tuple(setting.model.strata))
            for x in setting.model.derived
        )
        wanted = {x.name: x for x in (*everything(setting.model), *derived)} if outputs is None else outputs
        job = chosen.job(setting, wanted, design, as_count(runs, "runs"), as_seed(seed))
        if outputs is not None:
            _require_free_names(job)
        feasibility.require_memory(job.count * job.row_bytes)
        values = {name: np.empty((job.count, *shape)) for name, shape in job.outputs.shapes.items()}
        outcome = np.full(job.count, status.NOT_RUN, np.int8)
        result = functools.partial(_result, job, chosen.name, outputs is not None, values, outcome)
        try:
            with recording() as paths:
                _fill(job, values, outcome)
            if outcome.any():
                warn(status.describe_failures(np.bincount(outcome)))
            return result(paths)
        except KeyboardInterrupt:
            raise interrupted(result(paths), outcome) from None


def _fill(job: Job, values: dict[str, np.ndarray], outcome: np.ndarray) -> None:
    workers, size = job.in_blocks()
    if workers.cluster is not None and not workers.on_accelerators:
        size *= _CLUSTER_BLOCKS
    work = functools.partial(job, whole=values) if workers.cluster is None else job
    blocks = split(job.count, size)
    # Threads take blocks far apart, so that their page faults do not contend for the same memory.
    apart = -(-len(blocks) // cores())
    done = workers.run(work, [block for first in range(apart) for block in blocks[first::apart]], "Ensemble")
    with contextlib.closing(done):
        for block, (parts, ending) in done:
            for name, part in parts.items():
                if not np.may_share_memory(part, values[name]):
                    values[name][block.start : block.stop] = part
            # Last, so that a block that Ctrl-C cuts short does not count as done.
            outcome[block.start : block.stop] = ending


def _result(
    job: Job, engine: str, as_dataset: bool, values: dict[str, np.ndarray], outcome: np.ndarray, paths: RanOn
) -> "Ensemble | xr.Dataset":
    failed, setting, (sizes, coords) = np.flatnonzero(outcome), job.setting, _axes(job.design, job.runs)
    for rows in values.values():
        rows[failed] = np.nan
    shaped: dict[str, Array] = {
        name: rows.reshape(*sizes.values(), *rows.shape[1:]) for name, rows in values.items()
    }
    outcome = outcome.reshape(*sizes.values())
    if not as_dataset:
        varied = {address.key for address in setting.addresses if address.part != "initial"}
        fixed = {name: value for name, value in setting.inputs.parameters.items() if name not in varied}
        run = shaped, setting.times, outcome, fixed, setting.model, setting.start
        return Ensemble(
            *run, engine=engine, seed=int(job.seed), ran_on=str(paths), _dims=tuple(sizes), _coords=coords
        )
    import xarray as xr

    attrs = {"model": setting.model.name, "engine": engine, "seed": int(job.seed)}
    table = xr.Dataset(coords=coords, attrs=attrs)
    for name, shape in job.outputs.shapes.items():
        dims, column = (*sizes, *job.outputs.dims(name, shape, len(setting.times))), shaped[name]
        if "time" in dims and shape[0] < len(setting.times):
            column = np.pad(column, [(int(dim == "time"), 0) for dim in dims], constant_values=np.nan)
        table[name] = dims, column
    table["ok"], table["status"] = (
        (tuple(sizes), outcome == status.OK),
        (tuple(sizes), outcome, status.ATTRIBUTES),
    )
    known = labels(setting.model, setting.times, setting.start)
    table.coords.update({dim: each for dim, each in known.items() if dim in table.dims})
    table.encoding["ran_on"] = str(paths)
    return table


def _axes(design: Design | None, runs: int) -> tuple[dict[str, int], Coordinates]:
    """The length of each leading axis, and the inputs as coordinates. "run" numbers the repeats."""
    if design is None:
        return {"run": runs}, {}
    sizes, coords = dict[str, int](), {}
    for part in design._parts if isinstance(design, CrossedDesigns) else [design]:
        sizes |= (own := {"scenario" if axis == "run" else axis: n for axis, n in part._sizes.items()})
        for name, values in (part._axes or part._rows(range(len(part)))).items():
            inner = tuple(f"{name}_{axis}" for axis in range(values.ndim - 1))
            dims = (*([name] if part._axes else own), *inner)
            coords[f"{name}_value" if part._axes and inner else name] = dims, values
    return sizes | {"run": runs}, coords


def _require_free_names(job: Job) -> None:
    varied = () if job.design is None else (*job.design._names, *job.design._sizes)
    for name in job.outputs.shapes:
        if name in (*varied, *job.setting.model.strata, "ok", "status", "scenario", "run", "time"):
            raise InputError(f"The result already has something named {name!r}. Rename that output.")
