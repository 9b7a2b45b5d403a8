"""Tables with a row for each case."""

import datetime
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
from data.forms import workbook
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxepi._data import describe, read_series
from jaxepi._errors import InputError, JaxepiWarning
from jaxepi._studies.sources import Column
from jaxepi._studies.study import Study

NUMBERED = "No,date / 101,2021-03-01 / 102,2021-03-02 / 103,2021-03-02"
CASES = (
    "id,onset,report,sex,age / a1,2021-03-06,2021-03-09,F,34 / a2,,2021-03-09,M,61"
    " / a3,2021-03-09,2021-03-10,M,8 / a4,unknown,2021-03-12,F,70 / a5,2021-03-07,2021-03-12,F,34"
    " / a6,2021-03-09,2021-03-15,F,19"
)
FROM_MONDAY = CASES.replace(",,2021-03-09", ",,2021-03-08")
THREE = {"2021-03-01": 1, "2021-03-02": 0, "2021-03-03": 2}


def test_rows_are_counted(read):
    assert read(NUMBERED, count=True) == {"2021-03-01": 1, "2021-03-02": 2}
    assert read(NUMBERED, "date", count=True) == read(NUMBERED, count="Day")


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (NUMBERED, None),
        (NUMBERED, "No"),
        (NUMBERED, "date"),
        ("Fallnummer;Meldedatum / 7;13.03.2021 / 8;14.03.2021 / 9;14.03.2021", None),
        ("x,date / " + " / ".join(f"{n},2021-03-{1 + n * n // 20:02}" for n in range(1, 12)), None),
        ("date,sex / 2021-03-01,F / 2021-03-02,M / 2021-03-02,F", None),
        ("date,sex / 2021-03-01,F / 2021-03-02,M / 2021-03-02,F", "sex"),
        ("fecha,edad / 2021-03-01,30 / 2021-03-02,41 / 2021-03-02,7", "edad"),
        ("case_id,onset,generation / a,2021-03-01,0 / b,2021-03-02,1 / c,2021-03-02,1", None),
        ("date / 2021-03-01 / 2021-03-02 / 2021-03-02", None),
    ],
)
def test_the_advice_for_a_list_is_to_count_and_never_to_add(read, text, column):
    with pytest.raises(InputError, match="`count`") as error:
        read(text, column)
    assert "sum_rows" not in str(error.value) and "`missing`" not in str(error.value)


@pytest.mark.parametrize(
    ("text", "column", "wrong"),
    [
        (
            "ObjectId,Meldedatum,AnzahlFall / 1,2021-03-01,4 / 2,2021-03-02,1 / 3,2021-03-02,6",
            "AnzahlFall",
            "count",
        ),
        (
            ",date,place,ill / 0,2021-03-01,A,4 / 1,2021-03-01,B,1 / 2,2021-03-02,A,6 / 3,2021-03-02,B,6",
            "ill",
            "count",
        ),
        ("x,2021-03-01,,2021-03-02, / ,Casos,Óbitos,Casos,Óbitos / a,9,1,8,2", "a", "sum_rows"),
        ("date,place,rate / 2021-03-01,A,4.5 / 2021-03-01,B,1.5", "rate", "sum_rows"),
        ("date,place,cases / 2021-03-01,A,4 / 2021-03-01,B,1 / 2021-03-01,Total,5", "cases", "sum_rows"),
    ],
)
def test_no_advice_gives_a_wrong_number(read, text, column, wrong):
    with pytest.raises(InputError, match="told apart") as error:
        read(text, column)
    assert f"set `{wrong}`" not in str(error.value)


def test_doubtful_options_are_obeyed_with_a_warning(read):
    with pytest.warns(JaxepiWarning, match="'No' does not seem to count people.*`count`"):
        assert read(NUMBERED, sum_rows=True)["2021-03-02"] == 205
    with pytest.warns(JaxepiWarning, match="'No' does not seem to count people"):
        read("No,date / 1,2021-03-01 / 2,2021-03-04")
    with pytest.warns(JaxepiWarning, match="'AnzahlFall' may say how many"):
        read("Meldedatum,AnzahlFall / 2021-03-01,4 / 2021-03-01,1", count=True)


def test_rows_with_no_date_are_counted_in_a_warning(read):
    with pytest.warns(
        JaxepiWarning, match="2 rows with no date, of 6: 1 blank, 1 'unknown'. The first is line 3"
    ):
        assert list(read(CASES, date="onset", count=True).values()) == [1, 1, 0, 2]
    with pytest.raises(InputError, match="`date` to 'onset' or 'report'"):
        read(CASES, count=True)
    with pytest.raises(InputError, match="`date` to 'report date' or 'onset date'"):
        read("report date,onset date" + " / 2021-03-04, / 2021-03-05," * 200 + "2021-03-01", count=True)


def test_every_group_spans_the_whole_list(read):
    men, women = (read(CASES, date="report", count=True, where={"sex": sex}) for sex in "MF")
    assert list(men.values()) == [1, 1, 0, 0, 0, 0, 0] and list(women.values()) == [1, 0, 0, 2, 0, 0, 1]


def test_weeks_and_months(read, write):
    text = "id,date / 1,2021-03-06 / 2,2021-03-07 / 3,2021-03-22 / 4,2021-05-01"
    iso, mmwr = (read(text, count="week", weeks=system) for system in (None, "MMWR"))
    assert {day: n for day, n in iso.items() if n} == {"2021-03-28": 1}
    assert [day for day, n in mmwr.items() if n] == ["2021-03-13", "2021-03-27", "2021-05-01"]
    assert len(iso) == len(mmwr) == 9
    assert read(text, count="month") == {"2021-03-31": None, "2021-04-30": 0, "2021-05-31": None}
    assert read_series(write(text), count="week").attrs["period"] == "week"
    by_week = read("id,week / a,2021-W09 / b,2021-W11 / c,2021-W11", count=True)
    assert by_week == {"2021-03-07": 1, "2021-03-14": 0, "2021-03-21": 2}
    assert read("id,day / a,3 / b,5 / c,5", count=True) == {3: 1, 4: 0, 5: 2}


@pytest.mark.parametrize(
    "text",
    [
        "onset / 2021-03-01 / 2021-03-03 / 2021-03-03",
        "2021-03-01 10:00 / 2021-03-03 11:30 / 2021-03-03 08:00",
        "Cases / onset / March 1, 2021 / March 3, 2021 / March 3, 2021",
        "Cases /  / id,date / 1,2021-03-01 / , / id,date / 2,2021-03-03 / 3,2021-03-03 / Total,"
        " / Source: the ministry / Updated:,2021-03-09",
        "No,公表_年月日,年代 / １,令和３年３月１日,２０代 / ２,R3.3.3,30代 / ３,2021年3月3日（水）,40代",
        "caso;dt_sintomas;sexo / 1;44256;F / 2;44258;M / 3;44258;M",
        "id,year,month,day / 1,2021,3,1 / 2,2021,3,3 / 3,2021,3,3",
    ],
)
def test_forms_of_a_list(read, text):
    assert read(text, count=True) == THREE


@pytest.mark.parametrize("encoding", ["cp932", "euc_jp", "utf-8-sig"])
def test_a_japanese_list(write, encoding):
    path = write(
        "No,発症日,性別 / 1,2021/3/1,男性 / 2,2021/3/3,女性 / 3,調査中,女性 / 4,2021/3/3,女性", encoding
    )
    with pytest.warns(JaxepiWarning, match="1 row with no date, of 3: 1 '調査中'"):
        assert list(read_series(path, "発症日", count=True, where={"性別": "女性"}, encoding=encoding)) == [
            0,
            0,
            2,
        ]


@pytest.mark.parametrize(
    "mark", ["9999-99-99", "1900-01-01", "30/12/1899 0:00:00", "-   -", "2021-03", "2099-01-01"]
)
def test_stand_ins_for_a_date(read, mark):
    text = f"id,death / 1,2021-03-01 / 2,{mark} / 3,2021-03-03 / 4,2021-03-03"
    with pytest.warns(JaxepiWarning, match="1 row with no date, of 4"):
        assert read(text, count=True, missing=["2099-01-01"]) == THREE


@pytest.mark.parametrize("date", [None, "onset date"])
def test_a_list_that_opens_with_rows_of_words(read, date):
    rows = [f"p{name},,ill,north" for name in "abcdef"] + [
        f"q,2021-03-0{day},well,south" for day in (1, 3, 3)
    ]
    with pytest.warns(JaxepiWarning, match="6 rows with no date, of 9"):
        assert read(" / ".join(["name,onset date,state,place", *rows]), date=date, count=True) == THREE


def test_a_list_in_a_workbook(read):
    rows = [["id", "onset"], *([n, datetime.datetime(2021, 3, day, 9)] for n, day in enumerate((1, 3, 3)))]
    book = workbook({"Notes": [["Made by", "us"], ["Rows", 3]], "Cases": rows})
    assert read(book, date="onset", count=True) == read(book, count=True) == THREE


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (NUMBERED, {"count": True, "sum_rows": True}, "Set one of them"),
        (NUMBERED, {"count": "year"}, "`count` must be"),
        (NUMBERED, {"count": True, "weeks": "iso"}, "Set `count` to 'week'"),
        (NUMBERED, {"count": True, "date_format": "week"}, "set `count` to 'week'"),
        (CASES, {"count": True, "date": "onset", "column": "sex"}, "group with `where`"),
        ("x,2021-03-01,2021-03-02 / a,1,2", {"count": True}, "not cases"),
        ("id,week / a,2021-W09", {"count": "month"}, "dated by week"),
        ("id,day / a,1.5 / b,2", {"count": True}, "only if they are whole"),
        ("id,date / a,2021-03-01 / b,2021-03-02 / c,1021-03-02", {"count": True}, r"1021-03-02 \(line 4\)"),
    ],
)
def test_what_cannot_be_counted(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(0, 400), st.sampled_from("FM")), min_size=1, max_size=40),
    st.sampled_from(
        [(True, None, "D"), ("week", "iso", "W-SUN"), ("week", "mmwr", "W-SAT"), ("month", None, "ME")]
    ),
)
def test_counts_agree_with_pandas(tmp_path_factory, rows, how):
    count, weeks, rule = how
    frame = pd.DataFrame([(pd.Timestamp("2020-12-01") + pd.Timedelta(days=n), sex) for n, sex in rows])
    path = tmp_path_factory.mktemp("list") / "list.csv"
    frame.to_csv(path, header=["onset", "sex"], index_label="id")
    for sex in Counter(frame[1]):
        expected = (frame.set_index(0)[1] == sex).resample(rule).sum()
        # A period is whole if it has as many days within the list's span as in a far longer one.
        span, longer = (
            pd.Series(1, pd.date_range(frame[0].min() - margin, frame[0].max() + margin)).resample(rule).sum()
            for margin in pd.to_timedelta([0, 40], "D")
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*covers no whole")
            found = read_series(path, count=count, weeks=weeks, where={"sex": sex})
        assert list(found.index) == list(expected.index)
        assert_array_equal(found, expected.where(span == longer[span.index]))


@pytest.mark.parametrize(
    ("first", "last", "count", "expected"),
    [
        ("03-06", "03-30", "week", [None, 70, 70, 70, None]),
        ("03-08", "03-28", "week", [70, 70, 70]),
        ("03-01", "05-30", "month", [310, 300, None]),
        ("03-02", "04-30", "month", [None, 300]),
    ],
)
def test_a_period_that_the_list_covers_in_part_is_missing(read, first, last, count, expected):
    days = pd.date_range(f"2021-{first}", f"2021-{last}").strftime("%Y-%m-%d").repeat(10)
    assert list(read(" / ".join(["onset", *days]), count=count).values()) == expected


def test_the_command_line_counts(cli, write):
    shown = cli("data", write(CASES), "--date", "onset", "--count").out
    assert "4 rows; 2 had no date" in shown and "sex: 'F' 3, 'M' 1" in shown and "line 5: 'a4'" in shown
    path = write(FROM_MONDAY)
    shown = cli("data", path, "--date", "report", "--count-by", "week", "--where", "sex=F").out
    assert [line.split() for line in shown.strip().splitlines()[-2:]] == [
        ["2021-03-14", "3"],
        ["2021-03-21", "–"],
    ]
    assert "`count`" in describe(write(NUMBERED))["to settle"][0]


def test_a_study_counts(write, tmp_path):
    write(FROM_MONDAY)
    path = Path(tmp_path, "study.toml")
    path.write_text(
        'model = "sir"\n[data]\nsource = "data.csv"\ndate = "report"\n[data.count]\nsource = "other.csv"\n'
        '[parameters]\nbeta = { count = true }\n[fit]\nunknowns = ["gamma"]\n'
        '[fit.observe.cases]\ncount = "week"\nwhere = { sex = "F" }\nflow = "infection"\n'
    )
    study = Study(path)
    assert list(study.parameters["beta"]) == [1, 1, 1, 0, 2, 0, 0, 1]
    assert_array_equal(study.argument(study.section("fit").observe)["cases"].data, [3, float("nan")])
    with pytest.warns(JaxepiWarning, match="covers no whole month"):
        assert study.series(Column(count="month")).isna().all() and "count" in study.sources.declared
