"""ISO and MMWR weeks, each dated by its last day."""

import re

import numpy as np
from epiweeks import Week, Year

from jaxepi._data.days import iso
from jaxepi._data.messages import Locate
from jaxepi._errors import InputError

_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}
_LAST_DAYS = {"iso": "Sunday", "mmwr": "Saturday"}


def read_weeks(
    years: np.ndarray, weeks: np.ndarray, system: str | None, header: str, iso_notation: bool, locate: Locate
) -> tuple[np.ndarray, str]:
    """The last day of each week in days since 1970, and the form in words."""
    readings = {name: _last_days(years, weeks, name) for name in _SYSTEMS}
    system = system or _named_in(header) or _decide(readings, iso_notation and "epi" not in header.lower())
    impossible = np.flatnonzero(np.isnan(readings[system]))
    if len(impossible):
        first = impossible[0]
        raise InputError(
            f"{years[first]} has no {system.upper()} week {weeks[first]} ({locate(first)}). "
            "Correct it, or set `weeks` to the other system."
        )
    return readings[system], f"{system.upper()} weeks, dated by their last day ({_LAST_DAYS[system]})"


def are_first_days(days: np.ndarray, weeks: list[int]) -> bool:
    """Whether each day starts the week of that number in one system, and does not end it in the other."""
    dates = days.astype("datetime64[D]").tolist()
    edges = set()
    for system in _SYSTEMS.values():
        found = [Week.fromdate(date, system) for date in dates]
        if [week.week for week in found] == weeks:
            edges.add((dates[0] - found[0].startdate()).days)
    return 0 in edges and 6 not in edges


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


def _decide(readings: dict[str, np.ndarray], iso_notation: bool) -> str:
    """The systems give a 53rd week to different years, so a file may fit only one of them."""
    misfits = {name: int(np.isnan(days).sum()) for name, days in readings.items()}
    if any(misfits.values()):
        return min(misfits, key=misfits.__getitem__)
    unbroken = [name for name, days in readings.items() if (np.diff(np.unique(days)) == 7).all()]
    if len(unbroken) == 1:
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
