"""Inverse functions, the error and gamma functions, and remainders, built on those of `functions.py`."""

import math
from fractions import Fraction

from jaxepi._kernels.code import Slot
from jaxepi._kernels.functions import (
    HALF_PI,
    INF,
    NAN,
    arctangent,
    bits_of,
    cos,
    exp,
    expm1,
    in_parts,
    log,
    log1p,
    polynomial,
    power,
    significand,
    sin,
    two_product,
)
from jaxepi._kernels.values import Value, fma, maximum, where

_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6
# From here on the asymptotic series of the gamma function is accurate to rounding.
_ASYMPTOTIC = 10
_ATAN_HALF = arctangent(Fraction(1, 2))


def atan(x: Value) -> Value:
    """Reduce the argument to the nearest of 0, 1/2, 1, 2 and infinity, by the angle difference formula."""
    a = abs(x)
    above, below, high, low = a, a.like(1), a.like(0), a.like(0)
    for first, angle, numerator, denominator in (
        (0.4, _ATAN_HALF, fma(a, 2, -1), a + 2),
        (0.7, HALF_PI / 2, a - 1, a + 1),
        (1.4, HALF_PI - _ATAN_HALF, a - 2, fma(a, 2, 1)),
        (2.5, HALF_PI, -1, a),
    ):
        new, old = (numerator, denominator, *in_parts(angle, x.dtype)), (above, below, high, low)
        above, below, high, low = (where(a > first, *pair) for pair in zip(new, old, strict=True))
    t = above / below
    series = polynomial(t * t, [(-1) ** n / (2 * n + 1) for n in range(1, 21)])
    return (high + (t + fma(t * t * t, series, low))).call("copysign", x)


def atan2(y: Value, x: Value) -> Value:
    angle = atan(where(y.equals(0) & x.equals(x), 0, where(abs(y).equals(abs(x)), 1, abs(y / x))))
    high, low = in_parts(2 * HALF_PI, x.dtype)
    return where(bits_of(x) < 0, high - (angle - low), angle).call("copysign", y)


def asin(x: Value) -> Value:
    return atan(x / fma(-x, x, 1).call("sqrt"))


def acos(x: Value) -> Value:
    return atan2(fma(-x, x, 1).call("sqrt"), x)


def asinh(x: Value) -> Value:
    a = abs(x)
    huge = a > 1e9
    less_one = where(huge, a - 1, a + a * a / (fma(a, a, 1).call("sqrt") + 1))
    return (log1p(less_one) + where(huge, a.like(math.log(2)), 0)).call("copysign", x)


def acosh(x: Value) -> Value:
    t, huge = where(x < 1, NAN, x - 1), x > 1e9
    return log1p(where(huge, t, t + fma(t, t, t + t).call("sqrt"))) + where(huge, x.like(math.log(2)), 0)


def atanh(x: Value) -> Value:
    return (log1p(abs(x) * 2 / (1 - abs(x))) * 0.5).call("copysign", x)


def cbrt(x: Value) -> Value:
    """A power of 1/3, and one Newton step to correct for the rounding of that exponent."""
    root = power(abs(x), x.like(1 / 3))
    better = fma(abs(x) / (root * root) - root, 1 / 3, root)
    return where((root > 0) & (root < INF), better, root).call("copysign", x)


def _erf_near_zero(x: Value) -> Value:
    terms = [2 / math.sqrt(math.pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(14)]
    return x * polynomial(x * x, terms)


def _erf_tail(a: Value) -> Value:
    """erfc(a) from 1/2 on: the trapezoid rule in steps of 1/2, less a pole (Chiarella and Reichel 1968)."""
    a = where(a > 30, 30, a)
    square, lost = two_product(a, a)
    nodes = [(2 if n else 1) * math.exp(-n * n / 4) / (square + n * n / 4) for n in range(13, -1, -1)]
    pole = where(a < 2 * math.pi, 2 / expm1(a * (4 * math.pi)), 0)
    return sum(nodes[1:], nodes[0]) * a * (0.5 / math.pi) * exp(-square, -lost) - pole


def erf(x: Value) -> Value:
    return where(abs(x) < 0.5, _erf_near_zero(x), (1 - _erf_tail(abs(x))).call("copysign", x))


def erfc(x: Value) -> Value:
    tail = _erf_tail(abs(x))
    return where(abs(x) < 0.5, 1 - _erf_near_zero(x), where(x < 0, 2 - tail, tail))


def lgamma(x: Value) -> Value:
    """Stirling's series, after the steps of the recurrence that reach it; reflected for x below 0."""
    z, product = where(x < 0, 1 - x, x), x.like(1)
    is_root = x.equals(1) | x.equals(2)
    for _ in range(_ASYMPTOTIC):
        z, product = where(z < _ASYMPTOTIC, z + 1, z), where(z < _ASYMPTOTIC, product * z, product)
    inverse, terms = 1 / z, [number / ((2 * n + 2) * (2 * n + 1)) for n, number in enumerate(_BERNOULLI)]
    series = fma(polynomial(inverse * inverse, terms), inverse, (math.log(2 * math.pi) - 1) / 2)
    found = Slot(x.code, x.dtype, x.varies)
    found.set(fma(z - 0.5, log(z) - 1, series) - log(product))
    with x.code.when(x < 0):
        sine = abs(sin((x - x.call("rint")) * math.pi))
        found.set(math.log(math.pi) - log(sine) - found.get(), x < 0)
    return where(abs(x).equals(INF), INF, where(is_root, 0, found.get()))


def digamma(x: Value) -> Value:
    """The asymptotic series, after ten steps of the recurrence; reflected for x below 0."""
    z = where(x < 0, 1 - x, x)
    steps = sum((1 / (z + n) for n in range(_ASYMPTOTIC - 2, -1, -1)), 1 / (z + (_ASYMPTOTIC - 1)))
    z = z + _ASYMPTOTIC
    series = polynomial(1 / (z * z), [number / (2 * n + 2) for n, number in enumerate(_BERNOULLI)])
    found = log(z) - 0.5 / z - series / (z * z) - steps
    angle = (x - x.call("rint")) * math.pi
    return where(x <= 0, where(angle.equals(0), NAN, found - math.pi * cos(angle) / sin(angle)), found)


def fmod(x: Value, y: Value) -> Value:
    """Exact, by long division. Each iteration removes as many bits as a quotient holds, so one is usual."""
    code, width, divisor = x.code, significand(x), abs(y)
    is_defined = (abs(x) < INF) & ((bits_of(divisor) >> width) > 0) & y.equals(y)
    rest = Slot(code, x.dtype, x.varies or y.varies)
    rest.set(where(is_defined, abs(x), NAN))
    with code.loop() as continue_if:
        left = rest.get()
        continue_if(left >= divisor)
        shift = maximum((bits_of(left) >> width) - (bits_of(divisor) >> width) - (width - 2), 0)
        multiple = (bits_of(divisor) + (shift << width)).view(x.dtype)
        # Rounding can make the quotient one too large.
        quotient = (left / multiple).call("floor")
        quotient = where(bits_of(fma(-quotient, multiple, left)) < 0, quotient - 1, quotient)
        rest.set(fma(-quotient, multiple, left), left >= divisor)
    return rest.get().call("copysign", x)
