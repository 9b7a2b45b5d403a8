"""One column of days, weeks, months or plain numbers, read as a whole."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxepi._data.days import day_number, iso, month_ends, read_days, read_weeks, shortest_span, split_digits
from jaxepi._data.grid import as_cells, factorize, nearly_all, share
from jaxepi._data.numbers import Numerals, decimal_mark, is_number
from jaxepi._data.options import DAY_ORDERS, ReadOptions, listed
from jaxepi._data.spellings import Fields, Kind, ends_of, is_long_period, lacks_year, split_fields, with_year
from jaxepi._data.words import Locate, fold, is_counted, names_week, narrow, quoted, says
from jaxepi._errors import InputError
from jaxepi._model import PERIOD, UNIT

_EXCEL_EPOCH = -25_569  # Excel's day 0, 1899-12-30, in days since 1970
# What databases and spreadsheets write for no date.
_PLACEHOLDER = re.compile(
    r"(9999|0000|0001)\D?\d\d\D?\d\d|\d\d\D?\d\d\D?(9999|0000)|1899\D12\D3[01]|3[01]\D12\D1899|12\D3[01]\D1899"
    r"|1900\D0?1\D0?[01]|0?[01]\D0?[01]\D1900"
)
_YEAR, _LONG_STEP = 12 * 31, 4 * 31  # in a calendar whose months all have 31 days
_LEAP_YEAR = 2000  # stands in for a missing year, so that 29 February is valid
_EXCEL_MIN, _EXCEL_MAX = 30_000, 70_000  # 1982 to 2091


@dataclass(frozen=True)
class Times:
    """Days since 1970 if `dated`, else the file's own numbers; NaN for a cell that is neither."""

    values: np.ndarray
    form: str
    dated: bool = True
    name: str = ""
    columns: list[int] = field(default_factory=list)  # of the table, that the times come from
    warnings: list[str] = field(default_factory=list)
    period: str | None = None  # "week" or "month", if each date is known to be the last day of one
    numbered_by: tuple[str, ...] = ()  # other columns that give the same weeks
    spans: dict[int, np.ndarray] = field(default_factory=dict)  # days to the date in each other column
    unit: str | None = None  # what plain numbers count, if they say so and it is not days

    def label(self, value: float) -> str:
        return iso(value) if self.dated else f"{'day' if self.period else self.name or 'time'} {value:g}"

    def series(self, when: np.ndarray, values: np.ndarray, name: str | None) -> pd.Series:
        """Values at some of these times, marked with their period or unit."""
        numbers = when.astype(np.int64) if (np.floor(when) == when).all() else when
        index = numbers.astype("M8[D]").astype("M8[us]") if self.dated else numbers
        label = "date" if self.dated else "day" if self.period else self.name or "time"
        series = pd.Series(values, pd.Index(index, name=label), name=name)
        series.attrs = {key: mark for key, mark in ((PERIOD, self.period), (UNIT, self.unit)) if mark}
        return series


def read_times(
    cells: np.ndarray, name: str, options: ReadOptions, locate: Locate, blocks: Sequence[int] = ()
) -> Times:
    """The times of a column whose header is `name`. Dates with no year may begin again at `blocks`."""
    codes, texts = factorize(cells)
    if options.count:
        texts = np.where(_placeholders(texts, options), "", texts)
    column = _Column(texts, name, options, lambda text: locate(int(np.argmax(codes == text))))
    times = column.read()
    if np.isnan(times.values).all():
        if not (example := next(filter(None, texts), "")):
            raise InputError(f"No row has a date in {quoted(name)}. Check `date`, `header` and `sheet`.")
        raise InputError(
            f"No dates were understood in {quoted(name)}, which starts with {quoted(example)}. Name the "
            "right column with `date`, or give a pattern as `date_format`, such as '%d%m%Y'."
        )
    if options.year is not None:
        days = _assign_years(times.values[codes], options.year, blocks, locate)
        form = f"{times.form}; from {options.year} by their order"
        return replace(times, values=days, name=name, form=form)
    if times.dated and (outlier := _outlier(times.values)) is not None:
        cell = f"{quoted(texts[outlier])} ({column.locate(outlier)})"
        column.warnings.append(f"{cell} lies years from every other date. Is it a typo?")
    # Numbers taken as model time must not be named 'week', or a model would refuse them as ambiguous.
    is_time = options.date_format == "number" and any(says(name, unit) for unit in ("week", "month", "year"))
    name = "time" if is_time else name
    return replace(times, values=times.values[codes], name=name, warnings=column.warnings)


def _placeholders(texts: np.ndarray, options: ReadOptions) -> list[bool]:
    """Which cells of a line list only stand in for a date."""
    marks = set(map(fold, listed(options.missing)))
    days = {text: re.split(r"[T ](?=\d\d?:)", narrow(text).strip())[0] for text in texts}
    if share(lambda day: day.isdecimal() and len(day) >= 5, days.values()) > 0.5:
        marks.add("0")  # among serial numbers
    return [bool(_PLACEHOLDER.fullmatch(day) or {fold(text), day} & marks) for text, day in days.items()]


def _assign_years(days: np.ndarray, year: int, blocks: Sequence[int], locate: Locate) -> np.ndarray:
    """Days that were read in one year, moved so that the first is in `year` and later rows follow on.

    A group label changes at the rows `blocks`. Days that then repeat belong to another group.
    """
    rows = np.flatnonzero(~np.isnan(days))
    dates = days[rows].astype("M8[D]")
    months, within = dates.astype("M8[M]").astype(int) % 12, (dates - dates.astype("M8[M]")).astype(int)
    in_year = 31 * months + within
    running, seen = in_year.copy(), dict[int, int]()
    for first, stop in pairwise(np.unique([0, *np.searchsorted(rows, blocks), len(rows)])):
        again = next((n for n in range(first, stop) if in_year[n] in seen), None)
        start = first if again is not None else max(first - 1, 0)
        steps = _steps(in_year[start:stop], rows[start:stop], locate)
        running[start:stop] = running[start] + np.append(0, np.cumsum(steps))
        if again is not None:
            running[first:stop] += seen[in_year[again]] - running[again]
        seen = dict(zip(in_year[first:stop][::-1], running[first:stop][::-1], strict=True)) | seen
    years, moved = year + running // _YEAR, days.copy()
    moved[rows] = day_number(years, months + 1, within + 1)
    for n in np.flatnonzero(np.isnan(moved[rows])):
        raise InputError(f"{years[n]} has no 29 February ({locate(rows[n])}). Check `year`.")
    return moved


def _steps(in_year: np.ndarray, rows: np.ndarray, locate: Locate) -> np.ndarray:
    """The days between rows: the shorter way round the year or, for a long step, in the others' direction."""
    steps = (np.diff(in_year) + _YEAR // 2) % _YEAR - _YEAR // 2
    long = np.abs(steps) > _LONG_STEP
    forward, backward = (steps[~long] > 0).any(), (steps[~long] < 0).any()
    if long.any() and forward and backward:
        raise InputError(
            f"The dates are out of order, so nothing shows the year of {locate(rows[long.argmax() + 1])}. "
            "Sort the rows, or write the years."
        )
    return np.where(long, steps % (-_YEAR if backward else _YEAR), steps)


def _outlier(days: np.ndarray) -> int | None:
    """The position of a first or last date that lies three years, and three spans, from the rest."""
    if len(ordered := np.unique(days[~np.isnan(days)])) < 4:
        return None
    for end, rest in ((ordered[0], ordered[1:]), (ordered[-1], ordered[:-1])):
        if np.abs(rest - end).min() > max(3 * 365, 3 * np.ptp(rest)):
            return int(np.argmax(days == end))
    return None


@dataclass
class _Column:
    texts: np.ndarray
    name: str
    options: ReadOptions
    locate: Locate
    warnings: list[str] = field(default_factory=list)

    def read(self) -> Times:
        stated = self.options.date_format or ""
        if "%" in stated:
            return self._by_pattern(stated)
        if self.options.year is not None:
            return self._without_year(self.options.year)
        if stated in ("number", "week_number", "excel"):
            return self._numbers()
        fields = split_fields(self.texts)
        days = np.count_nonzero(fields.daily)
        periods = np.count_nonzero(fields.kind) - days
        others = self.texts[fields.kind == int(Kind.OTHER)]
        if len(others) > days + periods:
            if share(ends_of, others[:20]) > 0.5:
                return self._ranges()
            sample, named = list(others[:50]), not says(self.name, "date")
            if share(partial(lacks_year, named=named), sample) > 0.5 and not days + periods:
                raise InputError(
                    f"The dates, such as {quoted(next(filter(lacks_year, sample)))}, have no year. "
                    "Set `year` to that of the first row. If they are not days, set `date_format`."
                )
            whole_years = all(is_long_period(text) or not is_number(text) for text in others[:500])
            if not days + periods or (Numerals(others).numeric().mean() > 0.5 and not whole_years):
                return self._numbers()
        return self._days(fields) if days >= periods else self._periods(fields)

    def _without_year(self, year: int) -> Times:
        """The days, all in one year for now. That is a leap year if a 29th may need one."""
        year = _LEAP_YEAR if any("29" in narrow(text) for text in self.texts) else year
        days = [with_year(text, year) or "" for text in self.texts]
        if not any(days) or split_fields(self.texts).daily.any():
            raise InputError(
                f"`year` is for days that have none, such as '30 January', and {quoted(self.name)} holds "
                "other times. Leave it out."
            )
        return self._days(split_fields(as_cells(days)))

    def _ranges(self) -> Times:
        """Cells that give a first and a last day, dated by the last."""
        ends = as_cells(end for text in self.texts for end in ends_of(text) or ("", ""))
        both = replace(self, texts=ends, locate=lambda end: self.locate(end // 2))
        times = both._days(split_fields(ends))
        first, last = times.values.reshape(-1, 2).T
        starts, stops = first[~np.isnan(last)], last[~np.isnan(last)]
        monthly = (month_ends(starts - 1) == starts - 1) & (month_ends(starts) == stops)
        period = "week" if nearly_all(stops - starts == 6) else "month" if monthly.all() else None
        return Times(last, f"{times.form}; ranges, dated by their last day", period=period)

    def _by_pattern(self, pattern: str) -> Times:
        has_year = re.search("%[YyG]", pattern) is not None
        if has_year and self.options.year is not None:
            raise InputError(f"`date_format` {pattern!r} has a year of its own. Leave out `year`.")
        if not has_year and self.options.year is None:
            raise InputError(f"`date_format` {pattern!r} has no year. Set `year` to that of the first row.")
        if not has_year and not re.search("%d", pattern):
            raise InputError(f"`year` is for a day and a month, but `date_format` {pattern!r} has no %d.")
        year, full = ("", pattern) if has_year else (f" {_LEAP_YEAR}", f"{pattern} %Y")
        # A spreadsheet drops the zero of 010320, and a pattern would read the rest as 10 March.
        width = len(pattern.replace("Y", "YYY")) if re.fullmatch("(%[dmy]){2,3}(%Y)?", pattern) else 0
        try:
            stamps = [pd.to_datetime(x.zfill(width) + year, format=full, errors="coerce") for x in self.texts]
        except (ValueError, re.error) as error:
            raise InputError(f"`date_format` {pattern!r} is not a valid pattern: {error}.") from None
        days = np.array([None if pd.isna(at) else at.date() for at in stamps], "M8[D]")
        return Times(np.where(np.isnat(days), np.nan, days.astype(float)), f"pattern {pattern}")

    def _days(self, fields: Fields) -> Times:
        order = self.options.date_format if self.options.date_format in DAY_ORDERS else None
        return Times(*read_days(fields, self.texts, order, self.name, self.locate, self.warnings))

    def _periods(self, fields: Fields) -> Times:
        weekly = self._is_weekly(fields)
        rows = np.flatnonzero(np.isin(fields.kind, (Kind.PAIR, Kind.WEEK if weekly else Kind.MONTH)))
        years, numbers, days = fields.a[rows], fields.b[rows], np.full(len(self.texts), np.nan)
        if not len(rows):
            return Times(days, "")
        if weekly:
            notation = re.match(r"\s*\d{4}-?W\d", self.texts[rows[0]]) is not None
            days[rows], form = read_weeks(
                years, numbers, self.options.weeks, self.name, lambda n: self.locate(rows[n]), None, notation
            )
            return Times(days, form, period="week")
        days[rows] = month_ends(day_number(years, numbers, 1))
        return Times(days, "months, dated by their last day", period="month")

    def _is_weekly(self, fields: Fields) -> bool:
        if self.options.date_format in ("week", "month"):
            return self.options.date_format == "week"
        weeks, pairs, months = (fields.kind == kind for kind in (Kind.WEEK, Kind.PAIR, Kind.MONTH))
        if weeks.sum() + months.sum() > pairs.sum():
            return bool(weeks.sum() > months.sum())
        if self.options.weeks or names_week(self.name):
            return True
        if says(self.name, "month"):
            return False
        if (fields.b[pairs] > 12).any():
            return True
        if {1, 12} <= set(fields.b[pairs]) and len(set(fields.a[pairs])) > 1:
            return False
        raise InputError(
            f"The dates are ambiguous: {quoted(self.texts[pairs.argmax()])} may be a week or a month. "
            "Set `date_format` to 'week' or 'month'."
        )

    def _numbers(self) -> Times:
        """Day numbers, or dates written as one number."""
        stated, texts = self.options.date_format, self.texts
        if any(map(is_counted, texts[:3])):
            texts = as_cells(re.sub(r"\D", "", text) if is_counted(text) else text for text in texts)
        numerals = Numerals(texts)
        values, _ = numerals.read(self.options.decimal or decimal_mark(numerals, (), ",", self.warnings))
        values[~(np.abs(values) < 1e15)] = np.nan
        known = ~np.isnan(values)
        if stated == "week_number":
            return Times(7 * values, "numbered weeks, of which week 1 ends on day 7", False, period="week")
        if stated == "number" or not known.any():
            return Times(values, "plain numbers", dated=False)
        if stated in DAY_ORDERS and (values[values < 1e8] // 100 % 100 <= 31).any():  # else serial numbers
            return self._days(split_digits(values, stated))
        typical, from_zero = np.median(values[known]), values[known].min() < 10_000
        span = shortest_span(values[known])
        # Days such as 010320 to 070320 have leading zeros, or lie far closer together than as serial numbers.
        are_days = 2 * span < np.ptp(values[known]) or (span < np.inf and any(x[:1] == "0" for x in texts))
        if stated == "excel" or (_EXCEL_MIN <= typical <= _EXCEL_MAX and not from_zero and not are_days):
            in_range = (values > 60) & (values < 2_958_466)
            return Times(np.where(in_range, np.floor(values) + _EXCEL_EPOCH, np.nan), "Excel serial numbers")
        if 1e9 <= typical < 4e9 or 1e12 <= typical < 4e12:
            days = np.floor(values / (86_400 if typical < 4e9 else 86_400_000))
            return Times(np.where((days > 0) & (days < 100_000), days, np.nan), "Unix time, in UTC")
        digits = np.fmin(np.abs(values), 1e9).astype(np.int32)
        if 15e6 <= typical < 22e6:
            kinds = np.where(known, Kind.YEAR_FIRST, Kind.OTHER)
            return self._days(Fields(kinds, digits // 10**4, digits // 100 % 100, digits % 100))
        may_be_weeks = span == np.inf or stated or self.options.weeks or names_week(self.name)
        if 19e4 <= typical < 22e4 and not from_zero and max(digits % 100) <= (53 if may_be_weeks else 12):
            kinds = np.where(known, Kind.PAIR, Kind.OTHER)
            return self._periods(Fields(kinds, digits // 100, digits % 100, digits))
        if not from_zero or stated or self.options.weeks:
            raise InputError(
                f"{quoted(self.name)} holds numbers such as {quoted(texts[known.argmax()])}, which do not "
                "show a year clearly. Set `date_format` to 'dmy', 'mdy', 'ymd', 'week', 'number' or 'excel', "
                "or name the year's column too with `date`."
            )
        steps = np.abs(np.diff(values[known]))
        wraps = (steps >= 51).sum() == 1 and (steps == 1).sum() == len(steps) - 1 > 0
        if wraps and says(self.name, "week") and np.ptp(values[known]) <= 53:
            raise InputError(
                f"The week numbers in {quoted(self.name)} start again at New Year, so sorting them "
                "would put the later year first. Add a column of years, and name both with `date`."
            )
        said = f"{self.name} {self.texts[known.argmax()]}"
        unit = next((each for each in ("day", "week", "month", "year") if says(said, each)), "day")
        return Times(values, "plain numbers", dated=False, unit=None if unit == "day" else unit)
