"""Calibration targets: what is known of an output of the model, as a range or a distribution."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi._engines.outputs import Output, Record
from jaxepi._errors import InputError
from jaxepi._model.numbers import as_floats, brief, broadcasts_to


@dataclass(frozen=True, eq=False)
class Target:
    """What is known of one output of the model, for `fit` and `abc`.

    Args:
        output: Any output that `sweep` takes, such as `final("R")`, `r0` or a JAX function of the `Run`.
        known: The range `(low, high)` in which the output lies, or a SciPy distribution of it. For an output
            that is an array, the ends or the distribution's numbers may be arrays of that shape.
            `fit` reads a range as the central 95% of a normal distribution.

    Examples:
        >>> import jaxepi as je
        >>> import scipy.stats
        >>> size = je.Target(je.final("R"), (38_000, 41_000))
        >>> r0 = je.Target(je.r0, scipy.stats.norm(2.5, 0.2))
    """

    output: Output
    known: Any

    def __post_init__(self) -> None:
        if not (isinstance(self.output, Record) or callable(self.output)):
            raise InputError(
                "A Target takes an output first: peak, peak_day, final, total, trajectory, r0 or a function "
                f"of the run, as in Target(jaxepi.final('R'), (300, 400)). It got {brief(self.output)}."
            )
        # A family such as `scipy.stats.norm` has a `ppf` too, but unlike a distribution it can be called.
        is_distribution = not callable(self.known) and any(hasattr(self.known, x) for x in ("ppf", "icdf"))
        if not (len(self.known) == 2 if self._is_range else is_distribution):
            raise InputError(
                "A Target takes a range, (low, high), or a SciPy distribution with its numbers, such as "
                f"scipy.stats.norm(2.5, 0.2). It got {brief(self.known)}."
            )
        try:
            low, high = self._interval()
        except (TypeError, ValueError) as error:
            raise InputError(f"A Target cannot use {brief(self.known)}: {error}") from None
        if not self._is_range and not np.isfinite([low, high]).all():
            raise InputError("The distribution of a Target has invalid numbers. Check its scale and shapes.")
        if not (low <= high).all() or (np.isinf(low) & np.isinf(high)).any():
            raise InputError(
                "The range of a Target must be (low, high), in that order and with at least one finite end, "
                f"but it is {brief(self.known)}."
            )

    @property
    def _is_range(self) -> bool:
        return isinstance(self.known, list | tuple | np.ndarray)

    def _interval(self, level: float = 0.95) -> tuple[np.ndarray, ...]:
        """The ends of the range, or of the distribution's central interval, as two arrays of one shape."""
        if self._is_range:
            return np.broadcast_arrays(*(as_floats(end, "Each end") for end in self.known))
        quantile = getattr(self.known, "ppf", None) or self.known.icdf
        return np.broadcast_arrays(quantile((1 - level) / 2), quantile((1 + level) / 2))

    def _log_density(self, values: np.ndarray) -> np.ndarray:
        """That of its distribution. One of whole numbers takes the nearest."""
        known = self.known
        is_discrete = not hasattr(known, "logpdf") or np.isposinf(known.logpdf(known.median())).all()
        return known.logpmf(values.round()) if is_discrete else known.logpdf(values)

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        """Refuse a range or a distribution that does not suit an output of this shape."""
        if not broadcasts_to(given := self._interval()[0].shape, shape):
            raise InputError(
                f"The output of the target {name!r} has shape {shape}, but its range or distribution has "
                f"shape {given}. Give one for all its values, or one for each."
            )


def checked_targets(targets: object) -> dict[str, Target]:
    """The argument `targets` of a public call."""
    if not isinstance(targets, Mapping) or not all(isinstance(each, Target) for each in targets.values()):
        raise InputError(
            "targets must map names to Targets, as in {'size': Target(jaxepi.final('R'), (300, 400))}, "
            f"but it is {brief(targets)}."
        )
    return {str(name): each for name, each in targets.items()}
