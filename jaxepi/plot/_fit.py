"""A fit against its data, and where its starts ended."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi._errors import unknown_name
from jaxepi.plot._style import COLORS, INK, legend, panels, shortened, styled, time_axis

if TYPE_CHECKING:
    from jaxepi._analyses.fitting.result import Fit


@styled
def fit(fit: "Fit", *names: str) -> Figure:
    """Draw data as points and the fitted model as a line, in a panel for each series.

    Args:
        fit: A result of `fit`.
        *names: The series to draw; by default, all.
    """
    for name in names:
        if name not in fit.series:
            raise unknown_name("series", name, fit.series, "this fit")
    names = names or tuple(fit.series)
    figure, axes = panels(len(names), columns=2)
    for panel, name in zip(axes, names, strict=True):
        _series(panel, fit, name)
    return figure


def _series(axes: Axes, fit: "Fit", name: str) -> None:
    series = fit.series[name]
    where = time_axis(axes, series.times, fit.start)
    size = 5 if len(where) <= 40 else 3.2
    axes.plot(where, series.data, "o", color=INK, markersize=size, markeredgewidth=0, alpha=0.7, label="data")
    axes.plot(where, series.predicted, "-", color=COLORS[1], marker="x" * (len(where) == 1), label="model")
    axes.set(title=shortened(str(name)), ylabel=_unit(fit, name))
    legend(axes)


def _unit(fit: "Fit", name: str) -> str:
    target = fit._problem.targets[name]
    spans = set(np.asarray(target.closes - target.opens).tolist())
    if len(spans) > 1:
        return "people since the last report"
    (span,) = spans
    return {0: "people", 1: "people per day", 7: "people per week"}.get(span, f"people per {span:g} days")


@styled
def starts(fit: "Fit") -> Figure:
    """The loss at which each start ended, lowest first. A flat stretch is a minimum that many found."""
    figure, (axes,) = panels()
    losses = fit.losses[np.isfinite(fit.losses)]
    rank = np.arange(1, len(losses) + 1)
    axes.plot(rank[: fit.agreed], losses[: fit.agreed], "o", markersize=4, label="at the best loss")
    if len(losses) > fit.agreed:
        axes.plot(rank[fit.agreed :], losses[fit.agreed :], "x", markersize=4, label="elsewhere")
    if losses[0] > 0 and losses[-1] > 20 * losses[0]:
        axes.set_yscale("log")
    elif len(losses) == fit.agreed and losses[0]:
        # Differences in the last digits would otherwise fill the panel.
        axes.set_ylim(losses[0] - abs(losses[0]), losses[0] + abs(losses[0]))
    axes.set(title="Loss of each start", xlabel="start, best first", ylabel="loss")
    legend(axes)
    return figure
