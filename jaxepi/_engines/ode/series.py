"""Lazy power series in time. Their terms are JAX arrays, each computed when it is first needed."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jax import lax

from jaxepi._model.numbers import Array

# An array, or None for a term that is known to be zero, which costs nothing.
Term = Any
# Series, each with a weight: a Python float or a scalar.
Parts = dict["Series", Any]


def summed(terms: Iterable[Term]) -> Term:
    present = [term for term in terms if term is not None]
    return functools.reduce(lax.add, present) if present else None


def scaled(term: Term, factor: Any) -> Term:
    """`factor` is a Python number or an array, and `term` may be a Python float too."""
    if term is None:
        return None
    if type(factor) not in (int, float):
        return scaled(factor, term) if type(term) is float else lax.mul(term, factor)
    if type(term) is float:
        return term * factor
    return term if factor == 1 else lax.neg(term) if factor == -1 else lax.mul(term, term.dtype.type(factor))


def horner(terms: Sequence[Term], x: Array) -> Any:
    """The polynomial with these terms, at `x`."""
    value = None
    for term in terms[::-1]:
        value = summed([scaled(value, x), term])
    return value


class Series:
    """`first + rule(1) x + rule(2) x² + …`, or a constant if `rule` is None. It may read earlier terms."""

    def __init__(self, first: Term, rule: Callable[[int], Term] | None = None) -> None:
        self.terms, self.rule = [first], rule
        # The series, with their weights, whose sum gives every term of this one after the first.
        self.parts: Parts = {self: 1.0} if rule else {}

    def __getitem__(self, k: int) -> Any:
        while len(self.terms) <= k:
            self.terms.append(self.rule(len(self.terms)) if self.rule else None)
        return self.terms[k]

    @staticmethod
    def of(rule: Callable[[int], Term]) -> "Series":
        return Series(rule(0), rule)

    @staticmethod
    def line(start: Array, slope: Array) -> "Series":
        return Series(start, lambda k: slope if k == 1 else None)

    @staticmethod
    def integral(first: Array, rhs: Callable[["Series"], "Series"]) -> "Series":
        """The series f that starts at `first`, and whose derivative is `rhs(f)`."""
        derivative = functools.cache(lambda: rhs(series))
        series = Series(first, lambda k: derivative().scaled_term(k - 1, 1 / k))
        return series

    def scaled_term(self, k: int, factor: float) -> Term:
        return scaled(self[k], factor)

    @functools.cached_property
    def derivative(self) -> "Series":
        return Series.of(lambda k: self.scaled_term(k + 1, k + 1))

    def __add__(self, other: "Series | float") -> "Series":
        other = other if isinstance(other, Series) else Series(self[0].dtype.type(other))
        parts = dict(self.parts)
        for part, weight in other.parts.items():
            parts[part] = parts[part] + weight if part in parts else weight
        return WeightedSum(summed([self[0], other[0]]), parts)

    def __neg__(self) -> "Series":
        return self._times(-1.0)

    def __sub__(self, other: "Series") -> "Series":
        return self + -other

    def _times(self, factor: Any) -> "Series":
        return WeightedSum(scaled(self[0], factor), {x: scaled(w, factor) for x, w in self.parts.items()})

    def __mul__(self, other: "Series | float") -> "Series":
        if not isinstance(other, Series):
            return self._times(other)
        for moving, steady in ((self, other), (other, self)):
            if not steady.parts and steady[0] is not None and not steady[0].ndim:
                return moving._times(steady[0])
        return self.product(other, lax.mul)

    def product(self, other: "Series", times: Callable[[Array, Array], Array]) -> "Series":
        # The newest terms come last, so that the processor can begin the sum before they are ready.
        return Series.of(lambda k: _products(self, other, k, [*range(1, k), *{0, k}], times))

    def __truediv__(self, other: "Series") -> "Series":
        inverse = lax.div(other[0].dtype.type(1), other[0])
        first = None if self[0] is None else lax.div(self[0], other[0])
        if not other.parts:
            return WeightedSum(first, (self * Series(inverse)).parts)

        def rule(k: int) -> Term:
            known = _products(other, quotient, k, range(k, 0, -1), lax.mul)
            return scaled(summed([self[k], scaled(known, -1)]), inverse)

        quotient = Series(first, rule)
        return quotient


class WeightedSum(Series):
    """A linear combination of series. Factors fold into the weights, which are loop-invariant and so free."""

    def __init__(self, first: Term, parts: Parts) -> None:
        super().__init__(first, lambda k: self.scaled_term(k, 1))
        self.parts = parts

    def scaled_term(self, k: int, factor: float) -> Term:
        if not k:
            return scaled(self[0], factor)
        # Inflows are declared first, but depend on upstream terms and are ready last.
        parts = reversed(self.parts.items())
        return summed(scaled(x[k], scaled(w, factor)) for x, w in parts if x[k] is not None)


def _products(a: Series, b: Series, k: int, which: Iterable[int], times: Callable[..., Array]) -> Term:
    pairs = ((a[j], b[k - j]) for j in which)
    return summed(times(x, y) for x, y in pairs if x is not None and y is not None)
