"""Estimates the roughness of curves from the marginal likelihood, in Laplace's approximation.

Fitted jointly with the knots, a roughness would shrink to 0, where the prior's density is infinite. So the
knots are integrated out, by the updates of Fellner and Schall (Wood and Fasiolo 2017). A gamma prior of shape
2 keeps the estimate off 0, where intervals would be far too narrow (Chung and others 2013).
"""

from dataclasses import replace

import numpy as np

from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.uncertainty.sandwich import VAGUE, covariance_root
from jaxepi._words import number


def updated(estimate: Estimate) -> FitProblem:
    """The problem with a likelier roughness of each curve that has a range for it."""
    problem, box, found = estimate.problem, estimate.problem.box, estimate.found
    precision = found.curvature / 2 + np.diag(VAGUE + estimate.bound_gradient**2)
    moves = box.by_name((estimate.jacobian @ covariance_root(precision)).T)
    steps = problem.roughness
    for name, (low, high) in problem.roughness_ranges.items():
        values, draws = estimate.values[name], moves[name]
        if dict(problem.objective.priors.curves)[name]:
            values, draws = np.log(values), draws / values
        changes, variance = np.diff(values, axis=0), np.sum(np.diff(draws, axis=1) ** 2)
        freedom = max(changes.size - variance / steps[name] ** 2, 1e-6)
        steps[name] = np.clip(np.sqrt((np.sum(changes**2) + steps[name] ** 2) / freedom), low, high)
    numbers = problem.arguments.hyperparameters._replace(steps=tuple(map(np.asarray, steps.values())))
    return replace(
        problem, arguments=problem.arguments._replace(hyperparameters=numbers), guess=estimate.point
    )


def settled(problem: FitProblem) -> FitProblem:
    """The problem with its roughness held where it is, and a remark on that."""
    remarks = tuple(
        f"The roughness of {name} was fitted as {number(problem.roughness[name], 3)}"
        f"{', a bound of its range' * (problem.roughness[name] in ends)}. Intervals take it as known."
        for name, ends in problem.roughness_ranges.items()
    )
    return replace(problem, roughness_ranges={}, remarks=(*remarks, *problem.remarks))
