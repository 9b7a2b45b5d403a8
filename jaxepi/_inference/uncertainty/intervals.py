"""Intervals, and a verdict for each unknown. An end that the data do not close is infinite."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.uncertainty.identifiability import weak_axes
from jaxepi._inference.uncertainty.modes import modes

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("profile", "laplace", "bootstrap")
_VERDICTS = np.array([["determined", "only a lower limit"], ["only an upper limit", "not determined"]])


def axes_named(estimate: Estimate, names: Sequence[str] | None) -> list[int]:
    """The axes of these unknowns, or of single elements of them."""
    box = estimate.problem.box
    axes = {label: [axis] for axis, label in enumerate(box.labels())}
    axes |= {
        a.name: list(each.flat) for a, each in zip(box.addresses, box.split(np.arange(box.size)), strict=True)
    }
    wanted = [names] if isinstance(names, str) else names or np.array(box.labels())[~box.axes_of(box.pasts)]
    for name in wanted:
        if name not in axes and name in METHODS:
            raise InputError(f"{name!r} is a method, not an unknown. Pass it as method={name!r}.")
        if name not in axes:
            raise unknown_name("unknown", name, axes, "this fit")
    return list(dict.fromkeys(int(axis) for name in wanted for axis in axes[name]))


def by_laplace(best: Estimate, level: float) -> np.ndarray:
    """The low ends and the high ends: around each mode, symmetric on the scale of the search."""
    box, thresholds, ends = best.problem.box, best.sandwich.thresholds(level), []
    for estimate, rise in modes(best):
        values, spread = box.join(estimate.values), np.linalg.norm(estimate.jacobian @ estimate.root, axis=1)
        # On a bound the likelihood falls off like an exponential, whose tail is longer.
        sandwich = estimate.sandwich
        pressed = abs(estimate.bound_gradient) * estimate.spread > 0.5 * sandwich.inflation**0.5
        reach = np.where(pressed, -np.log1p(-level) * sandwich.inflation, sandwich.quantiles(level))
        with np.errstate(all="ignore"):
            reach = np.array([[-1], [1]]) * reach * spread * np.sqrt(1 - rise / thresholds)
            ends.append(np.where(box.log_axes, values * np.exp(reach / values), values + reach))
    return _opened(best, np.array([np.fmin.reduce(ends)[0], np.fmax.reduce(ends)[1]]))


def by_draws(estimate: Estimate, level: float, points: np.ndarray) -> np.ndarray:
    tail = (1 - level) / 2
    draws = estimate.problem.values_at(points)
    return _opened(estimate, np.quantile(estimate.problem.box.join(draws), [tail, 1 - tail], axis=0))


def _opened(estimate: Estimate, ends: np.ndarray) -> np.ndarray:
    """Open the ends that reach a bound, and both ends of an unknown that lies along a flat valley."""
    (low, high), box, weak = estimate.problem.bounds, estimate.problem.box, weak_axes(estimate)
    values = box.join(estimate.values)
    below = weak | (np.minimum(ends[0], values) <= low + 1e-9 * abs(low))
    above = weak | (np.maximum(ends[1], values) >= high - 1e-9 * abs(high))
    return np.array([np.where(below, -np.inf, ends[0]), np.where(above, np.inf, ends[1])])


def interval_table(estimate: Estimate, axes: Sequence[int], ends: np.ndarray) -> "pd.DataFrame":
    """`ends` has a column for each of `axes`."""
    import pandas as pd

    box, (low, high) = estimate.problem.box, ends
    columns = {"estimate": box.join(estimate.values)[axes], "low": low, "high": high}
    columns["verdict"] = _VERDICTS[np.isinf(low).astype(int), np.isinf(high).astype(int)]
    return pd.DataFrame(columns, pd.Index(np.array(box.labels())[axes], name="unknown"))


def profile_table(
    estimate: Estimate, axes: Sequence[int], found: Sequence[Any], thresholds: Any
) -> "pd.DataFrame":
    import pandas as pd

    labels = estimate.problem.box.labels()
    tables = [
        pd.DataFrame(
            {"unknown": labels[axis], "value": each.values, "rise": each.rises, "threshold": threshold}
        )
        for axis, each, threshold in zip(axes, found, thresholds, strict=True)
    ]
    return pd.concat(tables, ignore_index=True)
