"""Reading surveillance files as people have them, and writing tables safely. Needs no JAX.

A source passes through `fetch` (bytes), `delimited` or `workbook` (a grid of text), `table` (header and
layout), `timeline` (dates), `records` (numbers) and `series` (one number for each date).
"""

from jaxepi._data.description import Description, describe
from jaxepi._data.export import write_csv
from jaxepi._data.fetch import is_address
from jaxepi._data.file import DataFile
from jaxepi._data.options import OPTION_NAMES
from jaxepi._data.reading import read_series

__all__ = ["OPTION_NAMES", "DataFile", "Description", "describe", "is_address", "read_series", "write_csv"]
