"""When the values of a dated Series hold."""

import datetime
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._forecasting.as_of import inputs_at
from jaxepi._model.inputs.calendar import period_ends
from jaxepi._model.inputs.resolving import resolve_inputs

pytestmark = pytest.mark.filterwarnings("error")
SIR, START = je.models.sir, datetime.date(2021, 1, 3)
AGED = SIR.stratify("age", ["young", "old"])
WEEKS = pd.Series([3.0, 2, 1], pd.period_range("2021-01-04", periods=3, freq="W"))
# As `read_series(date_format="week_number")` gives them.
NUMBERED_WEEKS = pd.Series([3.0, 2, 1], [7, 14, 21])
NUMBERED_WEEKS.attrs["period"] = "week"
MONTHS = pd.Series([3.0, 2, 1], pd.period_range("2021-01", periods=3, freq="M"))
DOSES = pd.Series([100.0, 200, 300], pd.date_range("2021-01-08", periods=3))


def resolved(model, given, days):
    return resolve_inputs(model, given, None, np.full(model._shape, 1e3), START, days)


def each_day(schedule, days):
    return schedule.values[np.searchsorted(schedule.times, np.arange(days) + 0.5)].tolist()


def course(model, name, days, **given):
    return each_day(resolved(model, given, days).parameters[name], days)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (SIR.vaccinate(DOSES), "vaccination"),
        (SIR.vaccinate(DOSES).scale("vaccination", 0.5).stratify("age", ["young", "old"]), "vaccination"),
        (AGED.import_cases("I", DOSES).split("I", 2), "imports"),
    ],
)
def test_doses_and_imports_are_zero_outside_their_dates(model, name):
    name += "_per_day"
    with pytest.warns(je.JaxepiWarning, match="ends on 2021-01-10.*It is 0 from then on"):
        assert course(model, name, 9) == [0, 0, 0, 0, 100, 200, 300, 0, 0]
    assert course(model, name, 30, **{name: WEEKS - 1}) == [2] * 7 + [1] * 7 + [0] * 16


def test_an_input_that_begins_well_into_the_run_is_pointed_out():
    assert course(SIR, "beta", 7, beta=DOSES) == [100] * 5 + [200, 300]
    with pytest.warns(je.JaxepiWarning, match="begins on 2021-01-28, 24 days into the run"):
        course(SIR, "beta", 27, beta=DOSES.shift(20, "D"))


@pytest.mark.parametrize(
    ("source", "lengths"),
    [
        (WEEKS[::-1], [7, 7, 7]),
        (MONTHS, [28, 28, 31]),
        ("week,x\n2021-W01,3\n2021-W02,2\n2021-W03,1", [7, 7, 7]),
        ("week_ending,x\n2021-01-10,3\n2021-01-17,2\n2021-01-24,1", [7, 7, 7]),
        ("week_start,x\n2021-01-04,3\n2021-01-11,2\n2021-01-18,1", [7, 7, 7]),
        ("month,x\nJan 2021,3\nFeb 2021,2\nMar 2021,1", [28, 28, 31]),
    ],
)
def test_the_value_of_a_period_holds_during_it(source, lengths, tmp_path):
    if isinstance(source, str):
        (tmp_path / "x.csv").write_text(source)
        with warnings.catch_warnings(action="ignore"):
            source = je.read_series(tmp_path / "x.csv") * 2.0 / np.float64(2)
    assert course(SIR, "beta", sum(lengths), beta=source) == np.repeat([3, 2, 1], lengths).tolist()


def test_weeks_under_their_last_day_are_pointed_out():
    weekly = (
        pd.Series(WEEKS.to_numpy().repeat(7), pd.date_range("2021-01-04", periods=21)).resample("W").mean()
    )
    with pytest.warns(je.JaxepiWarning, match="last day of each week.*to_period"):
        course(SIR, "beta", 21, beta=weekly)
    assert course(SIR, "beta", 21, beta=weekly.to_period()) == [3] * 7 + [2] * 7 + [1] * 7


@pytest.mark.parametrize(("origin", "expected"), [(13, [3] * 21), (14, [3] * 7 + [2] * 14)])
@pytest.mark.parametrize("weeks", [WEEKS, NUMBERED_WEEKS], ids=["dated", "numbered"])
def test_a_forecast_uses_no_week_that_is_not_over(weeks, origin, expected):
    held = {"beta": period_ends(weeks, START, "beta")}
    setting = SimpleNamespace(start=START, addresses=())
    known = inputs_at(resolved(SIR, {"beta": weeks}, 21), held, origin, setting)
    assert each_day(known.parameters["beta"], 21) == expected


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: course(SIR, "beta", 9, beta=pd.Series([1.0], [20210103])), "Convert them to dates"),
        (lambda: je.Piecewise(["01/02/2021"], [1, 2]), "ISO date"),
        (lambda: SIR.scale("beta", 0.5, start="01/02/2021"), "ISO date"),
        (lambda: course(AGED, "beta", 9, beta={"old": DOSES}), "a column for each stratum"),
        (lambda: course(AGED, "beta", 9, beta={"old": je.Daily([1, 2])}), "a column for each stratum"),
        (lambda: course(AGED, "beta", 9, beta=WEEKS.to_frame()), "a column for each stratum"),
    ],
)
def test_a_misdated_input_is_refused_with_the_remedy(call, remedy):
    with pytest.raises(InputError, match=remedy):
        call()


def test_the_remedy_for_a_course_by_stratum_works():
    table = pd.DataFrame({"young": DOSES, "old": DOSES / 2})
    found = course(AGED, "beta", 6, beta=je.Piecewise(table.index[1:], table.to_numpy()))
    assert found[-2:] == [[100, 50], [200, 100]]


def test_a_stratified_parameter_of_ones_own_is_no_register_of_doses_whatever_its_name():
    flows = SIR.flows | {"birth": je.Flow(None, "S", "births_per_day")}
    model = je.Model("births", SIR.compartments, SIR.parameters | {"births_per_day": 0.0}, flows)
    for each in model, model.stratify("age", ["young", "old"]):
        assert course(each, "births_per_day", 7, births_per_day=DOSES) == [100] * 5 + [200, 300]
