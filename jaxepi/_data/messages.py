"""Wording that errors, warnings and descriptions share."""

from collections.abc import Callable, Iterable
from itertools import islice

Locate = Callable[[int], str]  # from a cell's position to its place in the file, such as "line 7"


def quoted(text: object) -> str:
    """A cell as a message shows it: short, and with control characters spelled out."""
    text = str(text).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def some(items: Iterable[str], count: int, shown: int = 4) -> str:
    """The first few of `count` items."""
    return ", ".join(islice(items, shown)) + (f" and {count - shown:,} more" if count > shown else "")
