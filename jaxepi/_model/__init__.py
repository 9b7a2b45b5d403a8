"""The declaration: what a model is, and the checked inputs that it runs on.

This file holds what the reader of tables needs of it without importing JAX.
"""

import math
import re

# The key in a Series' `attrs` that says that each date is the last of a "week" or a "month".
PERIOD = "period"
# The same for a numeric index that counts weeks, months or years.
UNIT = "unit"
_TO = r"\s*(?:[-–—_]|to)\s*"
_UPWARD = r"\s*(?:\+|_?plus|(?:and|or|&) (?:over|older|above|more))"
_CLOSED = re.compile(rf"(\d{{1,3}})(?:{_TO}(\d{{1,3}})|{_UPWARD})")
_INTERVAL = re.compile(r"([\[(])(\d{1,3})(?:\.0)?,\s*(?:(\d{1,3})(?:\.0)?|inf)([\])])")
_BELOW = re.compile(r"(?:<|under)\s*(\d{1,3})")


def band(label: str) -> tuple[float, float] | None:
    """The first and last number of '0-4', '[0,5)', '<5', '65+' and the like."""
    text = re.sub(r"^age[sd]?[ _]?|\s?(years?|yrs?|y)$", "", label[:40].strip().casefold())
    if match := _CLOSED.fullmatch(text):
        first, last = int(match[1]), float(match[2] or math.inf)
    elif match := _INTERVAL.fullmatch(text):
        first, last = int(match[2]) + (match[1] == "("), float(match[3] or math.inf) - (match[4] == ")")
    elif match := _BELOW.fullmatch(text):
        first, last = 0, int(match[1]) - 1
    else:
        return None
    return (first, last) if first <= last else None
