"""The look of every figure. Decorate a drawing function with `styled`, and take its axes from `panels`."""

import datetime
import functools
import io
import math
import re
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any, ParamSpec, cast

import matplotlib as mpl
import numpy as np
from matplotlib import dates, rcsetup, ticker
from matplotlib.artist import Artist, getp
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from jaxepi._errors import unknown_name
from jaxepi._model.inputs.calendar import dates_at

P = ParamSpec("P")

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart, without its yellow.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333")
DASHES = ("-", "--", "-.", ":")
INK, MUTED = "#1c2530", "#66707c"
# The colour map for ordered values. Its lightness rises evenly, so it survives printing in greyscale.
SHADES = "viridis"
# The size of a panel in inches, small enough that the text is legible when a phone shows the whole width.
PANEL = (4.8, 3.1)

# For ticks that are years, months, days, hours, minutes or seconds apart: their labels, and what stands
# once beneath the axis.
_DATE_LABELS = ["%Y", "%b\n%Y", "%d %b", "%H:%M\n%d %b", "%H:%M", "%S"]
_DATE_OFFSETS = ["", "", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"]

_SETTINGS: dict[Any, Any] = {
    # Dashes change along with colours, for print; the two cycles repeat together only after 28 lines.
    "axes.prop_cycle": rcsetup.cycler(color=COLORS * len(DASHES), linestyle=DASHES * len(COLORS)),
    "axes.axisbelow": True,
    "axes.edgecolor": MUTED,
    "axes.grid": True,
    "axes.labelcolor": INK,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "axes.titley": 1.0,  # else each drawing measures the whole panel to place its title
    "axes.xmargin": 0.02,
    "font.size": 10,
    "grid.color": "#e4e8ec",
    "image.cmap": SHADES,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "text.color": INK,
    # Labels come from users' files, where a dollar sign is a dollar sign.
    "text.parse_math": False,
    "text.usetex": False,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
}


class NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show a plain `Figure` only once pyplot has been used."""
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=120)
        return stream.getvalue()


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Draw with jaxepi's settings, add the legend, and write the numbers on the axes as `tick_text` does."""

    @functools.wraps(draw)
    def in_style(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with mpl.rc_context(_SETTINGS):
            figure = draw(*args, **kwargs)
            for axes in figure.axes:
                _plain_numbers(axes.xaxis)
                _plain_numbers(axes.yaxis)
                if isinstance(axes, Panel):
                    _add_legend(axes)
            _join_legends(figure)
        return figure

    return in_style


class Panel(Axes):
    """Axes that draw what most figures have. Whatever is given a label goes into a legend."""

    legend_title: str | None = None
    time_unit = ""

    def time_axis(self, times: ArrayLike, start: datetime.date | None = None) -> np.ndarray:
        """Label the horizontal axis with any dates, else with its unit. Returns where to draw `times`."""
        times = np.asarray(times)
        if start is not None and times.dtype.kind != "M":
            times = dates_at(times, start)
        if times.dtype.kind != "M":
            self.set_xlabel(f"time ({self.time_unit})" if self.time_unit else "time")
            return times
        locator = dates.AutoDateLocator(minticks=2, maxticks=6, interval_multiples=False)
        self.xaxis.set_major_locator(locator)
        labels = dates.ConciseDateFormatter(locator, None, _DATE_LABELS, _DATE_OFFSETS, _DATE_LABELS)
        self.xaxis.set_major_formatter(labels)
        return dates.date2num(times)

    def band(
        self, x: ArrayLike, low: ArrayLike, high: ArrayLike, color: ColorType, alpha: float, label: str = ""
    ) -> None:
        self.fill_between(x, low, high, color=color, alpha=alpha, linewidth=0, label=label)

    def ribbon(self, x: np.ndarray, ends: np.ndarray, label: str, **style: Any) -> None:
        """A line along the second row of `ends`, in a band from the first to the third."""
        (line,) = self.plot(x, ends[1], label=label, **style)
        self.band(x, ends[0], ends[2], line.get_color(), 0.2)

    def quantile_bands(self, x: np.ndarray, runs: np.ndarray, percent: int) -> None:
        """The median of many runs, and the bands that hold half of them and `percent`."""
        for share, alpha in (50, 0.35), (percent, 0.15):
            low, median, high = interval(runs, share)
            self.band(x, low, high, COLORS[0], alpha, f"{share}% of runs")
        self.plot(x, median, "-", color=COLORS[0], label="median")

    def data_points(self, x: np.ndarray, values: ArrayLike) -> None:
        size = 4.5 if len(x) <= 60 else 3
        self.plot(x, values, "o", color=INK, markersize=size, markeredgewidth=0, alpha=0.7, label="data")


def panels(
    count: int = 1, time_unit: str = "", *, columns: int = 2, height: float = PANEL[1]
) -> tuple[Figure, list[Panel]]:
    """A figure and its axes, row by row. Reports take one column, and set figures side by side themselves."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = NotebookFigure((PANEL[0] * columns, height * rows), layout="constrained")
    for index in range(count):
        figure.add_subplot(axes := Panel(figure, rows, columns, index + 1))
        axes.time_unit = time_unit
    return figure, cast("list[Panel]", figure.axes)


def look(number: int, of: int = 0) -> dict[str, Any]:
    """The colour and dashes of a line. One `of` several ordered values takes a shade of one scale."""
    color = mpl.colormaps[SHADES](0.85 * number / (of - 1)) if of > 1 else COLORS[number % len(COLORS)]
    return {"color": color, "linestyle": DASHES[number % len(DASHES)]}


def interval(runs: np.ndarray, percent: float = 95) -> np.ndarray:
    """The low end, the median and the high end along the first axis, without NaN."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanpercentile(runs, [50 - percent / 2, 50, 50 + percent / 2], axis=0)


def chosen(kind: str, names: Sequence[str], valid: Collection[str], owner: str = "") -> list[str]:
    """The names that were asked for, checked; by default, all."""
    for name in names:
        if name not in valid:
            raise unknown_name(kind, name, valid, owner)
    return list(names or valid)


def _add_legend(axes: Panel) -> None:
    """A legend below the axes, where it hides no data."""
    # Unlike matplotlib's own search, this keeps labels that start with an underscore.
    drawn: list[Artist | Container] = [*axes.lines, *axes.collections, *axes.patches, *axes.containers]
    handles = [x for x in drawn if not re.match(r"_child|_nolegend|_container|$", str(x.get_label() or ""))]
    labels = [shortened(str(handle.get_label()), 40) for handle in handles]
    if handles:
        most = max(1, 52 // (max(map(len, labels)) + 6))
        columns = math.ceil(len(labels) / math.ceil(len(labels) / most))
        title, below = axes.legend_title, (0.5, -0.2)
        axes.legend(handles, labels, title=title, loc="upper center", bbox_to_anchor=below, ncols=columns)


def _join_legends(figure: Figure) -> None:
    """Put one legend beneath all panels, unless a colour or a label means two things in them."""
    legends = [each for axes in figure.axes if (each := axes.get_legend())]
    keys: list[Any] = [pair for each in legends for pair in zip(each.texts, each.legend_handles, strict=True)]
    handles = {text.get_text(): handle for text, handle in keys}
    looks = {(text.get_text(), str(getp(x, "color" if isinstance(x, Line2D) else "fc"))) for text, x in keys}
    if len(legends) > 1 and len(looks) == len(handles) == len({color for _, color in looks}):
        title, length = legends[0].get_title().get_text(), sum(len(label) + 8 for label in handles)
        columns = math.ceil(len(handles) / math.ceil(length / (11 * figure.get_figwidth())))
        figure.legend(handles.values(), handles, title=title, loc="outside lower center", ncols=columns)
        for each in legends:
            each.remove()


def shortened(text: str, length: int = 44) -> str:
    """Text on one line that fits a panel."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= length else f"{text[: length - 1]}…"


def tick_text(value: float, largest: float = 0) -> str:
    """A number in compact form: 0.25, 1,500, 20k, 2.5M. It takes the suffix of the `largest` on its axis."""
    for size, scale, suffix in ((1e9, 1e9, "bn"), (1e6, 1e6, "M"), (1e4, 1e3, "k")):
        if value and size <= max(abs(value), largest) < 1e12:
            return f"{value / scale:.9g}{suffix}"
    return f"{value:,.9g}" if abs(value) < 1e12 else f"{value:.3g}"


class _Linear(ticker.Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        largest = max(map(abs, values), default=0)
        cleaned = (value if abs(value) > 1e-12 * largest else 0 for value in values)
        return [self.fix_minus(tick_text(value, largest)) for value in cleaned]


class _Logarithmic(ticker.LogFormatter):
    """matplotlib chooses which ticks get a label; its own labels would be mathtext."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return tick_text(x) if super().__call__(x, pos) else ""


def _plain_numbers(axis: Axis) -> None:
    formatter = axis.get_major_formatter()
    if isinstance(formatter, ticker.ScalarFormatter):
        axis.set_major_formatter(_Linear())
        if isinstance(axis.get_major_locator(), ticker.AutoLocator):
            axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    elif axis.get_scale() == "log" and isinstance(formatter, ticker.LogFormatter):
        axis.set_major_formatter(_Logarithmic())
        axis.set_minor_formatter(_Logarithmic(minor_thresholds=(1, 0.4)))
    elif isinstance(formatter, ticker.LogFormatter):
        axis.set_major_formatter(_Linear())
    # The first ticks are made now, in our settings; later ones copy them.
    axis.get_major_ticks(1)
