"""Where an input is drawn from: uniform, log-uniform, or any SciPy distribution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi._batching.rows import Drawn
from jaxepi._errors import InputError
from jaxepi._model.inputs.addresses import Address
from jaxepi._model.numbers import Array, as_range, brief, describe_domain

# Names alone, which take their declared bounds, or a range for each name.
Ranges = Sequence[str] | Mapping[str, object]


@dataclass(frozen=True)
class Range:
    """The support of an input, and the map from a uniform draw to it."""

    low: float
    high: float
    log: bool = False
    distribution: Any = None

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        if self.distribution is not None:
            inverse = getattr(self.distribution, "ppf", None) or self.distribution.icdf
            return np.asarray(inverse(np.clip(shares, 1e-15, 1 - 1e-15)), float)
        return np.asarray(_between(self.low, self.high, self.log, shares))

    def describe(self) -> str:
        if self.distribution is None:
            return f"{'log-' * self.log}uniform from {self.low:.12g} to {self.high:.12g}"
        quantiles = ", ".join(f"{each:.6g}" for each in self.quantile(np.array([0.01, 0.3, 0.7, 0.99])))
        return f"a distribution with the 1%, 30%, 70% and 99% quantiles {quantiles}"


def _between(low: Array | float, high: Array | float, log: bool, shares: Array) -> Array:
    xp = shares.__array_namespace__()
    if log:
        return xp.clip(low * (high / low) ** shares, low, high)
    # The absolute value keeps a device from fusing this into an FMA, so that it rounds as NumPy does.
    return xp.minimum(low + xp.abs((high - low) * shares), high)


@dataclass(frozen=True)
class _Quantiles:
    points: Callable[..., Sequence[Array]]
    logs: tuple[tuple[str, bool], ...]

    def __call__(self, tables: tuple[object, Array], numbers: Array) -> dict[str, Array]:
        columns = zip(self.logs, tables[1], self.points(tables[0], numbers), strict=True)
        return {name: _between(low, high, log, shares) for (name, log), (low, high), shares in columns}


def drawn_from(
    ranges: Mapping[str, Range], points: Callable[..., Sequence[Array]], tables: object, numbers: object
) -> dict[str, np.ndarray] | Drawn:
    """The inputs at `points(tables, numbers)` of the unit cube. Only the host has SciPy's distributions."""
    if any(span.distribution is not None for span in ranges.values()):
        pairs = zip(ranges.items(), points(tables, numbers), strict=True)
        return {name: span.quantile(np.asarray(shares)) for (name, span), shares in pairs}
    logs = tuple((name, span.log) for name, span in ranges.items())
    ends = np.array([(span.low, span.high) for span in ranges.values()], float)
    return Drawn(_Quantiles(points, logs), (tables, ends), numbers)


def parse_ranges(ranges: Ranges, what: str = "ranges") -> dict[str, Range | None]:
    """Each name and its range; `None` where the declared bounds are meant."""
    if isinstance(ranges, str):
        ranges = [ranges]
    if not isinstance(ranges, Mapping | Sequence) or not ranges:
        raise InputError(f"{what} must name at least one input, as in {{'beta': (0.1, 0.5)}} or ['beta'].")
    if not isinstance(ranges, Mapping):
        if not all(isinstance(name, str) for name in ranges) or len(set(ranges)) < len(ranges):
            raise InputError(f"{what} must list each name once, but it is {brief(ranges)}.")
        return dict.fromkeys(ranges)
    return {
        name: None if spec is None else _parse(spec, f"The range of {name!r}")
        for name, spec in ranges.items()
    }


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
