"""Plots one output of a sweep against the inputs that were varied."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi._errors import InputError, unknown_name
from jaxepi.plot._style import (
    COLORS,
    DASHES,
    SHADES,
    interval,
    legend,
    look,
    panels,
    quantile_bands,
    ribbon,
    shortened,
    styled,
    time_axis,
    with_unit,
)

if TYPE_CHECKING:
    import xarray as xr

# More lines cannot be told apart, and more points only make the file larger.
_MOST_LINES, _MOST_POINTS = 8, 4000


@styled
def sweep(table: "xr.Dataset", output: str, *inputs: str) -> Figure:
    """Draw one output of a sweep: as lines or a map on a grid, as points otherwise.

    An output over time is drawn as a line for each run or, for many runs, as their median and ranges.
    With `draws` or `scenarios`, each scenario is drawn as its median and 95% interval.

    Args:
        table: A result of `sweep`.
        output: The output to draw. One that is kept by stratum is drawn once a stratum is selected.
        *inputs: The inputs to draw it against; by default, the axes of the grid.
    """
    for name in (output, *inputs):
        if name not in table.variables and name not in table.dims:
            raise unknown_name("input or output", name, [str(each) for each in table.variables], "this sweep")
    values, design = table[output], [str(dim) for dim in table["ok"].dims]
    if others := [str(dim) for dim in values.dims if dim not in (*design, "time")]:
        raise InputError(f"{output!r} is kept by {others[0]}. Select one first, with table.sel().")
    paired, design = {"scenario", "draw"} & set(design), [x for x in design if x not in ("scenario", "draw")]
    on_grid = design != ["run"]
    inputs = inputs or (tuple(design) if on_grid else ())
    if paired and not inputs and not on_grid:
        inputs = _listed_inputs(table)
    if "time" in values.dims:
        figure, (axes,) = panels(height=3.5)
        _courses(axes, table, values, inputs)
    elif paired and len(design) == len(inputs) <= 1:
        figure, (axes,) = panels(height=3.5 if design else 2.4)
        _scenarios(axes, table, values, inputs)
    elif "scenario" in paired:
        raise InputError(f"{output!r} varies in too many ways to draw. Select a scenario, with table.sel().")
    elif paired:
        middle = table.isel(draw=0).assign({output: values.median("draw", keep_attrs=True)})
        return sweep(middle, output, *inputs)
    elif on_grid and len(design) <= 2 and sorted(inputs) == sorted(design):
        figure, (axes,) = panels(height=3.5 if len(design) == 2 else 3.1)
        _on_grid(axes, values.transpose(*inputs))
    elif inputs:
        figure, every = panels(len(inputs), columns=2)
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
        if each.dims == table["ok"].dims and each.dtype.kind == "f":
            first = each.isel(draw=0, scenario=0, drop=True, missing_dims="ignore")
            if (each == first).all() and np.ptp(first.values):
                return (str(name),)
    return ()


def _label(variable: "xr.DataArray") -> str:
    return with_unit(str(variable.name), variable.attrs.get("units"))


def _scale(values: np.ndarray) -> Literal["log", "linear"]:
    """Logarithmic for values that span decades and crowd at the low end."""
    values = values[np.isfinite(values)]
    spread = len(values) > 2 and values.min() > 0 and values.max() >= 100 * values.min()
    return "log" if spread and np.median(values) < 0.15 * values.max() else "linear"


def _ordered_style(place: int, count: int) -> dict[str, Any]:
    shade = mpl.colormaps[SHADES](0.85 * place / max(count - 1, 1))
    return {"color": shade, "linestyle": DASHES[place % len(DASHES)]}


def _on_grid(axes: Axes, values: "xr.DataArray") -> None:
    if values.ndim == 2 and values.shape[0] < values.shape[1] and values.shape[0] <= _MOST_LINES:
        values = values.T
    values = values.isel({dim: np.isfinite(values[dim].values) for dim in values.dims})
    values = values.sortby([dim for dim in values.dims if dim in values.coords])
    across = values[values.dims[0]]
    axes.set(xlabel=_label(across), xscale=_scale(across.values), ylabel=values.attrs.get("units", ""))
    marker = "o" if len(across) <= 30 else ""
    if values.ndim == 1:
        axes.plot(across, values, marker=marker, markersize=4)
        return
    other = values[values.dims[1]]
    if len(other) <= _MOST_LINES:
        for place, level in enumerate(other.values):
            style = _ordered_style(place, len(other))
            axes.plot(across, values[:, place], marker=marker, markersize=3, label=f"{level:.4g}", **style)
        legend(axes, _label(other))
        return
    axes.set(ylabel=_label(other), yscale=_scale(other.values))
    axes.grid(False)
    mesh = axes.pcolormesh(_edges(across.values), _edges(other.values), values.T, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=values.attrs.get("units", ""))


def _edges(levels: np.ndarray) -> np.ndarray:
    """The cell edges of a heat map: the midpoints between the levels, on the scale of their axis."""
    log = _scale(levels) == "log"
    places = np.pad(np.log(levels) if log else levels, 1, "reflect", reflect_type="odd")
    middles = (places[1:] + places[:-1]) / 2
    return np.exp(middles) if log else middles


def _points(axes: Axes, varied: "xr.DataArray", values: "xr.DataArray") -> None:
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


def _courses(axes: Axes, table: "xr.Dataset", values: "xr.DataArray", inputs: tuple[str, ...]) -> None:
    where, one = time_axis(axes, table["time"].values), table.isel(draw=0, missing_dims="ignore")
    ok, scenarios = one["ok"], ["scenario"] * ("scenario" in values.dims)
    axes.set_ylabel(values.attrs.get("units", ""))
    if ok.size > _MOST_LINES:
        quantile_bands(axes, where, values.transpose(..., "time").values.reshape(-1, len(where)), 90)
        legend(axes)
        return
    named = [name for name in inputs if set(one[name].dims) <= set(ok.dims)]
    levels = [one[name].broadcast_like(ok).transpose(*ok.dims).values.ravel() for name in scenarios + named]
    words = [each if each.dtype.kind in "UO" else np.char.mod("%.4g", each) for each in levels]
    for run, ends in enumerate(_over_draws(values, *ok.dims, "time").reshape(3, ok.size, -1).swapaxes(0, 1)):
        style = look(run) if scenarios or ok.size == 1 else _ordered_style(run, ok.size)
        ribbon(axes, where, ends, ", ".join(x[run] for x in words) or f"run {run}" * (ok.size > 1), **style)
    legend(axes, shortened(", ".join(named)) or None)


def _scenarios(axes: Axes, table: "xr.Dataset", values: "xr.DataArray", inputs: tuple[str, ...]) -> None:
    """Each scenario's interval: as a band along one input, or else as a bar."""
    unit, scenarios = values.attrs.get("units", ""), ["scenario"] * ("scenario" in values.dims)
    names = [str(each) for each in table["scenario"].values] if scenarios else [""]
    if inputs:
        across = table[inputs[0]].isel(draw=0, scenario=0, missing_dims="ignore")
        order = np.argsort(across.values)
        every = _over_draws(values, *scenarios, *across.dims).reshape(3, -1, len(order))[..., order]
        for number, name in enumerate(names):
            ribbon(
                axes,
                across.values[order],
                every[:, number],
                name,
                marker="o" * (len(order) <= 12),
                **look(number),
            )
        axes.set(xlabel=_label(across), xscale=_scale(across.values), ylabel=unit)
        legend(axes)
        return
    for number, (low, middle, high) in enumerate(_over_draws(values).reshape(3, -1).T):
        color = COLORS[number % len(COLORS)]
        axes.plot([low, high], [number, number], "-", color=color, linewidth=3, alpha=0.45)
        axes.plot(middle, number, "o", color=color)
    axes.set_yticks(range(len(names)), [shortened(name, 24) for name in names])
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=unit)
