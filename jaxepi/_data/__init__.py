"""Reading surveillance files as people have them, and writing tables safely. Needs no JAX.

A source passes through `fetch` (bytes), `delimited` or `workbook` (a grid of text), `layout` (a table),
`timeline` (dates), `records` (numbers) and `series` (one number for each date).
"""

import lazy_loader as _lazy_loader

# Names load on first use, so that a study's options can be checked without importing pandas.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
