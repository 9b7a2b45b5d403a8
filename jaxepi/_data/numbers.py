"""Numbers as people write them: either decimal mark, grouped thousands, missing marks."""

import re
from collections.abc import Iterable
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np

from jaxepi._data.cells import Cells, shape_of
from jaxepi._data.messages import quoted
from jaxepi._data.words import fold, narrow
from jaxepi._errors import InputError

_MISSING = re.compile(
    r"[-–—−―ー・.…*?:/]*|x|n[./]? ?[adr]\.?|<na>|nan|nat|null|none|missing|unknown|suppressed|no data|s/?d"
    r"|not (available|reported|applicable)|k\. ?a\.|\\n|#(n/a|nv|н/д|div/0!|value!|null!|num!|ref!)"
    r"|н[/.] ?д\.?|нет( данных)?|不明|不詳"
)
_SUPPRESSED = re.compile(r"\s*[<≤]=?\s*0+\s*")
_LONGEST = 400
_SPACES = " \xa0\u202f\u2009'’"


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    threes = rf"0{{1,3}}(?P<g>[{group}{_SPACES}])000((?P=g)000)*"
    lakhs = rf"0{{1,2}}([{group}]00)+[{group}]000"
    digits = rf"(0+|{threes}|{lakhs})([{decimal}]0*)?|[{decimal}]0+"
    return re.compile(rf"\s*'?[-+−–]?({digits})([eE][-+]?0+)?\s*%?[*†‡]*\s*")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_OTHER = {".": ",", ",": "."}


@lru_cache(maxsize=4096)
def _marks_of_shape(shape: str) -> str:
    """The decimal marks under which a shape is a number."""
    if len(shape := shape.strip()) > _LONGEST:
        return ""
    return "".join(mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(shape))


def is_number(text: str) -> bool:
    return bool(_marks_of_shape(shape_of(narrow(text))))


def is_missing(text: str) -> bool:
    return not text[:1].isdecimal() and _MISSING.fullmatch(fold(text)) is not None


class Numerals:
    """Cells that are meant to hold numbers, before the decimal mark is known."""

    def __init__(self, cells: Cells) -> None:
        self._count = len(cells)
        self._codes, texts = cells.compress()
        self._texts, self._shape_codes, self._shapes = texts.respelled()

    def _having(self, flags: Iterable[object]) -> np.ndarray:
        """Which texts have a flagged shape, given one flag for each shape."""
        by_shape = np.array([bool(flag) for flag in flags], bool)
        if by_shape.all() or not by_shape.any():
            return np.full(len(self._texts), by_shape.any())
        return by_shape.take(self._shape_codes)

    def _by_cell(self, flags: np.ndarray) -> np.ndarray:
        return flags[self._codes] if flags.any() else np.zeros(self._count, bool)

    def numeric(self) -> np.ndarray:
        """Which cells are numbers under some decimal mark."""
        return self._by_cell(self._having(map(_marks_of_shape, self._shapes)))

    @cached_property
    def doubtful(self) -> Cells:
        """The texts, such as '1.234', that are a number under either decimal mark, but not the same one."""
        flags = (_marks_of_shape(shape) == ".," and re.search("[.,]", shape) for shape in self._shapes)
        return self._texts[self._having(flags)]

    @cached_property
    def doubtful_lines(self) -> str:
        return "\r" + self.doubtful.lines().decode()

    @cached_property
    def proof(self) -> dict[str, str]:
        """Each decimal mark that some cell demands, with such a cell."""
        found = {}
        for mark in _GRAMMARS:
            demands = [_marks_of_shape(shape) == mark for shape in self._shapes]
            if any(demands):
                found[mark] = self._texts[self._having(demands).argmax()]
            elif not any(mark in shape for shape in self._shapes):
                continue
            elif match := re.search(rf"\r[^\d\r]*0\d*[{mark}][^\r]*", self.doubtful_lines):
                found[mark] = match[0]  # no grouped number starts with a zero
        return found

    @cached_property
    def has_whole_numbers(self) -> bool:
        """Whether some cell holds 1 to 999 with no mark, as a column of grouped counts would."""
        short = self._having(re.fullmatch(r"\s*-?0{1,3}\s*", shape) for shape in self._shapes)
        return any(int(text) for text in self._texts[short])

    def suppressed(self) -> np.ndarray:
        """Which cells hide a small count, as in '<5'."""
        return self._by_cell(self._having(map(_SUPPRESSED.fullmatch, self._shapes)))

    def read(self, decimal: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, NaN where there is none, and which cells are neither a number nor a missing mark."""
        valid = [decimal in _marks_of_shape(shape) for shape in self._shapes]
        is_valid = self._having(valid)
        blank = self._having(is_missing(shape) or _SUPPRESSED.fullmatch(shape) for shape in self._shapes)
        values = np.full(len(self._texts), np.nan)
        if shapes := list(compress(self._shapes, valid)):
            texts, used = self._texts[is_valid], set("".join(shapes))
            are_counts = used == {"0"} and max(map(len, shapes)) <= 8
            values[is_valid] = texts.counts() if are_counts else _floats(texts.lines(), used, decimal)
        return values[self._codes], self._by_cell(~(is_valid | blank) | np.isinf(values))


def _floats(lines: bytes, signs: set[str], decimal: str) -> np.ndarray:
    """The values of well-formed numbers, which between them use these signs."""
    for sign in signs - set(f"0{decimal}-+eE"):
        lines = lines.replace(sign.encode(), b"-" if sign in "−–" else b"")
    return np.fromiter(map(float, lines.replace(b",", b".").split()), float)


def decimal_mark(
    numerals: Numerals, others: Iterable[Iterable[Numerals]], separator: str | None, warnings: list[str]
) -> str:
    """The decimal mark of some cells: by their own evidence, then by each wider circle of `others`."""
    if len(numerals.proof) == 2:
        raise InputError(
            f"The numbers mix decimal marks: {' and '.join(map(quoted, numerals.proof.values()))}. "
            "Correct the file, or list the odd cells in `missing`."
        )
    if numerals.proof or not len(numerals.doubtful):
        return next(iter(numerals.proof), ".")
    example = numerals.doubtful[0]
    mark = "." if "." in example else ","
    lines = numerals.doubtful_lines
    if _OTHER[mark] not in lines:
        # Whoever writes 12.000 as 12 also writes 2.500 as 2.5, so here the mark groups thousands.
        if numerals.has_whole_numbers and re.search(r"0\s*\r", lines):
            return _OTHER[mark]
        for circle in others:
            marks = {found for other in circle for found in other.proof}
            if len(marks) == 1:
                if mark in marks and numerals.has_whole_numbers:
                    warnings.append(
                        f"The {mark!r} in {quoted(example)} was taken for a decimal mark, as elsewhere in "
                        "the file. Set `decimal` to confirm or change that."
                    )
                return marks.pop()
            if marks:
                break
        if separator == "," and numerals.has_whole_numbers == (mark == ","):
            return "."
        if (separator, mark) == (",", ",") or (separator, mark, numerals.has_whole_numbers) == (
            ";",
            ".",
            True,
        ):
            warnings.append(
                f"The {mark!r} in {quoted(example)} was taken to group thousands, as is usual with "
                f"{separator!r} between columns. Set `decimal` to confirm or change that."
            )
            return _OTHER[mark]
    raise InputError(
        f"Nothing in the file shows whether the {mark!r} in {quoted(example)} is a decimal mark or groups "
        f"thousands. Set `decimal` to {mark!r} for the first or {_OTHER[mark]!r} for the second."
    )
