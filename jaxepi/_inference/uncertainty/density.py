"""The posterior of a fit's unknowns, as pure JAX functions."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import Rung
from jaxepi._errors import InputError, unknown_name
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.searching.members import Members
from jaxepi._model.numbers import Array, as_floats

# Keeps the logit of a point on a bound finite.
_MARGIN = 1e-6


def check_values(problem: FitProblem, values: Mapping[str, Array]) -> dict[str, Array]:
    shapes = {a.name: shape for a, shape in zip(problem.box.addresses, problem.box.shapes, strict=True)}
    for name in values.keys() - shapes.keys():
        raise unknown_name("unknown", name, shapes, "this fit")
    checked = {name: as_floats(value, f"The value of {name!r}") for name, value in values.items()}
    for name, shape in shapes.items():
        if name not in checked or checked[name].shape != shape:
            raise InputError(
                f"The density needs a value for every unknown, and for {name!r} one of shape {shape}."
            )
    return checked


def _allowed(problem: FitProblem, values: Mapping[str, Array]) -> Array:
    box = problem.box
    ordered = [values[address.name] for address in box.addresses]
    ends = zip(ordered, *map(box.split, problem.bounds), strict=True)
    checks = [((value >= low) & (value <= high)).all() for value, low, high in ends]
    checks += [(ordered[number] <= ordered[other]).all() for number, above in box.ceilings for other in above]
    return jnp.stack(checks).all()


def log_density(
    problem: FitProblem, rung: Rung | None, values: Mapping[str, Array], tempering: float = 1.0
) -> Array:
    """The unnormalised log-posterior. It is minus infinity outside the bounds, and where the run fails.

    Args:
        rung: A sampler's fixed solver method and tolerance. With `None`, each run's error is checked.
    """
    alone = Members(problem, [problem.arguments])
    objective, arguments = alone.objective, jax.tree.map(jnp.asarray, alone.stacked)
    courses: Mapping[str, Array]
    if rung is None:
        simulator, accuracy, (inputs, grid, *_) = objective.simulator, problem.setting.accuracy, arguments
        stages = accuracy.stages(simulator.plan, problem.setting.inputs, problem.setting.grid)
        courses, outcome = simulator.traced(accuracy, stages, inputs, grid, values)
    else:
        courses, outcome = objective.courses(*rung, arguments, values)
    scored = objective.observe(arguments, courses, values)
    found = _log_prior(problem, values) - objective.deviance(arguments, scored) / (2 * tempering)
    return jnp.where(_allowed(problem, values) & (outcome == status.OK), found, -np.inf)


def _stated_prior(problem: FitProblem, values: Mapping[str, Array]) -> Array:
    priors, numbers = problem.objective.priors, problem.arguments.hyperparameters
    return -priors.cost(priors.penalised(values, numbers), numbers) / 2


def log_priors(problem: FitProblem, rows: Mapping[str, Array]) -> np.ndarray:
    """For each row, the priors and penalties that a fit adds to its log-likelihood."""
    each_row = jax.vmap(functools.partial(_stated_prior, problem))
    return np.asarray(each_row(rows) if problem.objective.priors else 0.0)


def _log_prior(problem: FitProblem, values: Mapping[str, Array]) -> Array:
    return problem.objective.priors.log_density(problem.box, values, problem.arguments.hyperparameters)


def logits_of(points: np.ndarray) -> np.ndarray:
    points = np.clip(points, _MARGIN, 1 - _MARGIN)
    return np.log(points / (1 - points))


def points_of(logits: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(logits / 2)) / 2


def _decoded(problem: FitProblem, logits: Array) -> tuple[dict[str, Array], Array]:
    """The values, and the logarithm of their Jacobian determinant."""
    values = problem.box.decode(jax.nn.sigmoid(logits), problem.arguments.bounds)
    of_sigmoid = (jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits)).sum()
    return values, problem.box.log_stretch(values, problem.bounds) + of_sigmoid


def log_prior_of_logits(problem: FitProblem, logits: Array) -> Array:
    values, log_jacobian = _decoded(problem, logits)
    return _log_prior(problem, values) + log_jacobian


def potential(problem: FitProblem, rung: Rung, tempering: float, logits: Array) -> Array:
    """The negative log-density of the logits of a point in the unit box."""
    values, log_jacobian = _decoded(problem, logits)
    return -(log_density(problem, rung, values, tempering) + log_jacobian)
