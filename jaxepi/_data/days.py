"""The calendar: day or month first, dates that a spreadsheet mangled, ISO and MMWR weeks."""

import datetime
import re
from dataclasses import replace

import numpy as np

from jaxepi._data.grid import nearly_all
from jaxepi._data.options import DAY_ORDERS
from jaxepi._data.spellings import Fields, Kind
from jaxepi._data.words import Locate, quoted
from jaxepi._errors import InputError
from jaxepi._words import counted

_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_HEADER_HINTS = {"dmy": r"dd\W?mm\W?[yaj]|дд\W?мм", "mdy": r"mm\W?dd\W?y", "ymd": r"yy\W?mm\W?dd"}
_LAST_DAYS = {"iso": "Sunday", "mmwr": "Saturday"}
WEEK_FORMS = {x: f"{x.upper()} weeks, dated by their last day ({day})" for x, day in _LAST_DAYS.items()}
_SYSTEM_HINTS = {"mmwr": r"mmwr|cdc", "iso": r"(?<![a-z])iso(?![a-z])|iso(week|year)"}  # in a header
_FIRST_ENDS = {"iso": 3, "mmwr": 2}  # the first week's end, in days since 1970


def day_number(year: np.ndarray, month: np.ndarray | int, day: np.ndarray | int) -> np.ndarray:
    """Days since 1970, NaN where the calendar has no such day."""
    # Converting a month to its first day is slow, so each month is converted once.
    months = np.clip((year - 1970) * 12 + month - 1, -1969 * 12, 8030 * 12)
    earliest = months.min(initial=0)
    firsts = np.arange(earliest, months.max(initial=0) + 2).astype("M8[M]").astype("M8[D]").astype(float)
    days, following = firsts[months - earliest] + (day - 1), firsts[months - earliest + 1]
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1) & (days < following)
    return np.where(valid, days, np.nan)


def month_ends(days: np.ndarray) -> np.ndarray:
    firsts = (days.astype("M8[D]").astype("M8[M]") + np.timedelta64(1, "M")).astype("M8[D]")
    return np.where(np.isnan(days), np.nan, firsts.astype(float) - 1)


def iso(day: float) -> str:
    return str(np.datetime64(int(day), "D"))


def read_days(
    fields: Fields, texts: np.ndarray, order: str | None, header: str, locate: Locate, warnings: list[str]
) -> tuple[np.ndarray, str]:
    """Days since 1970 for each text (NaN if it is no day), and a description of their format."""
    year_first, named = fields.kind == int(Kind.YEAR_FIRST), fields.kind == int(Kind.NAMED)
    ambiguous = fields.daily & ~year_first & ~named
    days = np.where(year_first, day_number(fields.a, fields.b, fields.c), np.nan)
    if named.any():
        days[named] = _in_order(fields, "ymd")[named]
    form, stated = "year first" if year_first.any() else "named months", order is not None
    if ambiguous.any():
        order = order or _decide_order(fields, ambiguous, texts, header, locate)
        days[ambiguous] = _in_order(fields, order)[ambiguous]
        form = _ORDER_NAMES[order]
        if year_first.any():
            days = _repair(days, fields, order, texts, warnings)
    elif not stated and year_first.any():
        _check_not_swapped(days, fields, texts)
    if len(impossible := np.flatnonzero(fields.daily & np.isnan(days))):
        raise InputError(
            f"{quoted(texts[impossible[0]])} ({locate(impossible[0])}) is not a day of the calendar when "
            f"read as {form}. Correct it, or set `date_format`."
        )
    return days, form


def _in_order(fields: Fields, order: str) -> np.ndarray:
    """The days, read in one order. A year of two digits is the latest that is at most ten years ahead."""
    parts = dict(zip(order, (fields.a, fields.b, fields.c), strict=True))
    year, latest = parts["y"], datetime.date.today().year + 10
    return day_number(np.where(year < 100, latest - (latest - year) % 100, year), parts["m"], parts["d"])


def split_digits(numbers: np.ndarray, order: str) -> Fields:
    """The fields of days that are written as one number, such as 140320 or 14032020."""
    digits = np.fmin(np.abs(numbers), 1e9).astype(np.int32)
    last = np.where((digits < 10**6) | (order == "ymd"), 100, 10**4)
    a, b, c = digits // last // 100, digits // last % 100, digits % last
    year = a if order == "ymd" else c
    valid = (digits == numbers) & ((digits < 10**6) | ((year >= 1500) & (year < 2200)))
    return Fields(np.where(valid, Kind.SHORT, Kind.OTHER), a, b, c)


def shortest_span(numbers: np.ndarray) -> float:
    """The fewest days that such numbers span in any order of day, month and year; infinite if none fits."""
    readings = (_in_order(split_digits(numbers, order), order) for order in DAY_ORDERS)
    return min((_span(days) for days in readings if nearly_all(~np.isnan(days))), default=np.inf)


def _decide_order(fields: Fields, rows: np.ndarray, texts: np.ndarray, header: str, locate: Locate) -> str:
    readings = {order: _in_order(fields, order)[rows] for order in DAY_ORDERS}
    valid = {order: days for order, days in readings.items() if not np.isnan(days).any()}
    positions = np.flatnonzero(rows)
    if "ymd" in valid:  # 13/03/20 may be in 2013, but a run of such dates would then leap by years
        spans = [np.ptp(days) for order, days in readings.items() if order != "ymd" and order in valid]
        spans = spans or ([] if np.isnan(readings["dmy"]).all() else [_span(readings["dmy"])])
        if spans and np.ptp(valid["ymd"]) > min(spans):
            del valid["ymd"]
        elif spans and len(np.unique(valid["ymd"])) > 31 and 5 * np.ptp(valid["ymd"]) < min(spans):
            return "ymd"
    if not valid:
        day_first, month_first = np.isnan(readings["dmy"]), np.isnan(readings["mdy"])
        if (day_first & month_first).any():
            return "dmy" if day_first.sum() <= month_first.sum() else "mdy"  # the caller names the bad cell
        one, other = positions[month_first.argmax()], positions[day_first.argmax()]
        raise InputError(
            f"The dates mix two orders: {quoted(texts[one])} ({locate(one)}) has the day first and "
            f"{quoted(texts[other])} ({locate(other)}) the month. Correct the file."
        )
    first, *rest = valid
    differ = np.any([valid[order] != valid[first] for order in rest], axis=0)
    if not differ.any():
        return first
    for order in valid:
        if re.search(_HEADER_HINTS[order], header.casefold()):
            return order
    example = int(differ.argmax())
    choices = " or ".join(f"{order!r} for {iso(days[example])}" for order, days in valid.items())
    raise InputError(
        f"The dates are ambiguous: nothing in the column shows whether {quoted(texts[positions[example]])} "
        f"has the day or the month first. Set `date_format` to {choices}."
    )


def _span(days: np.ndarray) -> float:
    return np.nanmax(days) - np.nanmin(days)


def _is_monotonic(days: np.ndarray) -> bool:
    steps = np.diff(days[~np.isnan(days)])
    return bool((steps >= 0).all() or (steps <= 0).all())


def _repair(days: np.ndarray, fields: Fields, order: str, texts: np.ndarray, notes: list[str]) -> np.ndarray:
    """Repair a column in which a spreadsheet with another locale converted only the dates that it could.

    It swaps day and month, or takes the first field for the year. A repair must put all rows in order.
    """
    rows = fields.kind == Kind.YEAR_FIRST
    swapped = day_number(fields.a, fields.c, fields.b)
    shifted = _in_order(replace(fields, a=fields.a % 100), order)
    guesses = [np.where(rows, guess, days) for guess in (swapped, shifted)]
    repairs = [x for x in guesses if not np.isnan(x[rows]).any() and (x != days)[rows].any()]
    intact = not np.isnan(days[rows]).any()
    suspects = [repair for repair in repairs if not intact or _span(repair) <= _span(days)]
    proven = [repair for repair in suspects if _is_monotonic(repair)]
    if not suspects or (intact and _is_monotonic(days) and not proven):
        return days
    repair = min(proven or suspects, key=_span)
    changed = np.flatnonzero(rows & (repair != days))
    example = f"{quoted(texts[changed[0]])} for {iso(repair[changed[0]])}"
    if not proven or (intact and _is_monotonic(days)):
        raise InputError(
            f"The dates are written in two ways, and a spreadsheet may have mangled some ({example}). "
            "The order of the rows does not settle it. Get the original file, or write all dates in one way."
        )
    notes.append(
        f"A spreadsheet has mangled {counted(len(changed), 'date')}, writing {example}. They were repaired, "
        "which puts every date in order."
    )
    return repair


def _check_not_swapped(days: np.ndarray, fields: Fields, texts: np.ndarray) -> None:
    """Refuse dates that are out of order just because day and month were swapped wherever they could be."""
    if np.count_nonzero(~np.isnan(days)) < 10 or _is_monotonic(days):
        return
    swapped = day_number(fields.a, fields.c, fields.b)
    repair = np.where(np.isnan(swapped), days, swapped)
    if _is_monotonic(repair):
        first = int(np.argmax(~np.isnan(swapped) & (swapped != days)))
        raise InputError(
            f"The dates look mangled: they are in order only if day and month are swapped back, with "
            f"{quoted(texts[first])} for {iso(repair[first])}. Correct the file, or set `date_format` "
            "to 'ymd' to take them as written."
        )


def read_weeks(
    years: np.ndarray,
    weeks: np.ndarray,
    system: str | None,
    header: str,
    locate: Locate,
    fillers: np.ndarray | None = None,
    iso_notation: bool = False,
) -> tuple[np.ndarray, str]:
    """The last day of each week in days since 1970, and a description of their format.

    `fillers` marks those that may only fill a table's 53rd column. They prove nothing, and may be NaN.
    """
    real = np.ones(len(weeks), bool) if fillers is None else ~fillers
    readings = {name: _last_days(years, weeks, name) for name in _LAST_DAYS}
    evidence = {name: days[real] for name, days in readings.items()}
    named = next((name for name, hint in _SYSTEM_HINTS.items() if re.search(hint, header.lower())), None)
    default = "iso" if iso_notation and "epi" not in header.lower() else None
    system = system or named or _system_that_fits(evidence, default, bool(real.all()))
    for first in np.flatnonzero(np.isnan(readings[system]) & real).tolist():
        raise InputError(
            f"{years[first]} has no {system.upper()} week {weeks[first]} ({locate(first)}). "
            "Correct it, or set `weeks` to the other system."
        )
    return readings[system], WEEK_FORMS[system]


def week_ends(days: np.ndarray, system: str) -> np.ndarray:
    """The last day of the week of each day."""
    return days + (_FIRST_ENDS[system] - days) % 7


def weekdays_of(days: np.ndarray, weeks: list[tuple[int, int]], only: str | None) -> set[int]:
    """The possible positions of the days in their week, from 0, in each system that matches nearly all.

    A system must match the year and week in `weeks`, where a year of 0 matches any. All days share a weekday.
    """
    offsets = set()
    for system in _LAST_DAYS:
        ends = week_ends(days, system)
        years = (ends - 3).astype("M8[D]").astype("M8[Y]")  # a week belongs to the year of its middle day
        numbers = (ends - 3 - years.astype("M8[D]").astype(float)) // 7 + 1
        year, week = np.array(weeks).T
        if nearly_all((numbers == week) & ((year == 0) | (year == years.astype(int) + 1970)), 0.1):
            offsets.add((system, int(days[0] - ends[0]) + 6))
    return {offset for system, offset in offsets if system == only} or {offset for _, offset in offsets}


def _last_days(years: np.ndarray, weeks: np.ndarray, system: str) -> np.ndarray:
    """In either system, the first week of a year is the one that holds 4 January."""
    first, following = (week_ends(day_number(year, 1, 4), system) for year in (years, years + 1))
    days = first + 7 * (weeks - 1)
    return np.where((weeks >= 1) & (days < following) & (years >= 1000), days, np.nan)


def _system_that_fits(readings: dict[str, np.ndarray], default: str | None, complete: bool) -> str:
    """The systems give a 53rd week to different years, so a file may fit only one of them."""
    invalid = {name: int(np.isnan(days).sum()) for name, days in readings.items()}
    if any(invalid.values()):
        return min(invalid, key=invalid.__getitem__)
    gapless = [name for name, days in readings.items() if (np.diff(np.unique(days)) == 7).all()]
    if len(gapless) == 1 and complete:
        return gapless[0]
    if default:
        return default
    choices = " or ".join(f"{name!r} (the first ends on {iso(x.min())})" for name, x in readings.items())
    raise InputError(
        "The weeks are ambiguous: they fit both ISO weeks, Monday to Sunday, and MMWR weeks, Sunday to "
        f"Saturday. Set `weeks` to {choices}."
    )
