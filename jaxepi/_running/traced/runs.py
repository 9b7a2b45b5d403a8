"""A run inside the caller's `jit`, `vmap` or `grad`, with the methods and the error check of a direct one."""

from collections.abc import Iterable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxepi._engines import status
from jaxepi._engines.grid import Grid, make_grid
from jaxepi._engines.ode.accuracy import Accuracy, Stage
from jaxepi._engines.ode.solve import Plan
from jaxepi._engines.outputs import Record
from jaxepi._model.inputs.state import InitialRules, Inputs, placed_people
from jaxepi._model.numbers import Array, is_traced
from jaxepi._running.traced.derivatives import Operands
from jaxepi._running.traced.primitive import Request, bind
from jaxepi._running.traced.solver import Solver

# Where the saved times are traced, the steps are chosen as for a run of this many days.
_LONG = np.array([0.0, 3650.0])


def solve_traced(
    plan: Plan, accuracy: Accuracy, stages: Iterable[Stage], inputs: Inputs, grid: Grid
) -> tuple[dict[Record, Array], Array]:
    """The records, which are NaN if the run failed, and its status."""
    if inputs.rules is not None:
        # Call the initial-state functions here, so that JAX itself traces whatever they close over.
        rules = InitialRules((), True) if inputs.rules.endemic else None
        inputs = replace(inputs, initial=placed_people(plan.model, inputs), rules=rules)
    solver, leaves = Solver.of(plan, accuracy, tuple(stages), inputs, grid)
    operands = Operands({n: (x if is_traced(x) else np.asarray(x))[None] for n, x in leaves.items()})
    *values, outcome = (x[0] for x in bind(Request(solver, tuple(range(len(plan.records)))), operands))
    return dict(zip(plan.records, values, strict=True)), outcome


def run_traced(
    plan: Plan, accuracy: Accuracy, inputs: Inputs, times: Array
) -> tuple[dict[str, Array], Array]:
    """Each trajectory by its name, and the status."""
    model, are_valid = plan.model, None
    if is_traced(times):
        are_valid = (jnp.diff(times) > 0).all() & (times[0] >= 0) & (times[-1] > 0) & (times[-1] < np.inf)
        times = jnp.where(are_valid, times, 1 + np.arange(len(times), dtype=times.dtype))
    grid = typical = make_grid(model, inputs, times, longest=accuracy.longest)
    if are_valid is not None and accuracy.step is None:
        typical = make_grid(model, inputs, _LONG)
    values, outcome = solve_traced(plan, accuracy, accuracy.stages(plan, inputs, typical), inputs, grid)
    if are_valid is not None:
        outcome = jnp.where(are_valid, outcome, status.INVALID_INPUT)
        values = {record: each * jnp.where(are_valid, 1, np.nan) for record, each in values.items()}
    return {record.name: each for record, each in values.items()}, outcome
