"""The parameters of a series' observation model, both the unknowns and the fixed ones."""

import datetime
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.observing.reporting import Reporting, split_field, table_of
from jaxepi._model.inputs.addresses import Address, series_field
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.numbers import as_floats
from jaxepi._running.ranges import Range, range_at

# The `part` of an `Address` that belongs to a series.
OBSERVATION = "observation"
# The knots of the piecewise linear trajectory before time 0, which is fitted for a series with a delay.
_PAST_KNOTS = 4


class OwnField(NamedTuple):
    """A number of a series that can be fitted: its usual bounds, and its words in a report."""

    bounds: tuple[float, float]
    unit: str
    meaning: str


FIELDS = {
    "reporting": OwnField((0.0, 1.0), "", "the fraction that is reported"),
    "delay": OwnField((0.0, 21.0), "days", "how late reports come"),
    "past": OwnField((0.0, 50.0), "", "the model's value before time 0, over that at time 0; earliest first"),
    "weekday": OwnField((0.0, 7.0), "", "reports on this weekday over the mean; 0 is Monday"),
    "sensitivity": OwnField((0.5, 1.0), "", "the chance that the test finds a true positive"),
    "specificity": OwnField((0.5, 1.0), "", "the chance that the test clears a true negative"),
    "dispersion": OwnField((0.0, math.inf), "", "the size of the noise"),
}


def own_unknowns(observe: Mapping[str, Observed], named: Collection[str]) -> dict[str, tuple[list[str], str]]:
    """The series and the field of each such unknown, whether named or implied."""
    owners = {
        table_of(name): [each for each in observe if table_of(each) == table_of(name)] for name in observe
    }
    owners |= {name: [name] for name in observe}
    found = {}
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


def _dispersions(observed: Observed, data: np.ndarray) -> np.ndarray:
    noise = observed._noise
    return noise.dispersion_unit(data) * np.array(noise.dispersions)


def own_unknown(
    name: str, field: str, given: Range | None, observed: Observed, report: Reporting, data: np.ndarray
) -> tuple[Address, Range, np.ndarray]:
    """Its address, range and first guess. The address has no bounds, so that equal ones share a kernel."""
    key, index = split_field(field)
    if (whole := getattr(report, key)) is None:
        raise InputError(f"{name!r} has no effect, since that series has no delay. Leave it out.")
    if index is not None and index >= len(whole):
        raise InputError(f"The index in {name!r} must count from 0 within the shape {whole.shape}.")
    domain = 0.0, 1.0 if field in ("sensitivity", "specificity") else math.inf
    address = Address(name, OBSERVATION, key, None if index is None else (index,), whole.shape, domain, None)
    low, high = _dispersions(observed, data)[::2].tolist() if key == "dispersion" else FIELDS[key].bounds
    span = range_at(address, given or Range(low, high, log=key == "dispersion"))
    return address, span, whole if index is None else whole[index]


def longest_delay(observed: Observed, fitted: Mapping[str, Range | None], share: float) -> float:
    """The days within which the fraction `share` of the reports arrive."""
    if "delay" in fitted:
        return (fitted["delay"] or Range(*FIELDS["delay"].bounds)).high
    return float(
        np.searchsorted(np.cumsum(observed.delay), share) if np.ndim(observed.delay) else observed.delay
    )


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
        reach = longest_delay(observed, fitted, 0.9) if "past" in fitted else 0
        report = _with_past(report._replace(delay=delay), observed.past, reach)
    if "weekday" in fitted or observed.weekday is not False:
        factors = np.ones(7) if isinstance(observed.weekday, bool) else np.asarray(observed.weekday, float)
        first = np.asarray(6 if start is None else start.weekday())
        report = report._replace(weekday=factors / factors.mean(), first_weekday=first)
    if noise.is_survey:
        report = report._replace(sensitivity=np.asarray(observed.sensitivity, float))
        report = report._replace(specificity=np.asarray(observed.specificity, float))
    if noise.dispersions is not None:
        given = observed.dispersion
        report = report._replace(dispersion=np.asarray(given or _dispersions(observed, data)[1], float))
    if (offset := noise.offset(data)) is not None:
        report = report._replace(offset=np.asarray(offset))
    return report


def _with_past(report: Reporting, past: object, reach: float) -> Reporting:
    """`reach` is how many days back a past that is fitted matters. One that is not fitted is steady."""
    if past is None or isinstance(past, str):
        knots = int(np.clip(np.ceil(reach), 1, _PAST_KNOTS))
        values, ago = np.full(knots, float(past != "zero")), np.linspace(0, max(reach - 1, knots - 1), knots)
        return report._replace(past=values, days_ago=ago[::-1] + 1, past_is_relative=np.array(1.0))
    values = np.append(0, as_floats(past, "past")).astype(float)
    return report._replace(
        past=values, days_ago=np.arange(len(values), 0.0, -1), past_is_relative=np.array(0.0)
    )
