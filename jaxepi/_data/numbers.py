"""Numbers as people write them: either decimal mark, grouped thousands, missing marks."""

import re
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache

import numpy as np

from jaxepi._data.grid import as_bytes, as_text, by_shape, factorize, per_cell, shape_of, translated
from jaxepi._data.words import fold, narrow, quoted
from jaxepi._errors import InputError

_MISSING = re.compile(
    r"[-–—−―ー・.…*?:/]*|x|n[./]? ?[adr]\.?|<na>|nan|nat|null|none|missing|unknown|suppressed|no data|s/?d"
    r"|not (available|reported|applicable)|k\. ?a\.|\\n|#(n/a|nv|н/д|div/0!|value!|null!|num!|ref!)"
    r"|н[/.] ?д\.?|нет( данных)?|不明|不詳"
)
_SUPPRESSED = re.compile(r"\s*[<≤]=?\s*0+\s*")
_LONGEST = 400  # characters; a longer cell is text
_SPACES = " \xa0\u202f\u2009'’"


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    """The shapes of numbers, with digits in threes or in the Indian way (12,34,567)."""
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

    def __init__(self, cells: np.ndarray) -> None:
        self._codes: np.ndarray | slice
        # Cells of many digits seldom repeat, so finding the distinct ones would save no work.
        is_long = cells.dtype.kind == "S" and cells.itemsize > 8
        self._codes, texts = (slice(None), cells) if is_long else factorize(cells)
        self._texts, self._shape_codes, self._shapes = by_shape(texts, narrow)

    def _with_shape(self, test: Callable[[str], object]) -> np.ndarray:
        """Which of the texts have a shape that passes the test."""
        return np.array([bool(test(shape)) for shape in self._shapes], bool)[self._shape_codes]

    def numeric(self) -> np.ndarray:
        """Which cells are numbers under some decimal mark."""
        return self._with_shape(_marks_of_shape)[self._codes]

    def suppressed(self) -> np.ndarray:
        """Which cells hide a small count, as in '<5'."""
        return self._with_shape(_SUPPRESSED.fullmatch)[self._codes]

    @cached_property
    def ambiguous(self) -> list[str]:
        """The texts, such as '1.234', that are a number under either decimal mark, but not the same one."""
        found = self._with_shape(lambda shape: _marks_of_shape(shape) == ".," and re.search("[.,]", shape))
        return list(map(as_text, factorize(self._texts[found])[1]))

    @cached_property
    def proof(self) -> dict[str, str]:
        """Each decimal mark that some cell can only be read with, and an example of such a cell."""
        found, marks = {}, list(map(_marks_of_shape, self._shapes))
        for mark in ".,":
            if mark in marks:
                found[mark] = as_text(self._texts[np.argmax(self._shape_codes == marks.index(mark))])
            # No number with grouped thousands starts with a zero.
            elif examples := [text for text in self.ambiguous if mark in text and re.match(r"\D*0", text)]:
                found[mark] = examples[0]
        return found

    def has_small_counts(self) -> bool:
        """Whether some cell holds 1 to 999 with no mark, as in a column of counts with grouped thousands."""
        return any(map(int, self._texts[self._with_shape(re.compile(r"\s*-?0{1,3}\s*").fullmatch)]))

    def read(self, decimal: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, NaN where there is none, and which cells are neither a number nor a missing mark."""
        plain = self._with_shape(re.compile(rf"-?0{{1,20}}([{decimal}]0{{1,20}})?").fullmatch)
        valid = self._with_shape(lambda shape: decimal in _marks_of_shape(shape))
        blank = self._with_shape(lambda shape: is_missing(shape) or _SUPPRESSED.fullmatch(shape))
        signs = str.maketrans(f"{decimal}−–", ".--", f"{_OTHER[decimal]}{_SPACES}%*†‡")
        values, others = np.full(len(self._texts), np.nan), valid & ~plain
        digits = as_bytes(self._texts[plain])
        values[plain] = digits if decimal == "." else translated(digits, bytes.maketrans(b",", b"."))
        values[others] = per_cell(lambda text: float(text.translate(signs)), self._texts[others], float)
        return values[self._codes], (~(valid | blank) | np.isinf(values))[self._codes]


def decimal_mark(
    numerals: Numerals, others: Iterable[Iterable[Numerals]], separator: str | None, warnings: list[str]
) -> str:
    """The decimal mark of some cells: by their own evidence, or else by the first of `others` with any."""
    if len(numerals.proof) == 2:
        raise InputError(
            f"The numbers mix decimal marks: {' and '.join(map(quoted, numerals.proof.values()))}. "
            "Correct the file, or list the odd cells in `missing`."
        )
    if numerals.proof or not numerals.ambiguous:
        return next(iter(numerals.proof), ".")
    example = numerals.ambiguous[0]
    mark = "." if "." in example else ","
    guess = f"The {mark!r} in {quoted(example)} was taken {{}}. Set `decimal` to confirm or change that."
    if all(mark in text for text in numerals.ambiguous):
        counts = numerals.has_small_counts()
        # Whoever writes 12.000 as 12 also writes 2.500 as 2.5, so here the mark groups thousands.
        if counts and any(text.endswith("0") for text in numerals.ambiguous):
            return _OTHER[mark]
        for group in others:
            marks = {found for other in group for found in other.proof}
            if len(marks) == 1:
                if mark in marks and counts:
                    warnings.append(guess.format("for a decimal mark, as elsewhere in the file"))
                return marks.pop()
            if marks:
                break
        if separator == "," and counts == (mark == ","):
            return "."
        if separator == mark == "," or (separator == ";" and mark == "." and counts):
            warnings.append(guess.format(f"to group thousands, as is usual with {separator!r} between cells"))
            return _OTHER[mark]
    raise InputError(
        f"Nothing in the file shows whether the {mark!r} in {quoted(example)} is a decimal mark or groups "
        f"thousands. Set `decimal` to {mark!r} for the first or {_OTHER[mark]!r} for the second."
    )
