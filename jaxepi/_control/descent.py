"""One local optimisation, by SciPy's SLSQP with exact Jacobians."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from jaxepi._control.problem import ControlProblem, DecisionVariables

# The relative amount by which the optimiser may exceed a limit.
SLACK = 1e-5
# SLSQP's `ftol` on the scaled objective, and its most iterations.
_PRECISION, _MOST_STEPS = 1e-8, 400
# The most rounds of adding draws as constraints, and of restarting SLSQP where it has not converged.
_MOST_ROUNDS, _MOST_RESTARTS = 25, 3
# After the first round, a limit gains a constraint only if some draw comes within this fraction of it.
_NEARLY_ACTIVE = 0.05
# Stands in for the value of a run that failed, so that the line search turns back.
_FAILED = 1e10


class Candidate(NamedTuple):
    x: np.ndarray
    cost: float
    excess: float
    converged: bool = False

    @property
    def feasible(self) -> bool:
        return self.excess <= SLACK

    @property
    def rank(self) -> tuple[float, float]:
        """The sort key: feasible schedules by their cost, then the others by their violation."""
        return (0.0 if self.feasible else self.excess), self.cost


def assess(problem: ControlProblem, variables: DecisionVariables, points: np.ndarray) -> list[Candidate]:
    schedules = variables.values(points)
    values, effort = problem.values(schedules), variables.effort(schedules)
    scores = np.nan_to_num([problem.cost(values, effort), problem.excess(values, effort)], nan=np.inf)
    return [Candidate(x, float(cost), float(excess)) for x, cost, excess in zip(points, *scores, strict=True)]


def descend(
    problem: ControlProblem, variables: DecisionVariables, x: np.ndarray, rescue: bool = False
) -> Candidate:
    """Optimise locally from `x`. With `rescue`, minimise the violation of the limits instead.

    By constraint generation: only the draws that have been the worst for a limit constrain the descent. When
    it ends, the draws that it violates are added, and it goes on.
    """
    rows = np.arange(len(problem.limits.columns))
    active = np.zeros((problem.count, len(rows)), bool)
    converged, restarts = False, 0
    for number in range(_MOST_ROUNDS):
        excess = np.nan_to_num(
            problem.limits.excess(problem.values(variables.values(x[None]))[0]), nan=np.inf
        )
        allowed = max(excess[active].max(initial=0), 0) + SLACK / 10
        if number and (excess <= allowed).all():
            restarts += 1
            if converged or restarts > _MOST_RESTARTS:
                break
        near = excess.max(axis=0) > -_NEARLY_ACTIVE if number else np.ones(len(rows), bool)
        active[excess.argmax(axis=0)[near], rows[near]] = True
        x, converged = _Programme(problem, variables, active, rescue).solve(x)
    else:
        converged = False
    return assess(problem, variables, x[None])[0]._replace(converged=converged)


class _Programme:
    """The problem as SLSQP sees it. An epigraph variable, the last, makes a maximum smooth."""

    def __init__(
        self, problem: ControlProblem, variables: DecisionVariables, active: np.ndarray, rescue: bool
    ) -> None:
        self.problem, self.variables, self.rescue = problem, variables, rescue
        self.averages = len(problem.cost_columns) > 0 and not problem.minimax and not rescue
        self.peaks = problem.cost_columns if problem.minimax and not rescue else problem.cost_columns[:0]
        needed = active.any(axis=1) | self.averages | problem.minimax
        draws = np.flatnonzero(needed) if needed.any() else np.zeros(1, int)
        self.active, self.unit = active[draws], 1.0
        # SLSQP asks for the objective and the constraints at one point in turn, and they share their runs.
        last = functools.lru_cache(1)
        self._values = last(lambda *x: problem.values(variables.values(np.array([x])), draws)[0])
        self._jacobian = last(lambda *x: problem.jacobian(variables, np.array(x), draws))

    def _objective(self, z: np.ndarray) -> float:
        if self.rescue:
            return z[-1]
        problem, x = self.problem, z[:-1]
        outcome = self._values(*x)[:, problem.cost_columns].mean() if self.averages else 0
        return outcome + problem.price * self.variables.efforts @ x + problem.minimax * self.unit * z[-1]

    def _gradient(self, z: np.ndarray) -> np.ndarray:
        if self.rescue:
            return np.append(np.zeros(len(z) - 1), 1)
        problem, x = self.problem, z[:-1]
        outcome = self._jacobian(*x)[..., problem.cost_columns].mean(axis=(1, 2)) if self.averages else 0
        return np.append(outcome + problem.price * self.variables.efforts, problem.minimax * self.unit)

    def _slack(self, z: np.ndarray) -> np.ndarray:
        """How far each constraint is from being violated: the limits, the epigraph and the budget."""
        values, budget = self._values(*z[:-1]), self.problem.budget
        spent = self.variables.least_effort + self.variables.efforts @ z[:-1]
        limits = self.rescue * z[-1] - self.problem.limits.excess(values)[self.active]
        parts = (
            limits,
            z[-1] - values[0, self.peaks] / self.unit,
            [] if budget is None else [1 - spent / budget],
        )
        return np.nan_to_num(np.concatenate(parts), nan=-_FAILED)

    def _slack_jacobian(self, z: np.ndarray) -> np.ndarray:
        limits, jacobian, budget = self.problem.limits, self._jacobian(*z[:-1]), self.problem.budget
        derivative = limits.derivative(self._values(*z[:-1]))
        parts = [
            ((jacobian[..., limits.columns] * derivative)[:, self.active].T, self.rescue),
            (jacobian[:, 0, self.peaks].T / self.unit, True),
            *([] if budget is None else [(self.variables.efforts[None] / budget, False)]),
        ]
        return np.vstack([np.column_stack([-rise, np.full(len(rise), capped)]) for rise, capped in parts])

    def solve(self, x: np.ndarray) -> tuple[np.ndarray, bool]:
        from scipy.optimize import minimize

        values = self._values(*x)
        self.unit = float(abs(values[0, self.peaks]).max(initial=0)) or 1.0
        excess = self.problem.limits.excess(values)[self.active]
        start = np.append(x, (excess if self.rescue else values[0, self.peaks] / self.unit).max(initial=0))
        # SLSQP starts from a unit Hessian and stops on an absolute change, so the objective is scaled.
        steepest, level = abs(self._gradient(start)).max(), self._objective(start)
        if not np.isfinite([steepest, level]).all():
            return x, False
        scale = max(steepest, 1e-3 * abs(level)) or 1.0
        epigraph = (-0.01, None) if self.rescue else (None, None) if len(self.peaks) else (0, 1)
        slack = {"type": "ineq", "fun": self._slack, "jac": self._slack_jacobian}
        # These matrices are small, and BLAS threads that spin between calls take the cores from the runs.
        with warnings.catch_warnings(), threadpool_limits(1, "blas"):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            result = minimize(
                lambda z: np.nan_to_num(self._objective(z) / scale, nan=_FAILED),
                start,
                jac=lambda z: self._gradient(z) / scale,
                method="SLSQP",
                bounds=[(0, 1)] * self.variables.count + [epigraph],
                constraints=[slack] if len(self._slack(start)) else [],
                options={"maxiter": _MOST_STEPS, "ftol": _PRECISION},
            )
        if not np.isfinite(result.x).all():
            return x, False
        x = result.x[:-1]
        return np.where(x < 1e-9, 0, np.where(x > 1 - 1e-9, 1, x)), bool(result.success)
