"""How numbers, lists and verdicts are written."""

import base64
import html
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


# How many series a result draws unasked.
MOST_SHOWN = 4


class Printed:
    """A result whose sentences wrap in a notebook."""

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


def in_notebook(sentences: Sequence[str], table: "pd.DataFrame", figure: "Figure | None" = None) -> str:
    """A verdict with its headline first, then a DataFrame beside its figure."""
    headline, *details = map(html.escape, sentences)
    items = "".join(f"<li>{each}</li>" for each in details)
    shown = f'<div style="overflow-x:auto">{table.to_html(max_rows=12, float_format=number, border=0)}</div>'
    if figure is not None:
        picture = base64.b64encode(figure._repr_png_()).decode()  # type: ignore[attr-defined]
        shown += (
            f'<img alt="{headline}" style="width:640px;max-width:100%" src="data:image/png;base64,{picture}">'
        )
    layout = "display:flex;flex-wrap:wrap;gap:1em;align-items:flex-start"
    return f'<div><p><strong>{headline}</strong></p><ul>{items}</ul><div style="{layout}">{shown}</div></div>'


def number(value: float, digits: int = 4) -> str:
    """To `digits` significant digits, but with every whole digit of a count: 0.5397, 100,571, 1.2e-07."""
    value = float(value)
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "−∞"
    if 10**digits - 0.5 <= abs(value) < 1e15:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def matched(value: float, low: float, high: float, most_places: int = 300) -> list[str]:
    """An estimate and the ends of its interval, each rounded to the second digit of the interval's width."""
    given = [round(float(each), most_places) for each in (value, low, high)]
    if not 1e-7 * abs(value) < high - low < 1e15:
        return [number(each, 3) for each in given]
    places = min(1 - math.floor(math.log10(high - low)), most_places)
    # An end that is far smaller than the width would round to 0, and so keeps a digit of its own.
    kept = [
        round(float(x), places) or float(f"{y:.1g}") for x, y in zip((value, low, high), given, strict=True)
    ]
    return [f"{x:,.{max(places, 0)}f}" if abs(x) >= max(10.0**-places, 1e-5) else number(x) for x in kept]


def with_interval(value: float, low: float = math.nan, high: float = math.nan, most_places: int = 300) -> str:
    texts = matched(value, low, high, most_places)
    return texts[0] if math.isnan(low) else "{} ({} to {})".format(*texts)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def one_unit(time_unit: str) -> str:
    """A model's unit of time in the singular, as in "per day"."""
    return time_unit.removesuffix("s") or "unit of time"


def lasting(length: int, time_unit: str) -> str:
    return counted(length, one_unit(time_unit), time_unit or "units of time")


def time_point(time: float, time_unit: str) -> str:
    """Such as "day 5", "year 5" or "time 5"."""
    return f"{time_unit.removesuffix('s') or 'time'} {time:g}"


def on_or_at(time_unit: str) -> str:
    """As in "on day 5", but "at year 5" and "at time 5"."""
    return "on" if time_unit == "days" else "at"


def listed(words: Iterable[object]) -> str:
    *first, last = map(str, words)
    return f"{', '.join(first)} and {last}" if first else last
