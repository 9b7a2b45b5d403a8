"""The choices that settle what a file leaves open."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from jaxepi._errors import InputError, meant, unknown_name

MAX_MB = 250
DAY_ORDERS = ("dmy", "mdy", "ymd")
DATE_FORMATS = (*DAY_ORDERS, "week", "month", "excel", "number", "week_number")
COUNTS = ("day", "week", "month")
_SEPARATORS = [chr(code) for code in range(1, 128) if chr(code) not in '"\r\n']
_WORDS = {"count": COUNTS, "date_format": DATE_FORMATS, "weeks": ("iso", "mmwr")}


@dataclass(frozen=True)
class ReadOptions:
    """The keyword options of `read_series`, checked."""

    where: Mapping[str, object] | None = None
    sum_rows: bool = False
    count: bool | str = False
    sheet: str | None = None
    header: int | None = None
    date: str | Sequence[str] | None = None
    date_format: str | None = None
    year: int | None = None
    weeks: str | None = None
    decimal: str | None = None
    missing: str | float | Sequence[str | float] = ()
    separator: str | None = None
    encoding: str | None = None
    max_mb: float = MAX_MB

    def __post_init__(self) -> None:
        for name, words in _WORDS.items():
            object.__setattr__(self, name, meant(getattr(self, name), words))
        pattern = isinstance(self.date_format, str) and "%" in self.date_format
        names = listed(self.date)
        rules = {
            "where": (isinstance(self.where, Mapping), "a table such as {'country': 'Italy'}"),
            "sum_rows": (isinstance(self.sum_rows, bool), "true or false"),
            "count": (
                isinstance(self.count, bool) or self.count in COUNTS,
                "true, false, 'day', 'week' or 'month'",
            ),
            "sheet": (isinstance(self.sheet, str), "the name of a sheet, as text"),
            "header": (type(self.header) is int and self.header >= 0, "a line number from 1, or 0 for none"),
            "date": (
                1 <= len(names) <= 3 and all(isinstance(name, str) for name in names),
                "a column's name, or a list such as ['year', 'week'] or ['year', 'month', 'day']",
            ),
            "date_format": (
                pattern or self.date_format in DATE_FORMATS,
                f"one of {', '.join(DATE_FORMATS)}, or a pattern such as '%d%m%Y'",
            ),
            "year": (
                isinstance(self.year, Integral) and self.year in range(1000, 9000),
                "a year such as 2020",
            ),
            "weeks": (self.weeks in ("iso", "mmwr"), "'iso' or 'mmwr'"),
            "decimal": (self.decimal in (".", ","), "'.' or ','"),
            "missing": (
                all(isinstance(mark, str | int | float) for mark in listed(self.missing)),
                "a list of marks such as ['pending', -999]",
            ),
            "separator": (self.separator in _SEPARATORS, "one ASCII character, such as ';'"),
            "encoding": (_is_encoding(str(self.encoding)), "the name of an encoding, such as 'cp1251'"),
            "max_mb": (
                isinstance(self.max_mb, int | float) and 0 < self.max_mb < 1e9,
                "a positive number of megabytes",
            ),
        }
        for field in fields(self):
            value, (valid, expected) = getattr(self, field.name), rules[field.name]
            if not valid and not (value is None and field.default is None):
                raise InputError(f"`{field.name}` must be {expected}, not {value!r}.")
        if self.count and self.sum_rows:
            raise InputError("`count` counts rows, and `sum_rows` adds up their numbers. Set one of them.")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ReadOptions":
        """Options from keywords, with a clear error for one that does not exist."""
        for name in given:
            if name not in OPTION_NAMES:
                raise unknown_name("option", name, OPTION_NAMES)
        return cls(**given)


OPTION_NAMES = tuple(field.name for field in fields(ReadOptions))


def listed(value: object) -> list[Any]:
    """One value or several, as a list."""
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        return list(value)
    return [value]


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        return False
    return True
