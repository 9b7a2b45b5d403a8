"""The parts from which every report is made."""

import functools
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Self

from jaxepi._words import matched, number

if TYPE_CHECKING:
    import matplotlib.figure as mpl
    import pandas as pd


# A longer table belongs in a CSV file.
_MOST_ROWS = 60
_MATCHED = ["median", "mean", "sd", "low", "high", "target_low", "target_high"]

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
        """Build a table from a pandas DataFrame. Its index is shown if it has a name.

        A summary of draws, with a `mean` between `low` and `high`, is rounded to match that interval.
        """
        if {"mean", "low", "high"} <= set(frame):
            rounded = {
                name: [matched(*row)[0] for row in frame[[name, "low", "high"]].to_numpy()]
                for name in frame.columns.intersection(_MATCHED)
            }
            frame = frame.assign(**rounded)
        if any(frame.index.names):
            frame = frame.reset_index()
        return cls([str(name) for name in frame.columns], list(frame.itertuples(False, None)), caption, echo)

    @functools.cached_property
    def texts(self) -> list[list[str]]:
        return [list(map(_cell, row)) for row in self.rows[: None if self.whole else _MOST_ROWS]]

    @property
    def numeric(self) -> list[bool]:
        """For each column, whether it holds numbers."""
        return [any(_is_number(row[n]) for row in self.rows[:_MOST_ROWS]) for n in range(len(self.columns))]

    @property
    def note(self) -> str:
        cut = f" The first {_MOST_ROWS} of {len(self.rows):,} rows." * (len(self.rows) > len(self.texts))
        return (self.caption + cut).strip()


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


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _cell(value: Any) -> str:
    if getattr(value, "shape", None) == () and value.dtype.kind != "M":
        value = value.item()
    if isinstance(value, bool):
        return "yes" if value else "no"
    if _is_number(value):
        return f"{value:,}" if isinstance(value, int) else number(value)
    return "" if value is None else str(value).removesuffix(" 00:00:00")
