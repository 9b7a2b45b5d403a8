"""The best schedule, beside the best constant and doing nothing."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from jaxepi._words import number
from jaxepi.plot._style import (
    COLORS,
    INK,
    MUTED,
    interval,
    legend,
    panels,
    ribbon,
    shortened,
    styled,
    time_axis,
)

if TYPE_CHECKING:
    import xarray as xr

_STYLES: dict[str, dict[str, Any]] = {
    "optimal": {"color": COLORS[0], "linestyle": "-", "zorder": 3},
    "constant": {"color": COLORS[1], "linestyle": "--"},
    "nothing": {"color": MUTED, "linestyle": ":"},
}


def policy_names(feasible: Mapping[str, bool]) -> dict[str, str]:
    schedule, constant = ("best" if feasible[name] else "closest" for name in ("optimal", "constant"))
    return {"optimal": f"{schedule} schedule", "constant": f"{constant} constant", "nothing": "doing nothing"}


@styled
def draw_policy(courses: Sequence["xr.DataArray"], feasible: Mapping[str, bool]) -> Figure:
    """Each control by policy and time, then each output by draw too, with any limits `low` and `high`."""
    figure, every = panels(len(courses), height=2.7)
    for axes, values in zip(every, courses, strict=True):
        where = time_axis(axes, values["time"].values)
        title = values.attrs.get("long_name", str(values.name))
        axes.set(title=shortened(title), ylabel=values.attrs.get("units", ""))
        for name, label in policy_names(feasible).items():
            if (course := values.sel(policy=name).values).ndim == 1:
                axes.step(where, course, where="post", label=label, **_STYLES[name])
            else:
                ribbon(axes, where, interval(course, 100), label, **_STYLES[name])
        for turn, side in enumerate(side for side in ("high", "low") if side in values.coords):
            axes.plot(where, values[side], "-.", color=INK, linewidth=1, label="limit" * (not turn))
        # An unchecked epidemic would flatten everything else against the axis.
        top = (
            2 * float(np.fmax(values["high"], values.sel(policy="optimal")).max())
            if "high" in values.coords
            else 0
        )
        if 0 < top < values.max() and values.min() >= 0:
            axes.set_ylim(-0.03 * top, top)
            peak = f"doing nothing: up to {number(float(values.sel(policy='nothing').max()))}"
            axes.set_title(peak, loc="right", size=9, weight="normal", color=MUTED)
    legend(every[-1])
    return figure
