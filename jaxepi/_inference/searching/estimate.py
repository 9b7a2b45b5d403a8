"""The best point of a fit, and the shape of the likelihood around it: its weak directions and other modes."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from jaxepi._batching.rows import take
from jaxepi._engines.ode.accuracy import Rung
from jaxepi._inference.observing.reporting import ObservedSeries
from jaxepi._inference.problem.objective import Evaluation, LossInputs, deviance_of_squares
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.searching.batch import ProblemBatch
from jaxepi._inference.searching.minimisers import Minima
from jaxepi._inference.uncertainty.sandwich import VAGUE, Sandwich, covariance_root
from jaxepi._model.numbers import Array

# A point this close to a face of the unit box lies on that bound.
ON_BOUND = 1e-7
# Starts agree within this fraction of a sum of squares, or this much of minus twice a log-likelihood.
_AGREEMENT, _AGREEMENT_IN_DEVIANCE = 1e-3, 1.0
# The precision of the uniform distribution on the unit box, and that of a nearly flat prior.
BOX_PRECISION, _FLAT = 12.0, 1e-4
# The variance inflation factor that usually marks collinearity.
_COLLINEAR = 10
# A minimum is another mode if it lies this many standard deviations away, within this confidence level.
_APART, _MODE_LEVEL, _MOST_OTHER_MODES = 3.0, 0.999, 3


@dataclass(frozen=True, eq=False)
class Estimate:
    """A minimum in the unit box.

    Attributes:
        batch, member: The batch in which the problem is compiled, and its index there.
        rung: The solver setting that meets `rtol` at the point.
        minima: Where each start ended.
        _found: The batch's evaluation at the point. With many unknowns it has no derivatives.
        delta: For one of the `modes`, its deviance minus that of the best.
    """

    problem: FitProblem
    batch: ProblemBatch
    member: int
    rung: Rung
    minima: Minima
    point: np.ndarray
    _found: Evaluation[np.ndarray]
    delta: float = 0.0

    @functools.cached_property
    def found(self) -> Evaluation[np.ndarray]:
        """The evaluation at the estimate, including the gradient and the curvature."""
        if self._found.curvature.size:
            return self._found
        return take(self.batch.evaluate(self.rung, self.point[None], self.member, order=2), 0)

    @functools.cached_property
    def predicted(self) -> np.ndarray:
        return self._found.predicted[self.batch.indices_of(self.problem)]

    def evaluate(self, points: np.ndarray, are_draws: bool = False) -> Evaluation[np.ndarray]:
        found = self.batch.evaluate(self.rung, points, self.member, are_draws=are_draws)
        return found._replace(predicted=found.predicted[:, self.batch.indices_of(self.problem)])

    def moved_to(self, point: np.ndarray, delta: float = 0.0) -> "Estimate":
        found = self.batch.evaluate(self.rung, point[None], self.member)
        return replace(self, point=point, _found=take(found, 0), delta=delta)

    @property
    def loss(self) -> float:
        return float(self.minima.losses.min())

    @property
    def converged(self) -> bool:
        return bool(self.minima.converged[self.minima.losses.argmin()])

    @property
    def near_best(self) -> np.ndarray:
        """The points at which starts ended with nearly the same loss."""
        margin = _AGREEMENT * self.loss + self.batch.loss_atols[self.member]
        margin = margin if self.problem.objective.is_plain else _AGREEMENT_IN_DEVIANCE
        return self.minima.points[self.minima.losses <= self.loss + margin]

    @property
    def count(self) -> int:
        return len(self.problem.data)

    @property
    def size(self) -> int:
        """The number of free unknowns. A weekday pattern has six."""
        return self.problem.box.size - len(self.problem.objective.priors.weekdays)

    @property
    def residual_dof(self) -> int:
        """The residual degrees of freedom."""
        return max(self.count - self.size + int(self.problem.box.axes_of("dispersion").sum()), 1)

    @property
    def on_bound(self) -> np.ndarray:
        return (self.point <= ON_BOUND) | (self.point >= 1 - ON_BOUND)

    @functools.cached_property
    def values(self) -> dict[str, np.ndarray]:
        return self.problem.values_at(self.point)

    @functools.cached_property
    def vector(self) -> np.ndarray:
        """The value along each axis."""
        return self.problem.box.join(self.values)

    @functools.cached_property
    def series(self) -> list[ObservedSeries]:
        """Each series, with the estimates of its observation parameters."""
        return self.problem.series_at(self.values, self.deviation)

    @functools.cached_property
    def deviation(self) -> float:
        """The standard deviation of the least-squares series."""
        problem = self.problem
        residuals = problem.by_series(self.predicted - problem.data)
        pooled = [residuals[name] for name, each in problem.series.items() if each.model.noise.pooled]
        variance = np.mean(np.concatenate(pooled) ** 2) * self.count / self.residual_dof if pooled else 0
        return float(np.sqrt(variance)) or 1e-30

    def deviance(self, loss: Array) -> Array:
        """A loss as minus twice a log-likelihood, with any priors."""
        if not self.problem.objective.is_plain:
            return loss
        return deviance_of_squares(loss, self.count, self.problem.data @ self.problem.data, np)

    def deltas(self, losses: Array) -> np.ndarray:
        """The increase in deviance from the estimate to each of these losses."""
        return np.asarray(self.deviance(losses) - self.deviance(self._found.loss))

    @property
    def loss_scale(self) -> float:
        """The derivative of `deviance` with respect to the loss, at the minimum."""
        if not self.problem.objective.is_plain:
            return 1.0
        return self.count / (float(self._found.loss) + 1e-2 * self.batch.loss_atols[self.member])

    def log_likelihood(self) -> float:
        problem = self.problem
        if problem.objective.is_plain:
            return float(-self.deviance(self._found.loss) / 2)
        series = tuple(self.series[: len(problem.observed)])
        means = tuple(self.means[each.model.name] for each in series)
        return float(-replace(problem.objective, series=series).deviance(LossInputs(means, {}, ())) / 2)

    @property
    def scatter_is_fitted(self) -> bool:
        is_pooled = any(each.model.noise.pooled for each in self.problem.objective.series)
        return is_pooled or bool(self.problem.box.axes_of("dispersion").any())

    @property
    def dof_factor(self) -> float:
        """The factor n / (n - p) by which a maximum-likelihood estimate of a variance is too small."""
        return self.count / self.residual_dof if self.scatter_is_fitted else 1.0

    @functools.cached_property
    def sandwich(self) -> Sandwich:
        return Sandwich(self)

    @functools.cached_property
    def means(self) -> dict[str, np.ndarray]:
        return self.problem.by_series(self.predicted)

    @functools.cached_property
    def precision(self) -> np.ndarray:
        """The inverse covariance of the point, by Fisher's information."""
        scale = self.loss_scale / self.dof_factor / 2
        return self.found.curvature * scale + VAGUE * np.eye(len(self.point))

    @functools.cached_property
    def bound_gradient(self) -> np.ndarray:
        """The gradient of the negative log-likelihood along the axes that lie on a bound; elsewhere 0."""
        return self.found.gradient * self.on_bound * (self.loss_scale / self.dof_factor / 2)

    @functools.cached_property
    def cov_root(self) -> np.ndarray:
        """A matrix L for which the covariance is `L @ L.T`. An unknown at an active bound stays near it."""
        return covariance_root(self.precision + np.diag(self.bound_gradient**2))

    @functools.cached_property
    def sd(self) -> np.ndarray:
        """The standard deviation along each axis of the box."""
        return np.linalg.norm(self.cov_root, axis=1)

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        """The Jacobian of the values (rows) in the point, by one-sided differences toward the inside."""
        box, steps = self.problem.box, np.where(self.point < 0.5, 1e-7, -1e-7)
        moved = box.join(self.problem.values_at(self.point + np.diag(steps)))
        return (moved - self.vector).T / steps

    @functools.cached_property
    def weak(self) -> np.ndarray:
        """The weakly identified axes: limited more by the box than the data, or collinear and possibly 0."""
        precision, active = self.precision, self.bound_gradient**2
        factor, unlimited = (
            covariance_root(precision + np.diag(active + x - VAGUE), x) for x in (BOX_PRECISION, _FLAT)
        )
        covariance = factor @ factor.T
        box_limited = BOX_PRECISION * (covariance**2).sum(1) > np.diag(covariance) / 2
        reaches_zero = 2 * np.linalg.norm(self.jacobian @ factor, axis=1) > abs(self.vector)
        collinear = (unlimited**2).sum(1) * (np.diag(precision) + active) > _COLLINEAR
        # Nuisance parameters need not be identifiable.
        return (box_limited | (reaches_zero & collinear)) & ~self.problem.box.axes_of("dispersion", "past")

    def _is_far(self, points: np.ndarray) -> np.ndarray:
        away = points - self.point
        return ((away @ self.precision) * away).sum(axis=-1) > _APART**2

    @functools.cached_property
    def modes(self) -> list["Estimate"]:
        """This minimum, then others that fit nearly as well. A flat ridge counts as a single mode."""
        found, points = [self], self.problem.box.sort_times(self.minima.points[self.minima.converged])
        if not len(points := points[self._is_far(points)]) or self.weak.any():
            return found
        deltas, limit = self.deltas(self.evaluate(points).loss), self.sandwich.thresholds(_MODE_LEVEL).max()
        for point, delta in sorted(zip(points, deltas, strict=True), key=lambda pair: pair[1]):
            if delta < limit and len(found) <= _MOST_OTHER_MODES and all(x._is_far(point) for x in found):
                found.append(self.moved_to(point, max(float(delta), 0.0)))
        return found
