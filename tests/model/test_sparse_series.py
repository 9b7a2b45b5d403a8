"""What holds between the rows of a Series that has no value for every day."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi._model.inputs.resolving import resolve_inputs
from jaxepi._studies.study import Study
from jaxepi.models import sir

pytestmark = pytest.mark.filterwarnings("error")


def dated(values, first="2021-01-09", every="7D"):
    return pd.Series(values, pd.date_range(first, periods=len(values), freq=every).tolist())


def each_day(model, name, series, days):
    found = resolve_inputs(model, {name: series}, None, 9, datetime.date(2021, 1, 2), days).parameters[name]
    return found.values[np.searchsorted(found.times, np.arange(days) + 0.5)].tolist()


@pytest.mark.parametrize("filled", [lambda series: series, lambda series: series.asfreq("D")])
def test_plain_weekly_dates_say_what_is_assumed_and_both_remedies_work(filled):
    weekly, forward = filled(dated([3.0, 2, 1])), [3] * 13 + [2] * 7 + [1]
    with pytest.warns(je.JaxepiWarning, match=r"from its date until the next.*to_period\('W-SAT'\)") as said:
        assert each_day(sir, "beta", weekly, 21) == forward
    assert [each.filename for each in said] == [__file__]
    assert each_day(sir, "beta", weekly.dropna().to_period("W-SAT"), 21) == [3] * 7 + [2] * 7 + [1] * 7
    assert each_day(sir, "beta", weekly.dropna().asfreq("D", "ffill"), 21) == forward


@pytest.mark.parametrize(
    ("rows", "period", "lengths"),
    [("2021-01-09,3\n2021-01-16,2", "week", [7, 7]), ("2021-01-01,3\n2021-02-01,2", "month", [29, 28])],
)
def test_the_reader_can_be_told_that_plain_dates_are_periods(rows, period, lengths, tmp_path):
    (tmp_path / "x.csv").write_text(f"date,x\n{rows}\n")
    series = je.read_series(tmp_path / "x.csv", date_format=period)
    assert each_day(sir, "beta", series, sum(lengths)) == np.repeat([3, 2], lengths).tolist()
    (tmp_path / "x.csv").write_text(f"date,x\n{rows}\n2021-01-20,1\n")
    with pytest.raises(je.InputError, match=f"not whole {period}s apart"):
        je.read_series(tmp_path / "x.csv", date_format=period)


def test_month_ends_are_pointed_out_and_month_starts_are_not():
    assert each_day(sir, "beta", dated([3, 2], "2021-01-01", "MS"), 30) == [3] * 29 + [2]
    with pytest.warns(je.JaxepiWarning, match=r"one value a month.*to_period\('M'\)"):
        each_day(sir, "beta", dated([3, 2], "2020-12-31", "ME"), 20)


def test_a_log_of_changes_has_nothing_missing_and_a_gap_is_told_once():
    changes = dated([3, *[np.nan] * 3, 2, *[np.nan] * 4, 1], "2021-01-03", "D")
    assert each_day(sir, "beta", changes, 10) == [3] * 4 + [2] * 5 + [1]
    gapped = changes.ffill().mask(changes.index == "2021-01-05")
    with warnings.catch_warnings(record=True) as said:
        warnings.resetwarnings()
        for days in (5, 7, 9):
            with warnings.catch_warnings():  # as any library may, which makes Python forget
                each_day(sir, "beta", gapped, days)
    assert ["is blank on 1 of its days, first on 2021-01-05" in str(each.message) for each in said] == [True]


VACCINATED, DOSES = sir.vaccinate(0), "vaccination_per_day"


@pytest.mark.parametrize("filled", [lambda series: series, lambda series: series.asfreq("D")])
def test_a_register_gives_no_doses_on_the_days_that_it_skips(filled):
    register = filled(dated([1000.0] * 20, "2021-01-04", "B"))
    run = je.simulate(
        sir.vaccinate(register), {"beta": 0.3, "gamma": 0.1}, population=1e6, days=26, start="2021-01-03"
    )
    assert float(run["V"][-1]) == pytest.approx(20_000)
    assert each_day(VACCINATED, DOSES, register, 9) == [0, *[1000] * 5, 0, 0, 1000]


def test_sparse_doses_may_be_a_register_or_a_plan():
    sparse = dated([5, 7], "2021-01-03", "3D")
    with pytest.raises(je.InputError, match=r"2 of its days, first on 2021-01-04.*'zero'.*'previous'"):
        each_day(VACCINATED, DOSES, sparse, 4)
    assert each_day(VACCINATED, DOSES, sparse.asfreq("D", fill_value=0), 4) == [5, 0, 0, 7]
    assert each_day(VACCINATED, DOSES, sparse.asfreq("D", "ffill"), 4) == [5, 5, 5, 7]
    assert each_day(VACCINATED, DOSES, dated([0, 7], "2021-01-03", "3D"), 4) == [0, 0, 0, 7]


@pytest.mark.parametrize(
    ("rows", "length"),
    [
        ("date,x\n2021-01-03,5\n2021-01-06,7", 1),
        ("day,x\n1,5\n4,7", 1),
        ("week ended,x\n2021-01-09,5\n2021-01-30,7", 7),
    ],
)
@pytest.mark.parametrize(("gaps", "expected"), [("zero", [5, 0, 0, 7]), ("previous", [5, 5, 5, 7])])
def test_a_study_says_what_the_gaps_hold(tmp_path, rows, length, gaps, expected):
    (tmp_path / "x.csv").write_text(rows)
    (tmp_path / "s.toml").write_text(
        f'model = "sir"\ndata.source = "x.csv"\nparameters.beta = {{ column = "x", gaps = "{gaps}" }}'
    )
    series = Study(tmp_path / "s.toml").parameters["beta"]
    assert each_day(VACCINATED, DOSES, series, 4 * length) == np.repeat(expected, length).tolist()


def test_numbered_weeks_are_not_taken_for_days(tmp_path):
    (tmp_path / "x.csv").write_text("week,x\n1,3\n2,2\n")
    numbered = je.read_series(tmp_path / "x.csv")
    with pytest.raises(je.InputError, match=r"'week', but a run counts days.*week_number.*rename_axis"):
        each_day(sir, "beta", numbered, 2)
    assert each_day(sir, "beta", numbered.rename_axis("day"), 2) == [3, 2]
    weeks = je.read_series(tmp_path / "x.csv", date_format="week_number")
    assert each_day(sir, "beta", weeks, 14) == [3] * 7 + [2] * 7
