"""Descriptions and exported tables."""

import csv
import inspect

import numpy as np
import pandas as pd
import pytest

from jaxepi._data import OPTION_NAMES, describe, read_series, write_csv
from jaxepi._errors import InputError


def test_description(write):
    text = "Отчёт / дата;случаи / 13.03.2020;1,5 / 14.03.2020;-2 / 17.03.2020; / Итого;0"
    found = describe(write(text, "cp1251"))
    assert str(found).splitlines()[2:] == [
        "encoding      cp1251",
        "separator     ';'",
        "decimal mark  ','",
        "layout        long, 3 rows",
        "dates         'дата': day first",
        "              3 from 2020-03-13 to 2020-03-17",
        "columns       дата, случаи",
        "series        случаи: 2 known, 1 missing",
        "gaps          between 2020-03-14 and 2020-03-17",
        "corrections   случаи: -2 on 2020-03-14",
        "skipped       line 1: 'Отчёт'",
        "              line 6: 'Итого'",
    ]


def test_description_of_an_ambiguous_file_says_what_to_settle(write):
    path = write("date,\x1b[2Jcases / 01/02/2020,1")
    assert "`date_format`" in describe(path)["to settle"][0]
    assert "\x1b" not in str(describe(path))
    assert describe(path, date_format="dmy")["to settle"] == []
    with pytest.raises(InputError, match="Did you mean 'date_format'"):
        describe(path, dateformat="dmy")


def test_describe_takes_the_options_of_read_series():
    assert tuple(inspect.signature(read_series).parameters)[2:] == OPTION_NAMES


def rows_written(frame, path):
    write_csv(frame, path)
    with path.open(newline="", encoding="utf-8") as stream:
        return list(csv.reader(stream))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\tA1"])
def test_no_formula_starts(tmp_path, text):
    frame = pd.DataFrame({text: [text], "kind": pd.Categorical([text])}, index=pd.Index([text], name=text))
    safe = "'" + text
    assert rows_written(frame, tmp_path / "out.csv") == [[safe, safe, "kind"], [safe] * 3]


def test_numbers_and_plain_text_are_untouched(tmp_path):
    frame = pd.DataFrame({"n": [-148, 2], "x": [-0.1 - 0.2, np.nan], "mixed": [-1, "Москва, a-b"]})
    expected = [["n", "x", "mixed"], ["-148", "-0.30000000000000004", "-1"], ["2", "", "Москва, a-b"]]
    assert rows_written(frame, tmp_path / "out.csv") == expected


def test_an_exported_series_reads_back(tmp_path):
    series = pd.Series([1.234, np.nan, 5], pd.date_range("2020-03-01", periods=3), name="cases")
    write_csv(series, tmp_path / "out.csv")
    assert read_series(tmp_path / "out.csv").astype(str).to_dict() == series.astype(str).to_dict()
