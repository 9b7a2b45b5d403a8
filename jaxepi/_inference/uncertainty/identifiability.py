"""Practical identifiability: weak directions of the Fisher information, and other modes."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.uncertainty.sandwich import VAGUE, covariance_root
from jaxepi._words import listed, number

# The precision of a uniform draw from the box, and a precision that limits nothing.
_BOX, _NO_BOX = 12.0, 1e-4
# The variance inflation factor that usually marks collinearity.
_COLLINEAR = 10
# A combination is named if its relative error is below this, and this many times below that of its parts.
_TIGHT, _TIGHTER = 0.15, 4
# A minimum is another mode if it lies this many standard deviations away, within this confidence level.
_APART, _MODE_LEVEL = 3.0, 0.999
# These keep the verdict short.
_MOST_COMBINATIONS, _MOST_NAMES, _MOST_OTHER_MODES = 3, 12, 3

# Each way to combine two values, and the derivatives of its logarithm.
_COMBINATIONS = {
    "{} + {}": (np.add, lambda a, b: (1 / (a + b), 1 / (a + b))),
    "{} − {}": (np.subtract, lambda a, b: (1 / (a - b), -1 / (a - b))),
    "{} × {}": (np.multiply, lambda a, b: (1 / a, 1 / b)),
    "{} / {}": (np.divide, lambda a, b: (1 / a, -1 / b)),
}


def weak_axes(estimate: Estimate) -> np.ndarray:
    """The weakly identified axes: limited more by the box than the data, or collinear and possibly zero."""
    box, precision = estimate.problem.box, estimate.precision
    root = covariance_root(precision + np.diag(estimate.bound_gradient**2 + _BOX - VAGUE), _BOX)
    covariance = root @ root.T
    by_the_box = _BOX * (covariance**2).sum(1) > np.diag(covariance) / 2
    reaches_zero = 2 * np.linalg.norm(estimate.jacobian @ root, axis=1) > abs(box.join(estimate.values))
    unlimited = covariance_root(precision + np.diag(estimate.bound_gradient**2 + _NO_BOX - VAGUE), _NO_BOX)
    collinear = (unlimited**2).sum(1) * (np.diag(precision) + estimate.bound_gradient**2) > _COLLINEAR
    # Nuisance parameters need not be identifiable.
    return (by_the_box | (reaches_zero & collinear)) & ~box.axes_of("dispersion", "past")


def in_words(estimate: Estimate) -> Iterator[str]:
    labels, weak = np.array(estimate.problem.box.labels()), weak_axes(estimate)
    # The data would determine these if all the others were known.
    confounded = weak & (np.diag(estimate.precision) >= _BOX + VAGUE)
    if weak.sum() == 1 or (weak.any() and not confounded.any()):
        yield f"{_names(labels[weak])} not determined by the data: very different values fit as well."
    elif weak.any():
        yield f"{_names(labels[weak])} not determined separately: very different values fit as well."
        if fixed := _combinations(estimate, np.flatnonzero(weak), labels):
            yield f"The data do fix {listed(fixed)}."
        elif confounded.sum() > 1:
            yield from _trade_off(estimate, confounded, labels)


def _names(labels: np.ndarray) -> str:
    more = [f"{len(labels) - _MOST_NAMES} more"] * (len(labels) > _MOST_NAMES)
    return listed([*labels[:_MOST_NAMES], *more]) + (" is" if len(labels) == 1 else " are")


def _combinations(estimate: Estimate, axes: np.ndarray, labels: np.ndarray) -> list[str]:
    """Sums, differences, products and ratios of two weak unknowns that the data determine."""
    box, root = estimate.problem.box, estimate.jacobian @ estimate.root
    values, others = box.join(estimate.values), box.join(estimate.problem.values_at(estimate.others))
    found = []
    with np.errstate(all="ignore"):
        relative = np.linalg.norm(root, axis=1) / abs(values)
        for pair in itertools.combinations(axes[:_MOST_NAMES], 2):
            first, second = sorted(pair, key=lambda axis: -values[axis])
            ranked = []
            for form, (combine, gradient) in _COMBINATIONS.items():
                spread = np.linalg.norm(gradient(values[first], values[second]) @ root[[first, second]])
                if spread < min(_TIGHT, relative[list(pair)].min() / _TIGHTER):
                    value = combine(values[first], values[second])
                    # At one point a sum and a product can look alike. Along the whole valley they do not.
                    drift = np.mean(np.fmin(abs(combine(others[:, first], others[:, second]) / value - 1), 1))
                    names = labels[list(pair) if combine in (np.add, np.multiply) else [first, second]]
                    ranked.append((spread + drift, f"{form.format(*names)} (near {number(value)})"))
            found += sorted(ranked)[:1]
    return [text for _, text in sorted(found)[:_MOST_COMBINATIONS]]


def _trade_off(estimate: Estimate, axes: np.ndarray, labels: np.ndarray) -> Iterator[str]:
    """The weakest direction among `axes`, with each measured by its own effect on the fit."""
    scaled = (estimate.root * np.sqrt(np.diag(estimate.precision))[:, None])[axes]
    direction = np.linalg.svd(scaled, full_matrices=False)[0][:, 0]
    direction /= direction[np.argmax(abs(direction))]
    up, down = labels[axes][direction > 0.2], labels[axes][direction < -0.2]
    if len(down):
        yield f"Raising {listed(up)} can be made up for by lowering {listed(down)}."
    elif len(up) > 1:
        yield f"{listed(up)} can rise together with little effect on the fit."


class Mode(NamedTuple):
    """A minimum, and how much higher its deviance is than the best's."""

    estimate: Estimate
    rise: float


def modes(best: Estimate) -> list[Mode]:
    """The best mode, then others that fit nearly as well. A flat ridge counts as a single mode."""
    found, minima, box = [Mode(best, 0.0)], best.minima, best.problem.box

    def is_new(points: np.ndarray, known: Estimate) -> np.ndarray:
        away = points - known.point
        return ((away @ known.precision) * away).sum(axis=-1) > _APART**2

    points = box.in_order(minima.points[minima.converged])
    points = points[is_new(points, best)]
    if not len(points) or weak_axes(best).any():
        return found
    rises = best.deviance(best.evaluate(points).loss) - best.deviance(best.found.loss)
    for point, rise in sorted(zip(points, rises, strict=True), key=lambda pair: pair[1]):
        is_close = rise < best.sandwich.thresholds(_MODE_LEVEL).max()
        if is_close and len(found) <= _MOST_OTHER_MODES and all(is_new(point, x.estimate) for x in found):
            found.append(Mode(best.moved_to(point), max(float(rise), 0.0)))
    return found


def mode_weights(found: list[Mode]) -> np.ndarray:
    """The posterior probability of each mode, by the Laplace approximation."""
    inflation = found[0].estimate.sandwich.inflation.mean()
    deviances = np.array([x.rise / inflation + np.linalg.slogdet(x.estimate.precision)[1] for x in found])
    weights = np.exp((deviances.min() - deviances) / 2)
    return weights / weights.sum()
