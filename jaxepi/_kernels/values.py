"""SSA values in generated code, with Python's operators. Each operation emits one LLVM instruction."""

import operator
import struct
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxepi._kernels.code import Code

BOOL, BYTE, INDEX, INT64, FLOAT64 = map(np.dtype, (bool, np.uint8, np.int32, np.int64, np.float64))
POINTER = np.dtype(object)

TYPES = {BOOL: "i1", np.dtype(np.float32): "float", FLOAT64: "double", POINTER: "ptr"}
TYPES |= {np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)}


class Unsupported(Exception):
    """The function cannot become a kernel. The message says why, as a clause that follows "because"."""


def literal(number: float, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "0x" + struct.pack(">d", dtype.type(number)).hex()
    return str(int(number))


def _arithmetic(
    float_op: str, int_op: str, neutral: int | None = None, swapped: bool = False
) -> Callable[["Value", "Value | float"], "Value"]:
    def operate(self: "Value", other: "Value | float") -> "Value":
        if self.dtype.kind != "f" and type(other) is int and other == neutral:
            return self
        pair = (self.like(other), self) if swapped else (self, self.like(other))
        return self.code.apply(float_op if self.dtype.kind == "f" else int_op, self.dtype, *pair)

    return operate


def _comparison(float_op: str, int_op: str) -> Callable[["Value", "Value | float"], "Value"]:
    def compare(self: "Value", other: "Value | float") -> "Value":
        if self.known is not None and (number := self.like(other).known) is not None:
            return self.code.constant(getattr(operator, int_op)(self.known, number), BOOL)
        sign = "" if int_op in ("eq", "ne") else "s" if self.dtype.kind == "i" else "u"
        operation = f"fcmp {float_op}" if self.dtype.kind == "f" else f"icmp {sign}{int_op}"
        return self.code.apply(operation, BOOL, self, self.like(other))

    return compare


class Value:
    """A vector with one number for each lane if it `varies`, and otherwise a scalar that is uniform.

    Attributes:
        depth: The number of loops and branches that enclose its definition; -1 for a constant.
    """

    __slots__ = ("code", "depth", "dtype", "name", "varies")

    def __init__(self, code: "Code", name: str, dtype: np.dtype, varies: bool, depth: int) -> None:
        self.code, self.name, self.dtype, self.varies, self.depth = code, name, dtype, varies, depth

    def __str__(self) -> str:
        return f"{self.code.type(self.dtype, self.varies)} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("A generated value is not known while compiling.")

    @property
    def known(self) -> int | None:
        """The Python integer, if this is a constant integer or boolean, and otherwise None."""
        if self.depth >= 0 or self.varies or self.dtype.kind not in "biu":
            return None
        return int(np.array(int(self.name) % 2**64, np.uint64).astype(self.dtype))

    def like(self, other: "Value | float") -> "Value":
        return other if isinstance(other, Value) else self.code.constant(other, self.dtype)

    __add__ = __radd__ = _arithmetic("fadd", "add", 0)
    __mul__ = __rmul__ = _arithmetic("fmul", "mul", 1)
    __sub__, __rsub__ = _arithmetic("fsub", "sub", 0), _arithmetic("fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swapped=True)
    # For indices, which are never negative.
    __floordiv__, __mod__ = _arithmetic("", "udiv", 1), _arithmetic("", "urem")
    __and__, __or__, __xor__ = (_arithmetic("", name) for name in ("and", "or", "xor"))
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")
    __lt__, __le__ = _comparison("olt", "lt"), _comparison("ole", "le")
    __gt__, __ge__ = _comparison("ogt", "gt"), _comparison("oge", "ge")
    equals, differs = _comparison("oeq", "eq"), _comparison("une", "ne")

    def __neg__(self) -> "Value":
        return self.code.apply("fneg", self.dtype, self) if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> "Value":
        return self ^ (True if self.dtype == BOOL else -1)

    def __abs__(self) -> "Value":
        return self.call("fabs") if self.dtype.kind == "f" else where(self < 0, -self, self)

    def call(self, intrinsic: str, *others: "Value | float") -> "Value":
        return self.code.intrinsic(intrinsic, self, *map(self.like, others))

    def cast(self, operation: str, dtype: np.dtype) -> "Value":
        text = f"{operation} {self} to {self.code.type(dtype, self.varies)}"
        return self.code.pure(text, dtype, self.varies, self)

    def view(self, dtype: np.dtype) -> "Value":
        """Bitcast to another dtype."""
        if self.known is not None and dtype.kind in "iu":
            return self.code.constant(np.array(self.known, self.dtype).view(dtype), dtype)
        return self.cast("bitcast", dtype)

    def to(self, dtype: np.dtype) -> "Value":
        """Convert to another dtype. From floats to integers it saturates, and NaN becomes 0."""
        old = self.dtype
        if dtype == old:
            return self
        if dtype == BOOL:
            return self.differs(0)
        if self.known is not None:
            return self.code.constant(np.array(self.known, old).astype(dtype)[()], dtype)
        if old.kind == dtype.kind == "f":
            return self.cast("fpext" if dtype.itemsize > old.itemsize else "fptrunc", dtype)
        if dtype.kind == "f":
            return self.cast("sitofp" if old.kind == "i" else "uitofp", dtype)
        if old.kind == "f":
            limits = np.iinfo(dtype)
            inside = (self > limits.min) & (self < limits.max)
            integer = where(inside, self, 0).cast("fptosi" if dtype.kind == "i" else "fptoui", dtype)
            return where(self >= limits.max, limits.max, where(self <= limits.min, limits.min, integer))
        if old != BOOL and dtype.itemsize <= old.itemsize:
            return self.view(dtype) if dtype.itemsize == old.itemsize else self.cast("trunc", dtype)
        return self.cast("sext" if old.kind == "i" else "zext", dtype)


def where(condition: Value, yes: Any, no: Any) -> Value:
    """Select `yes` or `no`. One of them may be a Python number."""
    code, typed = condition.code, yes if isinstance(yes, Value) else no
    yes, no = typed.like(yes), typed.like(no)
    if condition.known is not None and yes.varies == no.varies:
        return yes if condition.known else no
    varies = condition.varies or yes.varies or no.varies
    operands = [code.broadcast(each) if varies else each for each in (condition, yes, no)]
    return code.pure("select {}, {}, {}".format(*operands), typed.dtype, varies, *operands)


def maximum(a: Value, b: Value | float) -> Value:
    if a.dtype.kind == "f" and a.like(b).name == literal(0, a.dtype):
        # The commonest case needs no test for NaN.
        return where(a <= 0, 0, a)
    # LLVM 15 aborts on `llvm.maximum` for x86, so NaN is propagated explicitly.
    return where((a > b) | ~a.equals(a), a, b) if a.dtype.kind == "f" else where(a > b, a, b)


def minimum(a: Value, b: Value | float) -> Value:
    if a.dtype.kind == "f" and a.like(b).name == literal(0, a.dtype):
        return where(a > 0, 0, a)
    return where((a < b) | ~a.equals(a), a, b) if a.dtype.kind == "f" else where(a < b, a, b)


def fma(a: Value, b: Value | float, c: Value | float) -> Value:
    """a * b + c, rounded once."""
    return a.call("fma", b, c) if a.dtype.kind == "f" else a * b + c
