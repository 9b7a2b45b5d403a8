"""The compiled part of a fit: the loss at points of the unit box, with its gradient and curvature.

Plain least squares has the sum of squares as its loss. Every other loss is minus twice the log-likelihood,
plus the like of any priors and penalties. A value whose datum is NaN is predicted, but not scored.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._engines.grid import Grid
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.reverse import vjp
from jaxepi._inference.observing.alignment import AlignedSeries
from jaxepi._inference.observing.reporting import ObservationModel, Reporting
from jaxepi._inference.posing.box import Bounds, Box
from jaxepi._inference.posing.priors import Hyperparameters, Priors
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import Array
from jaxepi._running.error_check import Attempt
from jaxepi._running.runner import Simulator

# Keeps the logarithm of a sum of squares finite when the data have no noise, as a share of the data's own.
_EXACT = 1e-14


class Arguments(NamedTuple):
    """Everything numeric that the loss depends on, but the point."""

    inputs: Inputs
    grid: Grid
    bounds: Bounds
    series: tuple[AlignedSeries, ...]
    reports: tuple[Reporting, ...]
    hyperparameters: Hyperparameters


class Evaluation(NamedTuple):
    """The loss near a point is `loss + gradient·d + d·curvature·d / 2`. A failed run has NaN throughout."""

    loss: Array
    gradient: Array
    curvature: Array
    predicted: Array
    status: Array


class Scored(NamedTuple):
    """All that the loss reads of a point: two entries for each series, then what the priors judge."""

    means: tuple[Array, ...]
    dispersions: tuple[Array, ...]
    penalised: tuple[Array, ...]


def _flat(tree: Any) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def _by_series(observation: ObservationModel, number: Array) -> Array:
    return number[:, None] if observation.stacked and number is not None else number


def deviance_of_squares(squares: Array, count: Array, size: Array, log: Any = jnp.log) -> Array:
    """Minus twice the normal log-likelihood of `count` values, at the variance that suits them best."""
    return count * (
        log((squares + _EXACT * size + 1e-30) / (count + (count == 0))) + math.log(2 * math.pi) + 1
    )


@dataclass(frozen=True)
class Objective:
    """Pure functions of a point in the unit box, or of the values that it stands for."""

    simulator: Simulator
    box: Box
    observations: tuple[ObservationModel, ...]
    priors: Priors

    @property
    def is_plain(self) -> bool:
        """Whether the loss is the sum of squares."""
        return not self.priors and all(observation.noise.pooled for observation in self.observations)

    def courses(self, method: Method, level: Level, arguments: Arguments, values: Any) -> tuple[Any, Array]:
        """The model's course for each series, and the run's status."""
        return self.simulator.evaluate(method, level, arguments.inputs, arguments.grid, values)

    def observe(self, arguments: Arguments, courses: Mapping[str, Array], values: Any) -> Scored:
        times = jnp.asarray(arguments.grid.edges)[arguments.grid.saves]
        means, dispersions = [], []
        for observation, aligned, fixed in zip(
            self.observations, arguments.series, arguments.reports, strict=True
        ):
            report = observation.filled(fixed, values)

            def predict(
                aligned: AlignedSeries,
                course: Array,
                report: Reporting,
                observation: ObservationModel = observation,
            ) -> Array:
                return aligned.predict(observation.reported(course, times, report))

            means.append(
                (jax.vmap(predict) if observation.stacked else predict)(
                    aligned, observation.picked(courses), report
                )
            )
            dispersions.append(_by_series(observation, report.dispersion))
        return Scored(
            tuple(means), tuple(dispersions), self.priors.penalised(values, arguments.hyperparameters)
        )

    def _series(self, arguments: Arguments, scored: Scored) -> Any:
        """For each series: its observation model, which values are known, its data, mean and dispersion."""
        parts = self.observations, arguments.series, arguments.reports, scored.means, scored.dispersions
        for observation, aligned, report, mean, dispersion in zip(*parts, strict=True):
            known, report = ~jnp.isnan(aligned.data), Reporting(offset=_by_series(observation, report.offset))
            data, mean = (report.shifted(jnp.where(known, each, 1)) for each in (aligned.data, mean))
            if observation.noise.is_survey:
                tested = Reporting(tested=jnp.where(known, aligned.weight.sum(-1), 2))
                observation = replace(observation, noise=observation.noise_of(tested))
            yield observation, known, data, mean, dispersion

    def _squares(self, arguments: Arguments, scored: Scored) -> tuple[Array, Array, Array]:
        """Over the least-squares series: the sum of squares, the number of values, and the data's squares."""
        sums: Any = 0.0, 0, 0.0
        for observation, known, data, mean, _ in self._series(arguments, scored):
            if observation.noise.pooled:
                parts = (mean - data) ** 2, known, known * data**2
                sums = tuple(
                    total + part.sum(dtype=mean.dtype) for total, part in zip(sums, parts, strict=True)
                )
        return sums

    def deviance(self, arguments: Arguments, scored: Scored) -> Array:
        """Minus twice the log-likelihood."""
        deviance = deviance_of_squares(*self._squares(arguments, scored))
        for observation, known, *numbers in self._series(arguments, scored):
            if not observation.noise.pooled:
                deviance -= 2 * jnp.where(known, observation.noise.log_density(*numbers), 0).sum()
        return deviance

    def loss(self, arguments: Arguments, scored: Scored) -> Array:
        misfit = self._squares(arguments, scored)[0] if self.is_plain else self.deviance(arguments, scored)
        return misfit + self.priors.cost(scored.penalised, arguments.hyperparameters)

    def _information(self, arguments: Arguments, scored: Scored) -> Scored:
        """The expected second derivative of the loss in each entry of `scored`."""
        squares, count, size = self._squares(arguments, scored)
        precision = 1.0 if self.is_plain else count / (squares + _EXACT * size + 1e-30)
        means, dispersions = [], []
        for observation, known, _, mean, dispersion in self._series(arguments, scored):
            noise = observation.noise
            in_mean = precision if noise.pooled else noise.information(mean, dispersion)
            means.append(jnp.where(known, 2 * in_mean, 0).astype(mean.dtype))
            if dispersion is not None:
                dispersion = jnp.where(known, 2 * noise.dispersion_information(mean, dispersion), 0)
                dispersion = dispersion.sum(-1, keepdims=bool(observation.stacked))
            dispersions.append(dispersion)
        return Scored(
            tuple(means),
            tuple(dispersions),
            self.priors.information(scored.penalised, arguments.hyperparameters),
        )

    def _score(self, arguments: Arguments, point: Array, courses: Any, course_slopes: Any) -> Any:
        """The loss, its gradient, Fisher's (or Gauss and Newton's) matrix, and the predictions."""

        def observe(courses: Any, point: Array) -> Scored:
            return self.observe(arguments, courses, self.box.decode(point, arguments.bounds))

        def along(*tangents: Any) -> tuple[Scored, Array]:
            scored, slope = jax.jvp(observe, (courses, point), tangents)
            return scored, _flat(slope)

        padded = jax.tree.map(
            lambda rows: jnp.pad(rows, ((0, len(point) - len(rows)), (0, 0))), course_slopes
        )
        scored, slopes = jax.vmap(along, out_axes=(None, 0))(padded, jnp.eye(len(point), dtype=point.dtype))
        loss, pulls = jax.value_and_grad(functools.partial(self.loss, arguments))(scored)
        weights = _flat(self._information(arguments, scored))
        return loss, slopes @ _flat(pulls), (slopes * weights) @ slopes.T, _flat(scored.means)

    def evaluate(self, method: Method, level: Level, arguments: Arguments, point: Array) -> Evaluation:
        """One point, in forward mode. A series' own unknowns do not move the model, and need no direction."""
        method = replace(method, directions="unknown")

        def courses(point: Array) -> Any:
            return self.courses(method, level, arguments, self.box.decode(point, arguments.bounds))

        def run(direction: Array) -> Any:
            return jax.jvp(courses, (point,), (direction,), has_aux=True)

        every = jax.vmap(run, out_axes=(None, 0, None), axis_name=method.directions)
        found, slopes, outcome = every(np.eye(self.box.lanes, len(point), dtype=point.dtype))
        return Evaluation._make((*self._score(arguments, point, found, slopes), outcome))

    def _scored(
        self, method: Method, level: Level, arguments: Arguments, point: Array
    ) -> tuple[Scored, Array]:
        values = self.box.decode(point, arguments.bounds)
        courses, outcome = self.courses(method, level, arguments, values)
        return self.observe(arguments, courses, values), outcome

    def predict(self, method: Method, level: Level, arguments: Arguments, point: Array) -> Attempt:
        """The predictions, and among the `others` the loss. Then its gradient and weight in all it scores."""
        scored, outcome = self._scored(method, level, arguments, point)
        loss, scores = jax.value_and_grad(functools.partial(self.loss, arguments))(scored)
        others = loss, _flat(scores), _flat(self._information(arguments, scored))
        return Attempt(_flat(scored.means), outcome, None, others)

    def in_reverse(self, method: Method, level: Level, arguments: Arguments, point: Array) -> Attempt:
        """The predictions, and as the `others` the loss and its gradient."""

        def loss(point: Array) -> Any:
            scored, outcome = self._scored(method, level, arguments, point)
            return self.loss(arguments, scored), (_flat(scored.means), outcome)

        value, pullback, (predicted, outcome) = vjp(loss, point)
        return Attempt(predicted, outcome, None, (value, pullback(jnp.ones_like(value))))

    def along(
        self, method: Method, level: Level, arguments: Arguments, point: Array, direction: Array
    ) -> Attempt:
        """The JVP of all that is scored."""
        run = functools.partial(self._scored, method, level, arguments)
        _, tangent, outcome = jax.jvp(run, (point,), (direction,), has_aux=True)
        return Attempt((), outcome, None, _flat(tangent))
