"""Judges a fit, and puts the judgement into words."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi._inference.observing.alignment import AlignedSeries
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.residuals import on_given_dispersions, on_residuals
from jaxepi._inference.result import Fit, FittedSeries, Judgement
from jaxepi._inference.searching.estimate import ON_BOUND, Estimate
from jaxepi._inference.uncertainty.identifiability import in_words, weak_axes
from jaxepi._inference.uncertainty.modes import modes
from jaxepi._model.checks import parse_ordering
from jaxepi._model.inputs.dating import Dating, dating
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.pytrees import with_trees
from jaxepi._running.error_check import warn_if_step_is_coarse
from jaxepi._running.jumps import moving_jumps
from jaxepi._running.setting import Setting
from jaxepi._words import listed, number

QUALITIES = ("good", "fair", "poor")
# A series is judged by its error, unless that is little more than its own scatter explains.
_FAIR_ERROR, _POOR_ERROR, _SCATTER_ALLOWANCE = 0.1, 0.25, 1.5


def judge(estimate: Estimate) -> Fit:
    problem, point, box = estimate.problem, estimate.point, estimate.problem.box
    means, series = estimate.means, {}
    for own, mean in zip(estimate.series, means.values(), strict=True):
        series[own.model.name] = _compare(own, mean, own.model.residuals(own.data, mean, own.report))
    quality = max((each.quality for each in series.values()), key=QUALITIES.index)
    values = {name: value if value.ndim else float(value) for name, value in estimate.values.items()}
    ends = zip(values, *map(box.split, problem.bounds), strict=True)
    bounds = {name: (float(low.min()), float(high.max())) for name, low, high in ends}
    setting = problem.setting
    datings = dated_unknowns(setting, values)
    pressed = _pressed(problem, point, values, bounds, datings)
    for address in box.pasts:
        for each in values, bounds, pressed:
            each.pop(address.name, None)
    coarse = warn_if_step_is_coarse(setting.accuracy, estimate.batch.step_error(point, estimate.member))
    judgement = functools.partial(_judgement, estimate, series, quality, pressed, coarse)
    return Fit(
        # With many unknowns, the Hessian and the tests of the residuals take far longer than the search.
        _judgement=judgement if estimate.batch.is_wide else judgement(),
        quality=quality,
        parameters=with_whole_schedules(setting, values),
        bounds=bounds,
        loss=estimate.loss,
        losses=np.sort(estimate.minima.losses),
        agreed=len(estimate.others),
        converged=estimate.converged,
        at_bound=list(pressed),
        series=series,
        start=problem.setting.start,
        _problem=problem,
        _estimate=estimate,
        _pressed=len(pressed) > len(_without_excess(problem, pressed)),
        _datings=datings,
        _ran_on=estimate.batch.ran_on,
    )


def _judgement(
    estimate: Estimate,
    series: Mapping[str, FittedSeries],
    quality: str,
    pressed: Mapping[str, str],
    coarse: list[str],
) -> Judgement:
    problem, setting = estimate.problem, estimate.problem.setting
    unexplained = (
        estimate.loss / (problem.data @ problem.data or np.inf) if problem.objective.is_plain else None
    )
    with estimate.batch.on_our_threads():
        doubts = list(on_residuals(estimate, series)) if quality != "poor" else []
    doubts += on_given_dispersions(problem, estimate.values, series)
    sentences = (
        *_on_quality(quality, series, unexplained, bool(doubts)),
        *_on_search(estimate.converged, len(estimate.others), estimate.minima.losses),
        *(_on_rivals(estimate) if quality != "poor" else ()),
        *_on_bounds(pressed, _without_excess(problem, pressed)),
        *in_words(estimate),
        *_on_expectations(problem, estimate.point),
        *doubts,
        *coarse,
        *problem.notes,
        *problem.remarks,
    )
    weak = list(itertools.compress(problem.box.labels(), weak_axes(estimate)))
    return Judgement(sentences, weak, bool(doubts or coarse or moving_jumps(setting.model, setting.varied)))


def with_whole_schedules(setting: Setting, values: Mapping[str, Any]) -> dict[str, Any]:
    """`values` with pytrees rebuilt, and the fixed half of each schedule whose other half they hold."""
    fixed = {
        f"{address.key}.{part}": np.array(getattr(setting.inputs.parameters[address.key], part))
        for address in setting.addresses
        if address.name in (f"{address.key}.times", f"{address.key}.values")
        for part in ("times", "values")
    }
    return with_trees(setting.model._trees, values) | {k: x for k, x in fixed.items() if k not in values}


def dated_unknowns(setting: Setting, names: Iterable[str]) -> dict[str, Dating]:
    every = {name: dating(setting.model, setting.inputs.parameters, setting.start, name) for name in names}
    return {name: each for name, each in every.items() if each and setting.start}


def _compare(aligned: AlignedSeries, predicted: np.ndarray, residuals: np.ndarray) -> FittedSeries:
    data = aligned.data
    size = np.abs(data).mean() or np.abs(predicted).mean() or 1.0
    error = float(np.abs(predicted - data).mean() / size)
    # Second differences of independent noise are sqrt(6) times as large as the noise, and cancel a trend.
    roughness = [
        np.abs(np.diff(each, 2)).mean() if len(data) > 8 else 0.0 for each in (data, data - predicted)
    ]
    scatter = float(min(roughness) / np.sqrt(6) / size)
    mostly_noise = error <= _SCATTER_ALLOWANCE * scatter and error < 1
    excess = _lasting_error((predicted - data) / size, scatter) if mostly_noise else error
    quality = QUALITIES[(excess > _FAIR_ERROR) + (excess > _POOR_ERROR)]
    return FittedSeries(
        aligned.closes, data, predicted, residuals, error, scatter, quality, aligned.closes - aligned.opens
    )


def _lasting_error(misses: np.ndarray, scatter: float) -> float:
    """The error that is left in means of seven values, where noise cannot explain it; else 0."""
    groups = len(misses) // 7
    if groups < 4:
        return 0.0
    lasting = float(np.abs(misses[-7 * groups :].reshape(groups, 7).mean(axis=1)).mean())
    # Pure noise passes this in under 1% of series, even of the shortest.
    return lasting if lasting > 2.5 * scatter / np.sqrt(7) else 0.0


def _pressed(
    problem: FitProblem,
    point: np.ndarray,
    values: Mapping[str, Any],
    bounds: Mapping[str, Any],
    datings: Mapping[str, Dating],
) -> dict[str, str]:
    """Each unknown that sits on a bound or a constraint, and which."""
    found = {}
    for (name, value), shares in zip(values.items(), problem.box.split(point), strict=True):
        low, high = bounds[name]
        at_top = shares >= 1 - ON_BOUND
        at_high = at_top & np.isclose(value, high, rtol=1e-5, atol=0)
        shown = datings[name].dates if name in datings else "{:g}".format
        sides = {f"lower bound, {shown(low)}": shares <= ON_BOUND, f"upper bound, {shown(high)}": at_high}
        sides["ordering constraint"] = at_top & ~at_high
        hits = [
            side + (f", in {hit.sum()} of {hit.size} values" if hit.ndim else "")
            for side, hit in sides.items()
            if hit.any()
        ]
        if hits:
            found[name] = "; ".join(hits)
    return found


def _on_quality(
    quality: str, series: Mapping[str, FittedSeries], unexplained: float | None, doubted: bool
) -> Iterable[str]:
    errors = listed(f"{each.error:.0%} on {name}" for name, each in series.items())
    if quality == "poor":
        yield f"This is a poor fit: the model misses the data by {errors}. Do not rely on these estimates."
        if unexplained is not None:
            yield f"Its loss is {unexplained:.0%} of that of a model that predicts nothing."
    elif quality == "fair":
        yield f"This is a fair fit: the model misses the data by {errors}, more than their scatter explains."
    elif doubted:
        yield f"The curve follows the data, missing them by {errors}, but the residuals call for caution."
    elif any(each.error > _FAIR_ERROR for each in series.values()):
        yield (
            f"This is a good fit: the model misses the data by {errors}, "
            "about as much as their scatter explains."
        )
    else:
        yield f"This is a good fit: the model misses the data by {errors}."


def _on_search(converged: bool, agreed: int, losses: np.ndarray) -> Iterable[str]:
    if not converged:
        yield (
            "The search did not converge: the loss was still falling. Narrow the bounds, "
            "or fit fewer unknowns."
        )
    elif len(losses) == 1:
        yield "The search converged from a single start, so a better minimum may exist."
    elif agreed == 1:
        yield (
            f"The search converged, but only 1 of {len(losses)} starts reached this loss. "
            "More starts may find a lower one."
        )
    else:
        yield f"The search converged, and {agreed} of {len(losses)} starts reached this loss."
    if failed := int(np.isinf(losses).sum()):
        yield f"{failed} of the starts could not be run, and were left out."


def _on_rivals(estimate: Estimate) -> Iterable[str]:
    for rival, rise in modes(estimate)[1:2]:
        box, moved = estimate.problem.box, abs(rival.point - estimate.point) / estimate.spread
        if (is_inside := rise < estimate.sandwich.thresholds(0.95)).any():
            places = np.sort(np.argsort(-moved)[:3])
            values = (
                f"{box.labels()[n]} {number(box.join(rival.values)[n])}"
                for n in places
                if moved[n] >= min(moved.max(), 1)
            )
            held = "Intervals include it" if is_inside.all() else "Only some of the intervals include it"
            yield f"Another minimum, with {listed(values)}, fits about as well. {held}."


def _without_excess(problem: FitProblem, pressed: Mapping[str, str]) -> list[str]:
    """The dispersions of counts that are too small to measure. That is a finding, and no fault of the fit."""
    counts = [f"{name}.dispersion" for name, each in problem.series.items() if each.model.noise.discrete]
    return [name for name in counts if pressed.get(name, "").startswith("lower bound, 1e-06")]


def _on_bounds(pressed: Mapping[str, str], negligible: list[str]) -> Iterable[str]:
    if negligible:
        series = listed(name.rpartition(".")[0] for name in negligible)
        yield f"The dispersion of {series} is too small to measure."
    if pressed := {name: side for name, side in pressed.items() if name not in negligible}:
        names = listed(f"{name} ({side})" for name, side in pressed.items())
        sit = "sit on bounds" if len(pressed) > 1 else "sits on a bound"
        yield f"{names} {sit}. Such a value is set by the bound, and is not an estimate from the data."


def _on_expectations(problem: FitProblem, point: np.ndarray) -> Iterable[str]:
    fitted = {address.key for address in problem.setting.addresses}
    values = problem.inputs_at(point).parameters
    for text in problem.setting.model.expects:
        for larger, smaller in parse_ordering(text):
            sides: Sequence[Any] = values[larger], values[smaller]
            constant = not any(isinstance(side, Schedule) for side in sides)
            if {larger, smaller} & fitted and constant and np.any(sides[0] < sides[1]):
                yield (
                    f"The model expects {larger} > {smaller}, but here {smaller} is the larger. "
                    f"To impose the ordering, add the constraint '{larger} > {smaller}'."
                )
