"""Parameters that change in time.

A schedule is a list of change times, and one piece for each span before, between and after them.
Engines put the change times on their grid and read one piece for each interval.
"""

import datetime
import re
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError, warn
from jaxepi._model.inputs.calendar import (
    as_times,
    dates_at,
    day_of,
    describe_day,
    has_dates,
    indexes_of,
    is_dated,
    is_series,
    is_unlabelled,
    row_lengths,
    series_days,
)
from jaxepi._model.numbers import Array, Plain, as_floats, is_traced, shown

if TYPE_CHECKING:
    import pandas as pd

# A run may start this many days before a series does with no warning, as runs often do.
_GRACE_DAYS = 7
# The largest fraction of a register's rows that a gap follows: a fifth for weekends, and some for holidays.
_MOST_SKIPS = 0.4
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")


class Schedule(Plain):
    """A time-varying parameter: its change `times` and its `values`, as a pytree."""

    # Where in its day a dated change falls: 1 is the day's start, 0 its end.
    _DATE_OFFSET: ClassVar[int] = 1
    times: Array
    values: Array
    # The values as they were given, if they have labels that assign their entries to strata.
    _labelled: tuple[object, ...] = ()
    # Where its values run out, if they were given day by day. A longer run is warned of.
    _last_day: float = np.inf

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda self: ((self.times, self.values), None), lambda _, leaves: cls._of(*leaves)
        )

    @classmethod
    def _of(cls, times: Array, values: Array) -> Self:
        schedule = object.__new__(cls)
        schedule.times, schedule.values = times, values
        return schedule

    def _declare(self, times: Any, values: object, extra_values: int, rule: str) -> None:
        kind = type(self).__name__
        self.times = as_times(times, f"Each time of a {kind}")
        self._set_values(values)
        if self.times.ndim != 1 or self.values.ndim == 0:
            raise InputError(f"{kind} takes a list of times and a list of values.")
        if len(self.values) != len(self.times) + extra_values:
            raise InputError(
                f"{kind} needs {rule}, but it has {len(self.times)} times and {len(self.values)} values."
            )
        if not is_traced(self.times) and not (np.isfinite(self.times).all() and self._ordered(self.times)):
            raise InputError(f"The times of a {kind} must be finite and increasing, not {self.times}.")

    def _set_values(self, values: Any) -> None:
        self.values = as_floats(values, f"The values of a {type(self).__name__}")
        if len(indexes_of(values)) > 1:
            self._labelled = tuple(getattr(values, "iloc", values)[n].copy() for n in range(len(values)))
        elif isinstance(values, list | tuple) and any(map(indexes_of, values)):
            self._labelled = tuple(values)

    @staticmethod
    def _ordered(times: Array) -> jax.Array | np.bool_:
        return (times[1:] >= times[:-1]).all()

    def _in_days(self, start: datetime.date | None, what: str) -> "Schedule":
        if self.times.dtype.kind != "M":
            return self
        days = [day_of(date, start, what) - self._DATE_OFFSET for date in self.times]
        return self._of(as_floats(days, what), self.values)

    def _pieces(self) -> Any:
        """A pytree whose leaves have one row for each span."""
        return jnp.asarray(self.values)

    @staticmethod
    def _read(piece: Any, t: Array) -> Array:
        return piece

    def _piece_after(self, t: Array) -> Any:
        span = jnp.searchsorted(jnp.asarray(self.times), t, side="right")
        return jax.tree.map(lambda rows: rows[span], self._pieces())

    def _at(self, t: Array) -> Array:
        """The value that holds just after time `t`."""
        return self._read(self._piece_after(t), t)

    def values_at(self, times: Array) -> Array:
        """The value that holds just after each of these `times`, in days. JAX can trace it.

        Examples:
            >>> import jaxepi as je
            >>> je.Piecewise([30], [0.5, 0.25]).values_at([0, 29, 30]).tolist()
            [0.5, 0.5, 0.25]
        """
        schedule, times = self._in_days(None, "This schedule"), jnp.asarray(times, float)
        values = jax.vmap(schedule._at)(times.ravel())
        return values.reshape(*times.shape, *values.shape[1:])

    def _refuse_arithmetic(self, other: object) -> NoReturn:
        raise InputError(
            "A parameter that changes in time, as by a scenario that starts after time 0, is a schedule and "
            "not a number. Read it with values_at: run.parameters[name].values_at(run.times[:-1]) has its "
            "value for each count of a flow."
        )

    __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = _refuse_arithmetic
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rpow__ = _refuse_arithmetic

    def __repr__(self) -> str:
        return f"{type(self).__name__}(times={shown(self.times)}, values={shown(self.values)})"


def at_one_time(default: Any) -> Array:
    """A default's first value, which gives its shape; 0 for one that is missing, a Series or a date."""
    if isinstance(default, Schedule):
        return default.values[0]
    return np.zeros(()) if default is None or is_series(default) or has_dates(default) else default


class Piecewise(Schedule):
    """A value that jumps at given times.

    Args:
        times: When it changes, in days or as dates. A dated change takes effect at the start of that day.
        values: One more than `times`: the value before the first change, and after each. With
            strata, each may be an array, or a row of a DataFrame whose columns are their labels.
    """

    def __init__(self, times: object, values: object) -> None:
        self._declare(times, values, 1, "one more value than times")


class Daily(Schedule):
    """One value a day: value `k` holds from time `k` to `k + 1`. The first and last hold beyond them.

    Args:
        values: The daily values. For dated values, pass the pandas Series itself as the parameter.
            With strata, each may be an array, or a row of a DataFrame whose columns are their labels.
    """

    def __init__(self, values: object) -> None:
        if any(not is_unlabelled(days) for days in indexes_of(values)[:1]):
            remedy = "the Series itself" if is_series(values) else "Piecewise(table.index[1:], table)"
            raise InputError(
                f"Daily would drop the dates or day numbers of these values. Pass {remedy} instead, or "
                "values.to_numpy() if the first is meant for the first day."
            )
        self._set_values(values)
        if self.values.ndim == 0 or len(self.values) == 0:
            raise InputError("Daily needs a list with at least one value.")
        self._last_day = len(self.values)
        # The times follow from the length, so they stay known even where the values are traced.
        self.times = None  # type: ignore[assignment]  # until `_in_days`

    def _in_days(self, start: datetime.date | None, what: str) -> Schedule:
        return Piecewise._of(as_floats(np.arange(1, len(self.values)), what), self.values)

    def __repr__(self) -> str:
        return f"Daily({shown(self.values)})"


class Smooth(Schedule):
    """A smooth curve through knots, which never overshoots them and is flat beyond the first and last.

    It is the monotone cubic of Fritsch and Butland (1984), with zero slope at both ends.

    Args:
        times: The knots, in days or as dates; at least two.
        values: The value at each knot, given as for `Piecewise`.
    """

    _DATE_OFFSET = 0

    def __init__(self, times: object, values: object) -> None:
        self._declare(times, values, 0, "one value for each time")
        if len(self.times) < 2:
            raise InputError("Smooth needs at least two knots. For a constant, pass a number.")

    @staticmethod
    def _ordered(times: Array) -> jax.Array | np.bool_:
        return (times[1:] > times[:-1]).all()

    def _pieces(self) -> tuple[Array, ...]:
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        width = jnp.diff(times).reshape(-1, *[1] * (values.ndim - 1))
        secant = jnp.diff(values, axis=0) / width
        before, after = secant[:-1], secant[1:]
        weight_before, weight_after = 2 * width[1:] + width[:-1], width[1:] + 2 * width[:-1]
        monotone = before * after > 0
        mixed = jnp.where(monotone, weight_before * after + weight_after * before, 1)
        inner = jnp.where(monotone, (weight_before + weight_after) * before * after / mixed, 0)

        def flat_ends(rows: Array) -> Array:
            return jnp.pad(rows, [(1, 1)] + [(0, 0)] * (rows.ndim - 1))

        slope = flat_ends(inner)
        left, right = slope[:-1], slope[1:]
        return (
            jnp.concatenate([times[:1], times]),
            jnp.concatenate([values[:1], values]),
            flat_ends(left),
            flat_ends((3 * secant - 2 * left - right) / width),
            flat_ends((left + right - 2 * secant) / width**2),
        )

    @staticmethod
    def _read(piece: tuple[Array, ...], t: Array) -> Array:
        origin, level, slope, curve, cubic = piece
        since = t - origin
        return level + since * (slope + since * (curve + since * cubic))


class InputUse(NamedTuple):
    """A run reads the input that messages call `what` between the times `first` and `last`."""

    what: str
    start: datetime.date | None
    first: float
    last: float

    def warn_if_short(self, ends: float, then: str = "Its last value holds from then on.") -> None:
        if ends < self.last:
            warn(
                f"{self.what} ends on {describe_day(ends, self.start)}, but the run reads it until "
                f"{describe_day(self.last, self.start)}. {then}"
            )


def from_series(series: "pd.Series", use: InputUse, is_people: bool) -> Piecewise:
    """Each value holds during its day, week or month, and on until the next one.

    Args:
        is_people: Whether it counts people a day, such as doses, of whom there are none on other dates.
    """
    what, start, first, last = use
    ends, values = series_days(series, start, what)
    known = ~np.isnan(values)
    if not known.any():
        raise InputError(f"{what} has no values: the Series is empty or all blank.")
    if (ends % 1).any():
        raise InputError(
            f"{what} is indexed by times such as {ends[ends % 1 > 0][0]:g}, but a Series goes by whole "
            "days. For changes within a day, use Piecewise."
        )
    lengths = row_lengths(series)
    if lengths is None and not is_dated(series) and numbered_by(series.index.name, ends):
        raise InputError(
            f"{what} is indexed by {series.index.name!r}, but a run counts days. If they are weeks, read "
            "them with date_format='week_number', and give other periods their dates. If they are the "
            "model's own time, pass series.rename_axis('day'), or write the values as a schedule."
        )
    starts = ends - (1 if lengths is None else lengths)
    if is_people:
        return _daily_totals(use, starts[known], ends[known], values[known])
    if lengths is None and start and is_dated(series) and (found := _apparent_period(ends[known], start)):
        period, code = found
        warn(
            f"{what} has one value a {period}, and each is taken to hold from its date until the next. If "
            f"the dates are the last day of each {period}, pass series.dropna().to_period({code!r}), or read "
            f"it with date_format={period!r}. If not, pass series.dropna().asfreq('D', 'ffill'), "
            "or set gaps = 'previous' in a study."
        )
    elif not _lists_changes(known):
        blank = ~known & (ends < ends[known][-1])
        if (blank & (ends > first) & (starts + 1 <= last)).any():
            warn(
                f"{what} is blank on {(ends - starts)[blank].sum():g} of its days, first on "
                f"{describe_day(starts[blank][0] + 1, start)}. The last known value holds on those days; "
                "series.ffill(), or gaps = 'previous' in a study, says that this is meant."
            )
    starts, ends, values = starts[known], ends[known], values[known]
    begins = f"{what} begins on {describe_day(starts[0] + 1, start)}"
    if starts[0] >= last > first:
        raise InputError(f"{begins}, after the run ends. Check the dates.")
    # Counted from time 0: a lag reaches back before it, where few series have values.
    if last > first and starts[0] > _GRACE_DAYS:
        warn(f"{begins}, {starts[0]:g} days into the run. Its first value holds until then.")
    use.warn_if_short(ends[-1])
    return Piecewise._of(as_floats(starts[1:], what), as_floats(values, what))


def _apparent_period(days: np.ndarray, start: datetime.date) -> tuple[str, str] | None:
    """The period, and pandas' name for it, if these days may each be the last of a week or a month."""
    if len(days) < 2:
        return None
    next_days, gaps = dates_at(days + 1, start).astype("M8[D]"), np.diff(days)
    if not (gaps % 7).any() and np.median(gaps) == 7:
        return "week", f"W-{_WEEKDAYS[next_days[0].item().weekday() - 1]}"
    if (next_days == next_days.astype("M8[M]")).all() and np.median(gaps) <= 31:
        return "month", "M"
    return None


def _lists_changes(known: np.ndarray) -> bool:
    """Whether a column is filled only here and there, as a log of changes is, so that nothing is missing."""
    return known.mean() <= 1 / 3 and (known[1:] & known[:-1]).sum() < known.sum() / 2


def numbered_by(name: object, numbers: np.ndarray) -> str | None:
    """The period that an index of this name and these sorted numbers counts, if it is not the day."""
    found = re.search("week|month|year", words := str(name).casefold())
    return found[0] if found and "day" not in words and (np.diff(numbers) <= 1).any() else None


def _daily_totals(use: InputUse, starts: np.ndarray, ends: np.ndarray, values: np.ndarray) -> Piecewise:
    """A register of doses leaves out the days on which none were given, and a plan those with no change.

    A series in which most rows directly follow another is a register. A sparser one may be either.
    """
    what, start, first, last = use
    skipped = starts[1:] > ends[:-1]
    ambiguous = skipped & (values[:-1] != 0) & (starts[1:] > first) & (ends[:-1] < last)
    if ambiguous.any() and skipped.mean() > _MOST_SKIPS:
        raise InputError(
            f"{what} has no value on {(starts[1:] - ends[:-1]).sum():g} of its days, first on "
            f"{describe_day(ends[:-1][ambiguous][0] + 1, start)}. If there were none on those days, give "
            "them a 0, as series.asfreq('D').fillna(0) does. If each number a day holds until the next, fill "
            "them forward, as series.asfreq('D').ffill() does. In a study, set gaps = 'zero' or 'previous'."
        )
    if starts[0] >= last > first:
        begins = describe_day(starts[0] + 1, start)
        warn(f"{what} begins on {begins}, after the run ends, so it is 0 throughout.")
    if values[-1]:
        use.warn_if_short(ends[-1], "It is 0 from then on.")
    times = np.union1d(starts, ends)
    per_day = np.zeros(len(times) + 1)
    per_day[np.searchsorted(times, starts) + 1] = values
    return Piecewise._of(as_floats(times, what), as_floats(per_day, what))
