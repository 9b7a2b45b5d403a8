"""The values that users give: converting, checking and comparing them, and showing them in messages."""

import contextlib
import dataclasses
import operator
from collections.abc import Collection, Iterable, Mapping, Sized
from typing import Any, TypeVar

import jax
import numpy as np

from jaxepi._errors import InputError, unknown_name

# NumPy on the host, JAX in a kernel: nearly every function here accepts both.
Array = np.ndarray | jax.Array
_ON_HOST = frozenset({np.ndarray, float, int})
_Number = int | float | np.number
Tree = TypeVar("Tree")
_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)


def is_traced(tree: object) -> bool:
    # Testing the type first is several times as fast as `isinstance`, which matters in a single run.
    for leaf in () if type(tree) in _ON_HOST else jax.tree_util.tree_leaves(tree):
        if type(leaf) not in _ON_HOST and isinstance(leaf, jax.core.Tracer):
            return True
    return False


def default_float() -> np.dtype:
    return _DOUBLE if jax.enable_x64.value else _SINGLE


def as_floats(value: object, what: str, copy: bool = True) -> Array:
    """`value` as an array of one strong float type, so that equal shapes share one compilation."""
    if isinstance(value, list | tuple | jax.core.Tracer) and is_traced(value):
        return jax.numpy.asarray(value, default_float())
    try:
        # A masked entry is missing, whatever number lies under the mask.
        if isinstance(value, np.ndarray) and hasattr(value, "mask"):
            value = np.where(value.mask, np.nan, value.data)
        array = np.asarray(value)
        if array.dtype.kind in "biuf" or (array.dtype.kind == "O" and value is not None):
            return array.astype(default_float(), copy=copy)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be a number or an array of numbers, but it is {brief(value)}.")


def as_count(value: Any, what: str, least: int = 1) -> int:
    """`value` as a Python integer of at least `least`."""
    if is_traced(value):
        raise InputError(f"{what} sets the size of the result, so it cannot be traced. Pass a plain integer.")
    try:
        is_integer = isinstance(value, float | np.floating) and float(value).is_integer()
        count = int(value) if is_integer else operator.index(value)
    except TypeError:
        count = least - 1
    if count < least or isinstance(value, bool):
        raise InputError(f"{what} must be a whole number of at least {least}, but it is {brief(value)}.")
    return count


def as_amount(value: object, what: str, may_be_zero: bool = False) -> float:
    number = float(value) if isinstance(value, _Number) else np.nan
    if isinstance(value, bool) or not (0 < number < np.inf or (number == 0 and may_be_zero)):
        least = "that is 0 or more" if may_be_zero else "above 0"
        raise InputError(f"{what} must be a plain number {least}, but it is {brief(value)}.")
    return number


def as_share(value: object, what: str) -> float:
    if not isinstance(value, _Number) or not 0 < value < 1:
        raise InputError(f"{what} must be a number between 0 and 1, as in 0.95, but it is {brief(value)}.")
    return float(value)


def require_known(kind: str, names: Iterable[object], valid: Collection[str], owner: str = "") -> None:
    for name in names:
        if not isinstance(name, str) or name not in valid:
            raise unknown_name(kind, name, valid, owner)


def require_shape(shape: tuple[int, ...], wanted: tuple[int, ...], what: str, remedy: str = "") -> None:
    if shape != wanted:
        rule = f"have shape {wanted}" if wanted else "be one number"
        raise InputError(f"{what} must {rule}, but it has shape {shape}. {remedy}".strip())


def blank(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    """An abstract array of this shape, to trace a function on."""
    return jax.ShapeDtypeStruct(shape, default_float())


def as_range(value: Any, what: str) -> tuple[float, float]:
    """`value` as (low, high), with low below high."""
    try:
        low, high = (float(end) for end in (value if not isinstance(value, str) else ()))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be two numbers, (low, high), but it is {brief(value)}.") from None
    if low > high:
        raise InputError(f"{what} is reversed: {low:g} is above {high:g}. Give it as (low, high).")
    if not low < high:
        raise InputError(f"{what} is empty: ({low:g}, {high:g}). Widen it, or give a fixed value instead.")
    return low, high


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """True for a scalar, or for one axis per target axis, each full or of length 1.

    Fewer axes are refused: NumPy would align them from the right, which silently picks an axis.
    """
    return not shape or (
        len(shape) == len(target) and all(size in (1, full) for size, full in zip(shape, target, strict=True))
    )


def brief(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."


def describe_domain(domain: tuple[float, float]) -> str:
    low, high = domain
    if np.isinf(high):
        return "finite" if np.isinf(low) else "finite and not negative" if low == 0 else f"at least {low:g}"
    return f"at most {high:g}" if np.isinf(low) else f"from {low:g} to {high:g}"


def full_precision(arrays: object) -> contextlib.AbstractContextManager[object]:
    """Full precision for float32 matrix products. A GPU defaults to TF32, whose error is 5e-4."""
    is_single = any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(arrays))
    return jax.default_matmul_precision("highest") if is_single else contextlib.nullcontext()


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """`tree` with its floating-point arrays in `dtype`."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf, tree)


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
                arguments.append(shown(value) if positional else f"{field.name}={shown(value)}")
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


def shown(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {shown(each)}" for key, each in value.items()) + "}"
    if callable(value):
        return f"<function {getattr(value, '__name__', '').strip('<>')}".strip() + ">"
    if hasattr(value, "iloc") and isinstance(value, Sized):
        return f"<{type(value).__name__} of {len(value):,} rows>"
    if not isinstance(value, np.ndarray | jax.Array) or is_traced(value):
        return repr(value)
    with np.printoptions(threshold=8, formatter={"float": lambda x: repr(float(f"{x:.6g}"))}):
        return " ".join(np.array2string(np.asarray(value), separator=", ").split())
