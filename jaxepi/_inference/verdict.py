"""Grades a fit, checks its residuals, and writes the verdict."""

import functools
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np

from jaxepi._engines.outputs import Record
from jaxepi._errors import warn
from jaxepi._inference.observing.noise import Noise
from jaxepi._inference.observing.reporting import ObservedSeries
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.problem.targets import target_key
from jaxepi._inference.result import QUALITIES, Fit, FittedSeries, FittedTarget, Judgement, dating_of
from jaxepi._inference.searching.estimate import BOX_PRECISION, ON_BOUND, Estimate
from jaxepi._inference.uncertainty.error_model import ErrorModel, Residuals
from jaxepi._inference.uncertainty.sandwich import EXACT, VAGUE
from jaxepi._model.checks import parse_ordering
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._running.driver import warn_if_step_is_coarse
from jaxepi._running.runner import Runner, moving_jumps
from jaxepi._words import counted, listed, number, on_or_at

# A series is graded by its relative error, unless that is within this factor of what its noise explains.
_FAIR_ERROR, _POOR_ERROR, _SCATTER_ALLOWANCE = 0.1, 0.25, 1.5
# It is then graded by the error in means of `_GROUP` values, if it has enough of them. Pure noise exceeds
# `_BEYOND_NOISE` times its expected error there in under 1% of series.
_GROUP, _FEWEST_GROUPS, _BEYOND_NOISE = 7, 4, 2.5
# The fall in log-density from the end of a normal's 95% interval to that of its 99.9% interval.
_FAR_OFF_TARGET, _NEGLIGIBLE = 3.5, 1e-3
# An outlier lies this many standard deviations out, and this many times as far as the rest typically do.
_FAR_OUT, _MOST_OUTLIERS = 5.0, 3
# A variance is reported if it is off by this factor; a change in it with the mean, if by the square.
_MISMATCH = 1.5
# By chance, the sample variance of ten values is this many times too small about once in 5,000 series.
_FAR_TOO_WIDE, _FEWEST_VALUES = 10.0, 10
# Squared deviance residuals have mean 1 under normal noise, and 2 under Laplace's.
_FAR_TOO_NARROW = 4.0
# A combination is named if its relative error is below this, and this many times below that of its parts.
_TIGHT, _TIGHTER = 0.15, 4
# These keep the verdict short.
_MOST_COMBINATIONS, _MOST_NAMES, _MOST_TARGETS, _MOST_SERIES = 3, 12, 8, 6
# Each way to combine two values, and the derivatives of its logarithm.
_COMBINATIONS = {
    "{} + {}": (np.add, lambda a, b: (1 / (a + b), 1 / (a + b))),
    "{} − {}": (np.subtract, lambda a, b: (1 / (a - b), -1 / (a - b))),
    "{} × {}": (np.multiply, lambda a, b: (1 / a, 1 / b)),
    "{} / {}": (np.divide, lambda a, b: (1 / a, -1 / b)),
}


def grade(estimate: Estimate) -> Fit:
    problem, targets = estimate.problem, dict(_grade_targets(estimate))
    observed = estimate.series[: len(problem.observed)]
    series = {each.model.name: _grade_series(each, estimate.means[each.model.name]) for each in observed}
    at_bound = _active_bounds(estimate)
    # A dispersion of counts that is too small to measure is a finding, and no fault of the fit.
    counts = [f"{name}.dispersion" for name, each in problem.series.items() if each.model.noise.discrete]
    negligible = [name for name in counts if at_bound.get(name, "").startswith("lower bound, 1e-06")]
    step_error = estimate.batch.step_error(estimate.point, estimate.member)
    warned = [*warn_if_step_is_coarse(problem.setting.accuracy, step_error), *_warn_of_late_peaks(estimate)]
    quality = max((*(each.quality for each in series.values()), *targets.values()), key=QUALITIES.index)
    on_bounds = list(_on_bounds(at_bound, negligible))
    judgement = functools.partial(_judgement, estimate, series, targets, quality, on_bounds, warned)
    return Fit(
        _estimate=estimate,
        quality=quality,
        loss=estimate.loss,
        losses=np.sort(estimate.minima.losses),
        agreed=len(estimate.near_best),
        converged=estimate.converged,
        at_bound=list(at_bound),
        series=series,
        _targets=tuple(targets),
        # With many unknowns, the Hessian and the tests of the residuals cost a large part of the search.
        _judgement=judgement if estimate.batch.is_wide else judgement(),
        ran_on=estimate.batch.ran_on,
        _has_active_bound=len(at_bound) > len(negligible),
    )


def _judgement(
    estimate: Estimate,
    series: Mapping[str, FittedSeries],
    targets: Collection[FittedTarget],
    quality: str,
    on_bounds: list[str],
    warned: list[str],
) -> Judgement:
    problem, setting = estimate.problem, estimate.problem.setting
    with estimate.batch.limit_blas():
        doubts = list(on_residuals(estimate, series)) if quality != "poor" else []
        doubts += on_given_dispersions(problem, estimate.values, series)
        sentences = (
            *_on_missed_targets(targets, quality, bool(series)),
            *_on_quality(estimate, series, bool(doubts), all(each.met for each in targets)),
            *_on_met_targets(targets),
            *_on_search(estimate.converged, len(estimate.near_best), estimate.minima.losses),
            *(_on_other_modes(estimate) if quality != "poor" else ()),
            *on_bounds,
            *_on_weak_unknowns(estimate),
            *_on_expectations(problem, estimate.point),
            *doubts,
            *warned,
            *problem.notes,
            *problem.remarks,
        )
        weak = list(itertools.compress(problem.box.labels(), estimate.weak))
    return Judgement(sentences, weak, bool(doubts or warned or moving_jumps(setting.model, setting.varied)))


def _grade_series(series: ObservedSeries, predicted: np.ndarray) -> FittedSeries:
    residuals = series.noise.residuals(series.data, predicted, series.report.dispersion)
    data = series.model.noise.implied_means(series.data, predicted, series.report.dispersion)
    size = np.abs(data).mean() or np.abs(predicted).mean() or 1.0
    error = graded = float(np.abs(predicted - data).mean() / size)
    # Second differences of independent noise are sqrt(6) times as large as the noise, and cancel a trend.
    roughness = min(abs(np.diff(x, 2)).mean() for x in (data, data - predicted)) if len(data) > 8 else 0
    scatter = float(roughness / np.sqrt(6) / size)
    if error <= _SCATTER_ALLOWANCE * scatter and error < 1:
        groups = (predicted - data)[len(data) % _GROUP :].reshape(-1, _GROUP) / size
        bias = float(abs(groups.mean(1)).mean()) if len(groups) >= _FEWEST_GROUPS else 0.0
        graded = bias if bias > _BEYOND_NOISE * scatter / np.sqrt(_GROUP) else 0.0
    quality = QUALITIES[(graded > _FAIR_ERROR) + (graded > _POOR_ERROR)]
    spans = series.closes - series.opens
    return FittedSeries(series.closes, series.data, predicted, residuals, error, scatter, quality, spans)


def _grade_targets(estimate: Estimate) -> Iterator[tuple[FittedTarget, str]]:
    """A value is met in its 95% interval, or wherever else the density is as high. Each has a quality."""
    for name, target in estimate.problem.calibration.targets.items():
        series, found = estimate.problem.series[target_key(name)], estimate.means[target_key(name)]
        shape = estimate.problem.objective.simulator.outputs.shapes[target_key(name)]
        low, high = (np.broadcast_to(each, shape).ravel() for each in target._interval())
        spline = series.report.dispersion
        logs = [series.noise.log_density(series.data, x, spline) for x in (found, low, high)]
        drops = np.where((low <= found) & (found <= high), 0, np.minimum(logs[1], logs[2]) - logs[0])
        rows = np.c_[drops, found, low, high].tolist()
        for index, (drop, *numbers) in zip(np.ndindex(shape), rows, strict=True):
            row = FittedTarget._make([f"{name}{list(index) or ''}", *numbers, drop < _NEGLIGIBLE])
            yield row, QUALITIES[(not row.met) + (drop > _FAR_OFF_TARGET)]


def _warn_of_late_peaks(estimate: Estimate) -> Iterator[str]:
    """A curve that is still rising has its peak on the last day, and so can meet a target by accident."""
    problem, setting = estimate.problem, estimate.problem.setting
    outputs = {name: each.output for name, each in problem.calibration.targets.items()}
    if peaks := {name: x for name, x in outputs.items() if isinstance(x, Record) and x.kind == "peak"}:
        values = problem.values_at(estimate.point[None])
        row = {name: values[name] for name in setting.varied}
        for name in Runner(setting, peaks, row).rising_shares(row):
            sentence = (
                f"The curve of the target {name!r} is still rising at the end of the fit. Its true peak "
                "is later and higher, and may miss the target. Lengthen the fit with days or end."
            )
            warn(sentence)
            yield sentence


def _first_few(words: list[str], most: int, more: str) -> str:
    return listed(words if len(words) <= most else [*words[:most], f"{len(words) - most} {more}"])


def _on_targets(rows: list[FittedTarget]) -> str:
    shown = [
        f"{x.target} is {number(x.predicted)} (target {number(x.low)} to {number(x.high)})" for x in rows
    ]
    return _first_few(shown, _MOST_TARGETS, "more are in fit.targets")


def _on_missed_targets(targets: Collection[FittedTarget], quality: str, has_series: bool) -> Iterable[str]:
    if missed := [each for each in targets if not each.met]:
        rivals = "the data, " * has_series + "the other targets, " * (len(targets) > 1)
        count = counted(len(missed), "target is", "targets are")
        yield f"This is a {quality} fit, in which {count} not met: {_on_targets(missed)}."
        yield f"Check for a conflict with {rivals}the bounds of the unknowns or the fixed inputs."


def _on_met_targets(targets: Collection[FittedTarget]) -> Iterable[str]:
    if met := [each for each in targets if each.met]:
        prefix = "Every target is met" if len(met) == len(targets) else "The other targets are met"
        yield f"{prefix}: {_on_targets(met)}."


def _active_bounds(estimate: Estimate) -> dict[str, str]:
    """Each unknown that sits on a bound or a constraint, and which."""
    found: dict[str, str] = {}
    problem, points = estimate.problem, estimate.problem.box.by_name(estimate.point)
    for name, (low, high) in problem.box.ranges(problem.bounds).items():
        at_low, at_top = points[name] <= ON_BOUND, points[name] >= 1 - ON_BOUND
        at_high = at_top & np.isclose(estimate.values[name], high, rtol=1e-5, atol=0)
        shown = dated.dates if (dated := dating_of(problem.setting, name)) else "{:g}".format
        sides = {f"lower bound, {shown(low)}": at_low, f"upper bound, {shown(high)}": at_high}
        for side, hit in (sides | {"ordering constraint": at_top & ~at_high}).items():
            if hit.any():
                side += f", in {hit.sum()} of {hit.size} values" if hit.ndim else ""
                found[name] = f"{found[name]}; {side}" if name in found else side
    return found


def _on_quality(
    estimate: Estimate, series: Mapping[str, FittedSeries], doubted: bool, on_target: bool
) -> Iterable[str]:
    if not series:
        return
    quality = max((each.quality for each in series.values()), key=QUALITIES.index)
    errors = listed(f"{each.error:.0%} on {name}" for name, each in series.items())
    if not on_target:
        yield f"The model misses the data by {errors}."
    elif quality == "poor":
        yield f"This is a poor fit: the model misses the data by {errors}. Do not rely on these estimates."
        if (problem := estimate.problem).objective.is_plain:
            unexplained = estimate.loss / (problem.data @ problem.data or np.inf)
            yield f"Its loss is {unexplained:.0%} of that of a model that predicts nothing."
    elif quality == "fair":
        yield f"This is a fair fit: the model misses the data by {errors}, more than their scatter explains."
    elif doubted:
        yield f"The curve follows the data, missing them by {errors}, but the residuals call for caution."
    else:
        is_noisy = any(each.error > _FAIR_ERROR for each in series.values())
        remark = ", about as much as their scatter explains" if is_noisy else ""
        yield f"This is a good fit: the model misses the data by {errors}{remark}."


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


def _on_other_modes(estimate: Estimate) -> Iterable[str]:
    for other in estimate.modes[1:2]:
        box, moved = estimate.problem.box, abs(other.point - estimate.point) / estimate.sd
        if (is_inside := other.delta < estimate.sandwich.thresholds(0.95)).any():
            axes = [n for n in np.sort(np.argsort(-moved)[:3]) if moved[n] >= min(moved.max(), 1)]
            values = (f"{box.labels()[n]} {number(other.vector[n])}" for n in axes)
            held = "Intervals include it" if is_inside.all() else "Only some of the intervals include it"
            yield f"Another minimum, with {listed(values)}, fits about as well. {held}."


def _on_bounds(at_bound: Mapping[str, str], negligible: list[str]) -> Iterable[str]:
    if negligible:
        series = listed(name.rpartition(".")[0] for name in negligible)
        yield f"The dispersion of {series} is too small to measure."
    if active := {name: side for name, side in at_bound.items() if name not in negligible}:
        names = listed(f"{name} ({side})" for name, side in active.items())
        sit = "sit on bounds" if len(active) > 1 else "sits on a bound"
        yield f"{names} {sit}. Such a value is set by the bound, and is not an estimate from the data."


def _on_expectations(problem: FitProblem, point: np.ndarray) -> Iterable[str]:
    fitted = {address.key for address in problem.setting.addresses}
    values = problem.inputs_at(point).parameters
    for text in problem.setting.model.expects:
        for larger, smaller in parse_ordering(text):
            above, below = values[larger], values[smaller]
            if isinstance(above, Schedule) or isinstance(below, Schedule):
                continue
            if {larger, smaller} & fitted and np.any(above < below):
                yield (
                    f"The model expects {larger} > {smaller}, but here {smaller} is the larger. "
                    f"To impose the ordering, add the constraint '{larger} > {smaller}'."
                )


def on_residuals(estimate: Estimate, series: Mapping[str, FittedSeries]) -> Iterator[str]:
    rejected = estimate.sandwich.error_models
    doubted = [each.model for name, each in estimate.problem.series.items() if name in rejected]
    for observation in doubted[:_MOST_SERIES]:
        name, noise, each = observation.name, observation.noise, series[observation.name]
        is_given = not noise.pooled and not observation.unknowns("dispersion", estimate.values)
        if is_given and len(outliers := _outliers(each.residuals)):
            days = (estimate.problem.setting.describe(day) for day in each.times[outliers])
            on = on_or_at(estimate.problem.setting.model.time_unit).title()
            sizes = (f"{abs(residual):,.0f}" for residual in each.residuals[outliers])
            yield (
                f"{on} {listed(days)}, {name} lies {listed(sizes)} standard deviations from the model, which "
                "can pull the estimates. Intervals allow for that scatter. Check the data there: blank what "
                f"is wrong, {noise.remedy}, or use student_t noise."
            )
        else:
            residuals = estimate.sandwich.residuals[name].usable()
            faults, remedy = _faults(noise, is_given, rejected[name], residuals, each.data)
            yield (
                f"The noise of {name} is not the {noise.name} noise that was fitted: {listed(faults)}. "
                f"Intervals, draws and bands allow for that. {remedy}"
            ).strip()
    if others := [each.name for each in doubted[_MOST_SERIES:]]:
        yield f"They also allow for the scatter of {counted(len(others), 'more series', 'more series')}."


def on_given_dispersions(
    problem: FitProblem, values: Mapping[str, np.ndarray], series: Mapping[str, FittedSeries]
) -> Iterator[str]:
    """Report a fixed dispersion that is far too large, and a custom noise that is far too narrow."""
    for fitted, (name, each) in zip(problem.series_at(values, 1), series.items(), strict=False):
        observation, report = fitted.model, fitted.report
        if not observation.noise.built_in and (ratio := np.mean(each.residuals**2)) > _FAR_TOO_NARROW:
            yield (
                f"The values of {name} scatter {number(ratio, 2)} times more, in variance, than your noise "
                "says. Intervals take it as true, so they are too narrow. Fit a parameter for its spread."
            )
        if not observation.noise.dispersions or observation.unknowns("dispersion", values):
            continue
        # Exact data have no residual variance to compare, and expected counts below one are uninformative.
        informative = (abs(each.predicted) > 1) | (not observation.noise.discrete)
        if each.error < EXACT or informative.sum() < _FEWEST_VALUES + problem.box.size:
            continue
        residuals = fitted.noise.residuals(each.data, each.predicted, report.dispersion)
        ratio = 1 / np.mean(residuals[informative] ** 2)
        if ratio > _FAR_TOO_WIDE:
            meaning = "Its dispersion is 1/size: the d in a variance of m + d m². "
            yield (
                f"The values of {name} scatter {number(ratio, 2)} times less, in variance, than "
                f"{observation.noise.name} noise of dispersion {number(float(report.dispersion))} says, "
                "so the intervals are far too wide. "
                f"{meaning * (observation.noise.name == 'negative_binomial')}"
                "Correct the dispersion, or leave it out to have it fitted."
            )


def _faults(
    noise: Noise, is_given: bool, errors: ErrorModel, found: Residuals, data: np.ndarray
) -> tuple[list[str], str]:
    """How the residuals depart from the stated noise model, and what would fit them better."""
    mean, stated = found.mean, found.stated
    variances = np.median(errors.variances(mean, stated), axis=0)
    ratios, ends, faults = variances / stated, [abs(mean).argmin(), abs(mean).argmax()], []
    lowest, highest = ratios[ends]
    if not _MISMATCH**-2 < highest / lowest < _MISMATCH**2:
        pace = "" if noise.pooled else f" {'faster' if highest > lowest else 'less'} than it allows"
        faults.append(f"the scatter grows with the level{pace}")
    correlation = np.mean(errors.serial.prod(axis=1))
    if not (faults or correlation) or not (noise.pooled or 1 / _MISMATCH < ratios.mean() < _MISMATCH):
        faults.insert(0, f"the data have {number(ratios.mean(), 2)} times the variance that it allows")
    is_counted, grows = (data == data.round()).all(), variances[ends[1]] > _MISMATCH**2 * variances[ends[0]]
    better = "normal" if not grows or (data < 0).any() else "negative_binomial" if is_counted else "lognormal"
    remedy = noise.remedy if is_given else f"use {better} noise" * (better != noise.name)
    remedy = f"To make better use of the data, {remedy}." if faults and remedy else ""
    if correlation:
        faults.append(f"errors are autocorrelated (correlation {correlation:.1f})")
        remedy += " If transmission or reporting changed, let a parameter change in time."
    return faults, remedy.strip()


def _outliers(residuals: np.ndarray) -> np.ndarray:
    """The indices of a few outliers that make up over a third of the sum of squares, if there are any."""
    squares = residuals**2
    rest = np.sort(squares)[:-_MOST_OUTLIERS].mean()
    far = np.flatnonzero(squares > _FAR_OUT**2 * max(rest, 1))
    return far if len(far) <= _MOST_OUTLIERS and 3 * squares[far].sum() > squares.sum() else far[:0]


def _on_weak_unknowns(estimate: Estimate) -> Iterator[str]:
    labels, weak = np.array(estimate.problem.box.labels()), estimate.weak
    if not weak.any():
        return
    names = _first_few(list(labels[weak]), _MOST_NAMES, "more") + (" is" if weak.sum() == 1 else " are")
    # A weak unknown is confounded if the data would determine it once all the others were known.
    confounded = weak & (np.diag(estimate.precision) >= BOX_PRECISION + VAGUE)
    is_alone = weak.sum() == 1 or not confounded.any()
    how = "by the data" if is_alone else "separately"
    yield f"{names} not determined {how}: very different values fit as well."
    if not is_alone and (fixed := _combinations(estimate, np.flatnonzero(weak), labels)):
        yield f"The data do fix {listed(fixed)}."
    elif confounded.sum() > 1:
        yield from _trade_off(estimate, confounded, labels)


def _combinations(estimate: Estimate, axes: np.ndarray, labels: np.ndarray) -> list[str]:
    """Sums, differences, products and ratios of two weak unknowns that the data determine."""
    box, factor = estimate.problem.box, estimate.jacobian @ estimate.cov_root
    values, others = estimate.vector, box.join(estimate.problem.values_at(estimate.near_best))
    found = []
    with np.errstate(all="ignore"):
        relative = np.linalg.norm(factor, axis=1) / abs(values)
        for pair in itertools.combinations(axes[:_MOST_NAMES], 2):
            first, second = sorted(pair, key=lambda axis: -values[axis])
            ranked = []
            for form, (combine, gradient) in _COMBINATIONS.items():
                spread = np.linalg.norm(gradient(values[first], values[second]) @ factor[[first, second]])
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
    scaled = (estimate.cov_root * np.sqrt(np.diag(estimate.precision))[:, None])[axes]
    direction = np.linalg.svd(scaled, full_matrices=False)[0][:, 0]
    direction /= direction[np.argmax(abs(direction))]
    up, down = labels[axes][direction > 0.2], labels[axes][direction < -0.2]
    if len(down):
        yield f"Raising {listed(up)} can be made up for by lowering {listed(down)}."
    elif len(up) > 1:
        yield f"{listed(up)} can rise together with little effect on the fit."
