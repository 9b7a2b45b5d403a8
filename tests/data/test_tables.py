import datetime
import re

import pytest
from data.forms import workbook

from jaxepi._data import describe, read_series
from jaxepi._errors import InputError, JaxepiWarning
from jaxepi._studies.sources import Column, Sources

BOTH = {"2020-03-01": 1, "2020-03-02": 2}
PLACES = "date,place,cases / 2020-03-01,A,10 / 2020-03-01,B,20 / 2020-03-02,A,30 / 2020-03-02,B,"


@pytest.mark.parametrize(
    "text",
    [
        "Report /  / date,cases /  / 2020-03-01,1 / , / 2020-03-02,2 /  / Source: us, May 2020",
        "Source:,WHO / Updated:,2020-05-01 / Population:,1000 / date,cases / 2020-03-01,1 / 2020-03-02,2",
        "Period,2020-03-01,2020-03-02 / date,cases,deaths / 2020-03-01,1,0 / 2020-03-02,2,0",
        "date,cases / ,people / 2020-03-01,1 / 2020-03-02,2",
        "date,cases / #date,#affected / 2020-03-01,1 / 2020-03-02,2",
        "date,cases / 2020-03-01,1 / date,cases / 2020-03-02,2",
        "date,cases / Total,3 / 2020-03-01,1 / 2020-03-02,2 / Итого,3",
        "place,date,cases / A,2020-03-01,1 / A,2020-03-02,2 / Total,,3",
        ",cases / 2020-03-01,1 / 2020-03-02,2",
        ",,date,cases,, / ,,2020-03-01,1,, / ,,2020-03-02,2,,",
        "date,cases / 2020-03-01,1, / 2020-03-02,2,",
        "sep=; / date;cases / 2020-03-01;1 / 2020-03-02;2",
        "  date        cases / 2020-03-01      1 / 2020-03-02      2",
        'date,note,cases / 2020-03-01,"two\nlines, ""quoted""",1 / 2020-03-02,,2',
        'date,note,cases / 2020-03-01,5" of rain,1 / 2020-03-02, "a, b",2',
        "date;note;CASES / 2020-03-01;a,b,c,d;1 / 2020-03-02;e,f,g,h;2",
        "series,2020-03-01,2020-03-02,Total / cases,1,2,3 / deaths,0,0,0 / Note: provisional",
        "series,X3.1.20,X3.2.20,X3.22.20 / cases,1,2,",
        "series,43891,43892,43893 / cases,1,2,",
        "date,cases,1001,1002,1003 / 2020-03-01,1,5,6,7 / 2020-03-02,2,5,6,7",
    ],
)
def test_the_table_is_found(read, text):
    assert {day: value for day, value in read(text, "cases").items() if value} == BOTH


def test_no_header(read):
    assert read("2020-03-01,1 / 2020-03-02,2") == BOTH
    assert read("0,7,1 / 1,8,2", "#3", date="#1", header=0) == {0: 1, 1: 2}


def test_twin_columns(read):
    rows = "date,cases,cases / 2020-03-01,9,1 / 2020-03-02,9,2"
    with pytest.raises(InputError, match="'cases #2' or 'cases #3'"):
        read(rows, "cases")
    assert read(rows, "cases #3") == read(f",North,South / {rows}", "South cases") == BOTH


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("date,cases", {}, "No rows"),
        ("date,cases", {"header": 1, "date": "date", "date_format": "%Y"}, "No row has a date"),
        ("just words", {}, "No table"),
        ("<!DOCTYPE html><html>", {}, "web page"),
        (bytes(range(256)), {}, "text or a workbook.*`encoding`"),
        (b"\x1f\x8b\x08\x00cut", {}, "gzip file is damaged"),
        (b"PK\x03\x04cut", {}, "damaged"),
        (b"\xd0\xcf\x11\xe0cut", {}, "workbook cannot be read"),
        ("date,cases / 2020-03-01,1 / 2020-03-02,1,234", {}, "line 3 has 3 cells and the header 2"),
        ("place,date,cases / A,2020-03-01,1 / B, C,2020-03-02,2 / A,2020-03-03,3", {}, "line 3"),
        ("date a cases / 2020-03-01 1 2 / 2020-03-02 3", {}, "do not line up"),
        ('date,cases,note / 2020-03-01,1,"open / 2020-03-02,2, / 2020-03-03,3,', {}, "line 2 is not closed"),
        ("date,cases / 2020-03-01,1 / date,deaths / 2020-03-02,2", {}, "second table"),
        ("date,cases / 2020-03-01,1 /  / Deaths / day,n / 2020-04-01,7", {}, "second table"),
        ("date,cases / 2020-03-01,1 / 2020-03-01,1", {}, "line 2, line 3.*no other column"),
        ("x,1/22/20,1/23/20,1/2x/20,1/25/20 / cases,1,2,3,4", {}, "'1/2x/20'.*among dates"),
        ("x,1/22/20,1/23/20,1/23/20 / cases,1,2,3", {"sum_rows": True}, "heads several columns"),
        ("date,casse / 2020-03-01,1", {}, "Did you mean 'casse'"),
        (PLACES, {"where": {"place": "C"}}, "Unknown value 'C' in column 'place'.*A, B"),
        (PLACES, {"where": {"place": "A", "cases": 20}}, "No row meets"),
        (PLACES, {"where": "place"}, "`where` must be"),
        (PLACES, {"weeks": "cdc"}, "`weeks` must be 'iso' or 'mmwr'"),
        (PLACES, {"encoding": "nonsense"}, "`encoding` must be"),
        (PLACES, {"sheet": "Data"}, "no sheets"),
        (PLACES, {"header": 99}, "`header` is 99"),
        (PLACES, {"replicates": True, "sum_rows": True}, "`replicates` keeps each row"),
        (PLACES, {"date_format": "%Y-%m-%d", "year": 2020}, "has a year of its own"),
        (PLACES, {"date_format": "%m", "year": 2020}, "has no %d"),
        (PLACES, {"date_format": "%Y%Q"}, "not a valid pattern"),
        (PLACES, {"date_format": "month"}, "not whole months"),
        ("year,week,day,cases / 2020,1,1,5", {"date": ["year", "week", "day"]}, "no day of a week"),
        ("x,2020-03-01,2020-03-02 / cases,1,2", {"date": "x"}, "leave out `date`"),
        ("x,y,2020-03-01,2020-03-02 / cases,a,1,2 / b,cases,3,4", {}, "labels different rows"),
        ("x,2020-03-01,2020-03-02 / cases,1,2 / b,3,4", {"where": {"x": "b"}}, "No row that `where` keeps"),
        ("x,2020-03-01,2020-03-02 / casse,1,2", {}, "Unknown row 'cases'. Did you mean 'casse'"),
        ("x,from,to,Jan,Feb / cases,2019,2020,1,2", {}, "Both 'from' and 'to' hold years"),
        ("x,season,Jan,Feb / cases,2019/20,1,2", {}, "do not show where a year ends"),
    ],
)
def test_bad_input_is_refused_by_cause(read, text, options, message):
    with pytest.raises(InputError, match=f"data.csv: .*{message}|^{message}"):
        read(text, "cases", **options)


def test_column_is_needed_when_there_is_a_choice(read):
    with pytest.raises(InputError, match="`column` to read: 'cases', 'deaths'"):
        read("date,cases,deaths / 2020-03-01,1,0")


def test_a_short_row_is_reported(read):
    with pytest.warns(JaxepiWarning, match="line 3 has 2 cells.*cut short"):
        assert read("date,cases,deaths / 2020-03-01,1,0 / 2020-03-02,2", "cases") == BOTH


def test_a_number_with_no_date_is_reported(read):
    with pytest.warns(JaxepiWarning, match=r"2 rows with no date: line 3 \('', with 5\), line 5 \('unknown'"):
        assert read("date,cases / 2020-03-01,1 / ,5 / 2020-03-02,2 / unknown,38") == BOTH


def test_a_sum_with_a_missing_part_is_missing(read):
    with pytest.warns(JaxepiWarning, match="part is missing on 1 date"):
        assert read(PLACES, sum_rows=True) == {"2020-03-01": 30, "2020-03-02": None}


def test_where_takes_any_letter_case_unless_the_labels_share_a_date(read):
    text = "date,sex,n / 2020-03-01,F,1 / 2020-03-02,f,1 / 2020-03-02,M,5 / 2020-03-03,F,1"
    assert sum(read(text, "n", where={"sex": "F"}).values()) == 3
    assert sum(read(text.replace(",n /", ",x /"), count=True, where={"sex": "F"}).values()) == 3
    assert read(re.sub("-0[23],", "-01,", text), where={"sex": "F"}, sum_rows=True) == {"2020-03-01": 3}
    with pytest.warns(JaxepiWarning, match="spelled 'm'"):
        assert read("date,code,n / 2020-03-01,m,1 / 2020-03-01,M,5", where={"code": "M"}) == {"2020-03-01": 5}


@pytest.mark.parametrize("note", ["A note", "A note, with a comma", "Note,7", ""])
@pytest.mark.parametrize("in_workbook", [False, True])
def test_a_table_below_the_rows_that_are_searched_is_told_the_limit(read, note, in_workbook):
    def content(notes):
        lines = [*[note] * notes, "date,cases", "2020-03-01,1", "2020-03-02,2"]
        return workbook({"A": [line.split(",") for line in lines]}) if in_workbook else "\n".join(lines)

    if in_workbook and not note:
        assert read(content(310), "cases") == BOTH
    else:
        with pytest.raises(InputError, match="within the first 300 rows"):
            read(content(310), "cases")
    assert read(content(2 if "7" in note else 200), "cases") == BOTH


def test_where_takes_blanks_and_numbers(read):
    text = "date,code,cases / 2020-03-01,,1 / 2020-03-01,05,2 / 2020-03-01,NA,3"
    found = [read(text, "cases", where={"code": code})["2020-03-01"] for code in ("", 5, "05", "NA")]
    assert found == [1, 2, 2, 3]


@pytest.mark.parametrize(
    ("label", "message"),
    [("Italy.", "spelled 'Italy.'"), ("<b>Italy</b>", "spelled"), ("", "fill it down")],
)
def test_rows_that_may_belong_to_a_selection_are_reported(read, label, message):
    with pytest.warns(JaxepiWarning, match=message):
        read(f"place,date,cases / Italy,2020-03-01,1 / {label},2020-03-02,2", where={"place": "Italy"})


def test_day_numbers_along_the_header(read):
    assert read("place,Day 1,Day 2,Day 3 / A,5,6,7") == {1: 5, 2: 6, 3: 7}


def test_sheets_and_merged_labels(read):
    rows = [
        ["place", "date", "cases"],
        ["A", datetime.date(2020, 3, 1), 1],
        [None, datetime.date(2020, 3, 2), 2],
    ]
    book = workbook({"North": rows, "South": rows[:2]}, merge="A2:A3")
    assert read(book, "cases", sheet="north", where={"place": "A"}) == BOTH
    with pytest.raises(InputError, match="Set `sheet` to 'North' or 'South'"):
        read(book, "cases")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1251", ["Москва", "случаи", "УМЕРЛО"]),
        ("cp1252", ["Décès", "Fälle", "año", "Östergötland", "Situação"]),
        *(("cp1252", [name]) for name in ("Décès", "år", "São Paulo", "Île")),
        *(("cp1251", [name]) for name in ("Москва", "случаи", "СЛУЧАИ", "Київ")),
    ],
)
def test_code_pages(write, encoding, names):
    path = write(f"date,{','.join(names)} / 2020-03-01{',1' * len(names)}", encoding)
    assert describe(path)["columns"] == [", ".join(["date", *names])]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1250", "Łódź"), ("koi8_r", "случаи"), ("cp866", "случаи"), ("cp850", "Décès"), ("cp932", "発症")],
)
def test_a_rare_encoding_is_asked_for(write, cli, encoding, name):
    path = write(f"date,{name} / 2020-03-01,1", encoding)
    with pytest.raises(InputError, match="`encoding`"):
        read_series(path, name)
    assert read_series(path, name, encoding=encoding).iloc[0] == 1
    assert f"{name}: 1 known" in cli("data", path, "--encoding", encoding).out
    assert Sources({"source": path.name, "encoding": encoding}, path.parent).read(Column()).name == name
    with pytest.raises(InputError, match="not utf-8 text"):
        read_series(path, encoding="utf-8")


def test_a_long_column_of_distinct_cells(write):
    rows = (f"{day},{'x' * 20},{day}.25,{2 * day}" for day in range(80_000))
    series = read_series(write(" / ".join(["day,note,rate,cases", *rows])), "rate")
    assert (series == series.index + 0.25).all() and len(series) == 80_000
