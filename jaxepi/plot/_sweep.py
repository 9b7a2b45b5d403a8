"""Plots one output of a sweep against the inputs that were varied."""

import warnings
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
    band,
    legend,
    look,
    panels,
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
    if paired and _fits_as_bands(values, design, inputs):
        figure, (axes,) = panels(height=3.5 if design or "time" in values.dims else 2.4)
        _bands(axes, table, values, inputs)
        if inputs and "time" not in values.dims:
            axes.set(xlabel=_label(table[inputs[0]]), xscale=_scale(table[inputs[0]].values.ravel()))
    elif "scenario" in paired and "time" not in values.dims:
        raise InputError(f"{output!r} varies in too many ways to draw. Select a scenario, with table.sel().")
    elif paired and "time" not in values.dims:
        middle = table.isel(draw=0).assign({output: values.median("draw", keep_attrs=True)})
        return sweep(middle, output, *inputs)
    elif "time" in values.dims:
        figure, (axes,) = panels(height=3.5)
        _courses(axes, table, values, inputs)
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
    figure.axes[0].set_title(shortened(output))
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


def _run_labels(table: "xr.Dataset", inputs: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """The inputs that have one value a run, and those values as a label for each run."""
    ok = table["ok"]
    named = [name for name in inputs if set(table[name].dims) <= set(ok.dims)]
    levels = [table[name].broadcast_like(ok).transpose(*ok.dims).values.ravel() for name in named]
    words = [each if each.dtype.kind in "UO" else np.char.mod("%.4g", each) for each in levels]
    return named, [", ".join(each[run] for each in words) for run in range(ok.size)]


def _courses(axes: Axes, table: "xr.Dataset", values: "xr.DataArray", inputs: tuple[str, ...]) -> None:
    where = time_axis(axes, table["time"].values)
    runs = values.transpose(*table["ok"].dims, "time").values.reshape(-1, len(where))
    axes.set_ylabel(values.attrs.get("units", ""))
    if len(runs) <= _MOST_LINES:
        named, labels = _run_labels(table, inputs)
        for place, (course, label) in enumerate(zip(runs, labels, strict=True)):
            axes.plot(where, course, label=label or f"run {place}", **_ordered_style(place, len(runs)))
        legend(axes, shortened(", ".join(named)) or None)
    elif table["ok"].any():
        low, lower, middle, upper, high = np.quantile(
            runs[table["ok"].values.ravel()], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0
        )
        axes.plot(where, middle, label="median")
        band(axes, where, lower, upper, COLORS[0], 0.35, "50% of runs")
        band(axes, where, low, high, COLORS[0], 0.15, "90% of runs")
        legend(axes)


def _fits_as_bands(values: "xr.DataArray", design: list[str], inputs: tuple[str, ...]) -> bool:
    """Whether the output can be drawn as bands. `design` lists the axes besides `scenario` and `draw`."""
    if "time" in values.dims:
        return values.size <= _MOST_LINES * values.sizes["time"] * values.sizes.get("draw", 1)
    return len(design) == len(inputs) <= 1


def _ends(values: "xr.DataArray", *order: Hashable) -> np.ndarray:
    """The 2.5%, 50% and 97.5% quantiles over the draws that did not fail."""
    values = values if "draw" in values.dims else values.expand_dims("draw")
    with warnings.catch_warnings():
        # The counts of a flow are NaN at time 0.
        warnings.filterwarnings("ignore", "All-NaN")
        return np.nanquantile(values.transpose("draw", ..., *order).values, [0.025, 0.5, 0.975], axis=0)


def _band(axes: Axes, where: np.ndarray, ends: np.ndarray, number: int, label: str) -> None:
    (line,) = axes.plot(where, ends[1], **look(number), label=label)
    band(axes, where, ends[0], ends[2], line.get_color(), 0.2)


def _bands(axes: Axes, table: "xr.Dataset", values: "xr.DataArray", inputs: tuple[str, ...]) -> None:
    one = table.isel(draw=0, missing_dims="ignore")
    unit, scenarios = values.attrs.get("units", ""), ["scenario"] * ("scenario" in values.dims)
    if "time" in values.dims:
        where, dims = time_axis(axes, table["time"].values), one["ok"].dims
        every = _ends(values, *dims, "time").reshape(3, -1, len(where))
        for number, label in enumerate(_run_labels(one, (*scenarios, *inputs))[1]):
            _band(axes, where, every[:, number], number, label)
        legend(axes, shortened(", ".join(inputs)) or None)
    elif inputs:
        across = one[inputs[0]].isel(scenario=0, missing_dims="ignore")
        order = np.argsort(across.values)
        every = _ends(values, *scenarios, *across.dims).reshape(3, -1, len(order))[..., order]
        for number, label in enumerate(table["scenario"].values if scenarios else [""]):
            _band(axes, across.values[order], every[:, number], number, label)
            axes.lines[-1].set_marker("o" if len(order) <= 12 else "")
        legend(axes)
    else:
        names = [shortened(str(each), 24) for each in table["scenario"].values] if scenarios else [""]
        for number, (low, middle, high) in enumerate(_ends(values).reshape(3, -1).T):
            color = COLORS[number % len(COLORS)]
            axes.plot([low, high], [number, number], "-", color=color, linewidth=3, alpha=0.45)
            axes.plot(middle, number, "o", color=color)
        axes.set_yticks(range(len(names)), names)
        axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=unit)
        return
    axes.set_ylabel(unit)
