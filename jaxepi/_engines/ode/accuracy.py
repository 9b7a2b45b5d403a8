"""What a caller asks of the solver, and the methods and rungs that can deliver it."""

import functools
from typing import Any, NamedTuple

import diffrax
import numpy as np

from jaxepi._engines.grid import Grid, steps_within
from jaxepi._engines.ode.kinks import is_smooth
from jaxepi._engines.ode.solve import Method, Plan
from jaxepi._errors import InputError, warn
from jaxepi._model.numbers import brief, is_traced

_MOST_STEPS = 256
# A step's tolerance as a share of rtol: the rungs of an adaptive solver, and the one for a traced call.
_TOLERANCES = (3e-2, 1e-3, 3e-5)
_TRACED_TOLERANCE = 1e-3


class Stage(NamedTuple):
    """One method and its rungs. A single rung is taken as it is, since nothing can be compared with it."""

    method: Method
    levels: tuple[Any, ...]


class Accuracy(NamedTuple):
    """A caller's `rtol`, `step` and `solver`, checked."""

    rtol: float
    step: float | None
    solver: Any
    dtype: np.dtype

    @classmethod
    def of(cls, rtol: Any, step: Any, solver: Any, dtype: np.dtype) -> "Accuracy":
        rtol = _positive(rtol, "rtol")
        if not 1e-12 <= rtol < 1:
            raise InputError(f"rtol must be at least 1e-12 and below 1, but it is {rtol:g}.")
        if dtype == np.float32 and rtol < 1e-4:
            warn(f"float32 cannot hold rtol={rtol:g}, so 1e-4 is used.")
            rtol = 1e-4
        if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
            raise InputError(
                f"solver must be a diffrax solver such as diffrax.Dopri8(), not {brief(solver)}."
            )
        if solver is not None and step is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise InputError(f"{type(solver).__name__} has no error estimate, so it needs step= too.")
        return cls(rtol, None if step is None else _positive(step, "step"), solver, dtype)

    @property
    def longest(self) -> float:
        """The longest interval of the grid."""
        return max(self.step or 1.0, 1.0)

    def _tolerance(self, share: float) -> np.ndarray:
        return np.asarray(max(share * self.rtol, share**0.3 * 200 * np.finfo(self.dtype).eps), self.dtype)

    def traced(self, grid: Grid) -> tuple[Method, Any]:
        """The method and level of a call that cannot escalate. It serves both modes of differentiation."""
        steps = None if self.step is None else steps_within(grid, self.step)
        solver = self.solver if self.solver is not None or steps else explicit_solver()
        return Method(solver, steps, reverse=True), self._tolerance(_TRACED_TOLERANCE)

    def stages(self, plan: Plan, grid: Grid) -> tuple[Stage, ...]:
        """The ladder of a call that is driven from the host."""
        if plan.model._clock is not None:
            # A difference equation has no error to refine, and ignores the method.
            return (Stage(Method(), (np.int32(2),)),)
        if self.step is not None:
            return (self.fixed(plan, steps_within(grid, self.step)),)
        tolerances = tuple(self._tolerance(share) for share in _TOLERANCES)
        if self.solver is not None:
            return (Stage(Method(self.solver), tolerances),)
        steps = _DOUBLINGS if plan.in_single_steps else _DOUBLINGS[1:]
        return (
            Stage(Method(smooth=is_smooth(plan.model)), steps),
            Stage(Method(explicit_solver()), tolerances),
            Stage(Method(_implicit_solver()), tolerances),
        )

    def fixed(self, plan: Plan, steps: int) -> Stage:
        """The single rung with `steps` steps per interval."""
        if self.solver is None and steps.bit_count() == 1 and (steps > 1 or plan.in_single_steps):
            return Stage(Method(), (np.int32(steps),))
        return Stage(Method(self.solver, steps), (self._tolerance(_TRACED_TOLERANCE),))


_DOUBLINGS = tuple(np.int32(2**power) for power in range(_MOST_STEPS.bit_length()))
explicit_solver, _implicit_solver = functools.cache(diffrax.Tsit5), functools.cache(diffrax.Kvaerno5)


def _positive(value: Any, what: str) -> float:
    if is_traced(value) or not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
        raise InputError(f"{what} must be a plain number above 0, but it is {brief(value)}.")
    return float(value)
