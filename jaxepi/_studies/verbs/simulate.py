"""`jaxepi simulate`: one run."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._reports import Block, Figure, Heading, Table, Verdict, moment, number
from jaxepi._studies.outcome import Outcome, fixed_inputs
from jaxepi._studies.schema import Names, Positive, with_keys_of
from jaxepi._studies.study import Extensible, Study
from jaxepi._words import counted

# What a reader takes in.
_MOST_FIGURES, _MOST_LINES = 6, 5
# More is a slip of the keyboard, which would fill the disk.
_MOST_SAVES = 1_000_000


@with_keys_of(je.simulate)
class SimulateSection(Extensible):
    # The compartments and flows to draw, each by itself. By default all are drawn, grouped by size.
    show: Names | None = None
    # Days between saved times: 1, or the step of a model that moves in longer ones.
    every: Positive | None = None


class Course(NamedTuple):
    """A compartment, or a flow in people a day, summed over strata."""

    times: np.ndarray
    values: np.ndarray

    @property
    def peak(self) -> float:
        return float(self.values.max())

    @property
    def peak_day(self) -> float:
        return float(self.times[self.values.argmax()])

    @property
    def has_peak(self) -> bool:
        """Whether it rises and falls again within the run."""
        return bool(self.peak > 1.01 * max(self.values[0], self.values[-1]))


def run(study: Study, section: SimulateSection) -> Outcome:
    model, start = study.model, study.start
    for name in section.show or ():
        model._members(name)
    times = _saved_times(study, section)
    result = study.call(je.simulate, section, days=None, times=times)
    stocks = {name: Course(times, _total(result[name])) for name in model._variables}
    flows = {name: Course(times[1:], _total(result.flows[name]) / np.diff(times)) for name in model.flows}
    totals = {name: y.values @ np.diff(times) for name, y in flows.items()}
    fields = {
        "compartments": {
            name: {"peak": y.peak, "peak_day": y.peak_day, "final": y.values[-1]}
            for name, y in stocks.items()
        },
        "flows": {
            name: {"peak": y.peak, "peak_day": y.peak_day, "total": totals[name]} for name, y in flows.items()
        },
    }
    stock_rows = [
        (name, y.values[0], y.peak, moment(y.peak_day, start) if y.has_peak else "", _last(y))
        for name, y in stocks.items()
    ]
    flow_rows = [
        (name, totals[name], y.peak, moment(y.peak_day, start)) for name, y in flows.items() if y.peak
    ]
    groups = [[name] for name in section.show] if section.show else [*_by_size(stocks), *_by_size(flows)]
    blocks = [
        Heading("The course of the run"),
        *(Figure(result.plot(*names), f"{', '.join(names)} over time.") for names in groups),
        Heading("Peaks and totals"),
        Table(["compartment", "at the start", "most", "peak on", "at the end"], stock_rows, echo=True),
        Table(["flow", "people in all", "most in a day", "peak on"], flow_rows),
        *_measures(result),
        *fixed_inputs(study),
    ]
    return Outcome(
        _verdict(study, times, stocks, flows), blocks, {"trajectories": result.to_pandas()}, fields
    )


def _measures(run: je.Run) -> list[Block]:
    rows = [
        (name, moment(first, run.start), moment(last, run.start), last - first)
        for name in filter(run._is_resolved, run.model._triggers)
        for first, last in run.periods(name)
    ]
    table = Table(["measure", "from", "until", "days"], rows, echo=True)
    return [Heading("Triggered measures"), table] if rows else []


def _saved_times(study: Study, section: SimulateSection) -> np.ndarray:
    days, clock = study.days_for(section), study.model._clock
    every = section.every or max(clock.step if clock else 1, 1)
    if days / every > _MOST_SAVES:
        raise InputError(
            f"The run would save over {_MOST_SAVES:,} times. Lower days, or raise simulate.every."
        )
    return np.append(np.arange(0, days * (1 - 1e-12), every), days)


def _total(values: ArrayLike) -> np.ndarray:
    """Over strata."""
    return np.reshape(np.asarray(values), (np.shape(values)[0], -1)).sum(axis=1)


def _last(course: Course) -> float:
    """What is left of an outbreak that is long over reads better as 0 than as 2e-11."""
    return course.values[-1] if course.values[-1] > 1e-9 * course.peak else 0.0


def _by_size(courses: dict[str, Course]) -> list[list[str]]:
    """Groups of names that can share an axis without any lying flat."""
    peaks = {name: course.peak for name, course in courses.items() if course.peak > 0}
    groups: list[list[str]] = []
    for name in sorted(peaks, key=lambda name: -peaks[name]):
        if not groups or len(groups[-1]) == _MOST_LINES or peaks[name] < peaks[groups[-1][0]] / 12:
            groups.append([])
        groups[-1].append(name)
    return [[name for name in courses if name in group] for group in groups[:_MOST_FIGURES]]


def _verdict(study: Study, times: np.ndarray, stocks: dict[str, Course], flows: dict[str, Course]) -> Verdict:
    def peaks(course: Course) -> str:
        return f"on {moment(course.peak_day, study.start)}, at {number(course.peak, 3)}"

    people = sum(y.values[0] for y in stocks.values())
    setting = f"{counted(int(times[-1]), 'day')}, in a population of {number(people)}"
    details = [f"{name} peaks {peaks(y)}." for name, y in stocks.items() if y.has_peak][:5]
    infections = [
        flows[name].values for name, flow in study.model.flows.items() if isinstance(flow, je.Infection)
    ]
    if not infections:
        return Verdict(f"The model ran for {setting}.", details)
    daily = Course(times[1:], np.sum(infections, axis=0))
    if not daily.peak:
        return Verdict(
            f"Nobody is infected in {setting}.", ["Check the first cases under [initial]."], "caution"
        )
    rising = len(times) > 2 and daily.peak_day == times[-1]
    trend = "are still rising when the run ends" if rising else f"peak {peaks(daily)} a day"
    total = number(daily.values @ np.diff(times), 3)
    return Verdict(f"{total} infections in {setting}.", [f"Infections {trend}.", *details])
