"""ISO and MMWR weeks, each dated by its last day."""

import re

import numpy as np
from epiweeks import Year

from jaxepi._data.days import iso
from jaxepi._data.messages import Locate
from jaxepi._errors import InputError

_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}
_LAST_DAYS = {"iso": "Sunday", "mmwr": "Saturday"}
_FIRST_ENDS = {"iso": 3, "mmwr": 2}  # in days since 1970


def read_weeks(
    years: np.ndarray,
    weeks: np.ndarray,
    system: str | None,
    header: str,
    iso_notation: bool,
    locate: Locate,
    fillers: np.ndarray | None = None,
) -> tuple[np.ndarray, str]:
    """The last day of each week in days since 1970, and the form in words.

    `fillers` marks those that may only fill a table's 53rd column. They prove nothing, and may be NaN.
    """
    real = np.ones(len(weeks), bool) if fillers is None else ~fillers
    readings = {name: _last_days(years, weeks, name) for name in _SYSTEMS}
    evidence = {name: days[real] for name, days in readings.items()}
    system = (
        system
        or _named_in(header)
        or _decide(evidence, iso_notation and "epi" not in header.lower(), bool(real.all()))
    )
    impossible = np.flatnonzero(np.isnan(readings[system]) & real)
    if len(impossible):
        first = impossible[0]
        raise InputError(
            f"{years[first]} has no {system.upper()} week {weeks[first]} ({locate(first)}). "
            "Correct it, or set `weeks` to the other system."
        )
    return readings[system], _in_words(system)


def week_ends(days: np.ndarray, system: str) -> tuple[np.ndarray, str]:
    """The last day of the week of each day, and the form in words."""
    return days + (_FIRST_ENDS[system] - days) % 7, _in_words(system)


def _in_words(system: str) -> str:
    return f"{system.upper()} weeks, dated by their last day ({_LAST_DAYS[system]})"


def nearly_all(flags: np.ndarray, strays: float = 0.02) -> bool:
    """Whether all hold but for this share of them, or for one among five or more."""
    return int(np.count_nonzero(~flags)) <= max(strays * len(flags), len(flags) >= 5)


def places_in_week(days: np.ndarray, weeks: list[tuple[int, int]], only: str | None) -> set[int]:
    """Which day of its week each day is, from 0, in each system that gives nearly all their year and week.

    The days are of one weekday. A year of 0 fits any.
    """
    places = set()
    for system in _SYSTEMS:
        ends = week_ends(days, system)[0]
        years = (ends - 3).astype("M8[D]").astype("M8[Y]")  # a week belongs to the year of its middle day
        numbers = (ends - 3 - years.astype("M8[D]").astype(float)) // 7 + 1
        year, week = np.array(weeks).T
        if nearly_all((numbers == week) & ((year == 0) | (year == years.astype(int) + 1970)), 0.1):
            places.add((system, int(days[0] - ends[0]) + 6))
    return {place for system, place in places if system == only} or {place for _, place in places}


def _last_days(years: np.ndarray, weeks: np.ndarray, system: str) -> np.ndarray:
    distinct, codes = np.unique(years, return_inverse=True)
    calendars = [Year(int(year), _SYSTEMS[system]) for year in np.clip(distinct, 2, 9998)]
    starts = np.array([year.startdate() for year in calendars], "datetime64[D]").astype(float)[codes]
    lengths = np.array([year.totalweeks() for year in calendars])[codes]
    valid = (weeks >= 1) & (weeks <= lengths) & (years >= 1000) & (years <= 9998)
    return np.where(valid, starts + 7 * weeks - 1, np.nan)


def _named_in(header: str) -> str | None:
    if re.search(r"mmwr|cdc", header, re.IGNORECASE):
        return "mmwr"
    return "iso" if re.search(r"(?<![a-z])iso(?![a-z])|iso(week|year)", header, re.IGNORECASE) else None


def _decide(readings: dict[str, np.ndarray], iso_notation: bool, complete: bool) -> str:
    """The systems give a 53rd week to different years, so a file may fit only one of them."""
    misfits = {name: int(np.isnan(days).sum()) for name, days in readings.items()}
    if any(misfits.values()):
        return min(misfits, key=misfits.__getitem__)
    unbroken = [name for name, days in readings.items() if (np.diff(np.unique(days)) == 7).all()]
    if len(unbroken) == 1 and complete:
        return unbroken[0]
    if iso_notation:
        return "iso"
    choices = " or ".join(
        f"{name!r} (the first ends on {iso(days.min())})" for name, days in readings.items()
    )
    raise InputError(
        "The weeks are ambiguous: they fit both ISO weeks, Monday to Sunday, and MMWR weeks, Sunday to "
        f"Saturday. Set `weeks` to {choices}."
    )
