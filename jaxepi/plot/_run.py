"""Plots the trajectory of one run."""

import itertools
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi._errors import InputError
from jaxepi._model.inputs.calendar import dates_at
from jaxepi.plot._style import COLORS, legend, panels, shortened, styled, time_axis

if TYPE_CHECKING:
    from jaxepi._engines.run import Run

_MOST_RUNS = 200


@styled
def draw_run(run: "Run", names: tuple[str, ...]) -> Figure:
    if not all(isinstance(name, str) for name in names):
        raise InputError("Name what to draw one by one, as in run.plot('I', 'infection').")
    names = names or run.model._variables or tuple(run.model.derived)
    kinds = [[name for name in names if run.model._is_flow(name) == flows] for flows in (False, True)]
    kinds = [kind for kind in kinds if kind]
    figure, axes = panels(len(kinds), height=3.4)
    for panel, kind in zip(axes, kinds, strict=True):
        _draw(panel, run, kind)
    return figure


def _draw(axes: Axes, run: "Run", names: list[str]) -> None:
    model, flows = run.model, run.model._is_flow(names[0])
    times = np.asarray(run.times).reshape(-1, np.shape(run.times)[-1])[:_MOST_RUNS]
    where = time_axis(axes, times[:, flows:].T, run.start)
    strata = [", ".join(labels) for labels in itertools.product(*model.strata.values())]
    lines = {}
    for name in names:
        values = np.asarray(run.flows[name] if flows else run[name])
        values = values.reshape(len(times) if not np.ndim(run.status) else -1, len(where), len(strata))
        values = values[:_MOST_RUNS] / (np.diff(times)[..., None] if flows else 1)
        if len(names) == 1 and 1 < len(strata) <= len(COLORS):
            lines = dict(zip(strata, values.T, strict=True))
        else:
            lines[name] = values.sum(axis=-1).T
    for number, (label, values) in enumerate(lines.items()):
        if values.shape[1] == 1:
            axes.plot(where, values, label=label)
        else:
            color = COLORS[number % len(COLORS)]
            axes.plot(where, values, color=color, linestyle="-", linewidth=0.7, alpha=0.4)
            axes.plot([], [], color=color, linestyle="-", label=label)
    shaded = _shade_measures(axes, run)
    axes.set_ylabel("people per day" if flows else "people")
    axes.set_ylim(bottom=0)
    if len(names) == 1:
        axes.set_title(shortened(names[0]))
    if len(lines) > 1 or shaded:
        legend(axes)


def _shade_measures(axes: Axes, run: "Run") -> bool:
    """Shade when each measure was on, in a strip of its own. Returns whether any was."""
    names = [] if np.ndim(run.status) else list(filter(run._is_resolved, run.measures))
    periods = {name: found for name in names if (found := run.periods(name))}
    for number, (name, found) in enumerate(periods.items()):
        color, low, high = (
            COLORS[-1 - number % len(COLORS)],
            number / len(periods),
            (number + 1) / len(periods),
        )
        for turn, period in enumerate(found):
            first, last = period if run.start is None else dates_at(np.array(period), run.start)
            label = "" if turn else name
            axes.axvspan(
                first, last, 1 - high, 1 - low, color=color, alpha=0.15, linewidth=0, zorder=0, label=label
            )
    return bool(periods)
