import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
from data.forms import workbook

from jaxepi._errors import InputError, JaxepiWarning


def table(separator, *cells):
    rows = (f'2020-03-{day:02}{separator}"{cell}"' for day, cell in enumerate(cells, 1))
    return " / ".join([f"date{separator}cases", *rows])


@pytest.mark.parametrize(
    ("separator", "cells", "expected"),
    [
        (";", ["1.234", "1.234.567"], [1234, 1234567]),
        (";", ["1.234", "2,5"], [1234, 2.5]),
        (";", ["1.234", "2.5"], [1.234, 2.5]),
        (";", ["1,234", "0,125"], [1.234, 0.125]),
        ("\t", ["987", "1.234", "2.500"], [987, 1234, 2500]),
        (",", ["987", "1,234"], [987, 1234]),
        (",", ["1.234", "2.345"], [1.234, 2.345]),
        (",", ["12,34,567", "1,234.5"], [1234567, 1234.5]),
        (";", ["1 234", "1\xa0234,5", "1'234", "1\u202f234"], [1234, 1234.5, 1234, 1234]),
        (",", ["1e3", "+5", "12.5 %", "7*", ".5", "0.30000000000000004"], [1000, 5, 12.5, 7, 0.5, 0.1 + 0.2]),
        (",", ["0", "", "NA", "n/a", "X", "-", "..", "NULL", "#N/A", "н/д"], [0] + [None] * 9),
    ],
)
def test_spellings(read, separator, cells, expected):
    assert list(read(table(separator, *cells), "cases").values()) == expected


@pytest.mark.parametrize(
    ("separator", "cells", "message"),
    [
        (";", ["1.234", "2.345"], "`decimal`"),
        (";", ["1,234", "12"], "`decimal`"),
        ("\t", ["1,234", "2,345"], "`decimal`"),
        (",", ["987", "1.234"], "`decimal`"),
        (";", ["1.5", "2,5"], "mix decimal marks"),
        (",", ["1", "pending"], r"'pending' \(line 3, column 'cases'\) is not a number.*`missing`"),
        *(
            (",", ["1", cell], "not a number")
            for cell in ("1-5", "1 2", "inf", "1e999", "1_000", "(3)", "1,23,4")
        ),
    ],
)
def test_doubtful_numbers_are_refused(read, separator, cells, message):
    with pytest.raises(InputError, match=message):
        read(table(separator, *cells), "cases")


def test_decimal_settles_it(read):
    assert read(table(";", "1.234"), decimal=",") == {"2020-03-01": 1234}
    assert read(table(";", "1.234"), decimal=".") == {"2020-03-01": 1.234}
    with pytest.raises(InputError, match="not a number"):
        read(table(";", "0.123"), decimal=",")


def test_other_columns_and_rows_settle_it(read):
    assert read("date;cases;share / 2020-03-01;1.234;0,5", "cases") == {"2020-03-01": 1234}
    text = "date;place;cases / 2020-03-01;a;1.234 / 2020-03-01;b;1.5"
    assert read(text, where={"place": "a"}) == {"2020-03-01": 1.234}


def test_a_guess_from_custom_is_announced(read):
    with pytest.warns(JaxepiWarning, match="taken to group thousands"):
        assert list(read(table(";", "987", "1.234")).values()) == [987, 1234]


def test_own_missing_marks(read):
    found = read(table(",", "1", "Pending", "-999.0"), "cases", missing=["pending", -999])
    assert list(found.values()) == [1, None, None]


def test_hidden_counts_are_missing(read):
    with pytest.warns(JaxepiWarning, match="hidden in 1 cell"):
        assert list(read(table(",", "7", "<5"), "cases").values()) == [7, None]


def test_corrections_are_kept_and_reported(read):
    with pytest.warns(JaxepiWarning, match="2 negative values.*-3 on 2020-03-02"):
        assert list(read(table(",", "7", "-3", "−4")).values()) == [7, -3, -4]


def test_numbers_of_a_workbook_are_never_in_doubt(read):
    rows = [["date", "rate"], ["2020-03-01", 1.234], ["2020-03-02", 12], ["2020-03-03", "2,5"]]
    assert list(read(workbook({"Data": rows})).values()) == [1.234, 12, 2.5]


def test_every_digit_is_kept(read):
    values = (np.random.default_rng(0).random(500) * 10.0 ** np.arange(-50, 50).repeat(5)).tolist()
    text = " / ".join(["day,x", *(f"{day},{value!r}" for day, value in enumerate(values))])
    assert list(read(text).values()) == values


def test_counts_that_look_grouped_beside_decimal_points_are_reported(read):
    with pytest.warns(JaxepiWarning, match="taken for a decimal mark"):
        read("date;cases;latitude / 2020-03-01;987;45.51 / 2020-03-02;1.234;45.51", "cases")


def test_a_percentage_is_the_same_in_a_workbook_and_in_text(read):
    cells = [(0.125, "0.0%"), (0.07, "0%"), (-0.5, "0.00%"), (3, '0" %"'), (4, "General"), ("6%", "0%")]
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["day", "positive"])
    for day, (value, form) in enumerate(cells):
        book.active.append([day, value])
        book.active.cell(day + 2, 2).number_format = form
    book.save(stream)
    text = "day,positive / 0,12.5% / 1,7% / 2,-50.00% / 3,3 % / 4,4 / 5,6%"
    with pytest.warns(JaxepiWarning, match="negative"):
        assert read(stream.getvalue()) == read(text) == dict(enumerate([12.5, 7, -50, 3, 4, 6]))


def test_a_percentage_in_an_ods_sheet(read):
    def row(*cells):
        return (
            f"<table:table-row>{''.join(f'<table:table-cell {cell}/>' for cell in cells)}</table:table-row>"
        )

    word, number = (
        'office:value-type="string" office:string-value="{}"',
        'office:value-type="{}" office:value="{}"',
    )
    rows = row(word.format("day"), word.format("share"))
    rows += row(number.format("float", 1), number.format("percentage", 0.125))
    spaces = " ".join(
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"' for x in ("office", "table")
    )
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<x {spaces}><table:table table:name="A">{rows}</table:table></x>')
    with warnings.catch_warnings(action="error"):
        assert read(stream.getvalue()) == {1: 12.5}


def test_one_word_among_the_numbers_of_a_workbook(read):
    book = workbook({"A": [["day", "cases"], *([day, "pending" if day == 4 else 9] for day in range(12))]})
    with pytest.raises(InputError, match=r"'pending' \(row 6.*\(1 such cell\).*`missing`"):
        read(book)
    with warnings.catch_warnings(action="error"):  # nor does calamine warn
        assert list(read(book, missing=["pending"]).values()) == [9] * 4 + [None] + [9] * 7
