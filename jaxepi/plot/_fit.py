"""Figures of a calibration: its curves, starts, residuals, profiles, draws and reproduction number."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxepi._words import one_unit
from jaxepi.plot._style import COLORS, INK, MUTED, NotebookFigure, chosen, panels, shortened, styled

if TYPE_CHECKING:
    import pandas as pd

_LOW_PANEL = 2.3
_MOST_UNASKED, _MOST_DOTS, _BINS, _INCHES = 6, 2000, 25, 1.7


@styled
def draw_fit(
    tables: Mapping[str, "pd.DataFrame"],
    spans: Mapping[str, np.ndarray],
    names: Sequence[str],
    time_unit: str,
    of_states: Collection[str],
    bands: "pd.DataFrame | None" = None,
) -> Figure:
    """`Fit.to_pandas` of each model. `spans` has the time over which each value counts, or 0 for a stock.

    The series in `of_states` observe states, so their axes have no unit.
    """
    names = chosen("series", names, spans, "this fit")
    figure, every = panels(len(names), time_unit)
    for axes, name in zip(every, names, strict=True):
        curves = {label: table[table.series == name] for label, table in tables.items()}
        where = axes.time_axis((rows := next(iter(curves.values()))).time)
        # Counts over unequal spans can be compared only as rates.
        per, span = (spans[name], 1) if np.ptp(spans[name]) else (1, spans[name][0])
        period = one_unit(time_unit) if span == 1 else f"{span:g} {time_unit or 'units of time'}"
        unit = f"people per {'week' if period == '7 days' else period}" if span else "people"
        axes.data_points(where, rows.data / per)
        for number, (label, rows) in enumerate(curves.items()):
            color, marker = COLORS[(number + 1) % len(COLORS)], "x" * (len(where) == 1)
            axes.plot(where, rows.predicted / per, color=color, marker=marker, label=label)
        if bands is not None:
            rows = bands[bands.series == name]
            axes.band(where, rows.low / per, rows.high / per, COLORS[1], 0.35, "its interval")
        if bands is not None and rows.data_low.notna().any():
            axes.band(where, rows.data_low / per, rows.data_high / per, COLORS[1], 0.12, "with noise")
        axes.set(title=shortened(str(name)), ylabel="" if name in of_states else unit)
    return figure


@styled
def draw_starts(losses: np.ndarray, agreed: int) -> Figure:
    """The loss at which each start ended, lowest first. A plateau is a minimum that many found."""
    figure, (axes,) = panels()
    losses = losses[np.isfinite(losses)]
    rank = np.arange(1, len(losses) + 1)
    axes.plot(rank[:agreed], losses[:agreed], "o", markersize=4, label="at the best loss")
    if len(losses) > agreed:
        axes.plot(rank[agreed:], losses[agreed:], "x", markersize=4, label="elsewhere")
    if losses[0] > 0 and losses[-1] > 20 * losses[0]:
        axes.set_yscale("log")
    elif len(losses) == agreed and losses[0]:
        # Differences in the last digits would otherwise fill the panel.
        axes.set_ylim(losses[0] - abs(losses[0]), losses[0] + abs(losses[0]))
    axes.set(title="Loss of each start", xlabel="start, best first", ylabel="loss")
    return figure


@styled
def draw_residuals(table: "pd.DataFrame", names: Sequence[str], time_unit: str) -> Figure:
    names = chosen("series", names, list(table.series.unique()), "this fit")
    figure, axes = panels(len(names), time_unit, height=_LOW_PANEL)
    for panel, name in zip(axes, names, strict=True):
        rows = table[table.series == name]
        for height, dashes in ((-2, ":"), (0, "-"), (2, ":")):
            panel.axhline(height, color=MUTED, linewidth=1, linestyle=dashes)
        panel.plot(panel.time_axis(rows.time), rows.residual, "o", color=INK, markersize=2.5)
        panel.set(title=shortened(str(name)), ylabel="standard deviations")
    return figure


@styled
def profile(table: "pd.DataFrame") -> Figure:
    """Draw profile likelihoods, a panel for each unknown. Its interval is where the curve is below the line.

    Args:
        table: A result of `Fit.profile`.
    """
    groups = table.groupby("unknown", sort=False)
    figure, axes = panels(len(groups), height=_LOW_PANEL)
    for panel, (name, rows) in zip(axes, groups, strict=True):
        threshold = rows.threshold.iloc[0]
        panel.axhline(threshold, color=MUTED, linewidth=1, linestyle="--")
        dated = "date" in rows and rows.date.notna().all()
        where = panel.time_axis(rows.date) if dated else rows.value
        panel.plot(where, rows.rise, "o-", color=COLORS[0], markersize=3)
        panel.set(title=shortened(str(name)), ylabel="rise in −2 log L")
        panel.set_ylim(min(rows.rise.min(), 0) - 0.1 * threshold, 1.6 * threshold)
        if dated:
            panel.set_xlim(np.floor(where.min()), np.ceil(where.max()))
        elif rows.value.max() > 100 * rows.value.min() > 0:
            panel.set_xscale("log")
    return figure


@styled
def effective_r(table: "pd.DataFrame") -> Figure:
    """Draw the reproduction number over time, with its band.

    Args:
        table: A result of `Fit.effective_r`.
    """
    figure, (axes,) = panels(1, table.attrs.get("time_unit", ""))
    where = axes.time_axis(np.asarray(table.index))
    axes.axhline(1, color=MUTED, linewidth=1, linestyle="--")
    axes.plot(where, table.estimate, "-", color=COLORS[0], label="estimate")
    axes.band(where, table.low, table.high, COLORS[0], 0.25, "interval")
    axes.set(title="Effective reproduction number", ylabel="cases per case", ylim=(0, None))
    return figure


@styled
def draw_pairs(
    table: "pd.DataFrame", weights: np.ndarray, logs: Collection[str], names: Sequence[str]
) -> Figure:
    """Each column's histogram on the diagonal, and each pair's draws below it. `logs` may get log axes."""
    names = chosen("unknown", names, list(table)) if names else list(table)[:_MOST_UNASKED]
    side = max(_INCHES * len(names), 2.5 * _INCHES)
    figure = NotebookFigure((side, side * (1 if len(names) > 1 else 0.7)), layout="constrained")
    grid = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    dots = table.sample(_MOST_DOTS, replace=True, weights=weights, random_state=0)
    scales = {
        name: "log" if name in logs and table[name].max() > 10 * table[name].min() else "linear"
        for name in names
    }
    for (row, column), axes in np.ndenumerate(grid):
        x, y = names[column], names[row]
        if row < column:
            axes.remove()
            continue
        axes.set_xscale(scales[x])
        if row == column:
            low, high = dots[x].min(), dots[x].max()
            bins = (np.geomspace if scales[x] == "log" else np.linspace)(low, high, _BINS + 1)
            if (table[x] % 1 == 0).all() and high - low < 2 * _BINS:
                bins = np.arange(low - 0.5, high + 1)
            axes.hist(table[x], bins, weights=weights, color=COLORS[0])
            axes.set(yticks=[], title=shortened(x, 18))
        else:
            axes.plot(dots[x], dots[y], "o", color=COLORS[0], markersize=2, markeredgewidth=0, alpha=0.35)
            axes.set(yscale=scales[y], ylabel="" if column else shortened(y, 18))
            axes.tick_params(which="both", labelleft=not column)
        if scales[x] == "linear":
            axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.set_xlabel(shortened(x, 18) if row == len(names) - 1 else "")
    return figure
