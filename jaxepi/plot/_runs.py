"""Figures of runs: one trajectory, an ensemble, the states of a particle filter, and three policies."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from jaxepi._words import number
from jaxepi.plot._style import COLORS, DASHES, INK, MUTED, Panel, interval, look, panels, shortened, styled

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_RUNS, _RUNS_BESIDE_BANDS, _MOST_BARS, _MOST_APART = 200, 8, 60, 4
# Each compartment at the saved times, and each flow between them.
Courses = Mapping[str, np.ndarray]
_POLICY_LOOKS = {
    "optimal": look(0) | {"zorder": 3},
    "constant": look(1),
    "nothing": look(3) | {"color": MUTED},
}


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

    Quantities with the same unit share a panel. Each without a unit gets its own, unless there are many.
    """
    is_apart, times = sum(not unit for unit in units.values()) <= _MOST_APART, times[:_MOST_RUNS]
    groups: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for name, unit in units.items():
        groups.setdefault((unit, name * (is_apart and not unit)), {})[name] = courses[name][:_MOST_RUNS]
    figure, every = panels(len(groups), time_unit, columns=1 + (len(groups) > 2), height=3.4)
    for axes, ((unit, _), group) in zip(every, groups.items(), strict=True):
        length = next(iter(group.values())).shape[1]
        where, is_flow = axes.time_axis(times[:, -length:].T, start), length < times.shape[1]
        lines = {name: each.sum(-1).T for name, each in group.items()}
        for name, values in group.items() if len(group) == 1 else ():
            axes.set_title(shortened(name))
            lines = dict(zip(strata, values.T, strict=True)) if 1 < values.shape[2] <= len(COLORS) else lines
        for name, values in lines.items():
            label = name if len(lines) > 1 or periods else ""
            values = values / (np.diff(times).T if is_flow else 1)
            if values.shape[1] == 1:
                axes.plot(where, values, label=label)
            else:
                (key,) = axes.plot([], [], "-", label=label)
                axes.plot(where, values, "-", color=key.get_color(), linewidth=0.7, alpha=0.4)
        # Each measure is shaded in a strip of its own.
        for index, (name, found) in enumerate(periods.items()):
            strip = 1 - np.array([index + 1, index]) / len(periods)
            color = COLORS[-1 - index % len(COLORS)]
            for n, ends in enumerate(axes.time_axis(found, start)):
                axes.axvspan(*ends, *strip, color=color, alpha=0.15, lw=0, zorder=0, label=name * (not n))
        axes.set_ylabel(unit)
        _from_zero(axes, lines.values())
    return figure


def _from_zero(axes: Panel, courses: Iterable[np.ndarray]) -> None:
    """An axis starts at 0, unless a state is below it by more than rounding."""
    if not any((each < -1e-6 * np.nanmax(abs(each), initial=0)).any() for each in courses):
        axes.update_datalim([(0, 0)], updatex=False)  # so that the margin at the top fits the whole axis
        axes.autoscale_view()
        axes.set_ylim(bottom=0)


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
    figure, every = panels(len(courses) + (sizes is not None), time_unit, height=3.4)
    for axes, (name, runs) in zip(every, courses.items(), strict=False):
        where = axes.time_axis(times[-runs.shape[2] :], start)
        runs = runs / (np.diff(times) if len(where) < len(times) else 1)
        if labels == [""]:
            axes.quantile_bands(where, runs[0], 95)
            axes.plot(where, runs[0, :_RUNS_BESIDE_BANDS].T, "-", color=MUTED, linewidth=0.5, zorder=1.5)
        for style, label, each in zip(_scenario_styles(), filter(None, labels), runs, strict=False):
            axes.ribbon(where, interval(each), label, **style)
        axes.set(title=shortened(name), ylabel=units[name])
        _from_zero(axes, [runs])
    if sizes is not None:
        _final_sizes(every[-1], sizes, labels)
    return figure


def _scenario_styles() -> Iterable[dict]:
    """A colour for each scenario, and other dashes once the colours are used up."""
    return cycle({"color": color, "linestyle": dashes} for dashes in DASHES for color in COLORS)


def _final_sizes(axes: Panel, sizes: np.ndarray, labels: Sequence[str]) -> None:
    known = sizes[np.isfinite(sizes)] if np.isfinite(sizes).any() else np.zeros(1)
    # Every bin spans the same number of integers, so that none stands out by holding one more.
    width = np.ceil((np.ptp(known) + 1) / _MOST_BARS)
    edges = np.arange(known.min() - 0.5, known.max() + width, width)
    for style, label, each in zip(_scenario_styles(), labels, sizes, strict=False):
        shares = np.histogram(each[~np.isnan(each)], edges)[0] / max(np.isfinite(each).sum(), 1)
        axes.stairs(shares, edges, fill=not label, label=label, linewidth=1.5 * bool(label), **style)
    axes.set(title="final size", xlabel="cases in all", ylabel="share of runs")
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))


@styled
def draw_filter(
    series: Mapping[str, "pd.DataFrame"],
    states: Mapping[str, tuple["pd.DataFrame", "pd.DataFrame"]],
    reproduction: "pd.DataFrame | None",
    ess: "pd.Series",
    time_unit: str,
    of_states: Sequence[str],
) -> Figure:
    """Each table has a row for each time, and starts with a `low`, a middle and a `high` column.

    The tables in `of_states` are of states, so their axes have no unit.
    """
    figure, every = panels(len(series) + len(states) + (reproduction is not None) + 1, time_unit)

    def draw(axes: Panel, table: "pd.DataFrame", label: str, color: str) -> None:
        axes.ribbon(axes.time_axis(table.index), table.to_numpy().T, label, color=color, linestyle="-")

    for axes, (name, table) in zip(every, series.items(), strict=False):
        draw(axes, table, "expected from earlier data", COLORS[2])
        axes.data_points(axes.time_axis(table.index), table["data"])
        axes.set(title=shortened(name), ylabel="" if name in of_states else "people")
    for axes, (name, (filtered, smoothed)) in zip(every[len(series) :], states.items(), strict=False):
        draw(axes, filtered, "filtered", COLORS[1])
        draw(axes, smoothed, "smoothed", COLORS[0])
        axes.set(title=f"{shortened(name)}, with 95% bands", ylabel="" if name in of_states else "people")
    if reproduction is not None:
        draw(every[-2], reproduction, "", COLORS[0])
        every[-2].axhline(1, color=MUTED, linestyle=":", linewidth=1)
        every[-2].set(title="Reproduction number")
    every[-1].plot(every[-1].time_axis(ess.index), ess, "-", color=INK)
    every[-1].set(title="Effective sample size", ylabel="particles", ylim=(0, None))
    return figure


def policy_names(feasible: Mapping[str, bool]) -> dict[str, str]:
    schedule, constant = ("best" if feasible[name] else "closest" for name in ("optimal", "constant"))
    return {"optimal": f"{schedule} schedule", "constant": f"{constant} constant", "nothing": "doing nothing"}


@styled
def draw_policy(courses: Sequence["xr.DataArray"], feasible: Mapping[str, bool]) -> Figure:
    """Each control by policy and time, then each output by draw too, with any limits `low` and `high`."""
    figure, every = panels(len(courses), courses[0].attrs["time_unit"], columns=1, height=2.7)
    for axes, values in zip(every, courses, strict=True):
        where = axes.time_axis(values["time"].values)
        title = values.attrs.get("long_name", str(values.name))
        axes.set(title=shortened(title), ylabel=values.attrs.get("units", ""))
        for name, label in policy_names(feasible).items():
            if (course := values.sel(policy=name).values).ndim == 1:
                axes.step(where, course, where="post", label=label, **_POLICY_LOOKS[name])
            else:
                axes.ribbon(where, interval(course, 100), label, **_POLICY_LOOKS[name])
        for turn, side in enumerate(side for side in ("high", "low") if side in values.coords):
            axes.plot(where, values[side], "-.", color=INK, linewidth=1, label="limit" * (not turn))
        # An unchecked epidemic would flatten everything else against the axis.
        top = 2 * float(np.fmax(values.coords.get("high", 0), values.sel(policy="optimal")).max())
        if "high" in values.coords and 0 < top < values.max() and values.min() >= 0:
            axes.set_ylim(-0.03 * top, top)
            peak = f"doing nothing: up to {number(float(values.sel(policy='nothing').max()))}"
            axes.set_title(peak, loc="right", size=9, weight="normal", color=MUTED)
    return figure
