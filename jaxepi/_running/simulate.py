"""One run: driven from the host, or as a JAX primitive if the caller traces it."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Mapping

import jax
import numpy as np

from jaxepi._batching.compiling import inside_jit
from jaxepi._batching.kernel import turned_off
from jaxepi._batching.rows import Packed
from jaxepi._engines import status
from jaxepi._engines.grid import make_grid
from jaxepi._engines.ode.accuracy import Accuracy
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.solve import Plan, solve
from jaxepi._engines.outputs import all_records
from jaxepi._engines.run import Run
from jaxepi._errors import SolverError
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.inputs.state import Inputs, schedules
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, is_traced
from jaxepi._running.driver import Attempt, Driver, Partial, warn_if_step_is_coarse
from jaxepi._running.fitted import FitLike, Given
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._running.traced.primitive import run_traced

Series = dict[str, Array]

_ROW = np.zeros(1, np.int8)
_MAX_PREPARED = 64
# Calls that differ only in their numbers share the bound kernel of the first method, and its splitter.
_prepared: dict[
    Hashable, tuple[Callable[[np.ndarray], list[np.ndarray]], Callable[[np.ndarray], Series]]
] = {}


def simulate(
    model: Model | FitLike,
    parameters: Mapping[str, object] | None = None,
    *,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: object = None,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
) -> Run:
    """Integrate a model once. Works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    It refines its steps, and changes method, until the results hold to `rtol`, and first derivatives to ten
    times that. If they cannot, a direct call raises. A traced one has a status, and NaN values and gradients.

    Args:
        model: What to run. A `Fit` brings its estimates, inputs and window, which other arguments override.
        parameters: Numbers, schedules or dated pandas Series. Those left out take their defaults.
            A fit's `parameters` serve too, with their addresses such as `beta.values` and `initial.E`.
        initial: People in each compartment at time 0. Those left out are empty.
        population: Fills the first compartment with everyone whom `initial` does not place.
        start: The initial state is at the end of this date. Dated inputs need it, and tables then show dates.
        end: The last date. The run is saved at time 0 and at the end of each day.
        days: The number of days, in place of `end`.
        times: Save at these times instead, given in days or as dates.
        rtol: The relative error allowed in the results.
        step: Take fixed steps of at most this many days. A direct call warns if they miss `rtol`; a traced
            one does not check them.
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
    given = Given(model, parameters, initial, population, start)
    setting = Setting.checked(given, Span(days, end, times), Integration(rtol, step, solver))
    return run_at(setting, setting.inputs)


def run_at(setting: Setting, inputs: Inputs) -> Run:
    model, times, accuracy = setting.model, setting.times, setting.accuracy
    if model._holds_tracers or is_traced((inputs, times)) or inside_jit():
        series, outcome = run_traced(whole_model(model), accuracy, inputs, times)
    else:
        series, outcome = (
            _run_directly(model, accuracy, inputs, np.asarray(times)),
            np.array(status.OK, np.int8),
        )
    return Run(series, times, outcome, inputs.parameters, model, setting.start, inputs.people)


@functools.lru_cache(maxsize=256)
def whole_model(model: Model) -> Plan:
    return Plan(model, all_records(model))


def _attempt(plan: Plan, method: Method, level: Level, shared: tuple[Packed, Packed], _: Array) -> Attempt:
    """One run. All its inputs are shared, and its row is a dummy."""
    grid = shared[1].unpack()
    values, outcome, floors = solve(plan, method, shared[0].unpack(), grid, level)
    floor = tuple(floors.values()) if plan.model.states else next(iter(floors.values()))
    return Attempt(tuple(values.values()), outcome, floor)


def _driver(model: Model, accuracy: Accuracy, inputs: Inputs, times: np.ndarray) -> Driver:
    plan, grid = whole_model(model), make_grid(model, inputs, times, longest=accuracy.longest)
    shared = Packed.of(inputs), Packed.of(grid)
    return Driver(Partial(_attempt, (plan,)), shared, accuracy, plan, inputs, grid, count=1)


def _splitter(model: Model, saves: int) -> Callable[[np.ndarray], Series]:
    """A function that splits a run's flat values into its trajectories."""
    shapes = {record.name: record.shape(model, saves) for record in whole_model(model).records}
    ends = itertools.accumulate(map(math.prod, shapes.values()), initial=0)
    slices = dict(zip(shapes, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
    if not model.strata:
        return lambda values: {name: values[part] for name, part in slices.items()}
    return lambda values: {name: values[part].reshape(shapes[name]) for name, part in slices.items()}


def _quick_run(model: Model, accuracy: Accuracy, inputs: Inputs, times: np.ndarray) -> Series | None:
    """The run by the first method alone, in microseconds; or None if that misses rtol."""
    leaves, structure = jax.tree.flatten(inputs)
    shapes = tuple([leaf.shape for leaf in leaves])
    changes = tuple([each.times.tobytes() for each in schedules(model, inputs).values()])
    where, solver = (jax.default_device.value, turned_off()), accuracy.solver and id(accuracy.solver)
    key = model, accuracy.rtol, solver, times.dtype, times.tobytes(), structure, shapes, changes, where
    if (prepared := _prepared.get(key)) is None:
        if len(_prepared) >= _MAX_PREPARED:
            _prepared.clear()
        first_stage = _driver(model, accuracy, inputs, times).first_stage(_ROW)
        prepared = _prepared[key] = first_stage, _splitter(model, len(times))
    values, outcome, *_ = prepared[0](np.concatenate(leaves, axis=None) if any(shapes) else np.array(leaves))
    return prepared[1](values[0]) if outcome[0] == status.OK else None


def _run_directly(model: Model, accuracy: Accuracy, inputs: Inputs, times: np.ndarray) -> Series:
    """Run once with the error check, and return every compartment and flow."""
    if not model._variables:
        return {}
    if accuracy.step is None and (series := _quick_run(model, accuracy, inputs, times)):
        return series
    driver = _driver(model, accuracy, inputs, times)
    found = driver.checked(_ROW)
    if found.status[0] != status.OK:
        raise SolverError(f"Model {model.name!r} could not be run: {status.REASONS[found.status[0]]}.")
    warn_if_step_is_coarse(accuracy, driver.step_error(_ROW))
    return _splitter(model, len(times))(found.values[0])
