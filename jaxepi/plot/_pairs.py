"""A pair plot of weighted draws."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxepi.plot._style import COLORS, NotebookFigure, chosen, shortened, styled

if TYPE_CHECKING:
    import pandas as pd

_MOST_UNASKED, _MOST_DOTS, _BINS, _INCHES = 6, 2000, 25, 1.7


@styled
def draw_pairs(
    table: "pd.DataFrame", weights: np.ndarray, logs: Collection[str], names: Sequence[str]
) -> Figure:
    """Each column's histogram on the diagonal, and each pair's draws below it. `logs` may get such axes."""
    names = chosen("unknown", names, list(table)) if names else list(table)[:_MOST_UNASKED]
    side = max(_INCHES * len(names), 2.5 * _INCHES)
    figure = NotebookFigure((side, side * (1 if len(names) > 1 else 0.7)), layout="constrained")
    grid = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    dots = table.sample(_MOST_DOTS, replace=True, weights=weights, random_state=0)
    scales = {
        name: "log" if name in logs and table[name].max() > 10 * table[name].min() else "linear"
        for name in names
    }
    for (row, column), axes in np.ndenumerate(grid):
        x, y = names[column], names[row]
        if row < column:
            axes.remove()
            continue
        axes.set_xscale(scales[x])
        if row == column:
            low, high = dots[x].min(), dots[x].max()
            bins = (np.geomspace if scales[x] == "log" else np.linspace)(low, high, _BINS + 1)
            if (table[x] % 1 == 0).all() and high - low < 2 * _BINS:
                bins = np.arange(low - 0.5, high + 1)
            axes.hist(table[x], bins, weights=weights, color=COLORS[0])
            axes.set(yticks=[], title=shortened(x, 18))
        else:
            axes.plot(dots[x], dots[y], "o", color=COLORS[0], markersize=2, markeredgewidth=0, alpha=0.35)
            axes.set(yscale=scales[y], ylabel="" if column else shortened(y, 18))
            axes.tick_params(which="both", labelleft=not column)
        if scales[x] == "linear":
            axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.set_xlabel(shortened(x, 18) if row == len(names) - 1 else "")
    return figure
