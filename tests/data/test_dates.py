import datetime

import numpy as np
import pandas as pd
import pytest

from jaxepi._data import read_series
from jaxepi._errors import InputError, JaxepiWarning


def table(header, *times):
    return " / ".join([f"{header};cases", *(f"{time};{number}" for number, time in enumerate(times, 1))])


@pytest.mark.parametrize(
    "text",
    [
        "2020-03-14", "2020/3/14", "20200314", "14.03.2020", "14/3/2020", "3/14/20", "14-03-2020",
        "14Mar2020", "14-Mar-20", "March 14, 2020", "Sat, 14 Mar 2020 00:00:00 GMT",
        "14 марта 2020 г.", "14. März 2020", "14 de marzo de 2020", "2020年3月14日",
        "2020-03-14 00:30+09:00", "2020/03/14 00:00:00+00", "3/14/2020 11:00:00 PM", "14MAR2020:00:00:00",
        "2020-03-14T23:59:59.999Z", "43904", "43904.75", "1584144000", "1584144000000", " 2020-03-14* ",
        "Saturday 14th March 2020",
    ],
)  # fmt: skip
def test_spellings_of_a_day(read, text):
    assert read(table("date", text)) == {"2020-03-14": 1}


def test_index_is_naive_midnight(write):
    index = read_series(write(table("date", "2020-03-14T18:00:00+01:00"))).index
    assert isinstance(index, pd.DatetimeIndex) and index.tz is None and index[0] == pd.Timestamp("2020-03-14")


@pytest.mark.parametrize(
    ("header", "times", "options", "expected"),
    [
        ("date", ["01/02/2020", "13/02/2020"], {}, ["2020-02-01", "2020-02-13"]),
        ("date", ["01/02/2020", "01/13/2020"], {}, ["2020-01-02", "2020-01-13"]),
        ("date", ["13/03/20", "14/03/20"], {}, ["2020-03-13", "2020-03-14"]),
        ("date", ["01/02/2020", "01/03/2020"], {"date_format": "dmy"}, ["2020-02-01", "2020-03-01"]),
        ("date (mm/dd/yyyy)", ["01/02/2020", "01/03/2020"], {}, ["2020-01-02", "2020-01-03"]),
        ("date", ["20-03-14", "20-03-15"], {"date_format": "ymd"}, ["2020-03-14", "2020-03-15"]),
        ("date", ["1/22/78", "1/23/78"], {}, ["1978-01-22", "1978-01-23"]),
        ("date", ["1666-06-18", "1666-07-03"], {}, ["1666-06-18", "1666-07-03"]),
        ("date", ["01032020", "02032020"], {"date_format": "%d%m%Y"}, ["2020-03-01", "2020-03-02"]),
        ("date", ["2020-03-14", "15/03/2020", "16 Mar 2020"], {}, ["2020-03-14", "2020-03-15", "2020-03-16"]),
        ("week", ["2020-W53", "2021-W01"], {}, ["2021-01-03", "2021-01-10"]),
        ("week", ["2020-W53", "2021-W01"], {"weeks": "mmwr"}, ["2021-01-02", "2021-01-09"]),
        ("MMWR week", ["202001", "202002"], {}, ["2020-01-04", "2020-01-11"]),
        ("year_week", ["2020-01", "2020-02"], {"weeks": "iso"}, ["2020-01-05", "2020-01-12"]),
        ("year;week", ["2014;52", "2014;53"], {}, ["2014-12-27", "2015-01-03"]),
        ("week;year", ["52;2015", "53;2015"], {}, ["2015-12-27", "2016-01-03"]),
        ("year;week", ["2015;52", "2016;1"], {}, ["2016-01-02", "2016-01-09"]),
        ("Год;Неделя", ["2020;9", "2020;10"], {"weeks": "iso"}, ["2020-03-01", "2020-03-08"]),
        ("a;b", ["2020;9", "2020;10"], {"weeks": "iso", "date": ["a", "b"]}, ["2020-03-01", "2020-03-08"]),
        ("day;month;year", ["1;2;2020", "2;2;2020"], {}, ["2020-02-01", "2020-02-02"]),
        ("year;month", ["2020;Feb", "2020;Dec"], {}, ["2020-02-29", "2020-12-31"]),
        ("month", ["2020-02", "2020-03"], {}, ["2020-02-29", "2020-03-31"]),
        ("from;to", ["2020-03-02;2020-03-08", "2020-03-09;2020-03-15"], {}, ["2020-03-08", "2020-03-15"]),
        ("as of;on", ["2021-01-01;2020-03-08", "2021-01-01;2020-03-09"], {}, ["2020-03-08", "2020-03-09"]),
        ("season;year;week", ["2014-15;2014;53", "2015-16;2015;4.0E1"], {}, ["2015-01-03", "2015-10-10"]),
        ("season;week", ["2010-11;40", "2011-12;41"], {}, [40, 41]),
        ("week;date", ["1;2020-01-05", "2;2020-01-12"], {}, ["2020-01-05", "2020-01-12"]),
        ("day", ["0", "1", "5"], {}, [0, 1, 5]),
        ("t", ["0", "0,5"], {}, [0, 0.5]),
        ("day", ["Day 1", "Day 2"], {}, [1, 2]),
    ],
)
def test_columns_of_times(read, header, times, options, expected):
    assert read(table(header, *times), "cases", **options) == {key: n for n, key in enumerate(expected, 1)}


@pytest.mark.parametrize("year", [1000, 1899, 1900, 2000, 2023, 2024, 9999])
def test_every_day_of_a_year_and_no_other(read, year):
    days = np.arange(np.datetime64(f"{year}-01-01"), np.datetime64(f"{year}-12-31") + 1).astype(str)
    assert list(read(table("date", *days))) == list(days)
    for day in {f"{year}-{end}" for end in ("02-29", "04-31", "12-32", "13-01", "01-00")} - set(days):
        with pytest.raises(InputError, match="is not a day of the calendar"):
            read(table("date", day))


def test_mmwr_years_that_have_a_week_53(read):
    ends = ["2003;53", "2008;53", "2014;53", "2020;53", "2025;53"]
    expected = ["2004-01-03", "2009-01-03", "2015-01-03", "2021-01-02", "2026-01-03"]
    assert list(read(table("year;week", *ends), weeks="mmwr")) == expected


def test_iso_weeks_agree_with_the_standard_library(read):
    sundays = [datetime.date(2003, 1, 5) + datetime.timedelta(weeks=n) for n in range(1000)]
    weeks = ["{};{}".format(*day.isocalendar()) for day in sundays]
    assert list(read(table("year;week", *weeks))) == [day.isoformat() for day in sundays]


@pytest.mark.parametrize(
    ("header", "times", "message"),
    [
        ("date", ["01/02/2020", "01/03/2020"], "ambiguous.*`date_format` to 'dmy' for 2020-02-01 or 'mdy'"),
        ("date", ["20-03-14", "20-03-15"], "ambiguous.*`date_format`"),
        ("date", ["13/01/2020", "01/14/2020"], "mix two orders.*line 2.*line 3"),
        ("date", ["2020-02-28", "2020-02-30"], r"'2020-02-30' \(line 3\) is not a day"),
        ("date", ["2020-02-27", "2020-02-28", "2020-02-2x"], r"'2020-02-2x' \(line 4\) is not a date"),
        ("date", ["2020-02-27", "43889", "2020-02-29"], "'43889'.*not a date"),
        ("date", ["14-Mar", "15-Mar"], "have no year. Set `year`"),
        ("date", ["21915", "21916"], "`date_format`"),
        ("year;week", ["2020;1", "2020;2"], "ambiguous.*`weeks`"),
        ("week", ["2021-W52", "2021-W53"], "2021 has no ISO week 53"),
        ("week", ["51", "52", "1", "2"], "start again at New Year"),
        ("period", ["2020-01", "2020-02"], "week or a month.*`date_format`"),
        ("onset;report", ["2020-03-01;2020-03-05", "2020-03-02;2020-03-09"], "`date` to 'onset' or 'report'"),
        ("month;day", ["3;31", "4;1"], "may start again with each 'month'"),
        ("epiweek", ["2020W10", "2020W11"], "`weeks`"),
        ("age", ["1", "2"], "No column of dates.*`date`"),
        ("date", ["2020-03-01 06:00", "2020-03-01 18:00"], "2 rows for 2020-03-01.*`sum_rows`"),
    ],
)
def test_doubtful_dates_are_refused(read, header, times, message):
    with pytest.raises(InputError, match=message):
        read(table(header, *times), "cases")


def test_order_is_decided_from_rows_that_are_not_selected(read):
    text = "date,place,cases / 01/02/2020,a,1 / 13/02/2020,b,2"
    assert read(text, where={"place": "a"}) == {"2020-02-01": 1}


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("week_start", ["2020-03-02", "2020-03-09"], ["2020-03-08", "2020-03-15"]),
        ("ISO_WEEKSTARTDATE", ["2020-03-02", "2020-03-09"], ["2020-03-08", "2020-03-15"]),
        ("week;date", ["10;2020-03-02", "11;2020-03-09"], ["2020-03-08", "2020-03-15"]),
        ("week;date", ["10;2020-03-01", "11;2020-03-08"], ["2020-03-07", "2020-03-14"]),
    ],
)
def test_weeks_named_by_their_first_day(read, header, times, expected):
    with pytest.warns(JaxepiWarning, match="6 days later"):
        assert list(read(table(header, *times), "cases")) == expected


def test_a_stray_date_is_reported(read):
    with pytest.warns(JaxepiWarning, match=r"'2002-03-03' \(line 4\) lies years from"):
        read(table("date", "2020-03-01", "2020-03-02", "2002-03-03", "2020-03-04"))


def test_days_and_months_swapped_by_a_spreadsheet(read):
    days = pd.date_range("2020-03-01", "2020-04-20")
    partly = [f"{day:%Y-%d-%m}" if day.day <= 12 else f"{day:%d/%m/%Y}" for day in days]
    with pytest.warns(JaxepiWarning, match="mangled"):
        assert read(table("date", *partly)) == {f"{day:%Y-%m-%d}": n for n, day in enumerate(days, 1)}
    with pytest.raises(InputError, match=r"mangled.*does not settle"):
        read(table("date", *sorted(partly)))
    wholly = [f"{day:%Y-%d-%m}" if day.day <= 12 else f"{day:%Y-%m-%d}" for day in days]
    with pytest.raises(InputError, match=r"mangled.*'ymd'"):
        read(table("date", *wholly))
    assert read(table("date", *wholly), date_format="ymd")["2020-01-03"] == 1


@pytest.mark.parametrize("zeros", ["0", ""])
@pytest.mark.parametrize(("first", "days"), [("2020-03-01", 7), ("2020-03-01", 31), ("2003-03-20", 20)])
@pytest.mark.parametrize(
    ("order", "pattern"),
    [("dmy", "%d%m%y"), ("mdy", "%m%d%y"), ("ymd", "%y%m%d"), ("dmy", "%d%m%Y"), ("mdy", "%m%d%Y")],
)
def test_days_written_as_one_number_follow_the_stated_order(read, order, pattern, first, days, zeros):
    dates = pd.date_range(first, periods=days)
    text = table("date", *(x if zeros else x.lstrip("0") for x in dates.strftime(pattern)))
    assert list(read(text, date_format=order)) == list(dates.strftime("%Y-%m-%d"))
    assert read(text, date_format=pattern) == read(text, date_format=order)
    with pytest.raises(InputError, match="`date_format`"):
        read(text)


@pytest.mark.parametrize("order", ["dmy", "mdy", "ymd"])
@pytest.mark.parametrize("first", [202040, 1])
def test_numbers_that_do_not_fit_the_stated_order_are_refused(read, order, first):
    with pytest.raises(InputError, match="`date_format`"):
        read(table("date", first, first + 1), date_format=order)


def test_a_year_first_is_not_read_as_a_day_and_a_month(read):
    with pytest.raises(InputError, match="`date_format`"):
        read(table("date", 20121101, 20121102), date_format="dmy")


def test_serial_numbers_weeks_and_months_that_also_spell_days(read):
    assert list(read(table("date", *range(40101, 40130))))[-1] == "2009-11-12"
    assert list(read(table("week", *range(200301, 200332)), weeks="iso"))[-1] == "2003-08-03"
    assert list(read(table("date", *range(200301, 200313), 200401)))[-1] == "2004-01-31"


@pytest.mark.parametrize("text", ["{}", "Cases by date / {}", "{} / Italy,,,", "{} / Italy,NA,NA,NA"])
def test_a_wide_table_with_no_numbers_says_so(read, text):
    with pytest.raises(InputError, match="No rows of dates and numbers"):
        read(text.format("country,2020-03-01,2020-03-02,2020-03-03"))


@pytest.mark.parametrize("order", ["dmy", "mdy", "ymd"])
@pytest.mark.parametrize("days", [(43904, 43905), (1584144000, 1584230400)])
def test_a_stated_order_leaves_serial_numbers_that_spell_no_date(read, order, days):
    assert list(read(table("date", *days), date_format=order)) == ["2020-03-14", "2020-03-15"]
