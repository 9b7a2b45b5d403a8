"""Plots an ensemble of stochastic runs: quantile bands over time, and the distribution of final size."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi._errors import InputError
from jaxepi._model.infected import infected_part
from jaxepi.plot._style import COLORS, MUTED, band, legend, panels, shortened, styled, time_axis

if TYPE_CHECKING:
    from jaxepi._running.ensemble.result import Ensemble

_RUNS_DRAWN = 8
_MOST_PANELS = 3
_MOST_BARS = 60


@styled
def draw_ensemble(runs: "Ensemble", names: tuple[str, ...]) -> Figure:
    infected = infected_part(runs.model).compartments
    shown = names or (infected or runs.model.compartments)[:_MOST_PANELS]
    with_sizes = bool(infected and not names)
    figure, axes = panels(len(shown) + with_sizes, columns=2, height=3.4)
    for panel, name in zip(axes, shown, strict=False):
        _bands(panel, runs, name)
    if with_sizes:
        _sizes(axes[-1], runs)
    return figure


@styled
def draw_final_size(runs: "Ensemble") -> Figure:
    figure, (axes,) = panels(height=3.4)
    _sizes(axes, runs)
    return figure


def _scenarios(runs: "Ensemble") -> list[str]:
    """A label for each scenario."""
    shape = runs.status.shape[:-1]
    if np.prod(shape) > len(COLORS):
        raise InputError(
            f"At most {len(COLORS)} scenarios fit into one figure. Draw from quantiles() instead."
        )
    labels = []
    for index in np.ndindex(*shape):
        place = dict(zip(runs._dims, index, strict=False))
        values = {name: np.ravel(rows[place[dims[0]]]) for name, (dims, rows) in runs._coords.items()}
        labels.append(
            ", ".join(f"{name} = {'/'.join(f'{x:.4g}' for x in xs)}" for name, xs in values.items())
        )
    return labels


def _bands(axes: Axes, runs: "Ensemble", name: str) -> None:
    labels, flows = _scenarios(runs), runs.model._is_flow(name)
    where, scale = time_axis(axes, runs.times[flows:], runs.start), np.diff(runs.times) if flows else 1
    bands = runs.quantiles(name).to_numpy().reshape(5, len(labels), -1) / scale
    for color, label, (low, lower, median, upper, high) in zip(
        COLORS, labels, bands.swapaxes(0, 1), strict=False
    ):
        axes.plot(where, median, color=color, linestyle="-", label=label or "median", zorder=3)
        if not label:
            band(axes, where, lower, upper, color, 0.35, "50% of runs")
        band(axes, where, low, high, color, 0.15, "" if label else "95% of runs")
    if labels == [""]:
        axes.plot(
            where, (runs._summed(name)[:_RUNS_DRAWN] / scale).T, color=MUTED, linestyle="-", linewidth=0.5
        )
    axes.set(title=shortened(name), ylabel="people per day" if flows else "people")
    axes.set_ylim(bottom=0)
    legend(axes)


def _sizes(axes: Axes, runs: "Ensemble") -> None:
    labels, sizes = _scenarios(runs), runs.final_size()
    known = sizes[runs.ok] if runs.ok.any() else np.zeros(1)
    # Every bin spans the same number of integers, so that none stands out by holding one more.
    width = np.ceil((np.ptp(known) + 1) / _MOST_BARS)
    edges = np.arange(known.min() - 0.5, known.max() + width, width)
    for color, label, each in zip(COLORS, labels, sizes.reshape(len(labels), -1), strict=False):
        shares = np.histogram(each[~np.isnan(each)], edges)[0] / max(np.isfinite(each).sum(), 1)
        axes.stairs(
            shares, edges, color=color, fill=not label, label=label or None, linewidth=1.5 * bool(label)
        )
    axes.set(title="final size", xlabel="cases in all", ylabel="share of runs")
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    legend(axes)
