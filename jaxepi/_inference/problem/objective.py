"""The compiled part of a fit: the loss at points of the unit box, with its gradient and curvature.

Plain least squares has the sum of squares as its loss. Every other loss is minus twice the log-likelihood and
the log-priors. The curvature is the expected Hessian: the Gauss-Newton matrix, or twice the Fisher
information. A value whose datum is NaN is predicted, but left out of the loss.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._engines.grid import Grid
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.reverse import vjp
from jaxepi._inference.observing.custom_noise import CustomNoise, with_covariate
from jaxepi._inference.observing.noise import Noise
from jaxepi._inference.observing.reporting import ObservedSeries, Reporting
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._inference.problem.priors import Priors
from jaxepi._inference.problem.targets import TargetNoise
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import Array
from jaxepi._running.driver import Attempt
from jaxepi._running.runner import Simulator

# Added to a sum of squares, relative to that of the data, so that its logarithm is finite for exact data.
_EXACT = 1e-14
# A difference in minus twice the log-likelihood that is negligible: a hundredth of a standard error.
_LEAST_DEVIANCE = 1e-4

# JAX's arrays in a kernel, and NumPy's on the host.
A = TypeVar("A", bound=Array, covariant=True)
Named = Mapping[str, Array]


class Evaluation(NamedTuple, Generic[A]):
    """The loss near a point is `loss + gradient·d + d·curvature·d / 2`. A failed run has NaN throughout."""

    loss: A
    gradient: A
    curvature: A
    predicted: A
    status: A


class LossInputs(NamedTuple):
    """The quantities through which a point enters the loss.

    Attributes:
        means: The predictions of each series.
        dispersions: The dispersions that are fitted, keyed by the index of their series.
        prior_terms: The values and residuals that the priors and penalties apply to.
        linear_term: The part of the loss that is linear in the point.
    """

    means: tuple[Array, ...]
    dispersions: dict[int, Array]
    prior_terms: tuple[Array, ...]
    linear_term: Array = np.zeros(())


def _flat(tree: object) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def deviance_of_squares(
    squares: Array | float, count: Array | float, size: Array | float, xp: ModuleType = jnp
) -> Array:
    """Minus twice the normal log-likelihood of `count` values, at the maximum-likelihood variance."""
    variance = (squares + _EXACT * size + 1e-30) / (count + (count == 0))
    return count * (xp.log(variance) + math.log(2 * math.pi) + 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Objective:
    """The loss as a pytree. Its leaves are all of its numbers, so new ones need no compilation.

    Attributes:
        linear_term: A vector whose product with the point is added to the loss.
    """

    simulator: Simulator = field(metadata={"static": True})
    box: Box = field(metadata={"static": True})
    inputs: Inputs
    grid: Grid
    bounds: Bounds
    series: tuple[ObservedSeries, ...]
    priors: Priors
    linear_term: Array

    @property
    def is_plain(self) -> bool:
        """Whether the loss is the sum of squares."""
        return all(each.model.noise.pooled for each in self.series) and not self.priors

    def loss_atol(self, rtol: float) -> float:
        """A difference in loss that the solver's own error could make."""
        if not self.is_plain:
            return _LEAST_DEVIANCE
        return float(sum(np.nansum((rtol * np.maximum(abs(x.data), x.atols)) ** 2) for x in self.series))

    def courses(self, method: Method, level: Level, values: Named) -> tuple[Named, Array]:
        """The model's trajectory for each series, and the run's status."""
        found, status = self.simulator.evaluate(method, level, self.inputs, self.grid, values)
        return {name: each.ravel() for name, each in found.items()}, status

    def observe(self, courses: Named, values: Named) -> LossInputs:
        times = jnp.asarray(self.grid.edges)[self.grid.saves]
        means, dispersions = [], {}
        for number, series in enumerate(self.series):
            model, expected = series.model, functools.partial(ObservedSeries.expected, times=times)
            series = replace(series, report=model.filled(series.report, values))
            means.append((jax.vmap(expected) if model.stacked else expected)(series, model.select(courses)))
            if model.unknowns("dispersion", values) or (
                isinstance(model.noise, CustomNoise) and model.noise.size
            ):
                dispersions[number] = series.report.dispersion
        return LossInputs(tuple(means), dispersions, self.priors.terms(values))

    def _terms(self, inputs: LossInputs) -> Iterator[tuple[Noise, Array, Array, Array, Array]]:
        """For each series: its noise, which values are known, and the arguments of its log-density."""
        for number, (series, mean) in enumerate(zip(self.series, inputs.means, strict=True)):
            known, given = ~jnp.isnan(series.data), series.report
            report = Reporting(
                dispersion=inputs.dispersions.get(number, given.dispersion), offset=given.offset
            )
            report = jax.tree.map(lambda each: each[:, None], report) if series.model.stacked else report
            noise = series.model.noise_of(report._replace(tested=jnp.where(known, series.weight.sum(-1), 2)))
            data, mean = jnp.where(known, series.data, 1), jnp.where(known, mean, 1)
            dispersion = with_covariate(report.dispersion, series.covariate)
            if isinstance(noise, CustomNoise):
                # The derivative at the stand-in for a blank may be NaN.
                dispersion = jnp.where(known[..., None], dispersion, jax.lax.stop_gradient(dispersion))
            yield noise, known, data, mean, dispersion

    def _squares(self, inputs: LossInputs) -> list[Array | float]:
        """Over the least-squares series: the sum of squares, the number of values, and the data's squares."""
        sums: list[Array | float] = [0.0, 0, 0.0]
        for noise, known, data, mean, _ in self._terms(inputs):
            if noise.pooled:
                parts = (mean - data) ** 2, known, known * data**2
                sums = [total + part.sum(dtype=mean.dtype) for total, part in zip(sums, parts, strict=True)]
        return sums

    def deviance(self, inputs: LossInputs) -> Array:
        """Minus twice the log-likelihood."""
        squares, count, size = self._squares(inputs)
        deviance = deviance_of_squares(squares, count, size)
        for noise, known, *numbers in self._terms(inputs):
            if not noise.pooled:
                deviance -= 2 * jnp.where(known, noise.log_density(*numbers), 0).sum()
        return deviance

    def loss(self, inputs: LossInputs) -> Array:
        misfit = self._squares(inputs)[0] if self.is_plain else self.deviance(inputs)
        return misfit + self.priors.penalty(inputs.prior_terms) + inputs.linear_term

    def _linearised(
        self, inputs: LossInputs, tangents: LossInputs, searching: Array | bool = False
    ) -> tuple[Array, Array, Array, Array]:
        """The loss, its derivatives along `tangents`, and `J` and `w` of the curvature `J w J'`."""
        loss, gradient = jax.value_and_grad(self.loss)(inputs)
        squares, count, size = self._squares(inputs)
        precision = np.ones((), loss.dtype) if self.is_plain else count / (squares + _EXACT * size + 1e-30)
        means, dispersions, rows = [], {}, (list(tangents.means), dict(tangents.dispersions))
        for number, (noise, known, data, mean, dispersion) in enumerate(self._terms(inputs)):
            if isinstance(noise, CustomNoise):
                information, shifts, spreads = noise.curvatures(known, data, mean, dispersion, searching)
                if number in inputs.dispersions:
                    moves = tangents.dispersions[number][..., None, : noise.size]
                    rows[0][number] += (moves * shifts).sum(-1)
                    rows[1][number], dispersions[number] = (moves * spreads).sum(-1), 2.0 * known
            elif isinstance(noise, TargetNoise):
                information = noise.curvature(data, mean, dispersion, searching)
            else:
                information = jnp.asarray(precision) if noise.pooled else noise.information(mean, dispersion)
                if number in inputs.dispersions:
                    each = noise.dispersion_information(mean, dispersion)
                    dispersions[number] = jnp.where(known, 2 * each, 0).sum(-1)
            means.append(jnp.where(known, 2 * information, 0).astype(mean.dtype))
        weights = means, dispersions, self.priors.information(inputs.prior_terms, searching), 0 * loss
        jacobian = jax.vmap(_flat)(tangents)
        is_same = not any(isinstance(each.model.noise, CustomNoise) for each in self.series)
        weighted = jacobian if is_same else jax.vmap(_flat)((*rows, *tangents[2:]))
        return loss, jacobian @ _flat(gradient), weighted, _flat(weights)

    def _solve_at(self, method: Method, level: Level, point: Array) -> tuple[Named, Array]:
        return self.courses(method, level, self.box.decode(point, self.bounds))

    def _loss_inputs(self, courses: Named, point: Array) -> LossInputs:
        inputs = self.observe(courses, self.box.decode(point, self.bounds))
        return inputs._replace(linear_term=self.linear_term @ point)

    def evaluate(
        self, method: Method, level: Level, point: Array, searching: Array | bool = True
    ) -> Evaluation[Array]:
        """Evaluate one point in forward mode. Observation parameters need no tangent through the solver."""
        solve = functools.partial(self._solve_at, replace(method, directions="unknown"), level)
        courses, tangents, outcome = jax.vmap(
            lambda direction: jax.jvp(solve, (point,), (direction,), has_aux=True),
            out_axes=(None, 0, None),
            axis_name="unknown",
        )(np.eye(self.box.lanes, len(point), dtype=point.dtype))
        tangents = jax.tree.map(lambda rows: jnp.pad(rows, ((0, len(point) - len(rows)), (0, 0))), tangents)
        inputs, tangents = jax.vmap(
            functools.partial(jax.jvp, self._loss_inputs, (courses, point)), out_axes=(None, 0)
        )((tangents, jnp.eye(len(point), dtype=point.dtype)))
        loss, gradient, jacobian, weights = self._linearised(inputs, tangents, searching)
        return Evaluation(loss, gradient, (jacobian * weights) @ jacobian.T, _flat(inputs.means), outcome)

    def _run(self, method: Method, level: Level, point: Array) -> tuple[LossInputs, Array]:
        courses, outcome = self._solve_at(method, level, point)
        return self._loss_inputs(courses, point), outcome

    def predict(self, method: Method, level: Level, point: Array) -> Attempt:
        """The predictions. The result's `others` holds the loss."""
        inputs, outcome = self._run(method, level, point)
        return Attempt(_flat(inputs.means), outcome, np.zeros((), point.dtype), (self.loss(inputs),))

    def value_and_grad(self, method: Method, level: Level, point: Array) -> Attempt:
        """The predictions. The result's `others` holds the loss and its gradient, by reverse mode."""

        def loss(point: Array) -> tuple[Array, tuple[Array, Array]]:
            inputs, outcome = self._run(method, level, point)
            return self.loss(inputs), (_flat(inputs.means), outcome)

        value, pullback, (predicted, outcome) = vjp(loss, point)
        return Attempt(predicted, outcome, np.zeros((), point.dtype), (value, pullback(jnp.ones_like(value))))

    def jvp(self, method: Method, level: Level, point: Array, tangent: Array) -> Attempt:
        """The result's `others` holds a derivative of the loss, and a row of the curvature's square root."""
        run = functools.partial(self._run, method, level)
        inputs, found, outcome = jax.jvp(run, (point,), (tangent,), has_aux=True)
        _, slope, row, weights = self._linearised(inputs, jax.tree.map(lambda x: x[None], found))
        return Attempt((), outcome, np.zeros((), point.dtype), (slope[0], row[0] * jnp.sqrt(weights)))
