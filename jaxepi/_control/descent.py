"""The search for a policy: the best constant, then descents by SciPy's SLSQP with exact Jacobians."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, minimize
from threadpoolctl import threadpool_limits

from jaxepi._batching.rows import take
from jaxepi._batching.workers import ProgressBar
from jaxepi._control.problem import ControlProblem, DecisionVariables

# The relative amount by which the optimiser may exceed a limit.
_FEASIBILITY_TOL = 1e-5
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
        return self.excess <= _FEASIBILITY_TOL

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
        return self._refine_solver(self._improve(_best(*self._evaluate(*levels.reshape(-1, count), *mixed))))

    def best(self, constant: np.ndarray, starts: int, seed: int, bar: ProgressBar) -> Candidate:
        """The best descent: from the best constant, from the least effort, and from random schedules."""
        periods, found = self.variables.periods, list[Candidate]()
        # Random starts are smooth curves, since noise from period to period averages out to a constant.
        knots = np.random.default_rng(seed).random((starts * len(constant), 4))
        curves = np.reshape([np.interp(np.linspace(0, 3, periods), range(4), x) for x in knots], (starts, -1))
        for start in self._evaluate(*[constant.repeat(periods), 0 * curves[0], *curves][:starts]):
            found.append(self._descent(start.x) if any(x.feasible for x in found) else self._improve(start))
            bar.advance(1)
        return self._refine_solver(_best(*found))

    def _evaluate(self, *points: np.ndarray) -> list[Candidate]:
        problem, schedules = self.problem, self.variables.values(np.array(points))
        values, effort = problem.values(schedules), self.variables.effort(schedules)
        scores = np.nan_to_num([problem.cost(values, effort), problem.excess(values, effort)], nan=np.inf)
        return list(map(Candidate, points, *scores.tolist()))

    def _improve(self, start: Candidate) -> Candidate:
        """A descent, after a search for a feasible schedule if the start violates a limit."""
        if not start.feasible:
            start = _best(start, self._descent(start.x, restore=True))
        return _best(start._replace(converged=False), self._descent(start.x)) if start.feasible else start

    def _refine_solver(self, found: Candidate) -> Candidate:
        """Re-optimise `found` for as long as its runs need a finer solver step."""
        while self.problem.refine(self.variables.values(found.x[None])):
            found = self._improve(*self._evaluate(found.x))
        return found

    def _descent(self, x: np.ndarray, restore: bool = False) -> Candidate:
        """Optimise locally from `x`. With `restore`, minimise the violation of the limits instead.

        By constraint generation: only the draws that have been the worst for a limit constrain the descent.
        When it ends, the draws that it violates are added, and it goes on.
        """
        (problem, variables), converged, restarts = self, False, 0
        rows = np.arange(len(problem.limits.columns))
        active = np.zeros((problem.count, len(rows)), bool)
        for number in range(_MOST_ROUNDS):
            values = problem.values(variables.values(x[None]))[0]
            excess = np.nan_to_num(problem.limits.excess(values), nan=np.inf)
            allowed = max(excess[active].max(initial=0), 0) + _FEASIBILITY_TOL / 10
            if number and (excess <= allowed).all():
                restarts += 1
                if converged or restarts > _MOST_RESTARTS:
                    break
            near = excess.max(axis=0) > -_NEARLY_ACTIVE if number else np.ones(len(rows), bool)
            active[excess.argmax(axis=0)[near], rows[near]] = True
            x, converged = self._slsqp(x, active, restore)
        else:
            converged = False
        return self._evaluate(x)[0]._replace(converged=converged)

    def _slsqp(self, x: np.ndarray, active: np.ndarray, restore: bool) -> tuple[np.ndarray, bool]:
        """One local optimisation under the `active` limits of each draw, and whether it converged.

        SLSQP's variables `z` are `x` and an epigraph variable, which makes a maximum smooth: that of a cost
        that is a peak or, with `restore`, the worst violation of a limit.
        """
        (problem, variables), limits = self, self.problem.limits
        costs = [] if restore else list(problem.cost_columns)
        peaks, means = (costs, []) if problem.minimax else ([], costs)
        needed = active.any(axis=1) | bool(costs)
        chosen = np.flatnonzero(needed) if needed.any() else np.zeros(1, int)
        active, draws = active[chosen], take(problem.draws, chosen)
        # SLSQP asks for the objective and the constraints at one point in turn, and they share their runs.
        outputs = functools.lru_cache(1)(lambda *x: problem.values(variables.values(np.array([x])), draws)[0])
        unit = float(abs(outputs(*x)[0, peaks]).max(initial=0)) or 1.0
        # The first row is the objective, and the others may not exceed 0. This is their linear part.
        linear = np.zeros((1 + active.sum() + len(peaks), len(x) + 1))
        linear[0, :-1] = 0 if restore else problem.price * variables.efforts
        linear[:, -1] = [unit * bool(peaks or restore), *[-restore] * active.sum(), *[-1] * len(peaks)]

        def rows(values: np.ndarray, excess: np.ndarray) -> np.ndarray:
            mean = values[..., means].sum(-1).mean(-1, keepdims=True)
            return np.concatenate([mean, excess[..., active], values[..., 0, peaks] / unit], axis=-1)

        def value(z: np.ndarray) -> np.ndarray:
            return rows(outputs(*z[:-1]), limits.excess(outputs(*z[:-1]))) + linear @ z

        @functools.lru_cache(1)
        def jacobian(*z: float) -> np.ndarray:
            found = problem.jacobian(variables, np.array(z[:-1]), draws)
            excess = found[..., limits.columns] * limits.derivative(outputs(*z[:-1]))
            return np.pad(rows(found, excess).T, [(0, 0), (0, 1)]) + linear

        start = np.append(x, value(np.append(x, 0))[1:][linear[1:, -1] < 0].max(initial=0))
        # SLSQP starts from a unit Hessian and stops on an absolute change, so the objective is scaled.
        steepest, level = abs(jacobian(*start)[0]).max(), value(start)[0]
        if not np.isfinite([steepest, level]).all():
            return x, False
        scale = max(steepest, 1e-3 * abs(level)) or 1.0
        slack = {"type": "ineq", "jac": lambda z: -jacobian(*z)[1:]}
        slack["fun"] = lambda z: -np.nan_to_num(value(z)[1:], nan=_FAILED)
        constraints = [slack] if len(linear) > 1 else []
        if budget := problem.budget:
            weights = np.append(variables.efforts / budget, 0)
            constraints.append(LinearConstraint(weights, ub=1 - variables.least_effort / budget))
        epigraph = (-0.01, None) if restore else (None, None) if peaks else (0, 1)
        # These matrices are small, and BLAS threads that spin between calls take the cores from the runs.
        with warnings.catch_warnings(), threadpool_limits(1, "blas"):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            result = minimize(
                lambda z: np.nan_to_num(value(z)[0] / scale, nan=_FAILED),
                start,
                jac=lambda z: jacobian(*z)[0] / scale,
                method="SLSQP",
                bounds=[(0, 1)] * len(x) + [epigraph],
                constraints=constraints,
                options={"maxiter": _MOST_STEPS, "ftol": _PRECISION},
            )
        if not np.isfinite(result.x).all():
            return x, False
        x = result.x[:-1]
        return np.where(x < 1e-9, 0, np.where(x > 1 - 1e-9, 1, x)), bool(result.success)
