"""The accuracy that a caller asks for, and the methods and tolerance levels that can deliver it."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxepi._engines.grid import Grid, steps_within
from jaxepi._engines.ode.jumps import jumps_with_the_state
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.ode.solve import Plan, has_jacobian, suits_series
from jaxepi._errors import InputError, warn
from jaxepi._model.flows import Infection
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import as_amount, brief

# Each method's levels: the local tolerance as a multiple of rtol, and the fewest steps across an interval.
_ONE_WAVE = (2, 0.75), (0.1, 1), (1e-2, 2), (1e-3, 3), (1e-4, 4), (1e-5, 6)
# A second wave magnifies the errors of the whole decline before it.
_WAVES = (1, 0.75), (0.025, 1), (2e-3, 2), (2e-4, 3), (2e-5, 4), (2e-6, 6)
# A step across a kink may err far more than its estimate says, so the first two levels lie far apart.
_FIFTH_ORDER = (0.1, 1), (2.5e-3, 2), (2e-4, 3), (2e-5, 5), (2e-6, 8)
# For derivatives by the Taylor method: the level whose tolerance each takes, and its `min_steps`. In reverse
# mode the steps adapt to the state alone, which may vary far less than its derivatives. Hence the wide gaps.
_DERIVATIVES = (0, 0.75), (2, 2), (3, 4.25), (4, 12), (5, 48.25), (5, 192)
_DIFFRAX = (3e-2, 1), (1e-3, 1), (3e-5, 1)
_DOUBLINGS = tuple((1, 2**power) for power in range(6))
# With fixed steps, only the Newton iteration of an implicit solver reads a tolerance.
_NEWTON_TOLERANCE = 1e-3
_LOOSEST = 1e-2
_SHORT_DAYS = 500
_MOST_COMPARTMENTS, _MAX_STRATA = 128, 1024


class Stage(NamedTuple):
    """One method and its tolerance levels, coarsest first. A single level is accepted without a check."""

    method: Method
    levels: tuple[Level, ...]


class Rung(NamedTuple):
    """A method at one tolerance level."""

    method: Method
    level: Level


def rungs(stages: Iterable[Stage]) -> Iterator[Rung]:
    return (Rung(method, level) for method, levels in stages for level in levels)


class Accuracy(NamedTuple):
    """A caller's `rtol`, `step` and `solver`, validated."""

    rtol: float
    step: float | None
    solver: Any
    dtype: np.dtype

    @classmethod
    def of(cls, rtol: object, step: object, solver: object, dtype: np.dtype) -> "Accuracy":
        rtol = as_amount(rtol, "rtol")
        if not 1e-12 <= rtol < 1:
            raise InputError(f"rtol must be at least 1e-12 and below 1, but it is {rtol:g}.")
        if dtype == np.float32 and rtol < 1e-4:
            warn(f"float32 cannot hold rtol={rtol:g}, so 1e-4 is used.")
            rtol = 1e-4
        if solver is not None:
            _check_solver(solver, step)
        return cls(rtol, None if step is None else as_amount(step, "step"), solver, dtype)

    @property
    def longest(self) -> float:
        """The longest interval of the grid."""
        return max(self.step or 1.0, 1.0)

    def _stage(self, method: Method, rungs: Iterable[tuple[float, float]]) -> Stage:
        # Rounding error bounds the tolerance from below, but even there each level is finer than the last.
        scalar, eps = self.dtype.type, float(np.finfo(self.dtype).eps)
        levels = ((max(factor * self.rtol, factor**0.3 * 200 * eps), steps) for factor, steps in rungs)
        return Stage(method, tuple(Level(scalar(tolerance), scalar(steps)) for tolerance, steps in levels))

    def search_stages(
        self, plan: Plan, inputs: Inputs, grid: Grid, rtol: float, is_wide: bool = False
    ) -> Iterator[Stage]:
        """The methods for an optimiser, which runs many points and their derivatives at one tolerance level.

        Args:
            rtol: A looser tolerance for the same compiled methods, while the search is far from converged.
            is_wide: The search uses reverse mode, where the Taylor method is faster over months too.
        """
        goal = self._replace(rtol=max(self.rtol, min(rtol, _LOOSEST)))
        is_users_choice = plan.model._clock is not None or self.step is not None or self.solver is not None
        # Derivatives of the Taylor method cost as much as it saves, unless steps can be many days long.
        is_short = float(grid.edges[-1] - grid.edges[0]) <= _SHORT_DAYS
        is_cheaper = _has_short_spans(grid) or (is_short and not (is_wide and suits_series(plan, inputs)))
        # Only the Taylor method locates a state-dependent discontinuity.
        tries_rk4 = is_cheaper and not is_users_choice and not jumps_with_the_state(plan.model)
        if tries_rk4:
            yield self._stage(Method("rk4"), _DOUBLINGS)
        # A search keeps one method and level, so that method must not give up on a stiff point.
        yield from self.stages(plan, inputs, grid, goal, tries_rk4)

    def stages(
        self, plan: Plan, inputs: Inputs, grid: Grid, goal: "Accuracy | None" = None, may_give_up: bool = True
    ) -> Iterator[Stage]:
        """The methods that a checked run tries, in order. diffrax is imported only if it may be needed."""
        goal = goal or self
        if plan.model._clock is not None:
            # A difference equation has no error to refine, and ignores the method.
            yield self._stage(Method("rk4"), [(1, 1)])
        elif self.step is not None:
            yield self.fixed(steps_within(grid, self.step))
        elif self.solver is not None:
            yield goal._stage(Method("diffrax", solver=self.solver), _DIFFRAX)
        else:
            # Errors accumulate over the years, and coarse and fine runs become likelier to agree by chance.
            goal = goal._replace(rtol=goal.rtol / max(1.0, float(grid.edges[-1] - grid.edges[0]) / 365))
            # Rosenbrock's code grows with the compartments, and its blocks with the strata.
            strata = math.prod(plan.model._shape)
            is_small = len(plan.part.variables) <= _MOST_COMPARTMENTS and strata <= _MAX_STRATA
            # Rosenbrock is faster beyond `max_daily_steps` explicit steps, but it locates no discontinuity.
            gives_up = may_give_up and is_small and not jumps_with_the_state(plan.model)
            max_daily_steps = 2 + 3 * strata if gives_up else 0
            if suits_series(plan, inputs):
                varies = any(isinstance(each, Schedule) for each in inputs.parameters.values())
                waves = varies or not _only_depletes(plan)
                # These orders were measured to be best. A high one helps only if steps can get longer.
                order = 8 if _has_short_spans(grid) else 11 if self.rtol >= 1e-8 else 16
                series = Method("taylor", order, biased=waves, max_daily_steps=max_daily_steps)
                yield goal._stage(series, _WAVES if waves else _ONE_WAVE)
            if not has_jacobian(plan):
                yield goal._stage(Method("cash_karp"), _FIFTH_ORDER)
                return
            yield goal._stage(Method("cash_karp", max_daily_steps=max_daily_steps), _FIFTH_ORDER)
            if is_small:
                yield goal._stage(Method("rosenbrock"), _FIFTH_ORDER)
            else:
                import diffrax

                yield goal._stage(Method("diffrax", solver=diffrax.Kvaerno5()), _DIFFRAX)

    def for_derivatives(self, stage: Stage, has_kinks: bool) -> Stage:
        """Levels for derivatives. A step across a kink (never a Taylor step) errs in them by sqrt(tol)."""
        method, levels = stage
        if method.scheme == "taylor":
            shorter = (
                Level(levels[n].tolerance, self.dtype.type(min_steps)) for n, min_steps in _DERIVATIVES
            )
            return Stage(method, tuple(shorter))
        if not has_kinks or len(levels) == 1:
            return stage
        lowest = 50 * np.finfo(self.dtype).eps
        return Stage(method, tuple(Level(max(x.tolerance / 10_000, lowest), x.min_steps) for x in levels))

    def fixed(self, steps: int) -> Stage:
        """The single level with `steps` fixed steps per interval."""
        method = Method("diffrax", solver=self.solver, is_fixed=True) if self.solver else Method("rk4")
        return self._stage(method, [(_NEWTON_TOLERANCE, steps)])


@functools.lru_cache(maxsize=256)
def _only_depletes(plan: Plan) -> bool:
    """Whether transmission can only fall, with constant parameters: nobody becomes susceptible."""
    model = plan.model
    flows = {name: model._terms[name] for name in plan.part.flows}
    infections = {name: flow for name, flow in flows.items() if isinstance(flow, Infection)}
    susceptible = {flow.source for flow in infections.values()}
    return not (model._pulses or model._measures or model.states or model.events) and all(
        name not in model._timed
        and flow.target not in susceptible
        and model._reads[name] <= ({"N", *infections[name].by} if name in infections else set())
        for name, flow in flows.items()
    )


def _has_short_spans(grid: Grid) -> bool:
    changes = np.count_nonzero(grid.changes < len(grid.edges) - 1)
    return bool(changes > 8 and grid.edges[-1] - grid.edges[0] < 3 * changes)


def _check_solver(solver: object, step: object) -> None:
    import diffrax

    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"solver must be a diffrax solver such as diffrax.Dopri8(), not {brief(solver)}.")
    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        raise InputError(f"{type(solver).__name__} needs a split equation. Use Tsit5, Kvaerno5 or the like.")
    if step is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputError(f"{type(solver).__name__} has no error estimate, so it needs step= too.")
