"""Bad input gets a short error that names it, exit status 2, and leaves earlier results alone."""

import contextlib
import copy
import json
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from studies.samples import FIT, SIR, SWEEP, cases, contents

import jaxepi as je
from jaxepi._studies.study import Study

WHOLE = SIR + SWEEP + FIT
FAULTS = [
    ("simulate", "gamma =", "gama =", "Did you mean 'gamma'?"),
    ("simulate", "\nI = 10", "\nIl = 10", "Did you mean 'I'?"),
    ("simulate", '"sir"', '"sirr"', "Did you mean 'sir'?"),
    ("simulate", "population", "populaton", "Did you mean 'population'?"),
    ("simulate", "[sweep.grid]", "[swep.grid]", "Did you mean 'sweep'?"),
    ("simulate", "starts = 8", "strats = 8", "fit: Unknown key 'strats'. Did you mean 'starts'?"),
    ("simulate", "gamma = 0.2", "gamma = -0.2", "'gamma' must be finite and not negative"),
    ("simulate", "gamma = 0.2", "gamma = nan", "'gamma' must be finite"),
    ("simulate", "gamma = 0.2", 'gamma = "0.2"', "Leave out the quotation marks"),
    ("simulate", "gamma = 0.2", "gamma = true", "parameters.gamma must be a number"),
    ("simulate", "gamma = 0.2", "gamma = 0,2", "(at line 8, column 10)"),
    ("simulate", "gamma = 0.2", "gamma = 0.2\ngamma = 0.3", "Cannot overwrite a value (at line 9"),
    ("simulate", "gamma = 0.2", "gamma = 0.2\nseed = 1", "Move it to the top"),
    ("simulate", "gamma = 0.2", "gamma.piecewize = 1", "Did you mean 'piecewise'?"),
    ("simulate", "gamma = 0.2", "gamma.piecewise = { times = [1], values = [1] }", "one more value"),
    (
        "simulate",
        "gamma = 0.2",
        "gamma.smooth = { times = [[[1], 2]], values = [1] }",
        "Smooth must be a number",
    ),
    ("simulate", "gamma = 0.2", "gamma.smooth = { times = [1, 2021-01-09], values = [1, 1] }", "a date"),
    ("simulate", "gamma = 0.2", "gamma.smooth = { times = [true, 5], values = [1, 1] }", "times[0]"),
    ("simulate", "\nI = 10", "\nI = -10", "initial I must be finite and not negative"),
    ("simulate", "\nI = 10", "\nI = 20_000", "more than the population"),
    ("simulate", "days = 42", "", "give days"),
    ("simulate", "days = 42", "days = 0", "days must be"),
    ("simulate", "days = 42", "end = 2020-01-01", "must come after start"),
    ("simulate", "days = 42", "days = 42\nend = 2022-01-01", "either end or days"),
    ("simulate", "2021-01-01", '"01/02/2021"', "Write a date as 2020-03-23"),
    ("simulate", "days = 42", "days = 42\nformat_version = 2\nnovelty = 1", "Upgrade jaxepi"),
    ("simulate", 'model = "sir"', "", "The key model is missing"),
    ("simulate", '"sir"', "sir", "Invalid value (at line 1, column 9)"),
    ("simulate", '"sir"', '"absent.py:m"', "absent.py cannot be read"),
    ("simulate", '"sir"', '"broken.py:m"', "broken.py, line 2: ZeroDivisionError"),
    ("sweep", "[0.3, 0.5]", "[0.3, -0.5]", "includes -0.5"),
    ("sweep", "beta = [0.3, 0.5]", "bta = [0.3]", "Did you mean 'beta'?"),
    ("sweep", "[0.3, 0.5]", "{ from = 0.3, too = 1, count = 3 }", "Did you mean 'to'?"),
    ("sweep", 'final = "R"', 'finale = "R"', "Did you mean 'final'?"),
    ("sweep", 'final = "R"', 'final = "Z"', "'Z'"),
    ("sweep", SWEEP, "", "has no [sweep] table"),
    ("fit", "[0.1, 1]", "[1, 0.1]", "'beta' is reversed"),
    ("fit", "[0.1, 1]", "0.5", "fit.unknowns.beta: Give a range"),
    ("fit", "[1, 100]", "[1, 1e5]", "more than the population"),
    ("fit", "[1, 100]", '[1, 100]\n"initial.I" = [1, 9]', "given twice"),
    ("fit", "cases.csv", "absent.csv", "absent.csv: There is no such file"),
    ("fit", 'source = "cases.csv"', "", "--data"),
    ("fit", 'column = "cases"', 'column = "caess"', "Did you mean 'cases'?"),
    ("fit", 'column = "cases"', 'decimal = ";"', "`decimal` must be"),
    ("fit", "2021-01-01", "2022-01-01", "no data in the window"),
    ("fit", 'flow = "infection"', 'stock = "infection"', "Pass it as flow='infection'"),
    ("fit", 'flow = "infection"', "", "Give one of stock, flow, function"),
]


@pytest.fixture
def refused(cli):
    Path("out").mkdir()
    Path("out/result.json").write_text("earlier")

    def check(ended, words):
        assert (ended.status, ended.out) == (2, "")
        assert ended.err.startswith("Error: ") and words in ended.err and len(ended.err) < 600
        assert contents("out") == {"result.json": b"earlier"}

    return check


@pytest.mark.parametrize(("verb", "right", "wrong", "words"), FAULTS, ids=[fault[3] for fault in FAULTS])
def test_a_fault_in_the_study(study, refused, verb, right, wrong, words):
    cases().to_csv("cases.csv")
    Path("broken.py").write_text("import jaxepi\nm = 1 / 0")
    assert right in WHOLE
    refused(study(verb, WHOLE.replace(right, wrong)), words)


@pytest.mark.parametrize("index", ["5.5", '{ column = "cases" }'])
def test_an_isolation_index_above_5(study, refused, index):
    cases().to_csv("cases.csv")
    text = SIR.replace('"sir"', '"seir_hcd"') + f'a = {index}\n[data]\nsource = "cases.csv"'
    refused(study("simulate", text), "'a' must be from 0 to 5")


def test_a_study_that_is_too_large_is_told_the_limit(study, refused):
    refused(study("simulate", SIR + "gamma.daily = [" + "0.25, " * 3_000_000 + "]"), "at most 16 MiB")


def test_a_study_in_a_code_page(study, refused):
    refused(study("simulate", f"{SIR}# Москва".encode("cp1251")), "Line 10 is not UTF-8")


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("simulat s.toml", "simulate"),
        ("fit", "STUDY"),
        ("fit absent.toml --out out", "no such study file"),
        ("fit out --out out", "cannot be read"),
        ("simulate s.toml --outt out", "--out"),
        ("simulate s.toml --out s.toml/deeper", "s.toml is a file"),
        ("simulate s.toml --out out --seed -1", "seed must be"),
        ("simulate s.toml --fitted out", "not the result of `jaxepi fit`"),
        ("demo --out out --seed -1", "-1"),
        ("data absent.csv", "no such file"),
        ("data s.toml --where Italy", "COLUMN=VALUE"),
    ],
)
def test_a_fault_in_the_command(cli, refused, command, words):
    Path("s.toml").write_text(SIR)
    refused(cli(*command.split()), words)


def _places(table, path=()):
    for key, value in table.items():
        yield (*path, key)
        if isinstance(value, dict):
            yield from _places(value, (*path, key))


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {_toml(each)}' for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


WORDS = st.sampled_from(["", "I", "cases", "column", "piecewise", "daily", "times", "values", "where", "a:b"])
ANYTHING = st.recursive(
    st.booleans() | st.integers(-2, 3) | st.floats() | st.dates() | st.times() | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)
DOCUMENT = tomllib.loads(WHOLE)


@settings(max_examples=200)
@given(st.sampled_from(list(_places(DOCUMENT))), ANYTHING)
def test_any_value_anywhere_is_taken_or_refused_in_words(tmp_path, place, value):
    table = document = copy.deepcopy(DOCUMENT)
    for key in place[:-1]:
        table = table[key]
    table[place[-1]] = value
    cases().to_csv(tmp_path / "cases.csv")
    (tmp_path / "s.toml").write_text("\n".join(f"{key} = {_toml(each)}" for key, each in document.items()))
    with contextlib.suppress(je.InputError):
        study = Study(tmp_path / "s.toml")
        study.section("sweep").design(0)
        assert set(study.arguments(je.fit, study.section("fit"))["observe"]) == set(
            document["fit"]["observe"]
        )
