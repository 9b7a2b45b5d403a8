"""How inputs are drawn: their ranges, their correlations, and the Sobol points that are mapped to them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from jaxepi._batching.rows import Drawn
from jaxepi._errors import InputError, unknown_name
from jaxepi._model.inputs.addresses import Address
from jaxepi._model.numbers import Array, as_range, brief, describe_domain
from jaxepi._running.driver import Partial

# Names alone, which take their declared bounds, or a range for each name.
Ranges = Sequence[str] | Mapping[str, object]
# The same, plus a rank correlation for any pair of names.
CorrelatedRanges = Ranges | Mapping[str | tuple[str, str], object]
# `points(tables, indices)` returns each coordinate of those points of the unit cube.
Points = Callable[..., Sequence[Array]]
_BITS, _DIGIT_BITS = 32, 11


@dataclass(frozen=True)
class Range:
    """The support of an input, and the map from a uniform draw to it."""

    low: float
    high: float
    log: bool = False
    distribution: Any = None

    def quantile(self, uniforms: np.ndarray) -> np.ndarray:
        if self.distribution is not None:
            inverse = getattr(self.distribution, "ppf", None) or self.distribution.icdf
            return np.asarray(inverse(np.clip(uniforms, 1e-15, 1 - 1e-15)), float)
        return np.asarray(_between(self.low, self.high, self.log, np.asarray(uniforms)))

    def describe(self) -> str:
        if self.distribution is None:
            return f"{'log-' * self.log}uniform from {self.low:.12g} to {self.high:.12g}"
        quantiles = ", ".join(f"{each:.6g}" for each in self.quantile(np.array([0.01, 0.3, 0.7, 0.99])))
        return f"a distribution with the 1%, 30%, 70% and 99% quantiles {quantiles}"


def _between(low: Array | float, high: Array | float, log: bool, uniforms: Array) -> Array:
    xp = uniforms.__array_namespace__()
    if log:
        return xp.clip(low * (high / low) ** uniforms, low, high)
    # The absolute value keeps a device from fusing this into an FMA, so that it rounds as NumPy does.
    return xp.minimum(low + xp.abs((high - low) * uniforms), high)


def _quantiles(
    points: Points, logs: tuple[tuple[str, bool], ...], tables: tuple[object, Array], numbers: Array
) -> dict[str, Array]:
    columns = zip(logs, tables[1], points(tables[0], numbers), strict=True)
    return {name: _between(low, high, log, uniforms) for (name, log), (low, high), uniforms in columns}


@dataclass(frozen=True)
class JointRanges:
    """The ranges of some inputs, joined by a Gaussian copula with these rank correlations.

    Attributes:
        given: Each name and its range; `None` for the declared bounds, until `at` has found them.
    """

    given: Mapping[str, Range | None]
    correlations: Mapping[tuple[str, str], float]

    @classmethod
    def of(cls, ranges: CorrelatedRanges) -> "JointRanges":
        pairs = {k: x for k, x in ranges.items() if type(k) is tuple} if isinstance(ranges, Mapping) else {}
        if pairs and isinstance(ranges, Mapping):
            ranges = {name: each for name, each in ranges.items() if name not in pairs}
        given, correlations = parse_ranges(ranges), dict[tuple[str, str], float]()
        for pair, value in pairs.items():
            for name in (name for name in pair if name not in given):
                raise unknown_name("input", name, given, f"the correlation {pair}")
            if len(pair) == 2 and pair[0] == pair[1] and value == 1:
                continue
            if not (len(set(pair)) == len(pair) == 2 and isinstance(value, Real) and -1 < float(value) < 1):
                raise InputError(
                    f"A rank correlation joins two different inputs, and lies strictly between -1 and 1, "
                    f"but that of {pair} is {brief(value)}."
                )
            if not np.isclose(correlations.setdefault((min(pair), max(pair)), float(value)), float(value)):
                raise InputError(f"The correlation of {pair} is given twice, with two values. Keep one.")
        joint = cls(given, {pair: value for pair, value in correlations.items() if value})
        if joint.correlations and np.linalg.eigvalsh(joint._normal_correlations()).min() < 1e-10:
            raise InputError(
                "These correlations cannot all hold at once, with those that are left out taken as 0. "
                "Weaken them, or give the missing pairs."
            )
        return joint

    def _normal_correlations(self) -> np.ndarray:
        """The correlations of normal variables whose ranks have those of Spearman (Kruskal 1958)."""
        matrix, index = np.eye(len(self.given)), list(self.given).index
        for (one, other), value in self.correlations.items():
            matrix[index(one), index(other)] = matrix[index(other), index(one)] = value
        return np.where(matrix == 1, 1, 2 * np.sin(np.pi / 6 * matrix))

    def at(self, addresses: Iterable[Address]) -> "JointRanges":
        found = {each.name: each for each in addresses}
        return replace(self, given={name: range_at(found[name], span) for name, span in self.given.items()})

    @property
    def ranges(self) -> dict[str, Range]:
        return {name: span for name, span in self.given.items() if span is not None}

    def rows(self, u: Sequence[Array] | np.ndarray) -> dict[str, np.ndarray]:
        """The inputs at points of the unit cube, which has a row for each input."""
        if self.correlations:
            from scipy import special

            # Summed in order, as a matrix product is not, so that a run's bits do not depend on its block.
            terms = zip(np.linalg.cholesky(self._normal_correlations()).T, special.ndtri(u), strict=True)
            u = special.ndtr(sum(np.outer(*each) for each in terms))
        columns = zip(self.ranges.items(), u, strict=True)
        return {name: span.quantile(np.asarray(column)) for (name, span), column in columns}

    def drawn(self, points: Points, tables: object, numbers: object) -> dict[str, np.ndarray] | Drawn:
        """`rows` at `points(tables, numbers)`, left to a device unless they need SciPy."""
        if self.correlations or any(span.distribution is not None for span in self.ranges.values()):
            return self.rows(points(tables, numbers))
        logs = tuple((name, span.log) for name, span in self.ranges.items())
        ends = np.array([(span.low, span.high) for span in self.ranges.values()], float)
        return Drawn(Partial(_quantiles, (points, logs)), (tables, ends), numbers)


def parse_ranges(ranges: CorrelatedRanges, what: str = "ranges") -> dict[str, Range | None]:
    """Each name and its range; `None` where the declared bounds are meant."""
    if isinstance(ranges, str):
        ranges = [ranges]
    if not isinstance(ranges, Mapping | Sequence) or not ranges:
        example = "{'beta': (0.1, 0.5)} or ['beta']"
        raise InputError(f"{what} must name at least one input, as in {example}, but it is {brief(ranges)}.")
    if not isinstance(ranges, Mapping):
        if not all(isinstance(name, str) for name in ranges) or len(set(ranges)) < len(ranges):
            raise InputError(f"{what} must list each name once, but it is {brief(ranges)}.")
        return dict.fromkeys(ranges)
    found = {}
    for name, spec in ranges.items():
        if isinstance(name, tuple):
            raise InputError(
                f"{what} correlates {name}, but this analysis takes its inputs as independent. Correlated "
                "inputs suit quasirandom and prcc, and sobol if they are in one group."
            )
        found[name] = None if spec is None else _parse(spec, f"The range of {name!r}")
    return found


def _parse(spec: Any, what: str) -> Range:
    if isinstance(spec, Range):
        return spec
    if hasattr(spec, "ppf") or hasattr(spec, "icdf"):
        return Range(*as_range(spec.support(), f"{what}, as its distribution gives it,"), distribution=spec)
    log = isinstance(spec, list | tuple) and len(spec) == 3 and isinstance(spec[2], str)
    if log and spec[2] != "log":
        raise InputError(f"{what} ends in {spec[2]!r}. Only 'log' may follow (low, high).")
    low, high = as_range(spec[:2] if log else spec, what)
    if not np.isfinite([low, high]).all():
        raise InputError(f"{what} must be finite, but it is ({low:g}, {high:g}).")
    if log and low <= 0:
        raise InputError(f"{what} is logarithmic, so it must start above 0, not at {low:g}.")
    return Range(low, high, log)


def range_at(address: Address, given: Range | None) -> Range:
    """The given range or the declared bounds, checked against the input's domain."""
    if given is None:
        if address.bounds is None:
            raise InputError(f"{address.name!r} has no declared bounds. Give it a range: (low, high).")
        return Range(*address.bounds)
    if given.low < address.domain[0] or given.high > address.domain[1]:
        remedy = "Truncate the distribution." if given.distribution is not None else "Narrow the range."
        raise InputError(
            f"{address.name!r} must be {describe_domain(address.domain)}, but its range is "
            f"({given.low:g}, {given.high:g}). {remedy}"
        )
    return given


def sobol_tables(dimensions: int, count: int, seed: int) -> np.ndarray:
    """SciPy's scrambled Sobol sequence as tables, from which any device computes any of `count` points.

    Point i is the first point XOR one direction number for each set bit of i's Gray code. So it is the XOR of
    one entry for each digit of i in base 2**11. The tables are indexed by dimension, digit and its value.
    """
    from scipy.stats import qmc

    if count > 2**_BITS:
        raise InputError(f"A quasi-random design holds at most {2**_BITS:,} runs, not {count:,}.")
    sequence = qmc.Sobol(dimensions, bits=_BITS, rng=seed)

    def point(number: int) -> np.ndarray:
        if skipped := number - sequence.num_generated:
            sequence.fast_forward(skipped)
        return np.round(sequence.random(1).T * 2.0**_BITS).astype(np.uint32)

    first, bits = point(0), (count - 1).bit_length()
    tables = np.zeros((dimensions, max(-(-bits // _DIGIT_BITS), 1), 1 << _DIGIT_BITS), np.uint32)
    for bit in range(bits):
        table, digit = tables[:, bit // _DIGIT_BITS], 1 << bit % _DIGIT_BITS
        table[:, digit : 2 * digit] = table[:, :digit] ^ point(1 << bit) ^ first
    tables[:, 0] ^= first
    return tables


def sobol_points(tables: Array, numbers: Array, scrambles: int = 1) -> list[Array]:
    """Each coordinate of the points with these indices, strictly between 0 and 1.

    Args:
        scrambles: The number of interleaved sequences. Their tables are concatenated along the last axis.
    """
    index, offset = numbers // scrambles, numbers % scrambles << _DIGIT_BITS
    digits = [offset + (index >> _DIGIT_BITS * k & 2**_DIGIT_BITS - 1) for k in range(tables.shape[1])]
    points = []
    for by_digit in tables:
        word = by_digit[0][digits[0]]
        for table, digit in zip(by_digit[1:], digits[1:], strict=True):
            word = word ^ table[digit]
        points.append((word.astype(float) + 0.5) * 2.0**-_BITS)
    return points
