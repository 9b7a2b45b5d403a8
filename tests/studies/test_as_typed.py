"""Names in any letter case, full-width signs, and the limits of a study file."""

import pytest
from studies.samples import FIT, SIR, SWEEP

from jaxepi._errors import InputError, meant
from jaxepi._studies.study import Study

WHOLE = SIR + SWEEP + FIT + 'noise = "poisson"\ncovers = "day"\n'


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "study.toml").write_text(text, encoding="utf-8")
        return Study(tmp_path / "study.toml")

    return read


@pytest.mark.parametrize(
    ("plain", "typed"),
    [
        ('"sir"', '"SIR"'),
        ('"sir"', '" Ｓｉｒ"'),
        ("population", "Population"),
        ("[fit", "[Fit"),
        ("gamma = 0.2", "GAMMA　＝　０．２"),
        ("days = 42", "days\xa0=\xa042"),
        ("beta", "Beta"),
        ("\nI =", "\ni ="),
        ("initial.I", "Initial.i"),
        ("initial.I", '"initial.i"'),
        ('"R"', '"r"'),
        ('"infection"', '"Infection"'),
        ('"poisson"', '"Poisson"'),
        ('covers = "day"', 'Covers = "DAY"'),
        ("2021-01-01", '"２０２１-０１-０１"'),
    ],
)
def test_a_name_is_taken_wherever_only_one_matches(read, plain, typed):
    one, other = read(WHOLE), read(WHOLE.replace(plain, typed))
    assert one.model is other.model
    assert one.resolved() | {"model": ""} == other.resolved() | {"model": ""}


def test_what_is_exact_or_the_data_s_own_stays(read):
    assert meant("r", ["R", "r"]) == "r" and meant("AB", ["Ab", "aB"]) == "AB"
    study = read(WHOLE.replace('column = "cases"', 'column = "１ｉ"\nwhere = { Beta = "i", final = "r" }'))
    observed = study.section("fit").observe["cases"]
    assert (observed.column, observed.where) == ("１ｉ", {"Beta": "i", "final": "r"})
    assert read('model = "SEIHFR"\npreset = "Sierra Leone"').head.population > 0
    with pytest.raises(InputError, match="'gamma' is given twice"):
        read(SIR + "Gamma = 0.3")


@pytest.mark.parametrize(
    "line",
    [
        "E" + ".a" * 3000 + " = 1",
        "E" + ".a" * 40 + " = 1",
        "E" + ' . "a"' * 500_000 + " = 1",
        "[E" + ".a" * 3000 + "]",
        "E = { a" + ".a" * 3000 + " = 1 }",
        "E = " + "[" * 3000 + "]" * 3000,
        "E = " + "[" * 100 + "]" * 100,
        "E = " + "{ a = " * 3000 + "1" + " }" * 3000,
    ],
    ids=range(8),
)
def test_deep_nesting_is_refused(read, line):
    with pytest.raises(InputError, match="nested too deeply: more than 32 levels"):
        read(f'model = "seir"\n[initial]\n{line}\n')


@pytest.mark.parametrize("number", ["9" * 400, "9" * 5000, "0x" + "f" * 5000], ids=range(3))
def test_endless_numbers_are_refused(read, number):
    with pytest.raises(InputError, match="more than 300 digits"):
        read(f'model = "sir"\ndays = {number}')


def test_a_series_is_divided_by_a_population_of_any_shape(read, tmp_path):
    (tmp_path / "c.csv").write_text("day,n\n1,50")
    text = 'model = "sir"\npopulation = { a = { x = 10, y = [20, 30] }, b = 40 }\ndata.source = "c.csv"\n'
    assert list(
        read(text + 'parameters.beta = { column = "n", divide = "population" }').parameters["beta"]
    ) == [0.5]


def test_a_control_may_be_in_any_case(read):
    assert list(read(SIR + "[optimize]\ncontrol.BETA = [0, 1]").section("optimize").control) == ["beta"]
