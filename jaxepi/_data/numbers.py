"""Numbers as people write them: either decimal mark, grouped thousands, missing marks."""

import re
from collections.abc import Iterable
from functools import cached_property, lru_cache

import numpy as np

from jaxepi._data.cells import distinct, joined, quoted, shapes_of
from jaxepi._data.words import fold
from jaxepi._errors import InputError

_MISSING = re.compile(
    r"[-–—−.…*?:/]*|x|n[./]? ?[adr]\.?|<na>|nan|nat|null|none|missing|unknown|suppressed|no data|s/?d"
    r"|not (available|reported|applicable)|k\. ?a\.|\\n|#(n/a|nv|н/д|div/0!|value!|null!|num!|ref!)"
    r"|н[/.] ?д\.?|нет( данных)?"
)
_SUPPRESSED = re.compile(r"\s*[<≤]=?\s*0+\s*")
_SPACES = " \xa0\u202f\u2009'’"
_IGNORED = _SPACES + "\t%*†‡"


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
    return "".join(mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(shape))


def is_number(text: str) -> bool:
    return bool(_marks_of_shape(re.sub("[0-9]", "0", text)))


def is_missing(text: str) -> bool:
    return _MISSING.fullmatch(fold(text)) is not None


class Numerals:
    """Cells that are meant to hold numbers, before the decimal mark is known."""

    def __init__(self, cells: np.ndarray) -> None:
        self._codes, self._texts = distinct(cells)
        self._shape_codes, self._shapes = shapes_of(joined(self._texts), len(self._texts))

    def _having(self, flags: Iterable[object]) -> np.ndarray:
        """Which texts have a flagged shape, given one flag for each shape."""
        return np.array([bool(flag) for flag in flags], bool)[self._shape_codes]

    @cached_property
    def doubtful(self) -> np.ndarray:
        """The texts, such as '1.234', that are a number under either decimal mark, but not the same one."""
        flags = (_marks_of_shape(shape) == ".," and re.search("[.,]", shape) for shape in self._shapes)
        return self._texts[self._having(flags)]

    @cached_property
    def proof(self) -> dict[str, str]:
        """Each decimal mark that some cell demands, with such a cell."""
        found = {}
        for mark in _GRAMMARS:
            demands = self._having(_marks_of_shape(shape) == mark for shape in self._shapes)
            if demands.any():
                found[mark] = self._texts[demands.argmax()]
            elif match := re.search(rf"(?m)^[^\d\n]*0\d*[{mark}].*", joined(self.doubtful)):
                found[mark] = match[0]  # no grouped number starts with a zero
        return found

    @cached_property
    def has_whole_numbers(self) -> bool:
        """Whether some cell holds 1 to 999 with no mark, as a column of grouped counts would."""
        short = self._having(re.fullmatch(r"\s*-?0{1,3}\s*", shape) for shape in self._shapes)
        return any(int(text) for text in self._texts[short])

    def suppressed(self) -> np.ndarray:
        """Which cells hide a small count, as in '<5'."""
        return self._having(map(_SUPPRESSED.fullmatch, self._shapes))[self._codes]

    def read(self, decimal: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, NaN where there is none, and which cells are neither a number nor a missing mark."""
        valid = [decimal in _marks_of_shape(shape) for shape in self._shapes]
        is_valid = self._having(valid)
        blank = self._having(is_missing(shape) or _SUPPRESSED.fullmatch(shape) for shape in self._shapes)
        texts = self._texts[is_valid]
        used = set("".join(shape for shape, ok in zip(self._shapes, valid, strict=True) if ok))
        if used - set("0.-+eE") or (decimal == "," and "." in used):
            lines = joined(texts)
            for sign in used:
                if sign in _IGNORED + _OTHER[decimal] or sign.isspace():
                    lines = lines.replace(sign, "")
            texts = np.array(lines.replace(",", ".").replace("−", "-").replace("–", "-").split("\n"), object)
        values = np.full(len(self._texts), np.nan)
        values[is_valid] = texts.astype(float)
        unreadable = ~(is_valid | blank) | np.isinf(values)
        return values[self._codes], unreadable[self._codes]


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
    lines = joined(numerals.doubtful)
    if _OTHER[mark] not in lines:
        # Whoever writes 12.000 as 12 also writes 2.500 as 2.5, so here the mark groups thousands.
        if numerals.has_whole_numbers and re.search(r"(?m)0\s*$", lines):
            return _OTHER[mark]
        for circle in others:
            marks = {found for other in circle for found in other.proof}
            if len(marks) == 1:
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
