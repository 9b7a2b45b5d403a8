"""The parts from which every report is made."""

import datetime
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Self

from jaxepi._words import number

if TYPE_CHECKING:
    import matplotlib.figure as mpl
    import pandas as pd


# A longer table belongs in a CSV file.
_MOST_ROWS = 60

Tone = Literal["neutral", "good", "caution", "poor"]


@dataclass(frozen=True)
class Verdict:
    """The finding, in plain words. It opens the report, and the terminal shows it too."""

    headline: str
    details: Sequence[str] = ()
    tone: Tone = "neutral"


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Listing:
    """Text whose lines and spaces matter, folded away under its title."""

    title: str
    text: str


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers. Numbers are rounded for reading.

    Attributes:
        echo: Whether the terminal shows the table too.
        whole: Whether to show every row, however many.
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""
    echo: bool = False
    whole: bool = False

    @classmethod
    def of(cls, frame: "pd.DataFrame", caption: str = "", echo: bool = False) -> Self:
        """Build a table from a pandas DataFrame. Its index is shown if it has a name."""
        if any(frame.index.names):
            frame = frame.reset_index()
        return cls([str(name) for name in frame.columns], list(frame.itertuples(False, None)), caption, echo)

    @property
    def _shown(self) -> Sequence[Sequence[object]]:
        return self.rows if self.whole else self.rows[:_MOST_ROWS]

    @property
    def texts(self) -> list[list[str]]:
        return [[cell(value)[0] for value in row] for row in self._shown]

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it holds numbers."""
        return [any(cell(row[place])[1] for row in self._shown) for place in range(len(self.columns))]

    @property
    def note(self) -> str:
        cut = (
            f"The first {_MOST_ROWS} of {len(self.rows):,} rows." if len(self.rows) > len(self._shown) else ""
        )
        return f"{self.caption} {cut}".strip()


@dataclass(frozen=True)
class Figure:
    """A picture. Figures that follow one another stand side by side where the screen allows.

    Attributes:
        drawing: A matplotlib figure of one column (see `jaxepi.plot._style`), or SVG text; or a
            function that makes the figure, which is called only when the page is written.
        caption: What it shows. Screen readers get this in its place.
        wide: Whether it takes a row of its own.
    """

    drawing: "mpl.Figure | Callable[[], mpl.Figure] | str"
    caption: str
    wide: bool = False


Block = Verdict | Heading | Text | Listing | Table | Figure


def moment(day: float, start: datetime.date | None) -> str:
    """A model time as a date, if the run has dates."""
    return f"day {day:g}" if start is None else str(start + datetime.timedelta(days=math.ceil(day)))


def cell(value: Any) -> tuple[str, bool]:
    """The text of a table's cell, and whether it is a number."""
    if getattr(value, "shape", None) == () and value.dtype.kind != "M":
        value = value.item()
    if isinstance(value, bool):
        return "yes" if value else "no", False
    if isinstance(value, numbers.Integral):
        return f"{value:,}", True
    if isinstance(value, numbers.Real):
        return number(float(value)), True
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00"), False
    return "" if value is None else str(value), False
