"""CSV files that a spreadsheet can open safely."""

import os
import re

import pandas as pd

# Also after ';' or a tab, where a spreadsheet set up for those separators would start a new cell.
_FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])|^(?=[\t\r])""")


def write_csv(frame: pd.DataFrame | pd.Series, path: str | os.PathLike[str]) -> None:
    """Write a table as UTF-8 CSV in which text stays text and numbers stay numbers.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, in cells, column names and
    the index alike. Numbers keep every digit. The index is written unless it only counts the rows.
    """
    table = pd.DataFrame(frame)
    if not (isinstance(table.index, pd.RangeIndex) and table.index.name is None):
        table = table.reset_index(allow_duplicates=True)
    table = table.copy()
    for position, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufcmM":
            table.isetitem(position, table.iloc[:, position].astype(object).map(_as_text))
    names = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else name for name in table.columns]
    # With CRLF between rows, as RFC 4180 has it, a lone carriage return in a cell is quoted too.
    table.to_csv(path, index=False, header=[_as_text(name) for name in names], lineterminator="\r\n")


def _as_text(cell: object) -> object:
    return _FORMULA_START.sub(r"\1'", cell) if isinstance(cell, str) else cell
