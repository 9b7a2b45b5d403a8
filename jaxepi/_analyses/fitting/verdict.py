"""Judges a fit, and puts the judgement into words."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi._analyses.fitting.alignment import Target
from jaxepi._analyses.fitting.problem import Problem
from jaxepi._analyses.fitting.result import Fit, FittedSeries
from jaxepi._analyses.fitting.search import Outcome
from jaxepi._model.checks import parse_ordering
from jaxepi._model.schedules import Schedule

QUALITIES = ("good", "fair", "poor")
# A series is judged by its error, unless that is little more than its own scatter explains.
_FAIR_ERROR, _POOR_ERROR, _SCATTER_ALLOWANCE = 0.1, 0.25, 1.5
_AGREEMENT = 1e-3
_ON_BOUND = 1e-7


def listing(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def judge(problem: Problem, outcome: Outcome) -> Fit:
    minima, best, rung = outcome
    box, limits, point, loss = problem.box, problem.limits, minima.points[best], float(minima.losses[best])
    predicted = problem.evaluate(rung, point[None]).predicted[0]
    parts = np.split(predicted, np.cumsum([len(target.data) for target in problem.targets.values()])[:-1])
    series = {
        name: _compare(target, part)
        for (name, target), part in zip(problem.targets.items(), parts, strict=True)
    }
    quality = max((each.quality for each in series.values()), key=QUALITIES.index)
    values = {
        name: value if np.ndim(value) else float(value) for name, value in box.decode(point, limits).items()
    }
    ends = zip(values, *map(box.split, limits), strict=True)
    bounds = {name: (float(low.min()), float(high.max())) for name, low, high in ends}
    pressed = _pressed(problem, point, values, bounds)
    agreed = int(np.sum(minima.losses <= loss + _AGREEMENT * abs(loss) + problem.loss_floor))
    converged = bool(minima.converged[best])
    verdict = (
        *_on_quality(quality, series, loss / (problem.data @ problem.data or np.inf)),
        *_on_search(converged, agreed, minima.losses),
        *_on_bounds(pressed),
        *_on_expectations(problem, point),
        *problem.notes,
    )
    losses = np.sort(minima.losses)
    start = problem.setting.start
    return Fit(
        verdict,
        quality,
        values,
        bounds,
        loss,
        losses,
        agreed,
        converged,
        list(pressed),
        series,
        start,
        problem,
        outcome,
    )


def _compare(target: Target, predicted: np.ndarray) -> FittedSeries:
    data = target.data
    size = np.abs(data).mean() or np.abs(predicted).mean() or 1.0
    error = float(np.abs(predicted - data).mean() / size)
    # Second differences of independent noise are sqrt(6) times as large as the noise, and cancel a trend.
    roughness = [
        np.abs(np.diff(each, 2)).mean() if len(data) > 8 else 0.0 for each in (data, data - predicted)
    ]
    scatter = float(min(roughness) / np.sqrt(6) / size)
    excess = 0.0 if error <= _SCATTER_ALLOWANCE * scatter and error < 1 else error
    quality = QUALITIES[(excess > _FAIR_ERROR) + (excess > _POOR_ERROR)]
    return FittedSeries(target.closes, data, predicted, error, scatter, quality)


def _pressed(
    problem: Problem, point: np.ndarray, values: Mapping[str, Any], bounds: Mapping[str, Any]
) -> dict[str, str]:
    """Each unknown that sits on a bound or a constraint, and which."""
    found = {}
    for (name, value), shares in zip(values.items(), problem.box.split(point), strict=True):
        low, high = bounds[name]
        at_top = shares >= 1 - _ON_BOUND
        at_high = at_top & np.isclose(value, high, rtol=1e-5, atol=0)
        sides = {f"lower bound, {low:g}": shares <= _ON_BOUND, f"upper bound, {high:g}": at_high}
        sides["ordering constraint"] = at_top & ~at_high
        hits = [
            side + (f", in {hit.sum()} of {hit.size} values" if hit.ndim else "")
            for side, hit in sides.items()
            if hit.any()
        ]
        if hits:
            found[name] = "; ".join(hits)
    return found


def _on_quality(quality: str, series: Mapping[str, FittedSeries], unexplained: float) -> Iterable[str]:
    errors = listing(f"{each.error:.0%} on {name}" for name, each in series.items())
    if quality == "poor":
        yield f"This is a poor fit: the model misses the data by {errors}. Do not rely on these estimates."
        yield f"Its loss is {unexplained:.0%} of that of a model that predicts nothing."
    elif quality == "fair":
        yield f"This is a fair fit: the model misses the data by {errors}, more than their scatter explains."
    elif any(each.error > _FAIR_ERROR for each in series.values()):
        yield f"This is a good fit: the model misses the data by {errors}, about as much as their scatter explains."
    else:
        yield f"This is a good fit: the model misses the data by {errors}."


def _on_search(converged: bool, agreed: int, losses: np.ndarray) -> Iterable[str]:
    if not converged:
        yield "The search did not converge: the loss was still falling. Narrow the bounds, or fit fewer unknowns."
    elif len(losses) == 1:
        yield "The search converged from a single start, so a better minimum may exist."
    elif agreed == 1:
        yield f"The search converged, but only 1 of {len(losses)} starts reached this loss. More starts may find a lower one."
    else:
        yield f"The search converged, and {agreed} of {len(losses)} starts reached this loss."
    if failed := int(np.isinf(losses).sum()):
        yield f"{failed} of the starts could not be run, and were left out."


def _on_bounds(pressed: Mapping[str, str]) -> Iterable[str]:
    if pressed:
        names = listing(f"{name} ({side})" for name, side in pressed.items())
        sit = "sit on bounds" if len(pressed) > 1 else "sits on a bound"
        yield f"{names} {sit}. Such a value is set by the bound, and is not an estimate from the data."


def _on_expectations(problem: Problem, point: np.ndarray) -> Iterable[str]:
    fitted = {address.key for address in problem.setting.addresses}
    values = problem.inputs_at(point).parameters
    for text in problem.setting.model.expects:
        for larger, smaller in parse_ordering(text):
            sides: Sequence[Any] = values[larger], values[smaller]
            if {larger, smaller} & fitted and not any(isinstance(side, Schedule) for side in sides):
                if np.any(sides[0] < sides[1]):
                    yield (
                        f"The model expects {larger} > {smaller}, but here {smaller} is the larger. "
                        f"To impose the ordering, add the constraint '{larger} > {smaller}'."
                    )
