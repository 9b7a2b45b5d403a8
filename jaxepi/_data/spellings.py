"""The ways to write a date, split into fields. What the fields mean is decided over the whole column."""

import re
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np

from jaxepi._data.grid import as_bytes, by_shape, shape_of
from jaxepi._data.words import month_number, narrow, says, week_number


class Kind(IntEnum):
    """How a cell is written, and so what its fields a, b and c hold."""

    OTHER = 0
    YEAR_FIRST = 1  # 2020-03-01: year, month, day
    NAMED = 2  # 01Mar2020: year, month, day
    YEAR_LAST = 3  # 01/03/2020: as written
    SHORT = 4  # 01/03/20: as written
    WEEK = 5  # 2020-W09: year, week
    PAIR = 6  # 2020-09: year, week or month
    MONTH = 7  # Mar 2020: year, month


DAYS = (Kind.YEAR_FIRST, Kind.NAMED, Kind.YEAR_LAST, Kind.SHORT)

# These patterns match shapes, in which every digit is 0.
_GAP = r"(?:\s?[-/._–]\s?|\s)"
_WORD = r"[^\W\d_]"
_NAME = rf"(?P<name>{_WORD}{{3,12}})\.?"
_BY = r"(?:[-/.,\s]*|\sde\s)"
_WEEK = r"(?:w|wk|week|kw|ew|se?|sem|semana|semaine|woche|v|н|нед|неделя)\.?\s?"
_WEEKDAY = rf"(?:{_WORD}{{2,12}}\.?,?\s+)??"
_TIME = (
    rf"\.?(?:\s?г\.?)?(?:\s\(?{_WORD}{{3}}\)?|\s?\({_WORD}{{1,9}}\))?"
    r"(?:[T\s,:_]+00?[:.]00(?:[:.]00(?:[.,]0+)?)?\s?(?:[ap]\.?m\.?)?)?"
    r"\s?(?:Z|(?-i:[A-Z]{2,3}T|UTC))?(?:\s?[-+]00:?00|(?<=:00)\s?[-+]00|(?<=\.000)[-+]00)?"
)
_YEAR = r"(?P<a>0000|00)"
_FORMS = (
    (Kind.YEAR_FIRST, rf"(?P<a>0000){_GAP}(?P<b>00?){_GAP}(?P<c>00?)"),
    (Kind.YEAR_FIRST, r"(?P<a>0000)[年년]\s?(?P<b>00?)[月월]\s?(?P<c>00?)[日일]"),
    (Kind.YEAR_FIRST, r"(?P<a>0000)(?P<b>00)(?P<c>00)T0{4,6}"),
    (Kind.YEAR_LAST, rf"(?P<a>00?){_GAP}(?P<b>00?){_GAP}(?P<c>0000)"),
    (Kind.SHORT, r"(?P<a>00?)(?P<gap>[-/.])(?P<b>00?)(?P=gap)(?P<c>00)"),
    (Kind.NAMED, rf"(?P<c>00?)(?:st|nd|rd|th|er)?{_BY}{_NAME}{_BY}{_YEAR}"),
    (Kind.NAMED, rf"{_NAME}{_BY}(?P<c>00?)(?:st|nd|rd|th)?[-/.,\s]+{_YEAR}"),
    (Kind.NAMED, rf"(?P<a>0000){_BY}{_NAME}{_BY}(?P<c>00?)"),
    (Kind.WEEK, rf"(?P<a>0000)[-/_,\s]*{_WEEK}(?P<b>00?)"),
    (Kind.WEEK, rf"{_WEEK}(?P<b>00?)[-/_,.\s]+(?P<a>0000)"),
    (Kind.WEEK, r"(?P<a>0000)[年년]\s?第?(?P<b>00?)[週周주]"),
    (Kind.MONTH, r"(?P<a>0000)(?:[年년]\s?|-?M(?=00))(?P<b>00?)[月월]?"),
    (Kind.PAIR, r"(?P<a>0000)[-/_ ](?P<b>00?)"),
    (Kind.PAIR, r"(?P<b>00?)[-/](?P<a>0000)"),
    (Kind.MONTH, rf"{_NAME}{_BY}(?P<a>0000)"),
    (Kind.MONTH, rf"(?P<a>0000){_BY}{_NAME}"),
)
_SPELLINGS = [
    (kind, rf"(?i)\s*['X]?{_WEEKDAY}{form}{_TIME}[*†‡\s]*" if kind in DAYS else rf"(?i)\s*{form}[*†‡\s]*")
    for kind, form in _FORMS
]
_LONGEST = 80  # characters; a longer cell is text
# The year before each Japanese or Taiwanese era began.
_ERAS = {"令和": 2018, "平成": 1988, "昭和": 1925, "民國": 1911, "R": 2018, "H": 1988}
_ERA = re.compile(r"^\s*(?:(令和|平成|昭和|民國)\s?(\d{1,3}|元)(?=年)|([RH])(\d\d?)(?=[./]\d\d?[./]\d|年))")
_RANGE = re.compile(r"\s?[~〜–—]\s?|\s(?:-|to|a|al|au|bis|по)\s|(?<=\d{4})[-/](?=\d\d\.|\d{4}-)")


@dataclass(frozen=True)
class Fields:
    """The kind and the three fields of each cell."""

    kind: np.ndarray
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray

    @property
    def daily(self) -> np.ndarray:
        return (self.kind > 0) & (self.kind <= int(Kind.SHORT))


@lru_cache(maxsize=4096)
def _spelling(shape: str) -> tuple[Kind, dict[str, tuple[int, int]], int]:
    """The kind of a shape, where its fields stand, and the month if it is named."""
    if "00" in shape and len(shape.strip()) <= _LONGEST and len(shape) <= 4 * _LONGEST:
        for kind, pattern in _SPELLINGS:
            if match := re.fullmatch(pattern, shape):
                groups = match.groupdict()
                month = month_number(groups["name"]) if "name" in groups else 0
                if month or "name" not in groups:
                    return kind, {field: match.span(field) for field in "abc" if field in groups}, month
    return Kind.OTHER, {}, 0


def is_date(text: str) -> bool:
    """Whether a cell is written like a day, a week, a month, or a range of days."""
    return len(text) <= 4 * _LONGEST and bool(_spelling(shape_of(_western(text)))[0] or ends_of(text))


def is_day(text: str) -> bool:
    return _spelling(shape_of(_western(text)))[0] in DAYS


def ends_of(text: str) -> list[str] | None:
    """The two days of a cell such as '2020/09/02~2020/09/08'."""
    ends = _RANGE.split(narrow(text).strip()) if 12 < len(text) <= _LONGEST else []
    return ends if len(ends) == 2 and all(map(is_day, ends)) else None


def year_of(text: str) -> int:
    """The year of a cell such as '2020', '2020*', '2020 (p)' or '令和2年'; 0 if it is none."""
    marks = r"(?:\.0|\s?(?:[年년]|г\.?|год|[*†‡¹²³]+|\(\w{1,12}\)|\[\w{1,12}\]))*"
    match = len(text) <= _LONGEST and re.fullmatch(rf"((?:1[89]|20)\d\d){marks}", _western(text).strip())
    return int(match[1]) if match else 0


def is_long_period(text: str) -> bool:
    """Whether a cell names a year or a quarter, as '2020', '2020 annual' and '2020 Q1' do."""
    match = re.fullmatch(r"(\d{4})[-\s]*(?:[QT][1-4]|(\D+))", narrow(text[:_LONGEST]).strip())
    if match and match[2]:
        return says(match[2], "year") or match[2].lower().startswith(("annu", "anual", "jahres"))
    return bool(match or year_of(text))


def _western(text: str) -> str:
    """The text with ASCII digits, and the year of an era as a year of the common one."""

    def year(match: re.Match[str]) -> str:
        return str(_ERAS[match[1] or match[3]] + int((match[2] or match[4]).replace("元", "1")))

    return _ERA.sub(year, narrow(text))


def split_fields(texts: np.ndarray) -> Fields:
    """The fields of each text. Each distinct shape is matched once, to find where the digits stand."""
    texts, codes, shapes = by_shape(texts, _western)
    kinds = np.zeros(len(texts), np.int8)
    fields = {field: np.zeros(len(texts), np.int32) for field in "abc"}
    for code, shape in enumerate(shapes):
        kind, spans, month = _spelling(shape)
        if kind:
            rows = codes == code
            kinds[rows], fields["b"][rows] = kind, month
            signs = as_bytes(texts[rows]).view(np.uint8).reshape(np.count_nonzero(rows), -1).T
            for field, (start, stop) in spans.items():
                fields[field][rows] = np.polyval(signs[start:stop] - ord("0"), np.int16(10))
    return Fields(kinds, **fields)


def with_year(text: str, year: int) -> str | None:
    """The day in a year, if the text is one that lacks it."""
    text = narrow(text).strip()
    if not 2 < len(text) < 40 or is_date(text):
        return None
    if match := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)\.?", text):
        return match[2].join([match[1], match[3], str(year)])
    return next(filter(is_day, (f"{text} {year}", f"{year}年{text}")), None)


def lacks_year(text: str, *, named: bool = False) -> bool:
    """Whether a cell is a day without a year. With `named`, '5-9' and '1.5' are not."""
    if len(text) >= 40 or not re.search(r"\d", text) or (named and not any(map(str.isalpha, text))):
        return False
    return with_year(text, 2000) is not None


def first_year(text: str) -> int:
    """A year, or the first of a season such as '2019/20'."""
    season = re.fullmatch(r"((?:19|20)\d\d)\s?[-/–]\s?(?:19|20)?(\d\d)", narrow(text))
    return int(season[1]) if season and (int(season[1]) + 1) % 100 == int(season[2]) else year_of(text)


def date_part(text: str) -> str:
    """The plain digits of a cell such as '2,020', 'W09', '4.0E1' or 'March'; any other as it is."""
    digits = re.sub(r"(?i)^(w|kw|week)\s*|(?<=^\d)\W(?=\d{3}$)", "", narrow(text)).replace(",", ".")
    if re.fullmatch(r"\d+(\.\d*)?([eE]\+?\d)?", digits) and float(digits).is_integer():
        return f"{float(digits):.0f}"
    return str(year_of(text) or week_number(text) or month_number(text) or text)
