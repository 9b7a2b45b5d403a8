"""The public reader."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxepi._data.file import Source, opened
from jaxepi._data.messages import quoted
from jaxepi._data.options import MAX_MB, OPTION_NAMES, ReadOptions
from jaxepi._errors import JaxepiWarning


def read_series(
    source: Source,
    column: str | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    sum_rows: bool = False,
    count: bool | str = False,
    sheet: str | None = None,
    header: int | None = None,
    date: str | Sequence[str] | None = None,
    date_format: str | None = None,
    year: int | None = None,
    weeks: str | None = None,
    decimal: str | None = None,
    missing: Sequence[str | float] = (),
    separator: str | None = None,
    encoding: str | None = None,
    max_mb: float = MAX_MB,
) -> pd.Series:
    """Read one series from a surveillance file, as it was published.

    Encoding, separator, header, layout, dates and decimal mark are found from the file. Where it is truly
    ambiguous, the error names the option that settles it.

    Args:
        source: A path or an https address (downloaded at every call): CSV, TSV or xlsx, perhaps gzipped.
        column: The column of numbers, in any letter case. Where dates run along the header, a row's label.
            May be left out if there is only one choice.
        where: The rows to keep: for each named column a value, or a list of values. `"section"` chooses by
            the heading above some rows, and `"subcolumn"` among the columns under one date.
        sum_rows: Add up the rows of each date. Otherwise several rows for one date are an error, as is a
            total among them.
        count: Count the rows of a line list: `True` for each date, or `"week"` or `"month"`. Dates with no
            row get 0, from the first date of the whole list to its last. `where` chooses a group. A week or
            month that this span covers only in part is missing.
        sheet: The name of the sheet of a workbook.
        header: The line that holds the column names, counted from 1; 0 if there is none.
        date: The column of dates, or those of `[year, week]`, `[year, month]` or `[year, month, day]`.
        date_format: `"dmy"`, `"mdy"`, `"ymd"`, `"week"`, `"month"`, `"excel"`, `"number"`, or a pattern
            such as `"%d%m%Y"`. On plain dates, `"week"` says that each is the last day of a week, and
            `"month"` that each stands for its month. `"week_number"` turns weeks 1, 2, 3 into days 7, 14, 21.
        year: For dates that have none, such as `30 January`: the year of the first row. Later rows roll over.
        weeks: `"iso"` or `"mmwr"`. Rows are counted by ISO weeks unless it is given.
        decimal: The decimal mark, `"."` or `","`.
        missing: Marks of a missing value beyond the usual ones, such as `["pending", -999]`.
        separator: The character between cells.
        encoding: The encoding of a text file, such as `"cp1251"`.
        max_mb: The largest input to accept, in megabytes after unpacking.

    Returns:
        The file's own numbers as floats, NaN where missing, on its own dates in order. A week or a month is
        dated by its last day, and named in `attrs["period"]`. Day or week numbers without a year give a
        numeric index.

    Raises:
        InputError: The file cannot be read, or can be read in more than one way.

    Warns:
        JaxepiWarning: Negative values were kept, rows with no date were left out, or dates were repaired.
    """
    given = locals()
    options = ReadOptions(**{name: given[name] for name in OPTION_NAMES})
    file = opened(source)
    with file.named_in_errors():
        series, notes = file.series(column, options)
    subject = file.name if series.name is None or count else f"{file.name}, {quoted(series.name)}"
    for message in notes:
        warnings.warn(f"{subject}: {message}", JaxepiWarning, stacklevel=2)
    return series
