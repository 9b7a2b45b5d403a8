"""A series of data, and what in the model it measures."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxepi._engines.outputs import Output, trajectory
from jaxepi._engines.run import Run
from jaxepi._errors import InputError, unknown_name
from jaxepi._inference.observing.custom_noise import CustomNoise, LogDensity
from jaxepi._inference.observing.noise import NOISES, Noise
from jaxepi._model.inputs.calendar import is_series
from jaxepi._model.inputs.labels import select
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, as_floats, brief
from jaxepi._model.views import reciprocal, total

if TYPE_CHECKING:
    import pandas as pd

COVERS = ("day", "week", "interval", "total", "week_mean")
GAPS = ("unknown", "zero", "later")
PASTS = ("zero", "steady")


@dataclass(frozen=True, eq=False)
class Observed:
    """Data to fit, and the one thing in the model that they measure.

    Args:
        data: A pandas Series on dates or day numbers, or an array with a value for each day from day 1.
            Blanks are left out, unless `gaps` says otherwise. Values on one date are replicates.
            A DataFrame has a column for each stratum, by its label.
        stock: A compartment, read as each dated day ends. Strata are summed, unless one is named:
            `"H[old]"`. A list is summed.
        flow: A flow, counted over the days that each value covers; likewise.
        function: A JAX function of the `Run`, which returns a value for each saved time, like a stock,
            or for each interval between them, like a flow.
        scale: The data measure this multiple of the model's value: a number, or one for each day like `data`.
            A day with a blank scale is left out.
        covers: What a count covers: its `"day"`, the `"week"` that ends on its date, the `"interval"` since
            the row before, `"total"` for running totals, which are fitted by their differences, or
            `"week_mean"` for a trailing mean of seven days, which is fitted as weekly counts. Left out, it
            is the period that `read_series` found, or else a day; data that look otherwise are refused.
        gaps: What a blank or absent count means: `"unknown"`, `"zero"` throughout the window, or
            `"later"` if the next value holds it. Left out, it is unknown, unless the data look otherwise.
        noise: The distribution of the observations: `"least_squares"`, `"normal"`, `"student_t"`,
            `"lognormal"`, `"poisson"`, `"negative_binomial"`, `"binomial"` or `"beta_binomial"`. Or a JAX
            function `(value, mean, p)` that returns the log-density of one value, where `mean` is the
            model's prediction and `p` holds the model's parameters, as for a rate.
        covariate: For a noise that is a function, on a stock: a number for each row of `data`, such as its
            standard error. The function takes it as a fourth argument.
        dispersion: The standard deviation of normal noise, the scale of Student's, that of the logarithm for
            log-normal noise, `d` in the negative binomial's variance `m + d * m**2`, or the beta-binomial's
            correlation. It is fitted unless given.
        tested: For the two binomial noises, the people tested: a number, or one for each value. The data
            count the positives, and the true prevalence is the stock's fraction of the people.
        sensitivity: The probability that the test finds a true positive.
        specificity: The probability that it clears a true negative.
        reporting: The fraction that is reported: a number, or a `Piecewise`, `Smooth` or `Daily`.
        delay: The days by which reports come late; or the fractions that come 0, 1, 2, ... days late.
        past: The history before time 0 that a delay needs: `"zero"` for an outbreak that begins then,
            `"steady"` for the first value throughout, or the model's daily values up to time 0. By default
            it is fitted.
        weekday: `True` to fit a factor for each day of the week, or seven factors, Monday first.

    To fit one of these numbers for the series `"cases"`, name it among the unknowns, as `"cases.delay"`.
    The values of a schedule are `"cases.reporting.values"`, and one of them is `"cases.reporting.values[1]"`.
    The columns of a table are series such as `"cases[young]"`, and share an unknown named after the table.
    """

    data: Any
    _: KW_ONLY
    stock: str | Sequence[str] | None = None
    flow: str | Sequence[str] | None = None
    function: Callable[[Run], Array] | None = None
    scale: "float | np.ndarray | pd.Series | pd.DataFrame" = 1.0
    covers: str | None = None
    noise: str | LogDensity = "least_squares"
    dispersion: float | None = None
    tested: "ArrayLike | pd.Series | pd.DataFrame | None" = None
    sensitivity: float = 1.0
    specificity: float = 1.0
    reporting: float | Schedule = 1.0
    delay: float | Sequence[float] | np.ndarray = 0.0
    past: str | ArrayLike | None = None
    weekday: bool | ArrayLike = False
    gaps: str | None = None
    covariate: "pd.Series | np.ndarray | None" = None

    def __post_init__(self) -> None:
        if sum(each is not None for each in (self.stock, self.flow, self.function)) != 1:
            raise InputError("Observed needs exactly one of stock=, flow= and function=.")
        if self.function is None and not (self._names and all(isinstance(x, str) for x in self._names)):
            raise InputError(f"stock= and flow= take a name or a list of names, not {brief(self._names)}.")
        if self.function is not None and not callable(self.function):
            raise InputError(f"function= must be a function of the run, but it is {brief(self.function)}.")
        for field, known in ("covers", COVERS), ("gaps", GAPS):
            if (value := getattr(self, field)) is not None and value not in known:
                raise unknown_name(f"value of {field}", value, known)
        if self.gaps in ("zero", "later") and (self.stock or self.covers in ("total", "week_mean")):
            raise InputError(
                f"gaps={self.gaps!r} is for counts of new cases, and not for a stock, a running total "
                "or a mean. Leave it out."
            )
        if not callable(self.noise) and not (isinstance(self.noise, str) and self.noise in NOISES):
            raise unknown_name("noise", self.noise, NOISES)
        if self.dispersion is not None:
            self._require_dispersion()
            _require("dispersion", self.dispersion, "one number above 0", lambda x: not x.ndim and x > 0)
        if isinstance(self.reporting, Schedule):
            _require("reporting", self.reporting.values, "one fraction at each time", lambda x: x.ndim == 1)
        else:
            _require("reporting", self.reporting, "one number above 0", lambda x: not x.ndim and x > 0)
        wanted = "a number of days, or shares that sum to 1"
        _require("delay", self.delay, wanted, lambda x: not x.ndim or (x.ndim < 2 and abs(sum(x) - 1) < 1e-3))
        if not isinstance(self.weekday, bool):
            _require("weekday", self.weekday, "True, or seven factors", lambda x: x.shape == (7,) and x.any())
        if self.weekday is not False and self.covers in ("week", "week_mean"):
            raise InputError("Weekly counts show no weekday pattern. Leave weekday out.")
        if isinstance(self.past, str) and self.past not in PASTS:
            raise unknown_name("past", self.past, PASTS)
        if not isinstance(self.past, str | None):
            _require("past", self.past, '"zero", "steady" or daily values', lambda x: x.ndim == 1 and len(x))
        self._check_survey()
        if self.covariate is not None:
            self._check_covariate(self.covariate)

    def _check_covariate(self, given: "pd.Series") -> None:
        numbers = np.asarray(as_floats(given, "covariate"))
        if not callable(self.noise) or self.stock is None or not is_series(self.data):
            raise InputError("covariate= needs a Series of a stock=, and a noise that is a function.")
        is_alike = not is_series(given) or self.data.index.equals(given.index)
        is_alike = is_alike and numbers.shape == self.data.shape
        if not (is_alike and np.isfinite(numbers[self.data.notna()]).all()):
            raise InputError("covariate= needs a finite number for each row of the data, in their order.")

    @property
    def _noise(self) -> Noise:
        if callable(self.noise):
            return CustomNoise(function=self.noise, has_covariate=self.covariate is not None)
        return NOISES[self.noise]

    @property
    def _most_reported(self) -> float:
        return float(self.reporting.values.max()) if isinstance(self.reporting, Schedule) else self.reporting

    def _require_dispersion(self) -> None:
        if callable(self.noise):
            raise InputError(
                "A noise that is a function has no dispersion. Declare a parameter of the model for it, and "
                "read that from p."
            )
        if self._noise.dispersions is None:
            others = ", ".join(key for key, each in NOISES.items() if each.dispersions)
            raise InputError(f"{self.noise} noise has no dispersion. Leave it out, or choose from: {others}.")

    def _check_survey(self) -> None:
        noise = self._noise
        for field in ("sensitivity", "specificity"):
            _require(field, getattr(self, field), "one number up to 1", lambda x: not x.ndim and 0 < x <= 1)
        if not noise.is_survey:
            if self.tested is not None or self.sensitivity != 1 or self.specificity != 1:
                raise InputError(
                    "tested, sensitivity and specificity describe a survey. Add noise='binomial', or for a "
                    "known multiple of the model's value use scale=."
                )
        elif self.tested is None:
            raise InputError(f"{self.noise} noise needs the number of people tested, as in tested=200.")
        elif self.flow is not None or np.ndim(self.scale) or self.scale != 1 or self.weekday is not False:
            raise InputError(
                f"{self.noise} noise counts the positives in a survey of a stock, so it takes no flow=, "
                "scale= or weekday=. For counts of new cases use negative_binomial noise."
            )
        elif self.sensitivity + self.specificity <= 1:
            raise InputError("With sensitivity + specificity at most 1, the test says nothing. Check both.")
        elif (self.dispersion or 0) >= 1:
            raise InputError("The dispersion of beta_binomial noise is a correlation. Give one below 1.")

    @property
    def _factor(self) -> Any:
        """What the model's value is multiplied by: the scale, or the people tested."""
        if self.tested is None:
            return self.scale
        if is_series(self.data) and not is_series(self.tested) and np.shape(self.tested) == self.data.shape:
            return type(self.data)(self.tested, self.data.index)
        return self.tested

    @property
    def _names(self) -> list[Any]:
        given = self.flow if self.stock is None else self.stock
        return list(given) if isinstance(given, list | tuple) else [given]

    def _with_factor(self, factor: Any, **changes: Any) -> "Observed":
        return replace(self, **{"scale" if self.tested is None else "tested": factor}, **changes)

    def _output(self, model: Model, name: str) -> Output:
        if self.function is not None:
            return self.function
        parts = (each.removesuffix("]").partition("[") for each in self._names)
        measured, _, labels = zip(*parts, strict=True)
        for each in measured:
            if model._is_flow(each) != (self.flow is not None):
                kind, argument = ("flow", "flow") if self.flow is None else ("compartment", "stock")
                raise InputError(f"In {name!r}, {each!r} is a {kind}. Pass it as {argument}={each!r}.")
        if len(set(labels)) > 1:
            raise InputError(f"In {name!r}, a sum has one stratum for all. For any other sum, use function=.")
        if len(measured) == 1 and not labels[0] and self.tested is None:
            return trajectory(measured[0])
        if labels[0] and not model.strata:
            raise InputError(
                f"{labels[0]!r} names a stratum, but model {model.name!r} has none. Leave it out."
            )
        index = select(model, labels[0]) if labels[0] else ()
        strata = tuple(None if isinstance(each, slice) else each for each in index)
        return Observable(measured, strata, self.tested is not None)

    def _by_column(self, name: str) -> dict[str, "Observed"]:
        """A series for each column if the data are a table, or else this series alone."""
        if not hasattr(self.data, "columns"):
            return {name: self}
        key = "stock" if self.flow is None else "flow"
        if self.function is not None or any("[" in each for each in self._names):
            raise InputError(
                f"{name!r} is a table, whose columns name the strata. Give it a plain stock= or flow=, or "
                "select one column."
            )
        if not len(self.data.columns) or self.data.columns.has_duplicates:
            raise InputError(f"The table {name!r} needs one column for each stratum that it holds.")
        found = {}
        for column in self.data.columns:
            labels = ", ".join(map(str, column)) if isinstance(column, tuple) else str(column)
            changes = {"data": self.data[column], key: [f"{each}[{labels}]" for each in self._names]}
            for field in ("scale", "tested"):
                if hasattr(table := getattr(self, field), "columns"):
                    if column not in table.columns:
                        raise InputError(
                            f"{field} of {name!r} is a table without the column {labels!r}. Add it."
                        )
                    changes[field] = table[column]
            found[f"{name}[{labels}]"] = replace(self, **changes)
        return found


@dataclass(frozen=True)
class Observable:
    """A function of the run: compartments or flows, summed in some strata. Equal ones share a kernel.

    Attributes:
        strata: An index along each axis, or `None` for all of it.
        as_share: Whether to divide by the population of those strata.
    """

    names: tuple[str, ...]
    strata: tuple[int | None, ...]
    as_share: bool

    def __call__(self, run: Run) -> Array:
        def summed(names: Sequence[str]) -> Array:
            values = total((run.flows if name in run.flows else run)[name] for name in names)
            values = values[:, *(slice(None) if each is None else each for each in self.strata)]
            return values.reshape(len(values), -1).sum(axis=1)

        value = summed(self.names)
        return value * reciprocal(summed(run.model.compartments)) if self.as_share else value


def _require(field: str, value: object, wanted: str, holds: Callable[[Array], object]) -> None:
    numbers = as_floats(value, field)
    if not (np.isfinite(numbers).all() and (numbers >= 0).all() and holds(numbers)):
        remedy = "leave it out" if field == "past" else f"name 'SERIES.{field}' among the unknowns"
        raise InputError(f"{field} must be {wanted}, but it is {brief(value)}. To fit it, {remedy}.")
