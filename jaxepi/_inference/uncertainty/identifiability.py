"""The weak directions of the sensitivity matrix, in words. This needs no further run of the model."""

import itertools
from collections.abc import Iterator

import numpy as np

from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.uncertainty.sandwich import VAGUE, covariance_root
from jaxepi._words import listed, number

# The precision of a uniform draw from the box, and one that limits nothing.
_BOX, _NO_BOX = 12.0, 1e-4
# An unknown is entangled if freeing the others inflates its variance tenfold: the usual mark of collinearity.
_ENTANGLED = 10
# A combination is named if its relative spread is below this, and this many times below that of its parts.
_TIGHT, _TIGHTER = 0.15, 4
_MOST_COMBINATIONS, _MOST_NAMES = 3, 12

# Each way to combine two values, and the derivatives of its logarithm.
_COMBINATIONS = {
    "{} + {}": (np.add, lambda a, b: (1 / (a + b), 1 / (a + b))),
    "{} − {}": (np.subtract, lambda a, b: (1 / (a - b), -1 / (a - b))),
    "{} × {}": (np.multiply, lambda a, b: (1 / a, 1 / b)),
    "{} / {}": (np.divide, lambda a, b: (1 / a, -1 / b)),
}


def weak_axes(estimate: Estimate) -> np.ndarray:
    """The axes that the box limits more than the data do, or that others can stand in for down to zero."""
    box, precision = estimate.problem.box, estimate.precision
    root = covariance_root(precision + np.diag(estimate.bound_gradient**2 + _BOX - VAGUE), _BOX)
    covariance = root @ root.T
    by_the_box = _BOX * (covariance**2).sum(1) > np.diag(covariance) / 2
    reaches_zero = 2 * np.linalg.norm(estimate.jacobian @ root, axis=1) > abs(box.join(estimate.values))
    unlimited = covariance_root(precision + np.diag(estimate.bound_gradient**2 + _NO_BOX - VAGUE), _NO_BOX)
    entangled = (unlimited**2).sum(1) * (np.diag(precision) + estimate.bound_gradient**2) > _ENTANGLED
    weak = by_the_box | (reaches_zero & entangled)
    return weak & ~box.nuisance


def idle_axes(estimate: Estimate) -> np.ndarray:
    """The axes that the data would not determine even if all the others were known."""
    return weak_axes(estimate) & (np.diag(estimate.precision) < _BOX + VAGUE)


def in_words(estimate: Estimate) -> Iterator[str]:
    labels, weak = np.array(estimate.problem.box.labels()), weak_axes(estimate)
    if weak.sum() == 1 or (weak.any() and (idle_axes(estimate) == weak).all()):
        yield f"{_names(labels[weak])} not determined by the data: very different values fit as well."
    elif weak.any():
        yield f"{_names(labels[weak])} not determined separately: very different values fit as well."
        if fixed := _combinations(estimate, np.flatnonzero(weak), labels):
            yield f"The data do fix {listed(fixed)}."
        elif trade := _trade(estimate, weak & ~idle_axes(estimate), labels):
            yield trade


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
            for form, (combine, slopes) in _COMBINATIONS.items():
                spread = np.linalg.norm(
                    np.array(slopes(values[first], values[second])) @ root[[first, second]]
                )
                if spread < min(_TIGHT, relative[list(pair)].min() / _TIGHTER):
                    value = combine(values[first], values[second])
                    # At one point a sum and a product can look alike. Along the whole valley they do not.
                    drift = np.mean(np.fmin(abs(combine(others[:, first], others[:, second]) / value - 1), 1))
                    names = labels[list(pair) if combine in (np.add, np.multiply) else [first, second]]
                    ranked.append((spread + drift, f"{form.format(*names)} (near {number(value)})"))
            found += sorted(ranked)[:1]
    return [text for _, text in sorted(found)[:_MOST_COMBINATIONS]]


def _trade(estimate: Estimate, axes: np.ndarray, labels: np.ndarray) -> str | None:
    """The weakest direction among `axes`, with each measured by its own effect on the fit."""
    if axes.sum() < 2:
        return None
    scaled = (estimate.root * np.sqrt(np.diag(estimate.precision))[:, None])[axes]
    direction = np.linalg.svd(scaled, full_matrices=False)[0][:, 0]
    direction /= direction[np.argmax(abs(direction))]
    up, down = labels[axes][direction > 0.2], labels[axes][direction < -0.2]
    if len(down):
        return f"Raising {listed(up)} can be made up for by lowering {listed(down)}."
    return f"{listed(up)} can rise together with little effect on the fit." if len(up) > 1 else None
