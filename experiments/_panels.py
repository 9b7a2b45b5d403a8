"""A row of titled panels, for the experiments that draw their own figures."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def panels(*labels: tuple[str, str, str]) -> tuple[Figure, list[Axes]]:
    """A figure with one panel for each (title, horizontal label, vertical label)."""
    figure = Figure((4.8 * len(labels), 3.6), dpi=130, layout="constrained")
    row = list(figure.subplots(1, len(labels), squeeze=False)[0])
    for axes, (title, across, up) in zip(row, labels, strict=True):
        axes.set(xlabel=across, ylabel=up)
        axes.set_title(title, loc="left", fontsize=11, fontweight="bold")
        axes.spines[["top", "right"]].set_visible(False)
    return figure, row
