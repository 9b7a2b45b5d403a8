"""`jaxepi data`: how a file is read."""

import warnings
from typing import Annotated, Any

from cyclopts import Parameter

from jaxepi._cli import terminal
from jaxepi._errors import InputError, JaxepiWarning
from jaxepi._reports import Table, number

Several = Annotated[tuple[str, ...], Parameter(show_default=False, allow_leading_hyphen=True)]
_ENDS = 3  # values shown at each end of a series


def data(
    file: str,
    /,
    *,
    column: str | None = None,
    where: Several = (),
    sum_rows: bool = False,
    count: bool = False,
    count_by: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    date: Several = (),
    date_format: str | None = None,
    year: int | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    missing: Several = (),
    separator: str | None = None,
    encoding: str | None = None,
    max_mb: float | None = None,
) -> None:
    """Show what is understood of a data file: encoding, layout, dates, columns, gaps, and what is left out.

    Args:
        file: A path or an https address.
        column: Look at this series alone, and show its first and last values.
        where: Keep the rows in which COLUMN=VALUE. May be repeated.
        sum_rows: Add up the rows of each date.
        count: Count the rows of a line list on each date.
        count_by: Count them by week or by month.
        sheet: The sheet of a workbook.
        header: The line of the column names, from 1; 0 for none.
        date: The column of dates. Repeat it for a year and a week, or a year, a month and a day.
        date_format: dmy, mdy, ymd, week, month, excel, number, week_number, or a pattern such as %d%m%Y.
        year: The year of the first row, for dates that have none.
        weeks: iso or mmwr.
        decimal: The decimal mark.
        missing: Another mark of a missing value. May be repeated.
        separator: The character between cells.
        encoding: The encoding of a text file, such as cp932.
        max_mb: The largest input to accept, in megabytes after unpacking.
    """
    given: dict[str, Any] = {
        "where": _selection(where) or None,
        "sum_rows": sum_rows,
        "count": count_by or count,
        "sheet": sheet,
        "header": header,
        "date": list(date) or None,
        "date_format": date_format,
        "year": year,
        "weeks": weeks,
        "decimal": decimal,
        "missing": missing,
        "separator": "\t" if separator == r"\t" else separator,
        "encoding": encoding,
        "max_mb": max_mb,
    }
    options = {name: value for name, value in given.items() if value is not None}
    from jaxepi._data import DataFile, describe, read_series

    source = DataFile(file)
    found = describe(source, column, **options)
    terminal.say(str(found))
    if len(found["series"]) == 1 and not found["to settle"]:
        with warnings.catch_warnings(action="ignore", category=JaxepiWarning):  # they were just listed
            series = read_series(source, column, **options)
        rows = [(when, number(value, 12)) for when, value in series.items()]
        if len(rows) > 2 * _ENDS:
            rows = [*rows[:_ENDS], ("...", ""), *rows[-_ENDS:]]
        terminal.say()
        terminal.show([Table(["date", str(series.name or "values")], rows)])


def _selection(conditions: tuple[str, ...]) -> dict[str, list[str]]:
    chosen: dict[str, list[str]] = {}
    for condition in conditions:
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, as in --where Country=Italy, not {condition!r}.")
        chosen.setdefault(name, []).append(value)
    return chosen
