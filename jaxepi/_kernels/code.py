"""An IR builder that emits one function as LLVM text: values, memory, loops and branches.

Each of Python's operators on a `Value` emits one instruction. Common subexpressions are eliminated, and
loop-invariant code is hoisted, as it is emitted. That leaves LLVM's optimiser, which would take most of the
compile time, nearly nothing to do.
"""

import contextlib
import itertools
import operator
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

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
    operands = code.aligned(condition, yes, no)
    return code.pure("select {}, {}, {}".format(*operands), typed.dtype, operands[0].varies, *operands)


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
    return a.call("fma", b, c) if a.dtype.kind == "f" else (a & b) | c if a.dtype == BOOL else a * b + c


class _Scope:
    """The body of the function, a loop or a branch. `work` estimates the instructions that it executes."""

    def __init__(self, is_loop: bool) -> None:
        self.is_loop, self.work = is_loop, 0
        self.lines: list[str] = []
        self.known: dict[str, Value] = {}


class Slot:
    """A mutable variable: an `alloca` that LLVM promotes to a register."""

    def __init__(self, code: "Code", dtype: np.dtype, varies: bool, first: Value | int | None = None) -> None:
        self.code, self.dtype, self.varies, self.name = code, dtype, varies, "%" + code.label()
        code.allocations.append(f"{self.name} = alloca {code.type(dtype, varies)}")
        if first is not None:
            self.set(first if isinstance(first, Value) else code.constant(first, dtype))

    def get(self) -> Value:
        kind = self.code.type(self.dtype, self.varies)
        return self.code.ordered(f"load {kind}, ptr {self.name}", self.dtype, self.varies)

    def set(self, value: Value, mask: Value | None = None) -> None:
        value = value if mask is None else where(mask, value, self.get())
        self.code.write(f"store {self.code.broadcast(value) if self.varies else value}, ptr {self.name}")


class Code:
    """One function under construction.

    Attributes:
        mask: The active lanes, or None for all. Inactive lanes compute arbitrary values, but have no lasting
            effect and keep no loop running.
    """

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.mask: Value | None = None
        self.allocations: list[str] = []
        self.declarations: dict[str, None] = {}
        self._scopes, self._numbers = [_Scope(False)], itertools.count()

    @property
    def work(self) -> int:
        """The instructions so far in this iteration of the innermost loop."""
        return self._scopes[-1].work

    def body(self) -> str:
        """The instructions. The `allocations` belong before them, at the entry of the function."""
        return "\n".join(self._scopes[0].lines)

    def label(self) -> str:
        return f"v{next(self._numbers)}"

    def type(self, dtype: np.dtype, varies: bool) -> str:
        return f"<{self.lanes} x {TYPES[dtype]}>" if varies else TYPES[dtype]

    def constant(self, number: Any, dtype: np.dtype) -> Value:
        return Value(self, literal(number, dtype), dtype, False, -1)

    def parameter(self, name: str, dtype: np.dtype) -> Value:
        return Value(self, f"%{name}", dtype, False, 0)

    def lane_numbers(self, dtype: np.dtype) -> Value:
        listed = ", ".join(f"{TYPES[dtype]} {lane}" for lane in range(self.lanes))
        return Value(self, f"<{listed}>", dtype, True, -1)

    def write(self, line: str) -> None:
        self._scopes[-1].lines.append(line)
        self._scopes[-1].work += 1

    def ordered(self, text: str, dtype: np.dtype, varies: bool) -> Value:
        """Emit an instruction that must run exactly here, and is neither hoisted nor shared."""
        value = Value(self, "%" + self.label(), dtype, varies, len(self._scopes) - 1)
        self.write(f"{value.name} = {text}")
        return value

    def pure(self, text: str, dtype: np.dtype, varies: bool, *operands: Value) -> Value:
        """Emit an instruction that depends only on its operands and cannot trap, so it can be hoisted."""
        scopes, depth = self._scopes, max(0, *[each.depth for each in operands])
        while text not in scopes[depth].known:
            if depth + 1 == len(scopes) or scopes[depth + 1].is_loop:
                scope = scopes[depth]
                scope.known[text] = value = Value(self, "%" + self.label(), dtype, varies, depth)
                scope.lines.append(f"{value.name} = {text}")
                scope.work += 1
                return value
            depth += 1
        return scopes[depth].known[text]

    def broadcast(self, value: Value) -> Value:
        """Broadcast `value` to every lane."""
        if value.varies:
            return value
        if value.depth < 0:
            return Value(self, "<" + ", ".join([str(value)] * self.lanes) + ">", value.dtype, True, -1)
        blank = f"{self.type(value.dtype, True)} poison"
        first = self.pure(f"insertelement {blank}, {value}, i32 0", value.dtype, True, value)
        everywhere = f"shufflevector {first}, {blank}, <{self.lanes} x i32> zeroinitializer"
        return self.pure(everywhere, value.dtype, True, first)

    def aligned(self, *operands: Value) -> list[Value]:
        """The operands, all as vectors if any is one."""
        return [*map(self.broadcast, operands)] if any(each.varies for each in operands) else [*operands]

    def apply(self, operation: str, dtype: np.dtype, *operands: Value) -> Value:
        first, *rest = self.aligned(*operands)
        text = ", ".join([f"{operation} {first}", *(each.name for each in rest)])
        return self.pure(text, dtype, first.varies, first, *rest)

    def intrinsic(self, name: str, *operands: Value) -> Value:
        arguments = self.aligned(*operands)
        dtype, varies = arguments[0].dtype, arguments[0].varies
        kind, lanes = self.type(dtype, varies), f"v{self.lanes}" if varies else ""
        name = f"@llvm.{name}.{lanes}{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
        self.declarations[f"declare {kind} {name}({', '.join([kind] * len(arguments))})"] = None
        return self.pure(f"call {kind} {name}({', '.join(map(str, arguments))})", dtype, varies, *arguments)

    def table(self, numbers: Sequence[float], dtype: np.dtype) -> Value:
        """The address of a few constants."""
        listed = ", ".join(str(self.constant(number, dtype)) for number in numbers)
        name = f"@table{zlib.crc32(listed.encode())}"
        self.declarations[f"{name} = private constant [{len(numbers)} x {TYPES[dtype]}] [{listed}]"] = None
        return Value(self, name, POINTER, False, 0)

    def lane(self, value: Value, lane: int) -> Value:
        if not value.varies:
            return value
        return self.pure(f"extractelement {value}, i32 {lane}", value.dtype, False, value)

    def by_lane(self, function: Callable[..., Value], *operands: Value) -> Value:
        if not any(each.varies for each in operands):
            return function(*operands)
        parts = [function(*(self.lane(each, lane) for each in operands)) for lane in range(self.lanes)]
        vector = Value(self, "poison", parts[0].dtype, True, -1)
        for lane, part in enumerate(parts):
            vector = self.pure(f"insertelement {vector}, {part}, i32 {lane}", part.dtype, True, vector, part)
        return vector

    def any_lane(self, condition: Value) -> Value:
        if not condition.varies:
            return condition
        name = f"@llvm.vector.reduce.or.v{self.lanes}i1"
        self.declarations[f"declare i1 {name}({self.type(BOOL, True)})"] = None
        return self.pure(f"call i1 {name}({condition})", BOOL, False, condition)

    def address(self, base: Value, index: Value, dtype: np.dtype) -> Value:
        return self.pure(f"getelementptr {TYPES[dtype]}, {base}, {index}", POINTER, False, base, index)

    def load(
        self, base: Value, index: Value, dtype: np.dtype, *, fixed: bool = False, wide: bool = False
    ) -> Value:
        """Load `base[index]`, which must exist. `fixed` memory never changes. `wide` loads a vector."""
        if dtype == BOOL:
            return self.load(base, index, BYTE, fixed=fixed, wide=wide).differs(0)

        def one(index: Value) -> Value:
            address = self.address(base, index, dtype)
            text = f"load {self.type(dtype, wide)}, {address}, align {dtype.itemsize}"
            return self.pure(text, dtype, wide, address) if fixed else self.ordered(text, dtype, wide)

        return self.by_lane(one, index)

    def store(self, base: Value, index: Value, value: Value) -> None:
        """Store a varying `value` as a vector at a uniform `index`, or scatter it by a varying one."""
        value = value.to(BYTE) if value.dtype == BOOL else value
        lanes = range(self.lanes) if index.varies else ()
        for at, part in [(self.lane(index, n), self.lane(value, n)) for n in lanes] or [(index, value)]:
            self.write(f"store {part}, {self.address(base, at, value.dtype)}, align {value.dtype.itemsize}")

    @contextlib.contextmanager
    def _scope(self, is_loop: bool, iterations: int = 1) -> Iterator[None]:
        self._scopes.append(_Scope(is_loop))
        yield
        inner = self._scopes.pop()
        self._scopes[-1].lines += inner.lines
        self._scopes[-1].work += iterations * inner.work

    def continue_if(self, condition: Value, otherwise: str) -> None:
        on = self.label()
        self.write(f"br {self.any_lane(condition)}, label %{on}, label %{otherwise}\n{on}:")

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """Code that runs if the condition holds in any lane."""
        end = self.label()
        self.continue_if(condition, end)
        with self._scope(False):
            yield
        self.write(f"br label %{end}\n{end}:")

    @contextlib.contextmanager
    def loop(self, iterations: int = 1) -> Iterator[Callable[[Value], None]]:
        """Code that repeats until no lane meets the condition that is given to the yielded function."""
        top, end = self.label(), self.label()
        with self._scope(True, iterations):
            self.write(f"br label %{top}\n{top}:")
            yield lambda condition: self.continue_if(condition, end)
            self.write(f"br label %{top}\n{end}:")

    def count(self, iterations: int) -> Iterator[Value]:
        """A loop from 0 to `iterations`, used as a Python `for` whose body is emitted once."""
        if iterations:
            counter = Slot(self, INDEX, False, 0)
            with self.loop(iterations) as continue_if:
                number = counter.get()
                yield number
                counter.set(number + 1)
                continue_if(number + 1 < iterations)

    def fold(
        self, items: Iterable[Any], varies: bool, first: Sequence[Value], step: Callable[..., Sequence[Value]]
    ) -> list[Value]:
        """Carry values through `step(item, *values)`, in a loop such as `count`."""
        slots = [Slot(self, value.dtype, varies, value) for value in first]
        for item in items:
            for slot, value in zip(slots, step(item, *(slot.get() for slot in slots)), strict=True):
                slot.set(value)
        return [slot.get() for slot in slots]

    @contextlib.contextmanager
    def masked(self, condition: Value) -> Iterator[None]:
        outer, self.mask = self.mask, condition if condition.varies else self.mask
        yield
        self.mask = outer

    def within_mask(self, condition: Value) -> Value:
        return condition & self.mask if self.mask is not None and condition.varies else condition
