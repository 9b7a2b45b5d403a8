"""Weeks that are given by their first day, and days that are given with no year."""

import pandas as pd
import pytest
from data.test_overlaps import NEXT_WEEK, TO_DATE

from jaxepi._data import read_series
from jaxepi._errors import InputError, JaxepiWarning
from jaxepi._studies.sources import Column, Sources

MONDAYS = pd.date_range("2010-01-04", periods=500, freq="7D")


def test_the_other_end_shows_weeks_in_the_rows_that_are_kept(write):
    path = write(TO_DATE + NEXT_WEEK)
    with pytest.warns(JaxepiWarning, match="6 days later"):
        by_first = read_series(path, "n", date="from", where={"to_date": 0})
    for series in (by_first, read_series(path, "n", date="to", where={"to_date": 0})):
        assert series.to_dict() == {pd.Timestamp("2010-04-10"): 5, pd.Timestamp("2010-04-17"): 7}
        assert series.attrs["period"] == "week"
    assert not read_series(path, "n", date="to", where={"to_date": 1}).attrs


def test_the_other_end_as_a_serial_number_or_with_no_year(read):
    for rows, options in [("44270,44276,5", {}), ("15 March,21 March,5", {"year": 2021})]:
        with pytest.warns(JaxepiWarning, match="6 days later"):
            assert read(f"from,to,n / {rows}", "n", date="from", **options) == {"2021-03-21": 5}


def test_one_end_for_all_rows_hides_no_dates(read):
    text = "date,end date,n / 2010-04-04,2010-12-31,5 / 2010-04-05,2010-12-31,7"
    assert read(text) == {"2010-04-04": 5, "2010-04-05": 7}


@pytest.mark.parametrize("separator", [",", ", ", "\t", ";"])
def test_a_count_after_a_day_is_not_its_year(read, separator):
    text = "date,n / 30 December,12 / 31 December,1500".replace(",", separator)
    assert read(text, year=2020) == {"2020-12-30": 12, "2020-12-31": 1500}


def test_a_list_of_days_with_no_year(read):
    found = read("onset / 31 December / 2 January / 2 January", count=True, year=2020)
    assert found == {"2020-12-31": 1, "2021-01-01": 0, "2021-01-02": 2}


def test_a_release_six_days_later_ends_no_week(read):
    text = "date,published,n / 2010-04-04,2010-04-10,5 / 2010-04-11,2010-04-17,7"
    assert read(text, date="date") == {"2010-04-04": 5, "2010-04-11": 7}


@pytest.mark.parametrize("size", [6, 500])
@pytest.mark.parametrize("beside", ["week", "until"])
@pytest.mark.parametrize(("row", "days"), [(0, 1), (3, -2), (3, 10), (3, 3650), (3, 0)])
def test_one_stray_row_defeats_no_recognition(write, size, beside, row, days):
    starts = MONDAYS[:size]
    ends = starts + pd.Timedelta(days=6)
    other = list(starts.isocalendar().week if beside == "week" else ends.date)
    frame = pd.DataFrame({"date": starts, beside: other, "n": 1})
    frame.loc[row, "date"] += pd.Timedelta(days=days)
    frame.loc[row, beside] = other[row if days else 0]
    with pytest.warns(JaxepiWarning) as said:
        series = read_series(write(frame.to_csv(index=False)), "n", date="date")
    assert list(series.index) == list(ends) and series.attrs["period"] == "week"
    assert any("another weekday" in str(each.message) for each in said) == bool(days)


def days_of(read, cells, **options):
    return list(read(" / ".join(["date,n", *(f"{cell},12" for cell in cells)]), **options))


@pytest.mark.parametrize(
    "form", ["%d %B", "%b %d", "%d-%b", "%d.%m.", "%d.%m", "%m/%d", "%a %d %b", "%m月%d日", "%d%m"]
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_year_is_the_first_rows_and_later_rows_roll_over(read, form, order):
    dates = pd.date_range("2019-11-20", "2021-03-10")
    cells, options = dates.strftime(form)[::order], {"date_format": form} if form == "%d%m" else {}
    with pytest.raises(InputError, match="Set `year`"):
        days_of(read, cells, **options)
    assert days_of(read, cells, year=dates[::order][0].year, **options) == list(dates.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["30 January", "31 January", "01 February"], ["2020-01-30", "2020-01-31", "2020-02-01"]),
        (["30 January", "15 September", "2 January"], ["2020-01-30", "2020-09-15", "2021-01-02"]),
        (["30 Dec", "2 Jan", "31 Dec"], ["2020-12-30", "2020-12-31", "2021-01-02"]),
    ],
)
def test_sparse_and_slightly_disordered_days(read, cells, expected):
    assert days_of(read, cells, year=2020) == expected
    assert list(read(f"place,{','.join(cells)} / A,1,2,3", year=2020)) == expected


def test_each_place_starts_again(read):
    dates = pd.date_range("2021-01-01", "2021-12-31")
    rows = [f"{place},{day:%d %b},1" for place, first in (("A", 60), ("B", 0)) for day in dates[first:]]
    text = " / ".join(["place,when,n", *rows])
    assert list(read(text, where={"place": "B"}, year=2021)) == list(dates.strftime("%Y-%m-%d"))
    phases = "phase,when,n / one,30 Dec,1 / one,31 Dec,2 / two,1 Jan,3 / two,2 Jan,4"
    assert list(read(phases, year=2021))[-1] == "2022-01-02"


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["28 Feb", "29 Feb"], "2021 has no 29 February"),
        (["2021-03-01", "2021-03-02"], "Leave it out"),
        (["01/02", "01/03"], "ambiguous"),
        (["1 Mar", "9 Mar", "2 Mar", "1 Oct"], "out of order"),
    ],
)
def test_what_a_year_does_not_settle(read, cells, message):
    with pytest.raises(InputError, match=message):
        days_of(read, cells, year=2021)


def test_the_year_in_a_study_and_on_the_command_line(write, cli):
    path = write("date,onset / 31 December,1 / 01 January,2")
    series = Sources({"source": path.name, "year": 2020}, path.parent).read(Column())
    assert series["2021-01-01"] == 2
    assert "from 2020-12-31 to 2021-01-01" in cli("data", path, "--year", "2020").out
