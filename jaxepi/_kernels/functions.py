"""Elementary and special functions as inline code. A GPU has no C library, and a CPU's is scalar.

Most do a range reduction and then sum a Taylor series, in the precision of their argument.
They err by a few ulps at most.
"""

import functools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from jaxepi._kernels.code import Slot, Value, fma, maximum, where

INF, NAN = math.inf, math.nan
_EXACT_BITS = 1400


def arctangent(x: Fraction, sign: int = -1) -> Fraction:
    """atan(x) for `x` up to 1/2, to `_EXACT_BITS` bits. With a `sign` of 1 it is atanh(x)."""
    total, term, odd = 0, int(x * 2**_EXACT_BITS), 1
    while abs(term) > 1:
        total, term, odd = total + term // odd, sign * term * x.numerator**2 // x.denominator**2, odd + 2
    return Fraction(total, 2**_EXACT_BITS)


# By Machin's formula.
HALF_PI = 8 * arctangent(Fraction(1, 5)) - 2 * arctangent(Fraction(1, 239))
_LN2 = 2 * arctangent(Fraction(1, 3), 1)


@functools.cache
def split_float(number: Fraction, dtype: np.dtype, count: int = 2) -> tuple[float, ...]:
    """Split a constant into `count` floats of this dtype, largest first, whose sum approximates it."""
    first = float(dtype.type(float(number)))
    return (first, *split_float(number - Fraction(first), dtype, count - 1)) if count else ()


def significand(x: Value) -> int:
    """The number of fraction bits in the significand of `x`'s dtype."""
    return int(np.finfo(x.dtype).nmant)


def _bias(x: Value) -> int:
    return int(np.finfo(x.dtype).maxexp) - 1


def _round_magic(x: Value) -> float:
    """The magic number whose addition rounds a float to an integer, which is then in the low bits."""
    return 1.5 * 2.0 ** significand(x)


def bits_of(x: Value) -> Value:
    return x.view(np.dtype(f"i{x.dtype.itemsize}"))


def polynomial(x: Value, terms: Sequence[float]) -> Value:
    """Evaluate a polynomial with enough terms for float64. For float32 about half of them are used.

    Even and odd terms are summed separately, so that the processor works on both at once.
    """

    def horner(terms: Sequence[float]) -> Value:
        value = x.like(terms[-1])
        for term in terms[-2::-1]:
            value = fma(value, x * x, term)
        return value

    terms = terms if x.dtype.itemsize == 8 else terms[: len(terms) // 2 + 1]
    return fma(horner(terms[1::2]), x, horner(terms[::2]))


def _clip(x: Value, least: float, most: float) -> Value:
    return where(x < least, least, where(x > most, most, x))


def _power_of_two(k: Value) -> Value:
    return (bits_of(k + (_round_magic(k) + _bias(k))) << significand(k)).view(k.dtype)


def _exp_parts(x: Value, extra: Value | None = None) -> tuple[Value, Value]:
    """k and m such that exp(x + extra) = 2**k * (1 + m)."""
    high, low = split_float(_LN2, x.dtype)
    x = _clip(x, -(_bias(x) + significand(x) + 7) * high, (_bias(x) + 4) * high)
    k = (x * (1 / high)).call("rint")
    r = fma(k, -low, fma(k, -high, x))
    r = r if extra is None else r + extra
    return k, fma(r * r, polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]), r)


def _ldexp(x: Value, k: Value) -> Value:
    """x * 2**k, in two steps because 2**k itself may be out of range."""
    half = (k * 0.5).call("floor")
    return x * _power_of_two(half) * _power_of_two(k - half)


def exp(x: Value, extra: Value | None = None) -> Value:
    k, m = _exp_parts(x, extra)
    return _ldexp(m + 1, k)


def expm1(x: Value) -> Value:
    k, m = _exp_parts(_clip(x, -40, (_bias(x) + 1.3) * math.log(2)))
    half = _power_of_two(k - 1)
    return where(k.equals(0), where(x.equals(0), x, m), fma(half, m, half - 0.5) * 2)


def _log_parts(x: Value) -> tuple[Value, Value]:
    """k and f such that x = 2**k * (1 + f), with 1 + f between the square roots of 1/2 and 2."""
    one, root, rounder = (bits_of(x.like(number)) for number in (1.0, math.sqrt(0.5), _round_magic(x)))
    exponent = (bits_of(x) + (one - root)) >> significand(x)
    k = (exponent + rounder).view(x.dtype) - (_round_magic(x) + _bias(x))
    return k, (bits_of(x) + one - (exponent << significand(x))).view(x.dtype) - 1


def _log_limits(x: Value, found: Value) -> Value:
    """Handle the special cases of log. A subnormal counts as 0, even where the processor keeps it."""
    tiny = np.finfo(x.dtype).tiny
    return where(x >= tiny, where(x < INF, found, x), where(x > -tiny, x.like(-INF), NAN))


def log(x: Value) -> Value:
    (k, f), (high, low) = _log_parts(x), split_float(_LN2, x.dtype)
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f.
    s = f / (f + 2)
    rest = s * fma(s * s, polynomial(s * s, [2 / n for n in range(3, 23, 2)]), -f)
    return _log_limits(x, fma(k, high, f + fma(k, low, rest)))


def log1p(x: Value) -> Value:
    rounded = x + 1
    lost = where((rounded > 0) & (x < 2.0 ** (significand(x) + 1)), (x - (rounded - 1)) / rounded, 0)
    return where(rounded.equals(1), x, log(rounded) + lost)


def two_product(a: Value, b: Value | float) -> tuple[Value, Value]:
    """a * b and its rounding error (TwoProduct)."""
    return a * b, fma(a, b, -(a * b))


def _fast_two_sum(larger: Value, smaller: Value) -> tuple[Value, Value]:
    return larger + smaller, smaller - (larger + smaller - larger)


def _extended_log(x: Value) -> tuple[Value, Value]:
    """log(x) as a high and a low part, since `power` magnifies its error by up to 700."""
    (k, f), ln2, two_thirds = _log_parts(x), split_float(_LN2, x.dtype), split_float(Fraction(2, 3), x.dtype)
    below, below_low = _fast_two_sum(f.like(2), f)
    s = f / below
    s_low = fma(-s, below_low, fma(-s, below, f)) * fma(s, -0.5, 0.5)
    square, square_low = two_product(s, s)
    cube, cube_low = two_product(square, s)
    third, third_low = two_product(cube, two_thirds[0])
    third_low = fma(fma(square_low, s, cube_low), two_thirds[0], fma(cube, two_thirds[1], third_low))
    rest = fma(cube * square, polynomial(square, [2 / n for n in range(5, 27, 2)]), third_low)
    series, series_low = _fast_two_sum(s * 2, third)
    k_ln2, k_ln2_low = two_product(k, ln2[0])
    high, low = _fast_two_sum(k_ln2, series)
    low = low + fma(k, ln2[1], k_ln2_low) + series_low
    return _fast_two_sum(high, low + fma(s_low, fma(square, 2, 2), rest))


def power(x: Value, y: Value) -> Value:
    y = y.to(x.dtype)
    high, low = _extended_log(abs(x))
    exponent, lost = two_product(_log_limits(abs(x), high), y)
    size = exp(exponent, where(abs(exponent) < 750, fma(low, y, lost), 0))
    is_integer = y.call("floor").equals(y)
    is_odd = is_integer & (y * 0.5).call("floor").differs(y * 0.5)
    signed = where(is_odd, size.call("copysign", x), size)
    found = where((x < 0) & (x > -INF) & ~is_integer, NAN, signed)
    return where(y.equals(0) | x.equals(1) | (x.equals(-1) & abs(y).equals(INF)), 1, found)


def _payne_hanek(x: Value) -> tuple[Value, Value]:
    """k and r such that x = k pi / 2 + r, modulo 2 pi (after Payne and Hanek 1983).

    x is multiplied exactly by each piece of 2 / pi, and every product is reduced modulo 4.
    """
    code, width = x.code, significand(x)
    count = _bias(x) // width + 4
    pieces = [int(2 ** (width * (n + 1)) / HALF_PI) % 2**width / 2**width for n in range(count)]
    table, quarter = code.table(pieces, x.dtype), split_float(HALF_PI, x.dtype)

    def add(number: Value, scaled: Value, high: Value, low: Value) -> list[Value]:
        for product in two_product(scaled, code.load(table, number, x.dtype, fixed=True)):
            part = fma((product * 0.25).call("rint"), -4, product)
            total = high + part
            added = total - high
            high, low = total, low + ((high - (total - added)) + (part - added))
        return [scaled * 2.0**-width, high, low]

    _, high, low = code.fold(code.count(count), x.varies, [x, x.like(0), x.like(0)], add)
    k = high.call("rint")
    return k, fma(high - k, quarter[0], fma(high - k, quarter[1], low * quarter[0]))


def _sine(x: Value, quarters: int) -> Value:
    """sin(x + quarters * pi / 2)."""
    parts = split_float(HALF_PI, x.dtype, 3)
    k, r = (x * (1 / parts[0])).call("rint"), x
    for part in parts:
        r = fma(k, -part, r)
    slots = [Slot(x.code, x.dtype, x.varies, each) for each in (k, r)]
    # Three parts of pi are too few for an angle so large.
    huge = abs(x) > (1e9 if x.dtype.itemsize == 8 else 1e4)
    with x.code.when(huge):
        for slot, value in zip(slots, _payne_hanek(x), strict=True):
            slot.set(value, huge)
    k, r = (slot.get() for slot in slots)
    odd, even = ([(-1) ** (n // 2) / math.factorial(n) for n in range(first, 18, 2)] for first in (3, 2))
    sine, cosine = fma(r * r * r, polynomial(r * r, odd), r), fma(r * r, polynomial(r * r, even), 1)
    quarter = bits_of(k + (_round_magic(x) + quarters))
    sign = (quarter & 2) << (8 * x.dtype.itemsize - 2)
    return (bits_of(where((quarter & 1).equals(0), sine, cosine)) ^ sign).view(x.dtype)


def sin(x: Value) -> Value:
    return where(x.equals(0), x, _sine(x, 0))


def cos(x: Value) -> Value:
    return _sine(x, 1)


def tanh(x: Value) -> Value:
    m = expm1(abs(x) * -2)
    return (m / (m + 2)).call("copysign", x)


def sinh(x: Value) -> Value:
    m = expm1(abs(x))
    return where(abs(x) < 40, (m + m / (m + 1)) * 0.5, cosh(x)).call("copysign", x)


def cosh(x: Value) -> Value:
    k, m = _exp_parts(abs(x))
    half = _ldexp(m + 1, k - 1)
    return half + 0.25 / half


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
        new, old = (numerator, denominator, *split_float(angle, x.dtype)), (above, below, high, low)
        above, below, high, low = (where(a > first, *pair) for pair in zip(new, old, strict=True))
    t = above / below
    series = polynomial(t * t, [(-1) ** n / (2 * n + 1) for n in range(1, 21)])
    return (high + (t + fma(t * t * t, series, low))).call("copysign", x)


def atan2(y: Value, x: Value) -> Value:
    angle = atan(where(y.equals(0) & x.equals(x), 0, where(abs(y).equals(abs(x)), 1, abs(y / x))))
    high, low = split_float(2 * HALF_PI, x.dtype)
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
    found = Slot(x.code, x.dtype, x.varies, fma(z - 0.5, log(z) - 1, series) - log(product))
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
    rest = Slot(code, x.dtype, x.varies or y.varies, where(is_defined, abs(x), NAN))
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
