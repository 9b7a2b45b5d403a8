"""Subcolumns, sections, years by months or weeks, periods, and what is left out."""

import calendar
import datetime
import io
import tracemalloc
import zipfile

import openpyxl
import pandas as pd
import pytest
from data.forms import workbook
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi._data import describe, read_series
from jaxepi._errors import InputError, JaxepiWarning

FIRST, SECOND = datetime.date(2021, 3, 1), datetime.date(2021, 3, 2)


def values(found):
    return list(found.values())


def row(*cells):
    return ",".join(str(cell) for each in cells for cell in ([each] if isinstance(each, str | int) else each))


def merged_dates():
    rows = [["Region", FIRST, None, SECOND, None], [None, *["Male", "Female"] * 2], ["North", 10, 30, 20, 40]]
    return workbook({"Data": [*rows, ["South", 1, 2, 3, 4]]}, merge="B1:C1 D1:E1 A1:A2")


@pytest.mark.parametrize(
    "content",
    [
        merged_dates(),
        "Region,2021-03-01,,2021-03-02, / ,Male,Female,Male,Female / North,10,30,20,40",
        "Region,2021-03-01,,2021-03-02 / Sex,Male,Female,Male,Female / North,10,30,20,40",
        ",2021-03-01,2021-03-01,2021-03-02,2021-03-02 / Region,Male,Female,Female,Male / North,10,30,40,20",
        "Region,,2021-03-01,,2021-03-02 / ,Male,Female,Male,Female / North,10,30,20,40",
        "Region,2021-03-01,,,2021-03-02,,Total,"
        " / ,Male,Female,,Male,Female,Male,Female / North,10,30,,20,40,30,70",
        ",Male,,Female, / Region,2021-03-01,2021-03-02,2021-03-01,2021-03-02 / North,10,20,30,40",
        "Region,Day 1,,Day 2, / ,Male,Female,Male,Female / North,10,30,20,40",
    ],
    ids=range(8),
)
def test_dates_over_subcolumns(read, content):
    assert values(read(content, "North", sum_rows=True)) == [40, 60]
    assert values(read(content, "North", where={"subcolumn": "female"})) == [30, 40]
    assert values(read(content, "North Male")) == [10, 20]
    with pytest.raises(InputError, match=r"told apart by 'subcolumn' \('Male', 'Female'\).*set `sum_rows`"):
        read(content, "North")


def test_subcolumns_of_two_levels_of_numbers_and_with_a_total(read):
    levels = f"x,2021-03-01,,,,2021-03-02,,, / ,M,,F,,M,,F, / {',young,old' * 4} / a,1,2,3,4,5,6,7,8"
    assert values(read(levels, "F young")) == [3, 7] and values(read(levels, "old", sum_rows=True)) == [6, 14]
    doses = "x,2021-03-01,,2021-03-02, / ,1,2,1,2 / a,5,6,7,8"
    assert values(read(doses, where={"subcolumn": 2})) == [6, 8]
    total = "地域,2021年3月1日,,,2021年3月2日,, / 性別,男,女,計,男,女,計 / 北,1,2,3,2,3,5"
    assert values(read(total, where={"subcolumn": "計"})) == [3, 5]
    with pytest.raises(InputError, match="would include '計'"):
        read(total, sum_rows=True)


def test_numbers_under_no_header_are_not_dropped(read):
    with pytest.raises(InputError, match="Column 3 stands among dates"):
        read("x,2021-03-01,,2021-03-02, / a,10,30,20,40", sum_rows=True)


def test_a_second_block_of_dates_is_not_given_those_of_the_first(read):
    text = "x,2021-03-01,2021-03-02 / a,1,2 / x,2021-03-03,2021-03-04 / b,3,4"
    assert values(read(text, "a")) == [1, 2]
    with pytest.raises(InputError, match="other dates, starts on line 3"):
        read(text, "b")


DATES = "2021-03-01,2021-03-02"


@pytest.mark.parametrize(
    "text",
    [
        f"Age,{DATES} / Persons,, / 0-89,3,3 / 90+,7,9"
        " / Males,, / 0-89,1,1 / 90+,3,4 / Females,, / 0-89,2,2 / 90+,4,5",
        f"Age,{DATES} / Persons 4 / By age / 90+,7,9 /  / Males 4 / By age / 0-89,1,1 / 90+,3,4 / Females 4"
        " / By age / 80-89,, / 0-89,2,2 / 90+,4,5 / Note: provisional",
        f"Age,,{DATES} / Persons,,, / ,90+,7,9 / Males,,, / ,0-89,1,1 / ,90+,3,4 / Females,,, / ,90+,4,5",
        f"Age,group,{DATES} / Persons,0-89,3,3 / ,90+,7,9"
        " / Males,0-89,1,1 / ,90+,3,4 / Females,0-89,2,2 / ,90+,4,5",
        f"Persons / Age,{DATES} / 90+,7,9 / Males / Age,{DATES} / 0-89,1,1 / 90+,3,4"
        f" / Females / Age,{DATES} / 90+,4,5",
    ],
)
def test_rows_are_chosen_by_their_heading(read, text):
    assert values(read(text, "90+", where={"section": "Males"})) == values(read(text, "males 90+")) == [3, 4]
    assert values(read(text, "90+", where={"Age": "Males"})) == [3, 4]
    assert values(read(text, "Persons 90+")) == [7, 9]
    assert values(read(text, where={"section": "Males"}, sum_rows=True)) == [4, 5]
    with pytest.raises(InputError, match=r"told apart by 'section' \('Persons.*'Males.*'Females.*left out"):
        read(text, "90+")
    with pytest.raises(InputError, match="Unknown section 'Boys'"):
        read(text, "90+", where={"section": "Boys"})


@pytest.mark.parametrize(
    "text",
    [
        f"Hommes,{DATES} / a,1,2 / b,0,0 /  / Femmes,{DATES} / a,3,4 / b,0,0",
        f"x,{DATES} / ,Hommes, / a,1,2 / b,0,0 / ,Femmes, / a,3,4 / b,0,0",
    ],
)
def test_headings_beside_the_dates_or_under_them(read, text):
    assert values(read(text, "Hommes a")) == [1, 2]
    assert values(read(text, where={"section": "Femmes"}, sum_rows=True)) == [3, 4]


def test_headings_with_totals_inner_headings_and_those_of_a_long_table(read):
    totals = f"x,{DATES} / Männer,4,5 / jung,1,1 / alt,3,4 / Frauen,6,7 / jung,2,2 / alt,4,5"
    assert values(read(totals, "Frauen alt")) == [4, 5]
    assert (
        values(read(totals, "Frauen"))
        == values(read(totals, where={"section": "Frauen"}, sum_rows=True))
        == [6, 7]
    )
    nested = (
        f"x,{DATES} / M / town / a,1,1 / farm / a,2,2 / F / town / a,3,3 / farm / a,4,4 / Regions / b,5,5"
    )
    assert values(read(nested, where={"section": "F"}, sum_rows=True)) == [7, 7]
    assert values(read(nested, "F farm a")) == [4, 4]
    long = "date,cases / North, / 2021-03-01,1 / 2021-03-02,2 / South, / 2021-03-01,3 / 2021-03-02,4"
    assert values(read(long, where={"section": "South"})) == [3, 4]


def test_a_blank_row_of_data_is_no_heading(read):
    with pytest.warns(JaxepiWarning, match="Every value is missing"):
        assert values(read(f"x,{DATES} / a,1,2 / b,, / c,3,4", where={"x": "b"})) == [None, None]
    for block in ("a,1,1 / b,, / c,{0},{0}", "a,1,1 / c,{0},{0} / b,,"):
        text = f"x,{DATES} / M / {block.format(2)} / F / {block.format(5)} / U / {block.format(9)}"
        assert values(read(text, where={"section": "M"}, sum_rows=True)) == [3, 3]
    with pytest.warns(JaxepiWarning, match="part is missing|Every value"):
        assert values(read(f"x,{DATES} / a,1,2 / b,, / c,3,4", sum_rows=True)) == [None, None]


MONTHS = {
    "English": calendar.month_name[1:],
    "Portuguese": ["Jan", "Fev", "Mar", "Abr", "Mai", "Jun", "Jul", "Ago", "Set", "Out", "Nov", "Dez"],
    "French": [
        "janv.",
        "févr.",
        "mars",
        "avr.",
        "mai",
        "juin",
        "juil.",
        "août",
        "sept.",
        "oct.",
        "nov.",
        "déc.",
    ],
    "Russian": [
        "январь",
        "февраль",
        "март",
        "апрель",
        "май",
        "июнь",
        "июль",
        "август",
        "сентябрь",
        "октябрь",
        "ноябрь",
        "декабрь",
    ],
    "Japanese": [f"{n}月" for n in range(1, 13)],
    "numbers": range(1, 13),
}
MONTHLY = {
    f"{day:%Y-%m-%d}": n for n, day in enumerate(pd.date_range("2019-01-31", periods=24, freq="ME"), 101)
}
EARLY, LATE = range(101, 113), range(113, 125)


@pytest.mark.parametrize("language", MONTHS)
def test_years_by_months(read, write, language):
    months = list(MONTHS[language])
    lines = [row("Country,Year", months, "Total"), row("A,2019", EARLY, 2014), row("A,2020", LATE, 2015)]
    text = " / ".join([*lines, row("B,2019", LATE, 0)])
    assert read(text, "A") == read(text, where={"Country": "A"}) == MONTHLY
    assert read_series(write(text), "A").attrs["period"] == "month"
    if language != "numbers":
        assert read(text, months[1], where={"Country": "A"}) == {2019: 102, 2020: 114}
    down = [row(*each) for each in zip(months, EARLY, LATE, strict=True)]
    assert read(" / ".join(["Month,2019,2020", *down, "Total,1,2"])) == MONTHLY
    above = [row("", 2019, [""] * 11, 2020, [""] * 11), row("place", months, months), row("A", EARLY, LATE)]
    assert read(" / ".join(above)) == MONTHLY
    years = ["2019", *[""] * 11, "2020", *[""] * 11]
    long = [row(*each) for each in zip(years, months * 2, [*EARLY, *LATE], strict=True)]
    assert read(" / ".join(["year,month,cases", *long])) == MONTHLY


def test_labels_named_above_the_weeks(read):
    text = "Nr.,Jahr,Alter,Kalenderwoche,, / ,,,1,2,3 / 1,2021,alt,5,6,7 / 2,2021,jung,1,1,1"
    assert values(read(text, where={"Alter": "alt"}, weeks="iso")) == [5, 6, 7]


def test_rows_and_columns_of_no_date_beside_years(read):
    text = "Ano;Ign/Em Branco;Jan;Fev / Em Branco;1;2;3 / 2019;4;5;6 / 2020*;-;7;8 / Total;5;14;17"
    with pytest.warns(JaxepiWarning) as caught:
        assert values(read(text)) == [5, 6, 7, 8]
    assert "'Ign/Em Branco'" in str(caught[0].message) and "line 2" in str(caught[1].message)


@pytest.mark.parametrize("name", ["{}", "W{:02}", "Semana {}", "SE{}", "第{}週"])
@pytest.mark.parametrize("filler", ["", "-", "0"])
def test_years_by_weeks(read, name, filler):
    header = row("Year", (name.format(n) for n in range(1, 54)))
    text = " / ".join([header, row(2014, range(1, 54)), row(2015, range(54, 106), filler)])
    saturdays = pd.date_range("2014-01-04", periods=105, freq="7D")
    assert read(text) == {f"{day:%Y-%m-%d}": n for n, day in enumerate(saturdays, 1)}
    with pytest.raises(InputError, match="2014 has no ISO week 53"):
        read(text, weeks="iso")


def test_weeks_by_years_and_by_seasons(read):
    text = "Semana,2021,2022 / 1,5,7 / 2,6,8"
    assert read(text, weeks="iso") == {"2021-01-10": 5, "2021-01-17": 6, "2022-01-09": 7, "2022-01-16": 8}
    with pytest.raises(InputError, match="Set `weeks`"):
        read(text)
    seasons = "Season,Nov,Dec,Jan / 2019/20,1,2,3 / 2020/21,4,5,6"
    assert list(read(seasons))[1:4] == ["2019-12-31", "2020-01-31", "2020-11-30"]
    with pytest.raises(InputError, match="past New Year"):
        read(seasons.replace("/20,", ",").replace("/21,", ","))
    one_year = "place,Year,Week 1,Week 2,Week 3 / A,2021,5,6,7 / A,2022,1,2,3"
    assert read(one_year, where={"Year": 2021}) == {1: 5, 2: 6, 3: 7}


@pytest.mark.parametrize(
    "text",
    [
        "inicio,SE,casos / 2023-01-01,202301,5 / 2023-01-08,202302,8",
        "a,b,casos / 2023-01-08,2023-02,8 / 2023-01-01,2023-01,5",
        "data,SE,casos / 2023-01-01,1,5 / 2023-01-08,2,8",
        "Wochenbeginn,casos / 2023-01-01,5 / 2023-01-08,8",
        "Week commencing,2023-01-01,2023-01-08 / casos,5,8",
        "x,202301,202302 / y,2023-01-01,2023-01-08 / casos,5,8",
    ],
)
def test_first_days_of_weeks_are_known_by_values_or_words(read, text):
    with pytest.warns(JaxepiWarning, match="6 days later"):
        assert read(text, "casos") == {"2023-01-07": 5, "2023-01-14": 8}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Week ended,2023-01-07,2023-01-14 / casos,5,8", {}),
        ("Week number,1,2 / Week ended,2023-01-07,2023-01-14 / casos,5,8", {}),
        (",Week ending, / place,2023-01-07,2023-01-14 / casos,5,8", {}),
        ("Semaine se terminant le,casos / 2023-01-07,5 / 2023-01-14,8", {}),
        ("x,SE,casos / 2023-01-07,202301,5 / 2023-01-14,202302,8", {}),
        ("a,b,casos / 2023-01-01,2023-01-07,5 / 2023-01-08,2023-01-14,8", {}),
        ("x,casos / 2023/01/01~2023/01/07,5 / 2023/01/08~2023/01/14,8", {}),
        ("x,casos / 202301,5 / 202302,8", {"weeks": "mmwr"}),
        ("ano,SE,casos / 2023,1,5 / 2023,2,8", {"weeks": "mmwr"}),
        ("x,casos / 2023年第1週,5 / 2023年第2週,8", {"weeks": "mmwr"}),
    ],
)
def test_weeks_are_marked(write, text, options):
    series = read_series(write(text), **options)
    assert series.attrs["period"] == "week"
    assert series.to_dict() == {pd.Timestamp("2023-01-07"): 5, pd.Timestamp("2023-01-14"): 8}


def test_numbers_that_fit_weeks_by_chance_or_in_two_ways(read):
    assert (
        next(iter(read("id,date,cases / 1,2023-01-01,1 / 2,2023-01-08,2 / 3,2023-01-15,3", "cases")))
        == "2023-01-01"
    )
    both = "date,SE,cases / 2015-01-04,201501,5 / 2015-01-11,201502,8"
    with pytest.raises(InputError, match="Set `weeks`"):
        read(both, "cases")
    assert next(iter(read(both, "cases", weeks="iso"))) == "2015-01-04"
    with pytest.warns(JaxepiWarning, match="6 days later"):
        assert next(iter(read(both, "cases", weeks="mmwr"))) == "2015-01-10"


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        (
            "date,n / 2018-12-31,9 / 2019-12-31,8 / 2020-01-31,1 / 2020-02-29,2",
            "yearly from 2018-12-31, then monthly",
            [9, 8, 1, 2],
        ),
        ("month,n / 2017,9 / 2018,9 / 2019,8 / 2020-01,1 / 2020-02,2", "3 rows for a whole year", [1, 2]),
        ("year,month,n / 2018,,9 / 2019,,8 / 2020,1,1 / 2020,2,2", "2 rows for a whole year", [1, 2]),
        ("x,n / 2018,9 / 2018 Q1,3 / 2018 Q2,3 / 2018 JAN,1 / 2018 FEB,2", "3 rows for a whole year", [1, 2]),
        ("Год;Месяц;n / 2019;за год;9 / 2020;январь;1 / 2020;февраль;2", "1 row for a whole year", [1, 2]),
        ("date,n / 2018-01-01,9 / 2019-01-01,8 / 2020-01-01,1 / 2020-02-01,2", "then monthly", [9, 8, 1, 2]),
        ("x,2018,2019,Jan 2020,Feb 2020 / n,9,8,1,2", "2 columns of a whole year", [1, 2]),
        (
            "date,n / "
            + " / ".join(f"2020-03-{day:02},1" for day in (1, 2, 3, 4, 5, 6, 13, 20, 27))
            + " / 2020-04-03,1",
            "daily.*then weekly",
            [1] * 10,
        ),
    ],
)
def test_mixed_periods_are_reported(read, text, message, expected):
    with pytest.warns(JaxepiWarning, match=message):
        assert values(read(text, "n")) == expected


def test_digits_of_any_width_or_script(read):
    text = "日付,地区,値 / ２０２１／３／１,１,１．２５ / ٢٠٢١-٠٣-٠٢,１,－ / 2021-03-03,1,１２　"
    assert read(text, "値", where={"地区": 1}) == {"2021-03-01": 1.25, "2021-03-02": None, "2021-03-03": 12}
    with pytest.raises(InputError, match="'12²'"):
        read("date,n / 2021-03-01,1 / 2021-03-02,12²")


def with_cells(cells, rows=30):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["date", "cases"])
    for n in range(rows):
        book.active.append([FIRST + datetime.timedelta(n), n])
    for name, value in cells.items():
        book.active[name] = value
    book.save(stream)
    return stream.getvalue()


@pytest.mark.parametrize("name", ["Z1048576", "XFD1048576", "XFD1", "XFD7", "A1048576", "C900000"])
def test_a_far_cell_costs_nothing_and_is_shown(write, name):
    path = write(with_cells({name: "x & y"}))
    tracemalloc.start()
    try:
        series = read_series(path, max_mb=1)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()
    assert list(series) == list(range(30)) and series.index[0].date() == FIRST
    assert "'x & y'" in str(describe(path))


def test_a_far_row_of_data_is_data_and_scattered_cells_are_refused(read):
    assert read(with_cells({"A1000000": datetime.date(2021, 4, 1), "B1000000": 7}))["2021-04-01"] == 7
    diagonal = {
        f"{openpyxl.utils.get_column_letter(n)}{2 * n + k}": 1 for n in range(3, 2000) for k in (40, 41)
    }
    with pytest.raises(InputError, match="scattered"):
        read(with_cells(diagonal))


def test_a_far_cell_in_an_ods_file_is_refused(read):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml",
            '<table xmlns="urn:oasis:names:tc:opendocument:xmlns:table:1.0" '
            'xmlns:t="urn:oasis:names:tc:opendocument:xmlns:table:1.0">'
            '<table-row t:number-rows-repeated="999999"/>'
            '<table-row><table-cell t:number-columns-repeated="999"/><table-cell><p>x</p></table-cell>'
            "</table-row></table>",
        )
    with pytest.raises(InputError, match=r"scattered.*xlsx"):
        read(stream.getvalue())


def test_whatever_is_left_out_is_shown(write):
    rows = [["Title"], ["place", FIRST, SECOND, "Total"], ["a", 1, 2, 3], ["b", 1, 2, 3], *[["A note"]] * 12]
    shown = str(describe(write(workbook({"Data": rows, "Notes": [["More"]]})), "a"))
    for part in (
        "line 1: 'Title'",
        "line 5: 'A note'",
        "lines 12-16",
        "1 column: 'Total'",
        "1 row that",
        "'Notes'",
    ):
        assert part in shown
    assert "left out      1 column: 'note'" in str(describe(write("date,note,cases / 2021-03-01,x,1")))
    assert describe(write(merged_dates()))["headings"] == ["subcolumn: 'Male', 'Female'"]


@settings(max_examples=30)
@given(st.integers(2, 4), st.integers(2, 4), st.integers(2, 3), st.booleans(), st.randoms())
def test_every_cell_of_a_table_with_headings_can_be_chosen(
    tmp_path_factory, days, parts, blocks, repeat, random
):
    cube = [[[random.randrange(999) for _ in range(days * parts)] for _ in "ab"] for _ in range(blocks)]
    dates = [f"2021-03-{day + 1:02}" if repeat or not n else "" for day in range(days) for n in range(parts)]
    lines = [row("age", dates), row("", list("pqrs"[:parts]) * days)]
    for name, block in zip("UVW", cube, strict=False):
        lines += [name, *(row(label, cells) for label, cells in zip("ab", block, strict=True))]
    path = tmp_path_factory.mktemp("cube") / "cube.csv"
    path.write_text("\n".join(lines))
    block, part = random.randrange(blocks), random.randrange(parts)
    assert list(read_series(path, f"{'UVW'[block]} b {'pqrs'[part]}")) == cube[block][1][part::parts]
    assert read_series(path, "a", where={"section": "V"}, sum_rows=True).size == days
