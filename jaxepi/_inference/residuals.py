"""Residual diagnostics: how a fit departs from its noise model, and what its intervals allow for."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxepi._inference.observing.noise import Noise
from jaxepi._inference.observing.scatter import Residuals, Scatter
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.result import FittedSeries
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.uncertainty.sandwich import EXACT
from jaxepi._model.inputs.calendar import describe_day
from jaxepi._words import counted, listed, number

# An outlier lies this many standard deviations out, and this many times as far as the rest typically do.
_FAR_OUT, _MOST_OUTLIERS = 5.0, 3
# A variance is reported if it is off by this factor; a change in it with the mean, if by the square.
_UNLIKE = 1.5
# The verdict has a sentence for each of at most this many series.
_MOST_SERIES = 6
# By chance, the sample variance of ten values is this many times too small about once in 5,000 series.
_FAR_TOO_WIDE, _FEWEST_VALUES = 10.0, 10
# Squared deviance residuals have mean 1 under normal noise, and 2 under Laplace's.
_FAR_TOO_NARROW = 4.0


def on_residuals(estimate: Estimate, series: Mapping[str, FittedSeries]) -> Iterator[str]:
    scatters = estimate.sandwich.scatters
    doubted = [each.model for name, each in estimate.problem.series.items() if name in scatters]
    for observation in doubted[:_MOST_SERIES]:
        name, noise, each = observation.name, observation.noise, series[observation.name]
        is_given = not noise.pooled and not observation.unknowns("dispersion", estimate.values)
        if is_given and len(outliers := _outliers(each.residuals)):
            days = (describe_day(day, estimate.problem.setting.start) for day in each.times[outliers])
            sizes = (f"{abs(residual):,.0f}" for residual in each.residuals[outliers])
            yield (
                f"On {listed(days)}, {name} lies {listed(sizes)} standard deviations from the model, which "
                "can pull the estimates. Intervals allow for that scatter. Check the data there: blank what "
                f"is wrong, {noise.remedy}, or use student_t noise."
            )
        else:
            residuals = estimate.sandwich.residuals[name].usable()
            faults, remedy = _faults(noise, is_given, scatters[name], residuals, each.data)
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
    for observation, report in ((x.model, x.report) for x in problem.series_at(values, 1)[: len(series)]):
        name, each = observation.name, series[observation.name]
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
        residuals = observation.noise_of(report).residuals(each.data, each.predicted, report.dispersion)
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
    noise: Noise, is_given: bool, scatter: Scatter, found: Residuals, data: np.ndarray
) -> tuple[list[str], str]:
    """How the residuals depart from the stated noise model, and what would fit them better."""
    mean, stated = found.mean, found.stated
    variances = np.median(scatter.variances(mean, stated), axis=0)
    ratios, ends, faults = variances / stated, [abs(mean).argmin(), abs(mean).argmax()], []
    lowest, highest = ratios[ends]
    if not _UNLIKE**-2 < highest / lowest < _UNLIKE**2:
        pace = "" if noise.pooled else f" {'faster' if highest > lowest else 'less'} than it allows"
        faults.append(f"the scatter grows with the level{pace}")
    correlation = np.mean(scatter.serial.prod(axis=1))
    if not (faults or correlation) or not (noise.pooled or 1 / _UNLIKE < ratios.mean() < _UNLIKE):
        faults.insert(0, f"the data have {number(ratios.mean(), 2)} times the variance that it allows")
    is_counted, grows = (data == data.round()).all(), variances[ends[1]] > _UNLIKE**2 * variances[ends[0]]
    better = "normal" if not grows or (data < 0).any() else "negative_binomial" if is_counted else "lognormal"
    remedy = noise.remedy if is_given else f"use {better} noise" * (better != noise.name)
    remedy = f"To make better use of the data, {remedy}." if faults and remedy else ""
    if correlation:
        faults.append(f"errors run on from one value to the next (correlation {correlation:.1f})")
        remedy += " If transmission or reporting changed, let a parameter change in time."
    return faults, remedy.strip()


def _outliers(residuals: np.ndarray) -> np.ndarray:
    """The indices of a few outliers that make up over a third of the sum of squares, if there are any."""
    squares = residuals**2
    rest = np.sort(squares)[:-_MOST_OUTLIERS].mean()
    far = np.flatnonzero(squares > _FAR_OUT**2 * max(rest, 1))
    return far if len(far) <= _MOST_OUTLIERS and 3 * squares[far].sum() > squares.sum() else far[:0]
