"""The observation model (a reporting fraction, a delay, a weekday pattern and noise), and its unknowns."""

import datetime
import functools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.outputs import Output, Outputs, resolve_outputs
from jaxepi._errors import InputError, unknown_name
from jaxepi._inference.observing.alignment import AlignedSeries
from jaxepi._inference.observing.custom_noise import CustomNoise
from jaxepi._inference.observing.noise import Noise
from jaxepi._inference.observing.observed import Observed
from jaxepi._model.inputs.addresses import SERIES_FIELDS, series_field
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import Array, as_floats, is_traced
from jaxepi._running.ranges import Range
from jaxepi._running.setting import Setting

# A negligible time, in days.
_INSTANT = 1e-9
# The `part` of an `Address` that belongs to a series.
OBSERVATION = "observation"
# The knots of the piecewise linear trajectory before time 0, which is fitted for a series with a delay.
_PAST_KNOTS = 4


def table_of(series: str) -> str:
    """The name of the table whose column this series is, or else its own."""
    return str(series).partition("[")[0]


def split_field(field: str) -> tuple[str, int | None]:
    """The field of `Reporting` that an unknown of a series sets, and the index if it is one element."""
    key, _, index = field.partition(".values")
    return key, int(index[1:-1]) if index else None


class Reporting(NamedTuple):
    """The parameters of one series' observation model. `None` stands for a component that it lacks.

    Attributes:
        dispersion: 0 for a noise that has none.
        offset: Added to the data and the model alike, so that a zero has a logarithm.
        first_weekday: The weekday of time 0, with Monday as 0.
        past, days_ago: The trajectory before time 0, as multiples of its first value if `past_is_relative`.
        schedule: A reporting fraction that changes in time. `reporting` then holds its values.
        tested: The sample size of each value of a survey, filled in from the data where it is needed.
    """

    reporting: Array | None = None
    delay: Array | None = None
    weekday: Array | None = None
    dispersion: Array = np.zeros(())
    offset: Array | None = None
    first_weekday: Array | None = None
    past: Array | None = None
    days_ago: Array | None = None
    past_is_relative: Array | None = None
    sensitivity: Array | None = None
    specificity: Array | None = None
    schedule: Schedule | None = None
    tested: Array | None = None


@dataclass(frozen=True)
class ObservationModel:
    """The static part of one series, or of several of one kind that are `stacked` along a first axis."""

    name: str
    noise: Noise
    is_count: bool
    stacked: tuple[str, ...] = ()

    def unknowns(self, key: str, among: Collection[str]) -> list[str]:
        """For each series, the unknown that sets the field `key`: its own or its table's. Empty if fixed."""
        names = ((f"{name}.{key}", f"{table_of(name)}.{key}") for name in self.stacked or [self.name])
        return [own if own in among else shared for own, shared in names if own in among or shared in among]

    def filled(self, report: Reporting, values: Mapping[str, Array]) -> Reporting:
        """`report` with the values of this series' observation parameters."""
        if isinstance(self.noise, CustomNoise):
            report = report._replace(dispersion=self.noise.filled(report.dispersion, values))
        for fitted in self.fields(values):
            (key, index), value = split_field(fitted), self.select(values, self.unknowns(fitted, values))
            if index is not None:
                vector, xp = getattr(report, key), jnp if is_traced((report, value)) else np
                value = xp.where(np.arange(vector.shape[-1]) == index, value[..., None], vector)
            report = report._replace(**{key: value})  # type: ignore[arg-type]
        return report

    def fields(self, among: Collection[str]) -> tuple[str, ...]:
        """What follows the name of the series in each of its unknowns, such as `reporting.values[1]`."""
        owners = f"{self.name}.", f"{table_of(self.name)}."
        found = {name.removeprefix(owner) for name in among for owner in owners if name.startswith(owner)}
        return tuple(sorted(each for each in found if split_field(each)[0] in SERIES_FIELDS))

    def select(self, values: Mapping[str, Array], names: Sequence[str] = ()) -> Array:
        """What `values` holds under these names; by default, under those of the series."""
        found = [values[name] for name in names or self.stacked or [self.name]]
        if self.stacked:
            return lax.concatenate([lax.expand_dims(each, [0]) for each in found], 0)
        return found[0]

    def noise_of(self, report: Reporting) -> Noise:
        """The noise, with its offset, or with the sample sizes of a survey."""
        if report.offset is not None:
            return replace(self.noise, shift=report.offset)
        tested = report.tested if self.noise.is_survey else None
        return self.noise if tested is None else replace(self.noise, trials=tested)

    def reported(self, course: Array, times: Array, report: Reporting) -> Array:
        """The expected reports along one trajectory, `course`, whose run was saved at `times`."""
        closes = times[1:] if self.is_count else times
        if report.delay is not None:
            assert report.past is not None and report.days_ago is not None
            lengths = jnp.diff(times) if self.is_count else 1
            daily = course / lengths
            past = report.past * jnp.where(jnp.asarray(report.past_is_relative) > 0, daily[0], 1)
            known = jnp.concatenate([closes[0] - report.days_ago, closes]), jnp.concatenate([past, daily])

            def late(days: Array) -> Array:
                return jnp.interp(closes - days, *known) * lengths

            delay = report.delay
            course = delay @ jax.vmap(late)(jnp.arange(len(delay))) if delay.ndim else late(delay)
        if report.weekday is not None and report.first_weekday is not None:
            weekdays = (jnp.ceil(closes).astype(int) + report.first_weekday) % 7
            course = course * (report.weekday / report.weekday.mean())[weekdays]
        if report.schedule is not None and report.reporting is not None:
            # A count is reported as in the middle of its interval, and a stock as in the day that it ends.
            moments = (times[:-1] + closes) / 2 if self.is_count else closes - _INSTANT
            schedule = report.schedule._of(report.schedule.times, report.reporting)
            course = course * jax.vmap(schedule._at)(moments)
        elif report.reporting is not None:
            course = course * report.reporting
        if report.sensitivity is not None and report.specificity is not None:
            course = report.sensitivity * course + (1 - report.specificity) * (1 - course)
        return course

    def draw(self, random: np.random.Generator, mean: np.ndarray, report: Reporting) -> np.ndarray:
        """Noisy observations about `mean`. For least squares, the dispersion is the standard deviation."""
        return self.noise_of(report).sample(random, mean, report.dispersion)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ObservedSeries(AlignedSeries):
    """All that the loss needs of one series, as one pytree: its data, and how they are reported."""

    report: Reporting
    model: ObservationModel = field(metadata={"static": True})

    @property
    def noise(self) -> Noise:
        return self.model.noise_of(self.report)

    @functools.cached_property
    def atols(self) -> np.ndarray:
        """Each value's absolute tolerance, as a multiple of rtol: the smaller of 1 and 0.1% of the mean."""
        sizes, count = np.fmax(abs(self.data), 0), (~np.isnan(self.data)).sum(-1, keepdims=True)
        atol = np.minimum(1e-3 * sizes.sum(-1, keepdims=True) / np.maximum(count, 1), 1)
        return (atol + (atol == 0)).repeat(sizes.shape[-1], -1)

    def expected(self, course: Array, times: Array) -> Array:
        """The mean of each value, from the model's trajectory."""
        return self.predict(self.model.reported(course.ravel(), times, self.report))

    def padded(self, shape: Sequence[int]) -> "ObservedSeries":
        """Pad `index` and `weight` to this shape. The added values are NaN, which the loss leaves out."""
        rows, width = (full - have for full, have in zip(shape, self.index.shape, strict=True))
        if not rows and not width:
            return self
        data = np.pad(self.data, (0, rows), constant_values=np.nan)
        index, weight = (np.pad(x, ((0, rows), (0, width))) for x in (self.index, self.weight))
        others = {key: getattr(self, key) for key in ("opens", "closes", "covariate")}
        others = jax.tree.map(lambda x: np.pad(x, (0, rows), "edge"), others)
        return replace(self, data=data, index=index, weight=weight, **others)


def observation_models(
    setting: Setting,
    observe: Mapping[str, Observed],
    inputs: Inputs,
    times: np.ndarray,
    others: Mapping[str, Output] | None = None,
) -> tuple[Outputs, tuple[ObservationModel, ...]]:
    """The outputs that a run must keep for these series, followed by `others`; and each series' model."""
    model, saves, found = setting.model, len(times), []
    outputs = {name: observed._output(model, name) for name, observed in observe.items()} | dict(others or {})
    times = times.astype(setting.accuracy.dtype)
    resolved = resolve_outputs(model, outputs, inputs, times, setting.start, together=True)
    for name, observed in observe.items():
        shape = resolved.shapes[name]
        if shape not in ((saves,), (saves - 1,)):
            raise InputError(
                f"The function of {name!r} must return one value for each of the {saves} saved times, or for "
                f"each interval between them, in a run of any length. It returns shape {shape}."
            )
        if isinstance(noise := observed._noise, CustomNoise):
            noise = noise.checked(name, inputs, setting.addresses, model._trees)
        found.append(ObservationModel(name, noise, is_count=shape[0] < saves))
    return resolved, tuple(found)


# Each observation parameter that can be fitted: its default bounds, its unit and its meaning.
FIELDS = {
    "reporting": ((0.0, 1.0), "", "the fraction that is reported"),
    "delay": ((0.0, 21.0), "days", "how late reports come"),
    "past": ((0.0, 50.0), "", "the model's value before time 0, over that at time 0; earliest first"),
    "weekday": ((0.0, 7.0), "", "reports on this weekday over the mean; 0 is Monday"),
    "sensitivity": ((0.5, 1.0), "", "the chance that the test finds a true positive"),
    "specificity": ((0.5, 1.0), "", "the chance that the test clears a true negative"),
    "dispersion": ((0.0, math.inf), "", "the size of the noise"),
}


def nuisances(observe: Mapping[str, Observed], named: Collection[str]) -> dict[str, tuple[list[str], str]]:
    """The series and the field of each observation parameter to fit, whether named or implied."""
    owners, found = dict[str, list[str]](), {}
    for name in observe:
        owners.setdefault(table_of(name), []).append(name)
    owners |= {name: [name] for name in observe}
    for name in named:
        owner, field = series_field(str(name))
        if field:
            if owner not in owners:
                raise unknown_name("series", owner, owners, f"the unknown {name!r}")
            _require_fittable(name, field, observe[owners[owner][0]])
            found[name] = owners[owner], field
            continue
        owner, dot, rest = str(name).partition(".")
        if dot and owner in owners and owner != "initial" and not rest.startswith(("times", "values")):
            raise unknown_name("unknown", name, [f"{owner}.{each}" for each in (*FIELDS, "reporting.values")])
    for series, observed in observe.items():
        fitted = {field for members, field in found.values() if series in members}
        implied = {
            "past": observed.past is None and ("delay" in fitted or np.any(observed.delay)),
            "weekday": observed.weekday is True,
            "dispersion": observed.dispersion is None and observed._noise.dispersions,
        }
        found |= {f"{series}.{key}": ([series], key) for key in implied if implied[key] and key not in fitted}
    return found


def _require_fittable(name: str, field: str, observed: Observed) -> None:
    if field == "dispersion":
        observed._require_dispersion()
    if "." in field and not isinstance(observed.reporting, Schedule):
        raise InputError(f"{name!r} needs reporting= to be a schedule. Give it as a Piecewise or Smooth.")
    if field == "delay" and np.ndim(observed.delay):
        raise InputError(f"{name!r} is one number of days, but the series lists shares. Keep one.")
    if field in ("sensitivity", "specificity") and not observed._noise.is_survey:
        raise InputError(f"{name!r} belongs to a survey. Give the series noise='binomial' and tested=.")
    if field == "past" and observed.past is not None:
        raise InputError(f"{name!r} is both given and unknown. Leave past= out to have it fitted.")


def longest_delay(observed: Observed, fitted: Mapping[str, Range | None], fraction: float) -> float:
    """The days within which this `fraction` of the reports arrive."""
    if "delay" in fitted:
        return (fitted["delay"] or Range(*FIELDS["delay"][0])).high
    delay = np.asarray(observed.delay)
    return float(np.searchsorted(delay.cumsum(), fraction) if delay.ndim else delay)


def make_report(
    observed: Observed, fitted: Mapping[str, Range | None], data: np.ndarray, start: datetime.date | None
) -> Reporting:
    """The fixed values of a series, and the first guess of the `fitted` ones, whose ranges may be given."""
    noise, report = observed._noise, Reporting()
    if isinstance(observed.reporting, Schedule):
        schedule = observed.reporting._in_days(start, "The schedule of reporting")
        report = report._replace(reporting=schedule.values, schedule=schedule)
    elif "reporting" in fitted or observed.reporting != 1:
        report = report._replace(reporting=np.asarray(observed.reporting, float))
    if "delay" in fitted or np.any(observed.delay):
        delay = np.asarray(observed.delay, float)
        depth = longest_delay(observed, fitted, 0.9) if "past" in fitted else 0
        report = _with_past(report._replace(delay=delay), observed.past, depth)
    if "weekday" in fitted or observed.weekday is not False:
        factors = np.ones(7) if isinstance(observed.weekday, bool) else np.asarray(observed.weekday, float)
        first = np.asarray(6 if start is None else start.weekday())
        report = report._replace(weekday=factors / factors.mean(), first_weekday=first)
    if noise.is_survey:
        report = report._replace(sensitivity=np.asarray(observed.sensitivity, float))
        report = report._replace(specificity=np.asarray(observed.specificity, float))
    if noise.dispersions is not None:
        usual = noise.dispersion_unit(data) * noise.dispersions[1]
        report = report._replace(dispersion=np.asarray(observed.dispersion or usual, float))
    if (offset := noise.offset(data)) is not None:
        report = report._replace(offset=np.asarray(offset))
    return report


def _with_past(report: Reporting, past: object, depth: float) -> Reporting:
    """`depth` is how many days before time 0 a fitted past covers. Otherwise the past is constant."""
    if past is None or isinstance(past, str):
        knots = int(np.clip(np.ceil(depth), 1, _PAST_KNOTS))
        values, ago = np.full(knots, float(past != "zero")), np.linspace(0, max(depth - 1, knots - 1), knots)
        return report._replace(past=values, days_ago=ago[::-1] + 1, past_is_relative=np.array(1.0))
    values = np.append(0, as_floats(past, "past")).astype(float)
    ago = np.arange(len(values), 0.0, -1)
    return report._replace(past=values, days_ago=ago, past_is_relative=np.array(0.0))
