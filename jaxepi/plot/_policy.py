"""The best schedule, beside the best constant and doing nothing."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi._words import number
from jaxepi.plot._style import COLORS, INK, MUTED, band, legend, panels, shortened, styled, time_axis

if TYPE_CHECKING:
    import xarray as xr

_STYLES: dict[str, dict[str, Any]] = {
    "optimal": {"color": COLORS[0], "linestyle": "-", "zorder": 3},
    "constant": {"color": COLORS[1], "linestyle": "--"},
    "nothing": {"color": MUTED, "linestyle": ":"},
}


def policy_names(feasible: Mapping[str, bool]) -> dict[str, str]:
    best = {name: "best" if feasible[name] else "closest" for name in ("optimal", "constant")}
    return {
        "optimal": f"{best['optimal']} schedule",
        "constant": f"{best['constant']} constant",
        "nothing": "doing nothing",
    }


@styled
def draw_policy(controls: "xr.Dataset", courses: "xr.Dataset", feasible: Mapping[str, bool]) -> Figure:
    figure, every = panels(len(controls) + len(courses), height=2.7)
    for axes, values in zip(every, [*controls.values(), *courses.values()], strict=True):
        where = time_axis(axes, values["time"].values)
        axes.set(title=shortened(str(values.name)), ylabel=values.attrs.get("units", ""))
        for name, label in policy_names(feasible).items():
            style = _STYLES[name]
            course = values.sel(policy=name).values
            if course.ndim == 1:
                axes.step(where, course, where="post", label=label, **style)
                continue
            axes.plot(where, np.median(course, axis=0), label=label, **style)
            if len(course) > 1:
                band(axes, where, course.min(axis=0), course.max(axis=0), style["color"], 0.18)
        _limits(axes, where, values)
    legend(every[-1])
    return figure


def _limits(axes: Axes, where: np.ndarray, values: "xr.DataArray") -> None:
    ends = [values.attrs[side] for side in ("high", "low") if side in values.attrs]
    for end, label in zip(ends, ("limit", ""), strict=False):
        axes.plot(where, end, color=INK, linewidth=1, linestyle="-.", label=label)
    if "high" in values.attrs:
        # An unchecked epidemic would flatten everything else against the axis.
        top = 2 * max(values.attrs["high"].max(), float(values.sel(policy="optimal").max()))
        if 0 < top < values.max() and values.min() >= 0:
            axes.set_ylim(-0.03 * top, top)
            peak = float(values.sel(policy="nothing").max())
            axes.set_title(
                f"doing nothing: up to {number(peak)}", loc="right", size=9, weight="normal", color=MUTED
            )
