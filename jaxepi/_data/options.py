"""The options of `read_series`, which resolve what is ambiguous in a file."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from jaxepi._errors import InputError, meant, unknown_name

MAX_MB = 250
DAY_ORDERS = ("dmy", "mdy", "ymd")
DATE_FORMATS = (*DAY_ORDERS, "week", "month", "excel", "number", "week_number")
COUNTS = ("day", "week", "month")
_SEPARATORS = [chr(code) for code in range(1, 128) if chr(code) not in '"\r\n']
_WORDS = {"count": COUNTS, "date_format": DATE_FORMATS, "weeks": ("iso", "mmwr")}  # in any letter case
# For each option, its test and the description of valid values that an error shows.
_RULES: dict[str, tuple[Callable[[object], object], str]] = {
    "where": (lambda x: isinstance(x, Mapping), "a table such as {'country': 'Italy'}"),
    "sum_rows": (lambda x: isinstance(x, bool), "true or false"),
    "replicates": (lambda x: isinstance(x, bool), "true or false"),
    "count": (lambda x: isinstance(x, bool) or x in COUNTS, "true, false, 'day', 'week' or 'month'"),
    "sheet": (lambda x: isinstance(x, str), "the name of a sheet, as text"),
    "header": (lambda x: type(x) is int and x >= 0, "a line number from 1, or 0 for none"),
    "date": (
        lambda x: 1 <= len(listed(x)) <= 3 and all(isinstance(name, str) for name in listed(x)),
        "a column's name, or a list such as ['year', 'week'] or ['year', 'month', 'day']",
    ),
    "date_format": (
        lambda x: isinstance(x, str) and ("%" in x or x in DATE_FORMATS),
        f"one of {', '.join(DATE_FORMATS)}, or a pattern such as '%d%m%Y'",
    ),
    "year": (lambda x: isinstance(x, Integral) and 1000 <= int(x) < 9000, "a year such as 2020"),
    "weeks": (lambda x: x in ("iso", "mmwr"), "'iso' or 'mmwr'"),
    "decimal": (lambda x: x in (".", ","), "'.' or ','"),
    "missing": (lambda x: all(isinstance(m, str | int | float) for m in listed(x)), "a list of marks"),
    "separator": (lambda x: x in _SEPARATORS, "one ASCII character, such as ';'"),
    "encoding": (lambda x: isinstance(x, str) and _is_encoding(x), "an encoding, such as 'cp932'"),
    "max_mb": (lambda x: isinstance(x, int | float) and 0 < x < 1e9, "a positive number of megabytes"),
}
OPTION_NAMES = tuple(_RULES)


def listed(value: object) -> list[Any]:
    """One value or several, as a list."""
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping):
        return list(value)
    return [value]


@dataclass(frozen=True)
class ReadOptions:
    """The keyword options of `read_series`, checked."""

    where: Mapping[str, object] | None = None
    sum_rows: bool = False
    replicates: bool = False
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
        for field in fields(self):
            value, (is_valid, expected) = getattr(self, field.name), _RULES[field.name]
            if not (value is None and field.default is None) and not is_valid(value):
                raise InputError(f"`{field.name}` must be {expected}, not {value!r}.")
        if self.replicates and (self.count or self.sum_rows):
            raise InputError("`replicates` keeps each row of a date. Leave out `count` and `sum_rows`.")
        if self.count and self.sum_rows:
            raise InputError("`count` counts rows, and `sum_rows` adds up their numbers. Set one of them.")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ReadOptions":
        """Options from keywords, with a clear error for one that does not exist."""
        for name in given:
            if name not in OPTION_NAMES:
                raise unknown_name("option", name, OPTION_NAMES)
        return cls(**given)


def _is_encoding(name: str) -> bool:
    with suppress(LookupError, ValueError):
        return bool("a".encode(name))
    return False
