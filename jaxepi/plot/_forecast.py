"""Fan charts, backtests, and models side by side."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import dates, ticker
from matplotlib.figure import Figure

from jaxepi.plot._style import COLORS, INK, MUTED, Panel, chosen, look, panels, shortened, styled

if TYPE_CHECKING:
    import pandas as pd

# The data of each target.
_Data = Mapping[str, "pd.Series"]
_BANDS = {"90%": (0.05, 0.95, 0.2), "50%": (0.25, 0.75, 0.3)}
_MOST_FANS, _MOST_PANELS = 24, 6
# As many as one figure of a report holds.
PANELS = 9


def _data(axes: Panel, name: str, values: "pd.Series") -> None:
    axes.data_points(axes.time_axis(values.index), values)
    axes.set(title=shortened(str(name)), ylabel="as reported")


def _fan(axes: Panel, rows: "pd.DataFrame", label: str, number: int = 0, alone: bool = True) -> None:
    """The median and its bands. One among several has its 90% band only."""
    where = axes.time_axis(rows.index.get_level_values("time"))
    (line,) = axes.plot(where, rows[0.5], **look(number), label=label, marker="_" * (len(where) == 1))
    wide = where if len(where) > 1 else where + np.array([-0.5, 0.5])
    for name, (low, high, alpha) in list(_BANDS.items())[: 1 + alone]:
        named = name * bool(alone and label)
        axes.band(wide, rows[low], rows[high], line.get_color(), alpha if alone else 0.13, named)


def _fans(axes: Panel, name: str, fans: Mapping[str, "pd.DataFrame"], observed: _Data, fitted: _Data) -> None:
    """Draw the forecasts of one target, preceded by its recent data."""
    first, data = next(iter(fans.values())).index, observed[name]
    origin, last = first.get_level_values("origin")[:1], first.get_level_values("time")[-1]
    shown = data.iloc[-max(int(np.sum(data.index >= origin[0] - 4 * (last - origin[0]))), 28) :]
    _data(axes, name, shown)
    if name in fitted and len(shown):
        curve = fitted[name].loc[shown.index[0] :]
        axes.plot(axes.time_axis(curve.index), curve, "-", color=MUTED, linewidth=1.1, label="fitted")
    for number, (label, rows) in enumerate(fans.items()):
        _fan(axes, rows, label if len(fans) > 1 else "median", number, alone=len(fans) == 1)
    axes.axvline(axes.time_axis(origin)[0], color=MUTED, linewidth=0.8, linestyle=":")
    axes.set_ylim(bottom=0)


@styled
def draw_forecast(
    quantiles: "pd.DataFrame", observed: _Data, fitted: _Data, targets: Sequence[str], has_regions: bool
) -> Figure:
    names = chosen("target", targets, observed, "this result")
    if has_regions and len(names) > _MOST_PANELS:
        return draw_glance(quantiles, observed, {name: name for name in names})
    figure, axes = panels(len(names), quantiles.attrs.get("time_unit", ""), height=3.4)
    for panel, name in zip(axes, names, strict=True):
        rows = quantiles.xs(name, level="target")
        _fans(panel, name, {each: rows.loc[each] for each in rows.index.unique("scenario")}, observed, fitted)
    return figure


def _past_fans(axes: Panel, name: str, rows: "pd.DataFrame", observed: "pd.Series") -> None:
    origins, times = rows.index.unique("origin"), rows.index.get_level_values("time")
    horizon = rows.loc[origins[0]].index[-1] - origins[0]
    observed = observed.loc[origins[0] - 2 * horizon : times.max()]
    _data(axes, name, observed)
    gap, drawn = max(horizon, (origins[-1] - origins[0]) / _MOST_FANS), None
    for origin in origins:
        if drawn is None or origin - drawn >= gap:
            _fan(axes, rows.loc[origin], "median" * (drawn is None))
            drawn = origin
    if len(observed) and observed.min() > 0 and observed.max() > 20 * observed.min():
        axes.set_yscale("log")
        axes.set_ylim(observed.min() / 2, observed.max() * 4)
    elif len(observed):
        # A wild early forecast must not flatten all the others.
        axes.set_ylim(0, min(axes.get_ylim()[1], 3 * observed.max()) or 1)


def _by_horizon(axes: Panel, errors: "pd.DataFrame", name: str) -> None:
    means = errors.xs(name, level="target").groupby(["forecaster", "horizon"], sort=False)["wis"].mean()
    for number, forecaster in enumerate(means.dropna().index.unique("forecaster")):
        line = means.loc[forecaster].dropna().sort_index()
        axes.plot(line, **look(number), marker="o", markersize=3, label=forecaster)
    axes.set(xlabel=f"{axes.time_unit or 'time'} ahead", ylabel="weighted interval score")
    axes.set_title(shortened(f"{name}: lower is better"))
    worst = means.groupby("forecaster").max()
    # One forecaster that runs wild would flatten all the others against the axis.
    if means.min() > 0 and worst.max() > 20 * worst.min():
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))


def _calibration(axes: Panel, name: str, rows: "pd.DataFrame", truth: "pd.Series") -> None:
    levels = 100 * rows.columns.to_numpy(float)
    rows, truth = rows[truth.notna()].to_numpy(), truth.dropna().to_numpy()[:, None]
    axes.plot([0, 100], [0, 100], ":", color=MUTED, linewidth=1, label="perfect")
    if len(truth):
        below = 50 * ((truth < rows).mean(0) + (truth <= rows).mean(0))
        axes.plot(levels, below, **look(0), marker="o", markersize=3, label="model")
    axes.set(title=shortened(f"{name}: calibration"), xlabel="quantile (%)", ylabel="reports below it (%)")


@styled
def draw_backtest(
    quantiles: "pd.DataFrame",
    errors: "pd.DataFrame",
    observed: _Data,
    targets: Sequence[str],
    has_regions: bool = False,
    views: Sequence[str] = ("fans", "horizons"),
) -> Figure:
    names = chosen("target", targets, observed, "this result")
    names = names[:_MOST_PANELS] if has_regions and not targets else names
    figure, axes = panels(len(names) * len(views), quantiles.attrs.get("time_unit", ""), height=3.4)
    for panel, (name, view) in zip(axes, itertools.product(names, views), strict=True):
        rows = quantiles.loc["model"].loc[name]
        if view == "fans":
            _past_fans(panel, name, rows, observed[name])
        elif view == "horizons":
            _by_horizon(panel, errors, name)
        else:
            _calibration(panel, name, rows, errors.loc["model"].loc[name]["observed"])
    return figure


@styled
def draw_glance(quantiles: "pd.DataFrame", observed: _Data, titles: Mapping[str, str]) -> Figure:
    """Small panels for many places. They share one `Axes`, since fifty with ticks would take seconds."""
    columns = 3 if len(titles) <= PANELS else 6
    lines, table = math.ceil(len(titles) / columns), quantiles.sort_index()
    figure, (axes,) = panels(height=1.15 * lines + 0.25)
    figure.set(figwidth=figure.get_figwidth() * columns / 3, layout_engine="none")
    axes.set(position=(0, 0, 1, 1), xlim=(0, columns), ylim=(-lines - 0.2, 0))
    axes.set_axis_off()
    origin, end = table.index.get_level_values("origin")[0], table.index.get_level_values("time").max()
    first, is_dated = origin - 3 * (end - origin), hasattr(origin, "date")
    span = dates.date2num([first, end]) if is_dated else (first, end)
    for number, (target, title) in enumerate(titles.items()):
        left, bottom = number % columns + 0.06, -(number // columns) - 0.95
        seen = observed[target].loc[first:]
        fans = [table.loc[each, target].droplevel("origin") for each in quantiles.index.unique("scenario")]
        top = max(seen.max() if len(seen) else 0, *(each[0.95].max() for each in fans)) or 1

        def across(times: np.ndarray, left: float = left) -> np.ndarray:
            return left + 0.88 * np.interp(dates.date2num(times) if is_dated else times, span, [0, 1])

        axes.plot([left, left + 0.88], [bottom] * 2, "-", color=MUTED, linewidth=0.6)
        axes.plot(across(seen.index), bottom + 0.7 * seen / top, "o", color=INK, markersize=2.2, mew=0)
        for color, fan in zip(itertools.cycle(COLORS), fans):
            where, fan = across(fan.index), bottom + 0.7 * fan / top
            axes.plot(where, fan[0.5], "-", color=color, linewidth=1.2)
            for low, high in (0.05, 0.95), (0.25, 0.75):
                axes.band(where, fan[low], fan[high], color, 0.22)
        scale = f"{top:,.0f}" if top >= 10 else f"{top:.2g}"
        axes.text(left, bottom + 0.78, shortened(title, 20 - len(scale)), fontsize=8, fontweight="bold")
        axes.text(left + 0.88, bottom + 0.78, scale, fontsize=7, color=MUTED, ha="right")
    ends = " to ".join(str(each).split()[0] for each in (first, end))
    axes.text(0.06, -lines - 0.14, f"{ends}. Each scale runs from 0 to its number.", fontsize=7, color=MUTED)
    return figure
