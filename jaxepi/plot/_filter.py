"""A particle filter: its predictions, its states, and its effective sample size."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi._model.infected import infected_part
from jaxepi.plot._style import (
    COLORS,
    INK,
    MUTED,
    band,
    chosen,
    data_points,
    legend,
    panels,
    shortened,
    styled,
    time_axis,
)

if TYPE_CHECKING:
    from jaxepi._inference.filtering.result import ParticleFilter

_MOST_PANELS, _SHARES = 4, (0.025, 0.5, 0.975)


def _band(axes: Axes, where: np.ndarray, rows: np.ndarray, color: str, label: str) -> None:
    band(axes, where, rows[0], rows[2], color, 0.22)
    axes.plot(where, rows[1], "-", color=color, label=label)


@styled
def draw_filter(found: "ParticleFilter", names: tuple[str, ...]) -> Figure:
    system = found._system
    setting, infected = system.problem.setting, infected_part(system.problem.setting.model).compartments
    chosen("compartment", names, setting.model.compartments)
    names = names or (infected or setting.model.compartments)[:2]
    series = list(system.problem.series)[:_MOST_PANELS]
    figure, axes = panels(len(series) + len(names) + bool(infected) + 1, columns=2)
    means, observed = system.problem.by_series(found._predictions), system.ends[system.is_observed]
    for name in series:
        panel, aligned = axes.pop(0), system.problem.series[name]
        where = time_axis(panel, aligned.closes, setting.start)
        _band(
            panel, where, np.quantile(means[name], _SHARES, axis=0), COLORS[1], "expected from earlier data"
        )
        data_points(panel, where, aligned.data)
        panel.set(title=shortened(name), ylabel="people")
        legend(panel)
    filtered = found.filtered()
    for name in names:
        panel, rows = axes.pop(0), filtered.loc[name, ["low", "median", "high"]].to_numpy().T
        _band(panel, time_axis(panel, observed, setting.start), rows, COLORS[1], "filtered")
        rows = found.smoothed.quantiles(name, _SHARES).to_numpy()
        _band(panel, time_axis(panel, setting.times, setting.start), rows, COLORS[0], "smoothed")
        panel.set(title=f"{shortened(name)}, with 95% bands", ylabel="people")
        legend(panel)
    if infected:
        panel, rows = axes.pop(0), found.effective_r()[["low", "estimate", "high"]].to_numpy().T
        _band(panel, time_axis(panel, setting.times, setting.start), rows, COLORS[0], "smoothed")
        panel.axhline(1, color=MUTED, linestyle=":", linewidth=1)
        panel.set(title="Reproduction number")
    axes[0].plot(time_axis(axes[0], observed, setting.start), found.ess, "-", color=INK)
    axes[0].set(title="Effective sample size", ylabel="particles", ylim=(0, None))
    return figure
