"""Which inputs matter: bars, tornadoes, indices over time, and a map of two inputs."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi._errors import InputError
from jaxepi.plot._style import COLORS, INK, MUTED, band, chosen, legend, panels, shortened, styled, time_axis
from jaxepi.plot._sweep import _label, _scale

if TYPE_CHECKING:
    import xarray as xr

_MOST_BARS = 20
_MOST_PANELS = 12


@styled
def sensitivity(table: "xr.Dataset", *outputs: str) -> Figure:
    """Draw a panel for each output: bars with intervals, a tornado for signed measures, or lines over time.

    Args:
        table: From `sobol`, `morris`, `prcc`, `dgsm` or `elasticities`. Select one time, with
            `table.sel(time=60)`, to get bars for a time course.
        *outputs: The outputs to draw; by default, all.
    """
    from jaxepi._sensitivity.results import MEASURES

    if getattr(table, "attrs", {}).get("method") not in MEASURES:
        raise InputError("Draw the result of sobol, morris, prcc, dgsm or elasticities.")
    for dim in ("output", "parameter"):
        table = table if dim in table.dims else table.expand_dims(dim)
    outputs = tuple(chosen("output", outputs, [str(name) for name in table["output"].values], "this result"))
    if len(outputs) > _MOST_PANELS:
        raise InputError(f"{len(outputs)} outputs are too many for one figure. Name those to draw.")
    timed = [name for name in outputs if "time" in table.dims and table["over_time"].sel(output=name)]
    rows = min(table.sizes["parameter"], _MOST_BARS)
    height = max(3.6 if timed else 2.4, 1.4 + 0.27 * rows if len(timed) < len(outputs) else 0)
    figure, every = panels(len(outputs), columns=2, height=height)
    measure = MEASURES[table.attrs["method"]]
    for axes, name in zip(every, outputs, strict=True):
        one = table.sel(output=name)
        axes.set_title(textwrap.fill(shortened(name, 64), 26))
        if one["constant"].all():
            axes.text(0.5, 0.5, "does not change with these inputs", ha="center", color=MUTED)
            axes.set_axis_off()
        elif name in timed:
            _lines(axes, one, measure.variable, measure.words)
        else:
            _bars(axes, one.isel(time=0) if "time" in one.dims else one, measure.variable, measure.words)
    return figure


def _bars(axes: Axes, one: "xr.Dataset", variable: str, words: str) -> None:
    count = one.sizes["parameter"]
    one = one.isel(parameter=np.argsort(-abs(one[variable].values), kind="stable")[:_MOST_BARS])
    places = np.arange(one.sizes["parameter"])
    series = {"ST": "total", "S1": "first order (alone)"} if variable == "ST" else {variable: ""}
    thickness = 0.76 / len(series)
    for number, (name, label) in enumerate(series.items()):
        values, at = one[name].values, places + (number - (len(series) - 1) / 2) * thickness
        signed = variable in ("prcc", "elasticity")
        color = [COLORS[int(value < 0)] for value in values] if signed else (COLORS[0], COLORS[4])[number]
        axes.barh(at, values, thickness, color=color, label=label)
        if f"{name}_low" in one:
            axes.hlines(at, one[f"{name}_low"], one[f"{name}_high"], color=INK, linewidth=1.2, linestyle="-")
    axes.axvline(0, color=MUTED, linewidth=0.8, linestyle="-")
    axes.set_yticks(places, [shortened(str(name), 22) for name in one["parameter"].values], color=INK)
    axes.set_ylim(len(places) - 0.4, -0.6)
    axes.grid(False, axis="y")
    cut = f" (the largest {_MOST_BARS} of {count})" if count > _MOST_BARS else ""
    axes.set_xlabel(("share of variance" if variable == "ST" else words) + cut)
    if len(series) > 1:
        axes.legend(loc="lower right" if one["ST"].values[-1] < 0.4 * one["ST"].max() else "best")


def _lines(axes: Axes, one: "xr.Dataset", variable: str, words: str) -> None:
    where, count = time_axis(axes, one["time"].values), one.sizes["parameter"]
    shown = one.where(~one["constant"])
    for place in np.argsort(-abs(one[variable]).mean("time").values, kind="stable")[: len(COLORS)]:
        each = shown.isel(parameter=place)
        (line,) = axes.plot(where, each[variable], label=str(each["parameter"].item()))
        if f"{variable}_low" in each:
            band(axes, where, each[f"{variable}_low"], each[f"{variable}_high"], line.get_color(), 0.15)
    axes.set_ylabel(words)
    if variable == "ST":
        axes.set_ylim(-0.02, 1.05)
    elif variable == "elasticity":
        # Percent changes grow without end as an epidemic dies away, and would hide those that matter.
        present = shown[variable].where(abs(one["value"]) >= 0.01 * abs(one["value"]).max()).fillna(0)
        low, high = min(float(present.min()), 0), max(float(present.max()), 0)
        if low < high:
            axes.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))
    legend(axes, f"the largest {len(COLORS)} of {count}" if count > len(COLORS) else None)


@styled
def threshold(table: "xr.Dataset", output: str = "R0", *, contour: str | None = "R0") -> Figure:
    """Draw an output as a map over two inputs, with the line on which R0 is 1.

    Args:
        table: A `sweep` over a `grid` of two inputs, with `jaxepi.r0` among its outputs.
        output: The output that colours the map.
        contour: The output whose level 1 is drawn, or `None` for no line.
    """
    for name in (output, *filter(None, [contour])):
        chosen("output", [name], [str(each) for each in table.data_vars], "this sweep")
        if table[name].ndim != 2 or "run" in table[name].dims or min(table[name].shape) < 2:
            raise InputError(f"{name!r} must be one number for each point of a grid of two inputs.")
    dims = table[output].dims
    table = table.sortby(list(dims))
    across, up = (table[dim] for dim in dims)
    figure, (axes,) = panels(height=3.7)
    axes.grid(False)
    mesh = axes.pcolormesh(across, up, table[output].values.T, shading="gouraud", rasterized=True)
    figure.colorbar(mesh, ax=axes, label=table[output].attrs.get("units", ""))
    axes.set(xlabel=_label(across), ylabel=_label(up), xscale=_scale(across.values), yscale=_scale(up.values))
    axes.set(title=shortened(output), xlim=across.values[[0, -1]], ylim=up.values[[0, -1]])
    if contour and np.isfinite(levels := np.ma.masked_invalid(table[contour].values.T)).any():
        if levels.min() < 1 < levels.max():
            outline = [patheffects.withStroke(linewidth=3.5, foreground=INK)]
            axes.contour(across, up, levels, [1], colors="white", linewidths=1.6).set(path_effects=outline)
            axes.plot([], [], color="white", linewidth=1.6, path_effects=outline, label=f"{contour} = 1")
        else:
            side = "above" if levels.min() >= 1 else "below"
            axes.plot([], [], linestyle="", label=f"{contour} is {side} 1 all over this map")
        legend(axes)
    return figure
