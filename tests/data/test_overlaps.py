"""Sums that would count people twice are refused, and others pass without a word."""

import numpy as np
import pandas as pd
import pytest

from jaxepi._errors import InputError, JaxepiWarning

AGES = {"0-4": [1, 0, 0], "5-14": [0, 1, 0], "0-14": [1, 1, 0], "15+": [0, 0, 1], "00+": [1, 1, 1]}


def table(parts, wide=False):
    """Text with a column of `place`, whose long form has its rows in no order."""
    frame = pd.DataFrame(parts).rename_axis(columns="place")
    frame.index = pd.date_range("2020-03-01", periods=len(frame), name="date").strftime("%Y-%m-%d")
    if wide:
        return frame.T.to_csv()
    return frame.melt(value_name="n", ignore_index=False).sample(frac=1, random_state=0).to_csv()


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", ["Total", "Utopia"])
def test_a_total_among_its_parts(read, name, wide):
    text = table({"North": [10, 11], "South": [20, 25], name: [30, 36]}, wide)
    with pytest.raises(InputError, match=f"'{name}' of 'place'.*`where`"):
        read(text, sum_rows=True)
    assert read(text, where={"place": ["north", "south"]}, sum_rows=True)["2020-03-01"] == 30
    assert read(text, where={"place": name}, sum_rows=True)["2020-03-01"] == 30


def test_one_date_is_enough_and_a_list_has_the_last_word(read):
    text = table({"North": [10], "South": [20], "East": [30]})
    with pytest.raises(
        InputError, match=r"'East' of 'place' equals the sum of 'North', 'South'.*list it too"
    ):
        read(text, sum_rows=True)
    assert read(text, where={"place": ["North", "South", "East"]}, sum_rows=True) == {"2020-03-01": 60}
    with pytest.warns(JaxepiWarning, match="includes 'Total'"):
        read(text.replace("East", "Total"), where={"place": ["North", "Total"]}, sum_rows=True)


@pytest.mark.parametrize("days", [1, 3, 40])
def test_age_bands_that_hold_others(read, days):
    counts = np.random.default_rng(0).poisson([20, 50, 300], (days, 3))
    text = table({name: counts @ weights for name, weights in AGES.items()})
    with pytest.raises(InputError, match=r"'00\+' of 'place', which holds"):
        read(text, sum_rows=True)
    found = read(text, where={"place": ["0-4", "5-14", "15+"]}, sum_rows=True)
    assert list(found.values()) == list(counts.sum(axis=1))


@pytest.mark.parametrize("days", [3, 40, 900])
@pytest.mark.parametrize("members", [[0, 1], [1, 3, 4], range(6)])
def test_subtotals_are_known_by_their_values_alone(read, days, members):
    counts = np.random.default_rng(1).poisson([20, 50, 300, 90, 8, 140], (days, 6))
    parts = dict(zip("abcdef", counts.T, strict=True))
    with pytest.raises(InputError, match="'g' of 'place' equals the sum"):
        read(table(parts | {"g": counts[:, members].sum(axis=1)}), sum_rows=True)


def test_a_list_for_one_key_excuses_no_total_in_another(read):
    rows = [
        f"2020-03-0{day},{x},{y},{n * day}"
        for day in (1, 2, 3)
        for x in "AB"
        for y, n in zip("uvw", (11, 23, 34), strict=True)
    ]
    with pytest.raises(InputError, match="'w' of 'kind'"):
        read(" / ".join(["date,place,kind,n", *rows]), where={"place": ["A", "B"]}, sum_rows=True)


@pytest.mark.parametrize("mean", [0.2, 2, 30, 3000])
@pytest.mark.parametrize(("days", "places"), [(7, 2), (7, 3), (14, 20), (200, 5)])
def test_parts_pass_without_a_word(read, mean, days, places):
    for seed in range(5):
        counts = np.random.default_rng(seed).poisson(mean * np.arange(1, places + 1), (days, places))
        for each in (counts, counts.cumsum(axis=0)):
            text = table({f"p{n}": column for n, column in enumerate(each.T)})
            assert list(read(text, sum_rows=True).values()) == list(each.sum(axis=1))


def test_names_that_only_sound_like_totals_pass(read):
    assert read(table({"All Saints": [3], "Bath": [50], "0-4": [1], "5-9": [2]}), sum_rows=True) == {
        "2020-03-01": 56
    }


TO_DATE = "from,to,to_date,n / 2010-04-04,2010-04-10,0,5 / 2010-01-03,2010-04-10,1,52"
NEXT_WEEK = " / 2010-04-11,2010-04-17,0,7 / 2010-01-03,2010-04-17,1,59"


@pytest.mark.parametrize(
    "text", [TO_DATE, TO_DATE + NEXT_WEEK, (TO_DATE + NEXT_WEEK).replace("from,to,", "a,b,")]
)
@pytest.mark.parametrize("sum_rows", [False, True])
def test_periods_of_unlike_length_are_never_added(read, text, sum_rows):
    with pytest.raises(
        InputError, match=r"7 and 98 days.*told apart by 'to_date'.*{'to_date': '0'}"
    ) as error:
        read(text, "n", sum_rows=sum_rows)
    assert "sum_rows" not in str(error.value)
    assert read(text, "n", where={"to_date": 0}, sum_rows=sum_rows)["2010-04-10"] == 5
    assert read(text, "n", where={"to_date": 1}, sum_rows=sum_rows)["2010-04-10"] == 52


def test_cases_by_two_kinds_of_date_may_be_added(read):
    text = "onset,report,cases / 2020-03-01,2020-03-07,4 / 2020-03-05,2020-03-07,1 / 2020-03-05,2020-03-08,2"
    text += " / 2020-03-06,2020-03-08,1"
    assert read(text, date="report", sum_rows=True) == {"2020-03-07": 5, "2020-03-08": 3}
