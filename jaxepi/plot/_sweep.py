"""Figures of outputs against inputs: a sweep, a map with the threshold, and which inputs matter."""

import textwrap
from collections.abc import Hashable
from typing import TYPE_CHECKING, Literal

import numpy as np
from matplotlib import patheffects
from matplotlib.figure import Figure

from jaxepi._errors import InputError, unknown_name
from jaxepi.plot._style import COLORS, INK, MUTED, Panel, chosen, interval, look, panels, shortened, styled

if TYPE_CHECKING:
    import xarray as xr

# More lines cannot be told apart, and more points only make the file larger.
_MOST_LINES, _MOST_POINTS = 8, 4000
_MOST_BARS, _MOST_PANELS = 20, 12


@styled
def sweep(table: "xr.Dataset", output: str, *inputs: str) -> Figure:
    """Draw one output of a sweep: as lines or a map on a grid, as points otherwise.

    An output over time is drawn as a line for each run or, for many runs, as their median and ranges.
    With `draws` or `scenarios`, each scenario is drawn as its own median and 95% interval.

    Args:
        table: A result of `sweep`.
        output: The output to draw. If it has a stratum dimension, select one stratum first.
        *inputs: The inputs to draw it against; by default, the axes of the grid.
    """
    for name in (output, *inputs):
        if name not in table.variables and name not in table.dims:
            raise unknown_name("input or output", name, [str(each) for each in table.variables], "this sweep")
    values, design = table[output], [str(dim) for dim in table["ok"].dims]
    if others := [str(dim) for dim in values.dims if dim not in (*design, "time")]:
        raise InputError(f"{output!r} has the dimension {others[0]!r}. Select one label, with table.sel().")
    paired, design = {"scenario", "draw"} & set(design), [x for x in design if x not in ("scenario", "draw")]
    on_grid = design != ["run"]
    inputs = inputs or (tuple(design) if on_grid else ())
    if paired and not inputs and not on_grid:
        inputs = _listed_inputs(table)
    shared = all(_is_shared(table[name]) for name in inputs)
    if "time" in values.dims:
        figure, (axes,) = panels(1, table.attrs.get("time_unit", ""), height=3.5)
        _trajectories(axes, table, values, inputs)
    elif paired and shared and len(design) == len(inputs) <= 1:
        figure, (axes,) = panels(height=3.5 if design else 2.4)
        _scenarios(axes, table, values, inputs)
    elif "scenario" in paired:
        raise InputError(f"{output!r} has too many dimensions to draw. Select a scenario, with table.sel().")
    elif paired and shared:
        medians = table.isel(draw=0).assign({output: values.median("draw", keep_attrs=True)})
        return sweep(medians, output, *inputs)
    elif on_grid and len(design) <= 2 and sorted(inputs) == sorted(design):
        figure, (axes,) = panels(height=3.5 if len(design) == 2 else 3.1)
        _on_grid(axes, values.transpose(*inputs))
    elif inputs:
        figure, every = panels(len(inputs))
        for axes, name in zip(every, inputs, strict=True):
            _points(axes, table[name], values)
    else:
        figure, (axes,) = panels()
        axes.hist(values.values[np.isfinite(values.values)], bins=40, color=COLORS[0])
        axes.set(xlabel=_label(values), ylabel="runs")
    figure.axes[0].set_title(shortened(values.attrs.get("long_name", output)))
    return figure


def _listed_inputs(table: "xr.Dataset") -> tuple[str, ...]:
    """The first input of `over`: it is the same in every draw and scenario, and differs from run to run."""
    for name, each in table.data_vars.items():
        if (
            each.dims == table["ok"].dims
            and each.dtype.kind == "f"
            and _is_shared(each)
            and np.ptp(each.data)
        ):
            return (str(name),)
    return ()


def _is_shared(variable: "xr.DataArray") -> bool:
    """Whether a variable is the same in every draw and scenario."""
    first = variable.isel(draw=0, scenario=0, missing_dims="ignore")
    return variable.variable.broadcast_equals(first.variable)


def _label(variable: "xr.DataArray") -> str:
    unit = variable.attrs.get("units")
    return shortened(f"{variable.name} ({unit})" if unit else str(variable.name))


def _scale(values: np.ndarray) -> Literal["log", "linear"]:
    """Logarithmic for values that span decades and crowd at the low end."""
    values = values[np.isfinite(values)]
    spread = len(values) > 2 and values.min() > 0 and values.max() >= 100 * values.min()
    return "log" if spread and np.median(values) < 0.15 * values.max() else "linear"


def _on_grid(axes: Panel, values: "xr.DataArray") -> None:
    if values.ndim == 2 and values.shape[0] < values.shape[1] and values.shape[0] <= _MOST_LINES:
        values = values.T
    values = values.isel({dim: np.isfinite(values[dim].values) for dim in values.dims})
    values = values.sortby([dim for dim in values.dims if dim in values.coords])
    across = values[values.dims[0]]
    axes.set(xlabel=_label(across), xscale=_scale(across.values), ylabel=values.attrs.get("units", ""))
    marker = "o" if len(across) <= 30 else ""
    if values.ndim == 1:
        axes.plot(across, values, marker=marker, markersize=4)
    elif len(other := values[values.dims[1]]) <= _MOST_LINES:
        for index, level in enumerate(other.values):
            style = look(index, of=len(other))
            axes.plot(across, values[:, index], marker=marker, markersize=3, label=f"{level:.4g}", **style)
        axes.legend_title = _label(other)
    else:
        _heat_map(axes, values)


def _heat_map(axes: Panel, values: "xr.DataArray") -> None:
    across, up = (values[dim] for dim in values.dims)
    axes.set(xlabel=_label(across), ylabel=_label(up), xscale=_scale(across.values), yscale=_scale(up.values))
    axes.grid(False)
    mesh = axes.pcolormesh(_edges(across.values), _edges(up.values), values.T, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=values.attrs.get("units", ""))


def _edges(levels: np.ndarray) -> np.ndarray:
    """The cell edges of a heat map: the midpoints between the levels, on the scale of their axis."""
    log = _scale(levels) == "log"
    centres = np.pad(np.log(levels) if log else levels, 1, "reflect", reflect_type="odd")
    middles = (centres[1:] + centres[:-1]) / 2
    return np.exp(middles) if log else middles


def _points(axes: Panel, varied: "xr.DataArray", values: "xr.DataArray") -> None:
    if not set(varied.dims) <= set(values.dims):
        raise InputError(
            f"{varied.name!r} has several values in each run. Select one first, with table.sel()."
        )
    x, y = varied.broadcast_like(values).transpose(*values.dims).values.ravel(), values.values.ravel()
    shown = np.random.default_rng(0).choice(len(x), min(len(x), _MOST_POINTS), replace=False)
    many = len(shown) > 200
    axes.plot(x[shown], y[shown], "o", markersize=2 if many else 4, alpha=0.4 if many else 1, rasterized=many)
    axes.set(xlabel=_label(varied), xscale=_scale(x[shown]), ylabel=_label(values))


def _over_draws(values: "xr.DataArray", *order: Hashable) -> np.ndarray:
    """The 95% interval and the median over the draws that did not fail."""
    values = values if "draw" in values.dims else values.expand_dims("draw")
    return interval(values.transpose("draw", ..., *order).values)


def _trajectories(axes: Panel, table: "xr.Dataset", values: "xr.DataArray", inputs: tuple[str, ...]) -> None:
    where, one = axes.time_axis(table["time"].values), table.isel(draw=0, missing_dims="ignore")
    ok, scenarios = one["ok"], ["scenario"] * ("scenario" in values.dims)
    axes.set_ylabel(values.attrs.get("units", ""))
    if ok.size > _MOST_LINES and scenarios:
        for number, name in enumerate(table["scenario"].values):
            runs = values.isel(scenario=number).transpose(..., "time").values.reshape(-1, len(where))
            axes.ribbon(where, interval(runs), str(name), **look(number))
        axes.legend_title = "median and 95% of runs" if len(runs) > 1 else None
        return
    if ok.size > _MOST_LINES:
        runs = values.transpose(..., "time").values.reshape(-1, len(where))
        axes.quantile_bands(where, runs, 95 if "draw" in values.dims else 90)
        return
    named = [name for name in inputs if set(one[name].dims) <= set(ok.dims)]
    levels = [one[name].broadcast_like(ok).transpose(*ok.dims).values.ravel() for name in scenarios + named]
    words = [each if each.dtype.kind in "UO" else np.char.mod("%.4g", each) for each in levels]
    for run, ends in enumerate(_over_draws(values, *ok.dims, "time").reshape(3, ok.size, -1).swapaxes(0, 1)):
        style = look(run, of=0 if scenarios else ok.size)
        axes.ribbon(where, ends, ", ".join(x[run] for x in words) or f"run {run}" * (ok.size > 1), **style)
    axes.legend_title = shortened(", ".join(named)) or None


def _scenarios(axes: Panel, table: "xr.Dataset", values: "xr.DataArray", inputs: tuple[str, ...]) -> None:
    """Each scenario's interval: as a band along one input, or else as a bar."""
    unit, scenarios = values.attrs.get("units", ""), ["scenario"] * ("scenario" in values.dims)
    names = [str(each) for each in table["scenario"].values] if scenarios else [""]
    if inputs:
        across = table[inputs[0]].isel(draw=0, scenario=0, missing_dims="ignore")
        order = np.argsort(across.values)
        every = _over_draws(values, *scenarios, *across.dims).reshape(3, -1, len(order))[..., order]
        for number, name in enumerate(names):
            marker = "o" if len(order) <= 12 else ""
            axes.ribbon(across.values[order], every[:, number], name, marker=marker, **look(number))
        axes.set(xlabel=_label(across), xscale=_scale(across.values), ylabel=unit)
        return
    for number, (low, middle, high) in enumerate(_over_draws(values).reshape(3, -1).T):
        color = COLORS[number % len(COLORS)]
        axes.plot([low, high], [number, number], "-", color=color, linewidth=3, alpha=0.45)
        axes.plot(middle, number, "o", color=color)
    axes.set_yticks(range(len(names)), [shortened(name, 24) for name in names])
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=unit)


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
    height = max(3.6 if timed else 2.8, 1.8 + 0.27 * rows if len(timed) < len(outputs) else 0)
    figure, every = panels(len(outputs), table.attrs.get("time_unit", ""), height=height)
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


def _bars(axes: Panel, one: "xr.Dataset", variable: str, words: str) -> None:
    count = one.sizes["parameter"]
    one = one.isel(parameter=np.argsort(-abs(one[variable].values), kind="stable")[:_MOST_BARS])
    ticks = np.arange(one.sizes["parameter"])
    series = {"ST": "total", "S1": "first order (alone)"} if variable == "ST" else {variable: ""}
    thickness = 0.76 / len(series)
    for number, (name, label) in enumerate(series.items()):
        values, at = one[name].values, ticks + (number - (len(series) - 1) / 2) * thickness
        signed = variable in ("prcc", "elasticity")
        color = [COLORS[int(value < 0)] for value in values] if signed else (COLORS[0], COLORS[4])[number]
        axes.barh(at, values, thickness, color=color, label=label)
        if f"{name}_low" in one:
            axes.hlines(at, one[f"{name}_low"], one[f"{name}_high"], color=INK, linewidth=1.2, linestyle="-")
    axes.axvline(0, color=MUTED, linewidth=0.8, linestyle="-")
    axes.set_yticks(ticks, [shortened(str(name), 22) for name in one["parameter"].values], color=INK)
    axes.set_ylim(len(ticks) - 0.4, -0.6)
    axes.grid(False, axis="y")
    cut = f" (the largest {_MOST_BARS} of {count})" if count > _MOST_BARS else ""
    axes.set_xlabel(("share of variance" if variable == "ST" else words) + cut)


def _lines(axes: Panel, one: "xr.Dataset", variable: str, words: str) -> None:
    where, count = axes.time_axis(one["time"].values), one.sizes["parameter"]
    shown = one.where(~one["constant"])
    for index in np.argsort(-abs(one[variable]).mean("time").values, kind="stable")[: len(COLORS)]:
        each = shown.isel(parameter=index)
        (line,) = axes.plot(where, each[variable], label=str(each["parameter"].item()))
        if f"{variable}_low" in each:
            axes.band(where, each[f"{variable}_low"], each[f"{variable}_high"], line.get_color(), 0.15)
    axes.set_ylabel(words)
    if variable == "ST":
        axes.set_ylim(-0.02, 1.05)
    elif variable == "elasticity":
        # Percent changes grow without end as an epidemic dies away, and would hide those that matter.
        present = shown[variable].where(abs(one["value"]) >= 0.01 * abs(one["value"]).max()).fillna(0)
        low, high = min(float(present.min()), 0), max(float(present.max()), 0)
        if low < high:
            axes.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))
    axes.legend_title = f"the largest {len(COLORS)} of {count}" if count > len(COLORS) else None


@styled
def threshold(table: "xr.Dataset", output: str = "R0", *, contour: str | None = "R0") -> Figure:
    """Draw an output as a map over two inputs, with the line on which R0 is 1.

    Args:
        table: A `sweep` over a `grid` of two inputs, with `jaxepi.r0` among its outputs.
        output: The output that colours the map.
        contour: The output whose level 1 is drawn, or `None` for no line.
    """
    inputs = set(table.get("ok", table).dims) - {"run", "draw", "scenario", "time"}
    for name in (output, *filter(None, [contour])):
        chosen("output", [name], [str(each) for each in table.data_vars], "this sweep")
        if table[name].ndim != 2 or not set(table[name].dims) <= inputs or min(table[name].shape) < 2:
            raise InputError(
                f"{name!r} must be one number for each point of a grid of two inputs, but its dimensions are "
                f"{dict(table[name].sizes)}. Sweep such a grid, and select along any other with table.sel()."
            )
    table = table.sortby(list(table[output].dims))
    across, up = (table[dim] for dim in table[output].dims)
    figure, (axes,) = panels(height=3.7)
    _heat_map(axes, table[output])
    axes.set(title=shortened(output), xlim=across.values[[0, -1]], ylim=up.values[[0, -1]])
    if contour and np.isfinite(levels := np.ma.masked_invalid(table[contour].values.T)).any():
        if levels.min() < 1 < levels.max():
            outline = [patheffects.withStroke(linewidth=3.5, foreground=INK)]
            axes.contour(across, up, levels, [1], colors="white", linewidths=1.6).set(path_effects=outline)
            axes.plot([], [], color="white", linewidth=1.6, path_effects=outline, label=f"{contour} = 1")
        else:
            side = "above" if levels.min() >= 1 else "below"
            axes.plot([], [], linestyle="", label=f"{contour} is {side} 1 all over this map")
    return figure
