"""One run."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._analyses.span import read_times
from jaxepi._batching.compiling import Compiled, inside_jit, shared_by_threads
from jaxepi._batching.packing import Packed
from jaxepi._engines import status
from jaxepi._engines.grid import Grid, make_grid, steps_within
from jaxepi._engines.ode.accuracy import Accuracy
from jaxepi._engines.ode.ladder import Attempt, Attempter, Ladder, gap
from jaxepi._engines.ode.solve import Method, Plan, solve
from jaxepi._engines.records import everything
from jaxepi._engines.run import Run
from jaxepi._errors import JaxepiWarning, SolverError
from jaxepi._model.calendar import DateLike, as_date
from jaxepi._model.inputs import Inputs, resolve_inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, is_traced


def simulate(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    *,
    initial: Mapping[str, Any] | None = None,
    population: Any = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: Any = None,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: Any = None,
) -> Run:
    """Integrate a model once. Works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    A direct call refines its step, and changes solver, until the results hold to `rtol`; if they cannot, it
    raises. A traced call uses an adaptive solver, and on failure has a status, NaN values and NaN gradients.

    Args:
        model: What to run.
        parameters: Numbers, schedules or dated pandas Series. Those left out take their defaults.
        initial: People in each compartment at time 0. Those left out are empty.
        population: Fills the first compartment with everyone whom `initial` does not place.
        start: The date that closes at time 0. Dated inputs need it, and tables then show dates.
        end: The last date. The run is saved at time 0 and at the close of each day.
        days: The number of days, in place of `end`.
        times: Save at these times instead, given in days or as dates.
        rtol: The relative error allowed in the results.
        step: Take fixed steps of at most this many days. Much faster in a traced call, but unchecked there;
            a direct call warns if the step misses `rtol`.
        solver: A diffrax solver to use in place of the automatic choice.

    Raises:
        InputError: If an argument cannot be used.
        SolverError: If a direct call fails.

    Examples:
        >>> import jaxepi as je
        >>> run = je.simulate(je.models.sir, {"beta": 0.3}, initial={"I": 10}, population=1e6, days=365)
        >>> run["I"].shape, run.flows["infection"].shape
        ((366,), (365,))
    """
    times = read_times(start, end, days, times)
    date = None if start is None else as_date(start, "start")
    horizon = 0.0 if isinstance(times, jax.core.Tracer) else float(times[-1])
    inputs = resolve_inputs(model, parameters, initial, population, date, horizon)
    accuracy = Accuracy.of(rtol, step, solver, times.dtype)
    grid = make_grid(model, inputs, times, longest=accuracy.longest)
    plan = _whole_model(model)
    if model._holds_tracers or is_traced((inputs, times)) or inside_jit():
        method, level = accuracy.traced(grid)
        traced = _traced.__wrapped__ if model._holds_tracers else _traced
        series, outcome = traced(plan, method)(inputs, grid, level)
    else:
        series, outcome = _directly(plan, accuracy, inputs, grid), np.asarray(status.OK, np.int8)
    return Run(series, times, outcome, inputs.parameters, model, date, inputs.people)


@functools.lru_cache(maxsize=256)
def _whole_model(model: Model) -> Plan:
    return Plan(model, everything(model))


@functools.lru_cache(maxsize=64)
def _traced(plan: Plan, method: Method) -> Callable[..., Any]:
    @jax.jit
    def simulate(inputs: Inputs, grid: Grid, level: Array) -> tuple[dict[str, Array], Array]:
        solution = solve(plan, method, inputs, grid, level)
        return {record.name: value for record, value in solution.or_nan(inputs).items()}, solution.status

    return simulate


@shared_by_threads
def _at_levels(plan: Plan, method: Method) -> Compiled:
    """Several levels in one call, with one array of results. Each call costs as much as hundreds of steps."""

    def simulate(packed: Packed, levels: Array) -> Array:
        inputs, grid = packed.unpack()

        def at(level: Array) -> Array:
            values, outcome, floor = solve(plan, method, inputs, grid, level, alone=True)
            return jnp.concatenate(
                [*(values[record].ravel() for record in plan.records), jnp.stack([outcome, floor])]
            )

        return jax.lax.map(at, levels)

    return Compiled(simulate, one_thread=not plan.model.strata)


def _directly(plan: Plan, accuracy: Accuracy, inputs: Inputs, grid: Grid) -> dict[str, Array]:
    model, stages = plan.model, accuracy.stages(plan, grid)
    packed = Packed.of((inputs, grid))
    made: dict[tuple[Method, float], np.ndarray] = {}

    def attempt(method: Method, level: Any, _: np.ndarray) -> Attempt:
        if (method, float(level)) not in made:
            levels = [level]
            if method == Method() and not model.strata:
                # Nearly every run needs the first three rungs. Later calls fill their places with no steps.
                levels += stages[0].levels[1:3] if not made and accuracy.step is None else [0 * level] * 2
            results = np.asarray(_at_levels(plan, method)(packed, np.array(levels)))
            made.update(((method, float(each)), row) for each, row in zip(levels, results, strict=True))
        row = made[method, float(level)]
        return Attempt(row[None, :-2], row[-2:-1].astype(np.int8), row[-1:])

    result = Ladder(attempt, stages, accuracy.rtol, checked=None, lanes=1).climb(1)
    if result.status[0] != status.OK:
        raise SolverError(f"Model {model.name!r} could not be run: {status.REASONS[result.status[0]]}.")
    if accuracy.step is not None:
        warn_if_step_is_coarse(attempt, accuracy, plan, grid, result, np.arange(1), None)
    rows, series = result.values.reshape(-1, *model._shape), {}
    for name in (*model.compartments, *model.flows):
        length = len(grid.saves) - (name in model.flows)
        series[name], rows = rows[:length], rows[length:]
    return series


def warn_if_step_is_coarse(
    attempt: Attempter,
    accuracy: Accuracy,
    plan: Plan,
    grid: Grid,
    result: Attempt,
    rows: np.ndarray,
    checked: Any,
) -> None:
    """Compare `result`, which holds `rows` at the caller's own step, with half that step."""
    assert accuracy.step is not None
    method, (level,) = accuracy.fixed(plan, 2 * steps_within(grid, accuracy.step))
    error = gap(result, attempt(method, level, rows), checked)[result.status == status.OK].max(initial=0)
    if error > accuracy.rtol:
        warnings.warn(
            f"With step={accuracy.step:g} the results err by about {error:.1e}, more than "
            f"rtol={accuracy.rtol:g}. Shorten the step, or leave it out.",
            JaxepiWarning,
            stacklevel=4,
        )
