"""The search for a policy: the best constant, then descents by SciPy's SLSQP with exact Jacobians."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from jaxepi._batching.rows import take
from jaxepi._batching.workers import ProgressBar
from jaxepi._control.problem import ControlProblem, DecisionVariables

# The relative amount by which the optimiser may exceed a limit.
_SLACK = 1e-5
# SLSQP's `ftol` on the scaled objective, and its most iterations.
_PRECISION, _MOST_STEPS = 1e-8, 400
# The most rounds of adding draws as constraints, and of restarting SLSQP where it has not converged.
_MOST_ROUNDS, _MOST_RESTARTS = 25, 3
# After the first round, a limit gains a constraint only if some draw comes within this fraction of it.
_NEARLY_ACTIVE = 0.05
# Stands in for the value of a run that failed, so that the line search turns back.
_FAILED = 1e10
# The levels of each control that are tried as constants, to start the first descent from.
_CONSTANTS_TRIED = 32


class Candidate(NamedTuple):
    x: np.ndarray
    cost: float
    excess: float
    converged: bool = False

    @property
    def feasible(self) -> bool:
        return self.excess <= _SLACK

    @property
    def rank(self) -> tuple[float, float]:
        """The sort key: feasible schedules by their cost, then the others by their violation."""
        return (0.0 if self.feasible else self.excess), self.cost


def _best(*candidates: Candidate) -> Candidate:
    """The best candidate, preferring one that has converged if it is as good up to rounding."""
    lowest = min(candidates, key=lambda each: each.rank)
    alike = (each for each in candidates if each.converged and np.allclose(each.rank, lowest.rank, 1e-5, 0))
    return min(alike, key=lambda each: each.rank, default=lowest)


class PolicySearch(NamedTuple):
    problem: ControlProblem
    variables: DecisionVariables

    def best_constant(self, seed: int) -> Candidate:
        """For variables that have a single period."""
        count, corners = self.variables.count, np.eye(self.variables.count)
        self.problem.refine(self.variables.values(np.vstack([np.zeros(count), corners, corners / 2])))
        levels = np.linspace(0, 1, _CONSTANTS_TRIED + 1)[:, None, None] * corners
        mixed = np.random.default_rng(seed).random(((count - 1) * _CONSTANTS_TRIED, count))
        return self._verified(self._improved(_best(*self._assessed(*levels.reshape(-1, count), *mixed))))

    def best(self, constant: np.ndarray, starts: int, seed: int, bar: ProgressBar) -> Candidate:
        """The best descent: from the best constant, from doing least, and from random schedules."""
        periods, found = self.variables.periods, list[Candidate]()
        # Random starts are smooth curves, since noise from period to period averages out to a constant.
        knots = np.random.default_rng(seed).random((starts * len(constant), 4))
        waves = np.reshape([np.interp(np.linspace(0, 3, periods), range(4), x) for x in knots], (starts, -1))
        for start in self._assessed(*[constant.repeat(periods), 0 * waves[0], *waves][:starts]):
            found.append(self._descent(start.x) if any(x.feasible for x in found) else self._improved(start))
            bar.advance(1)
        return self._verified(_best(*found))

    def _assessed(self, *points: np.ndarray) -> list[Candidate]:
        problem, schedules = self.problem, self.variables.values(np.array(points))
        values, effort = problem.values(schedules), self.variables.effort(schedules)
        scores = np.nan_to_num([problem.cost(values, effort), problem.excess(values, effort)], nan=np.inf)
        return list(map(Candidate, points, *scores.tolist()))

    def _improved(self, start: Candidate) -> Candidate:
        """A descent, after a search for a feasible schedule if the start violates a limit."""
        if not start.feasible:
            start = _best(start, self._descent(start.x, rescue=True))
        return _best(start._replace(converged=False), self._descent(start.x)) if start.feasible else start

    def _verified(self, found: Candidate) -> Candidate:
        """Re-optimise `found` for as long as its runs need a finer solver step."""
        while self.problem.refine(self.variables.values(found.x[None])):
            found = self._improved(*self._assessed(found.x))
        return found

    def _descent(self, x: np.ndarray, rescue: bool = False) -> Candidate:
        """Optimise locally from `x`. With `rescue`, minimise the violation of the limits instead.

        By constraint generation: only the draws that have been the worst for a limit constrain the descent.
        When it ends, the draws that it violates are added, and it goes on.
        """
        (problem, variables), converged, restarts = self, False, 0
        rows = np.arange(len(problem.limits.columns))
        active = np.zeros((problem.count, len(rows)), bool)
        for number in range(_MOST_ROUNDS):
            values = problem.values(variables.values(x[None]))[0]
            excess = np.nan_to_num(problem.limits.excess(values), nan=np.inf)
            allowed = max(excess[active].max(initial=0), 0) + _SLACK / 10
            if number and (excess <= allowed).all():
                restarts += 1
                if converged or restarts > _MOST_RESTARTS:
                    break
            near = excess.max(axis=0) > -_NEARLY_ACTIVE if number else np.ones(len(rows), bool)
            active[excess.argmax(axis=0)[near], rows[near]] = True
            x, converged = _Programme(self, active, rescue).solve(x)
        else:
            converged = False
        return self._assessed(x)[0]._replace(converged=converged)


class _Programme:
    """The problem as SLSQP sees it. An epigraph variable, the last, makes a maximum smooth."""

    def __init__(self, search: PolicySearch, active: np.ndarray, rescue: bool) -> None:
        problem, variables = search
        self.problem, self.variables, self.rescue = problem, variables, rescue
        self.averages = len(problem.cost_columns) > 0 and not problem.minimax and not rescue
        self.peaks = problem.cost_columns if problem.minimax and not rescue else problem.cost_columns[:0]
        needed = active.any(axis=1) | self.averages | problem.minimax
        chosen = np.flatnonzero(needed) if needed.any() else np.zeros(1, int)
        self.active, self.unit, draws = active[chosen], 1.0, take(problem.draws, chosen)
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
        peaks = z[-1] - values[0, self.peaks] / self.unit
        left = [] if budget is None else [1 - spent / budget]
        return np.nan_to_num(np.concatenate([limits, peaks, left]), nan=-_FAILED)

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
