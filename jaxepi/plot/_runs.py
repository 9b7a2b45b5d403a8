"""Figures of runs: one trajectory, the bands of an ensemble, and the states of a particle filter."""

import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi._model.inputs.calendar import dates_at
from jaxepi.plot._style import (
    COLORS,
    INK,
    MUTED,
    data_points,
    interval,
    legend,
    panels,
    quantile_bands,
    ribbon,
    shortened,
    styled,
    time_axis,
)

if TYPE_CHECKING:
    import pandas as pd

_MOST_RUNS, _RUNS_BESIDE_BANDS, _MOST_BARS, _MOST_APART = 200, 8, 60, 4
# Each compartment at the saved times, and each flow between them.
Courses = Mapping[str, np.ndarray]


@styled
def draw_run(
    courses: Courses,
    times: np.ndarray,
    start: datetime.date | None,
    strata: Sequence[str],
    periods: Mapping[str, Sequence[tuple[float, float]]],
    units: Mapping[str, str],
    time_unit: str,
) -> Figure:
    """`times` are by run, and `courses` by run, time and stratum. `periods` has those of each measure.

    What has the same unit shares a panel. What has none gets its own, unless there are many such.
    """
    is_apart, times = sum(not unit for unit in units.values()) <= _MOST_APART, times[:_MOST_RUNS]
    groups: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for name, unit in units.items():
        groups.setdefault((unit, name * (is_apart and not unit)), {})[name] = courses[name][:_MOST_RUNS]
    figure, every = panels(len(groups), columns=1 + (len(groups) > 2), height=3.4)
    for axes, ((unit, _), own) in zip(every, groups.items(), strict=True):
        length = next(iter(own.values())).shape[1]
        where, is_flow = time_axis(axes, times[:, -length:].T, start, time_unit), length < times.shape[1]
        lines = {name: each.sum(-1).T for name, each in own.items()}
        for name, values in own.items() if len(own) == 1 else ():
            axes.set_title(shortened(name))
            lines = dict(zip(strata, values.T, strict=True)) if 1 < values.shape[2] <= len(COLORS) else lines
        for label, values in lines.items():
            values = values / (np.diff(times).T if is_flow else 1)
            if values.shape[1] == 1:
                axes.plot(where, values, label=label)
            else:
                (key,) = axes.plot([], [], "-", label=label)
                axes.plot(where, values, "-", color=key.get_color(), linewidth=0.7, alpha=0.4)
        # Each measure is shaded in a strip of its own.
        for number, (name, found) in enumerate(periods.items()):
            strip, color = (
                1 - np.array([number + 1, number]) / len(periods),
                COLORS[-1 - number % len(COLORS)],
            )
            for turn, ends in enumerate(
                np.array(found) if start is None else dates_at(np.array(found), start)
            ):
                axes.axvspan(*ends, *strip, color=color, alpha=0.15, lw=0, zorder=0, label=name * (not turn))
        axes.set(ylabel=unit, ylim=(_floor(lines), None))
        if len(lines) > 1 or periods:
            legend(axes)
    return figure


def _floor(courses: Courses) -> float | None:
    """An axis starts at 0, unless a state is below it by more than rounding."""
    return (
        None
        if any((each < -1e-6 * np.nanmax(abs(each), initial=0)).any() for each in courses.values())
        else 0
    )


@styled
def draw_ensemble(
    courses: Courses,
    times: np.ndarray,
    start: datetime.date | None,
    labels: Sequence[str],
    sizes: np.ndarray | None,
    units: Mapping[str, str],
    time_unit: str,
) -> Figure:
    """`courses` are by scenario, run and time, and the final `sizes` by scenario and run."""
    figure, every = panels(len(courses) + (sizes is not None), columns=2, height=3.4)
    for axes, (name, runs) in zip(every, courses.items(), strict=False):
        where, is_flow = (
            time_axis(axes, times[-runs.shape[2] :], start, time_unit),
            runs.shape[2] < len(times),
        )
        runs = runs / (np.diff(times) if is_flow else 1)
        if labels == [""]:
            quantile_bands(axes, where, runs[0], 95)
            axes.plot(where, runs[0, :_RUNS_BESIDE_BANDS].T, "-", color=MUTED, linewidth=0.5, zorder=1.5)
        for color, label, each in zip(COLORS, filter(None, labels), runs, strict=False):
            ribbon(axes, where, interval(each), label, color=color, linestyle="-")
        axes.set(title=shortened(name), ylabel=units[name])
        axes.set_ylim(bottom=_floor({name: runs}))
        legend(axes)
    if sizes is not None:
        _final_sizes(every[-1], sizes, labels)
    return figure


def _final_sizes(axes: Axes, sizes: np.ndarray, labels: Sequence[str]) -> None:
    known = sizes[np.isfinite(sizes)] if np.isfinite(sizes).any() else np.zeros(1)
    # Every bin spans the same number of integers, so that none stands out by holding one more.
    width = np.ceil((np.ptp(known) + 1) / _MOST_BARS)
    edges = np.arange(known.min() - 0.5, known.max() + width, width)
    for color, label, each in zip(COLORS, labels, sizes, strict=False):
        shares = np.histogram(each[~np.isnan(each)], edges)[0] / max(np.isfinite(each).sum(), 1)
        axes.stairs(shares, edges, color=color, fill=not label, label=label, linewidth=1.5 * bool(label))
    axes.set(title="final size", xlabel="cases in all", ylabel="share of runs")
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    legend(axes)


@styled
def draw_filter(
    series: Mapping[str, "pd.DataFrame"],
    states: Mapping[str, tuple["pd.DataFrame", "pd.DataFrame"]],
    reproduction: "pd.DataFrame | None",
    ess: "pd.Series",
) -> Figure:
    """Each table has a row for each time, and starts with a `low`, a middle and a `high` column."""
    figure, every = panels(len(series) + len(states) + (reproduction is not None) + 1, columns=2)

    def draw(axes: Axes, table: "pd.DataFrame", label: str, color: str) -> None:
        ribbon(axes, time_axis(axes, table.index), table.to_numpy().T, label, color=color, linestyle="-")

    for axes, (name, table) in zip(every, series.items(), strict=False):
        draw(axes, table, "expected from earlier data", COLORS[2])
        data_points(axes, time_axis(axes, table.index), table["data"])
        axes.set(title=shortened(name), ylabel="people")
        legend(axes)
    for axes, (name, (filtered, smoothed)) in zip(every[len(series) :], states.items(), strict=False):
        draw(axes, filtered, "filtered", COLORS[1])
        draw(axes, smoothed, "smoothed", COLORS[0])
        axes.set(title=f"{shortened(name)}, with 95% bands", ylabel="people")
        legend(axes)
    if reproduction is not None:
        draw(every[-2], reproduction, "", COLORS[0])
        every[-2].axhline(1, color=MUTED, linestyle=":", linewidth=1)
        every[-2].set(title="Reproduction number")
    every[-1].plot(time_axis(every[-1], ess.index), ess, "-", color=INK)
    every[-1].set(title="Effective sample size", ylabel="particles", ylim=(0, None))
    return figure
