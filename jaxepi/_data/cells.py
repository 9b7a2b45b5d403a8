"""Columns of text, reduced to their few distinct spellings so that a long column is read in bulk."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

Locate = Callable[[int], str]  # from a cell's position to its place in the file, such as "line 7"

_ZEROED = bytes.maketrans(b"123456789", b"000000000")
_SAMPLE = 20_000


def distinct(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes and texts with `texts[codes] == cells`, in order of appearance; repeats may remain if rare."""
    if len(cells) > _SAMPLE and len(set(cells[:_SAMPLE])) > 0.95 * _SAMPLE:
        return np.arange(len(cells)), cells
    return pd.factorize(cells)


def joined(texts: np.ndarray) -> str:
    """The texts, one to a line."""
    text = "\n".join(texts.tolist())
    if text.count("\n") >= len(texts):
        text = "\n".join(cell.replace("\n", " ") for cell in texts)
    return text


def shapes_of(lines: str, count: int) -> tuple[np.ndarray, list[str]]:
    """Codes and shapes of the lines. The shape of '31/12/2020' is '00/00/0000'."""
    if not count:
        return np.zeros(0, int), []
    zeroed = lines.encode().translate(_ZEROED) + b"\n"
    first = zeroed[: zeroed.index(b"\n") + 1]
    if len(first) * count == len(zeroed) and first * count == zeroed:
        return np.zeros(count, int), [first[:-1].decode()]
    codes, shapes = pd.factorize(np.array(zeroed.split(b"\n")[:-1], object))
    return codes, [shape.decode() for shape in shapes]


def as_cells(texts: Iterable[str]) -> np.ndarray:
    return np.array(list(texts), object)


def quoted(text: object) -> str:
    """A cell as a message shows it: short, and with control characters spelled out."""
    text = str(text).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def some(items: Iterable[str], count: int, shown: int = 4) -> str:
    """The first few of `count` items."""
    first = [item for item, _ in zip(items, range(shown), strict=False)]
    return ", ".join(first) + (f" and {count - shown:,} more" if count > shown else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
