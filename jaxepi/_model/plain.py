"""The base of flows, parameters and schedules: they compare by value, and print as they were written."""

import dataclasses
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from jaxepi._model.numbers import is_traced


class Plain:
    """Compares by the values of its attributes. Functions and traced values compare by identity."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and same(vars(self), vars(other))

    def __hash__(self) -> int:
        return hash((type(self), *(value for value in vars(self).values() if isinstance(value, str))))

    def __repr__(self) -> str:
        arguments = []
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if not same(value, field.default):
                positional = field.default is dataclasses.MISSING and not field.kw_only
                arguments.append(_shown(value) if positional else f"{field.name}={_shown(value)}")
        return f"{type(self).__name__}({', '.join(arguments)})"


def same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(same, a, b))
    if hasattr(a, "equals") or hasattr(b, "equals"):
        return type(a) is type(b) and a.equals(b) and a.attrs == b.attrs
    if hasattr(a, "shape") or hasattr(b, "shape"):
        return not is_traced([a]) and not is_traced([b]) and np.array_equal(a, b)
    return bool(a == b)


def _shown(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_shown(each)}" for key, each in value.items()) + "}"
    if callable(value):
        return f"<function {getattr(value, '__name__', '').strip('<>')}".strip() + ">"
    if hasattr(value, "iloc") and isinstance(value, Sized):
        return f"<{type(value).__name__} of {len(value):,} rows>"
    with np.printoptions(threshold=8, precision=4):
        return " ".join(repr(value).split()) if hasattr(value, "shape") else repr(value)
