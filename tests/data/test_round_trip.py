"""Whatever the form, the same numbers come back on the same dates."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from data.forms import DATE_STYLES, FORMS, NOVOSIBIRSK_COLUMNS, Form, resave, save
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi._data import DataFile, read_series
from jaxepi._errors import InputError, JaxepiWarning


def assert_same(series, expected):
    assert list(series.index) == list(expected.index)
    np.testing.assert_array_equal(series.to_numpy(), expected.to_numpy())


@pytest.mark.parametrize("form", FORMS)
def test_novosibirsk_reads_the_same_in_every_form(data_dir, tmp_path, form):
    source = data_dir / "russia/Novosibirsk.csv"
    expected = pd.read_csv(source, index_col="date", parse_dates=True)
    file = DataFile(resave(source, form, tmp_path))
    warnings.filterwarnings("ignore", ".*negative value")
    for column in NOVOSIBIRSK_COLUMNS:
        assert_same(read_series(file, column), expected[column])


@st.composite
def frames(draw):
    start = draw(st.dates(datetime.date(1990, 1, 1), datetime.date(2028, 1, 1)))
    steps = draw(st.lists(st.sampled_from([1, 1, 1, 2, 7, 30]), min_size=3, max_size=40))
    days = pd.Timestamp(start) + pd.to_timedelta(np.cumsum(steps), "D")
    columns = {}
    for name in ("cases", "deaths"):
        whole, scale = st.integers(-50, 10 ** draw(st.integers(1, 8))), 10 ** draw(st.integers(0, 4))
        values = draw(st.lists(whole | whole | st.none(), min_size=len(days) - 1, max_size=len(days) - 1))
        columns[name] = np.array([draw(whole), *values], float) / scale
    return pd.DataFrame(columns, index=days)


@st.composite
def forms(draw):
    def one_of(*choices):
        return draw(st.sampled_from(choices))

    encoding, date_name = one_of(
        ("utf-8", "Дата"), ("utf-8-sig", "date"), ("utf-16", "Datum"), ("cp1252", "Día"), ("cp1251", "дата")
    )
    decimal, thousands = one_of((".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0"))
    dates = one_of(*DATE_STYLES)
    return Form(
        separator=one_of(",", ";", "\t", "|"),
        encoding=encoding,
        newline=one_of("\n", "\r\n", "\r"),
        decimal=decimal,
        thousands=thousands,
        missing=one_of("", "NA", "-", "n/a", ".."),
        dates=dates,
        date_name=date_name,
        title=one_of("", "Cases, by day; 2020"),
        order=one_of("oldest first", "newest first", "shuffled"),
        wide=dates not in ("serial", "compact") and draw(st.booleans()),
        xlsx=one_of(False, False, False, True),
        **{flag: draw(st.booleans()) for flag in ("upper", "padded", "quoted", "footer", "gzipped")},
    )


@settings(max_examples=300)
@given(frames(), forms())
def test_random_series_in_random_forms(tmp_path_factory, frame, form):
    """The reading is right, or the reader says which option it needs and is right with it."""
    file = DataFile(save(frame, form, tmp_path_factory.mktemp("form")))
    answers = {"decimal": form.decimal, "date_format": "mdy" if form.dates == "month first" else "dmy"}
    options = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxepiWarning)
        warnings.filterwarnings("error", ".*`decimal`")
        while True:
            try:
                series = read_series(file, "cases", **options)
                break
            except (InputError, JaxepiWarning) as doubt:
                asked = [name for name in answers if f"Set `{name}` to" in str(doubt) and name not in options]
                if not asked:
                    raise
                options[asked[0]] = answers[asked[0]]
    assert_same(series, frame["cases"])
