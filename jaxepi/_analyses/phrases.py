"""Numbers and lists as they stand in a verdict."""

from typing import Any


def readable(value: float) -> str:
    """Four significant digits, but every whole digit of a count."""
    return f"{value:,.0f}" if 9999.5 <= abs(value) < 1e15 else f"{value:,.4g}"


def listed(words: Any) -> str:
    words = [str(word) for word in words]
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
