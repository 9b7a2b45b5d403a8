"""Labelled inputs are read by their labels, in whatever order they come, and none is left out unseen."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxepi as je
from jaxepi._model.inputs.resolving import resolve_inputs
from jaxepi.models import sir

pytestmark = pytest.mark.filterwarnings("error")
AGE, SEX = ["young", "old"], ["women", "men"]
AGED = sir.stratify("age", AGE, mixing=np.eye(2))
BOTH = sir.stratify({"age": AGE, "sex": SEX}, mixing=np.eye(4))
TABLE = pd.DataFrame([[1.0, 2], [3, 4]], pd.Index(AGE, name="age"), pd.Index(SEX, name="sex"))
MATRIX = pd.DataFrame([[1.0, 2], [3, 4]], AGE, AGE)


def value(model, name, given):
    start = datetime.date(2021, 1, 3)
    return resolve_inputs(model, {name: given}, None, np.ones(model._shape), start).parameters[name]


@pytest.mark.parametrize(
    "given",
    [
        TABLE.iloc[::-1, ::-1],
        TABLE.T,
        TABLE.T.iloc[::-1].reset_index(drop=True).iloc[::-1].reset_index(drop=True).T,
        TABLE.T.stack().sort_index(),
        TABLE.to_dict(),
        {sex: TABLE[sex][::-1] for sex in SEX},
        xr.DataArray(TABLE.iloc[::-1].T),
    ],
)
def test_values_by_stratum_follow_their_labels(given):
    assert_array_equal(value(BOTH, "beta", given), TABLE)
    assert_array_equal(resolve_inputs(BOTH, None, None, given).population, TABLE)


def test_matrices_and_schedules_follow_their_labels():
    backwards, by_day = MATRIX.iloc[::-1, ::-1], pd.DataFrame({"old": [2, 4], "young": [1, 3]})
    assert_array_equal(value(AGED, "age_mixing", je.Piecewise([1], [backwards] * 2)).values, [MATRIX] * 2)
    for schedule in (je.Piecewise([1], by_day), je.Daily(by_day), je.Smooth([0, 1], by_day)):
        assert_array_equal(value(AGED, "beta", schedule).values, MATRIX)
        declared = sir.stratify("age", AGE, parameters={"beta": schedule})
        assert_array_equal(declared.parameters["beta"].default.values, MATRIX)
    pairs = TABLE.stack().index
    whole = pd.DataFrame(np.arange(16.0).reshape(4, 4), pairs, pairs)
    assert_array_equal(
        value(BOTH, "age_sex_mixing", whole.swaplevel().sort_index().sort_index(axis=1)), whole
    )


@pytest.mark.parametrize("years", [{"b": 10, "a": 5}, pd.Series({"b": 10, "a": 5})])
def test_ageing_follows_its_labels(years):
    assert_array_equal(
        sir.stratify("age", ["a", "b", "c"], ageing=years).parameters["age_years"].default, [5, 10]
    )


def test_labels_say_which_axis_is_meant():
    by_age = pd.DataFrame({"old": [2, 2], "young": [5, 5]})
    for given in (je.Daily(by_age), by_age.iloc[0].rename_axis("age").to_xarray()):
        default = AGED.stratify("sex", SEX, parameters={"gamma": given}).parameters["gamma"].default
        assert_array_equal(default.values[0] if isinstance(default, je.Daily) else default, [[5], [2]])
    twins = AGED.stratify("birth", AGE[::-1], mixing=MATRIX)
    assert_array_equal(twins.parameters["birth_mixing"].default, [[4, 3], [2, 1]])
    assert_array_equal(value(twins, "age_mixing", MATRIX), MATRIX)


def test_labels_that_name_nothing_are_refused():
    ages = ["65+", "0-64"]
    for rows, columns in [(ages, ages), (AGE, ages), (ages, None)]:
        survey = pd.DataFrame([[4, 3], [2, 1]], rows, columns)
        with pytest.raises(je.InputError, match=r"'65\+'.*not those of the strata.*to_numpy"):
            value(AGED, "age_mixing", survey)
        assert_array_equal(value(AGED, "age_mixing", survey.to_numpy()), [[4, 3], [2, 1]])
    with pytest.raises(je.InputError, match="needs the labels"):
        je.reciprocal_contacts(pd.DataFrame([[4, 3], [2, 1]], AGE, ages), [1, 1])


def test_a_side_with_no_labels_goes_as_the_other_does():
    assert_array_equal(value(AGED, "age_mixing", pd.DataFrame([[4, 3], [2, 1]], AGE[::-1])), MATRIX)
    assert_array_equal(value(AGED, "age_mixing", pd.DataFrame([[1, 2], [3, 4]])), MATRIX)


@pytest.mark.parametrize(
    "labels",
    [
        ["5+", "[0,5)"],
        ["[5,Inf)", "00-04"],
        ["5 and over", "<5"],
        ["age_5_plus", "0 to 4 years"],
        pd.IntervalIndex.from_breaks([0, 5, np.inf], closed="left")[::-1],
    ],
)
def test_an_age_band_matches_however_it_is_written(labels):
    model = sir.stratify("age", ["0-4", "5+"], mixing=np.eye(2))
    survey = pd.DataFrame([[4, 3], [2, 1]], labels, labels)
    assert_array_equal(value(model, "age_mixing", survey), MATRIX)
    assert_array_equal(value(model, "gamma", dict(zip(labels, [2, 1], strict=True))), [1, 2])
    balanced = je.reciprocal_contacts(survey, {"0-4": 1000, "5+": 4000})
    assert_allclose(value(model, "age_mixing", balanced), [[1, 7], [1.75, 4]])
    with pytest.raises(je.InputError, match="Unknown stratum"):
        sir.stratify("age", ["0-5", "5+"], mixing=survey)


def test_the_mixing_helpers_match_labels_and_hand_them_on():
    sizes, ordered = pd.Series({"old": 4000, "young": 1000}), [1000, 4000]
    for found, expected in [
        (je.reciprocal_contacts(MATRIX.iloc[::-1], sizes), [[1, 7], [1.75, 4]]),
        (je.assortative_mixing({"young": 4, "old": 1}, sizes), [[2, 2], [0.5, 0.5]]),
    ]:
        assert_allclose(value(AGED, "age_mixing", found), expected)
    wider, people = je.regroup_contacts(MATRIX, sizes, {"old": "all", "young": "all"})
    assert (wider.loc["all", "all"], people["all"]) == (np.dot(ordered, [3, 7]) / 5000, 5000)
    found = je.two_sex_mixing(TABLE.T.iloc[::-1, ::-1], 100 * TABLE.T)
    model = sir.stratify({"sex": SEX, "age": AGE}, mixing=found)
    plain = je.two_sex_mixing(TABLE.T.to_numpy(), 100 * TABLE.T.to_numpy())
    assert_allclose(model.parameters["sex_age_mixing"].default, plain)


def test_an_index_of_numbers_is_strata_or_days_and_never_guessed():
    bands, given = sir.stratify("age", [0, 5, 10]), pd.Series([3.0, 2, 1], [10, 5, 0])
    for series in (given, given.reset_index(drop=True)):
        with pytest.raises(je.InputError, match="days or the strata of 'age'"):
            value(bands, "beta", series)
    assert_array_equal(value(bands, "beta", given.rename_axis("age")), [1, 2, 3])
    assert_array_equal(value(bands, "beta", pd.Series([1, 2], ["2021-01-04", "2021-01-05"])).times, [1])


def test_a_stratum_may_be_empty_or_supplied_by_a_sweep():
    assert_array_equal(resolve_inputs(AGED, None, None, {"young": 9, "old": 0}).population, [9, 0])
    assert resolve_inputs(AGED, None, None, {"young": 9}, varied=("population[old]",)).population[0] == 9
    assert resolve_inputs(AGED, None, {"S": {"young": 9}, "I": {"old": 1}}, None).initial["S"][1] == 0


OWN_V = je.Model("ward", ["S", "V"], {}, {"ventilation": je.Flow("S", "V", 0.1)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.r0(AGED, population={"young": 9}), "population leaves out the stratum 'old'"),
        (lambda: je.r0(BOTH, population=TABLE.stack()[:2]), "'old, women' and 1 more"),
        (lambda: je.simulate(AGED, initial={"S": {"old": 9}}, days=1), "leaves out the stratum 'young'"),
        (lambda: je.r0(AGED, population=pd.Series([1, 2, 3], [*AGE, "old"])), "twice"),
        (lambda: je.r0(sir, pd.Series([1, 2], ["beta"] * 2), population=9), "'beta' twice"),
        (lambda: AGED.vaccinate(1, efficacy={"old": 0.5}), "leaves out the stratum 'young'"),
        (lambda: je.reciprocal_contacts(MATRIX, {"young": 1, "elderly": 2}), "needs the labels"),
        (lambda: je.Daily(pd.Series([1, 2], [7, 6])), "would drop"),
        (lambda: je.Daily(pd.Series(1, pd.period_range("2021-01", periods=2, freq="M"))), "would drop"),
        (lambda: value(sir, "beta", je.Daily(np.ma.array([1, 9], mask=[0, 1]))), "includes nan"),
        (lambda: value(sir, "beta", pd.Series([1, 2], [0, 0.5])), "use Piecewise"),
        (lambda: value(AGED, "age_mixing", MATRIX.rename(str.title)), "Did you mean 'young'"),
        (lambda: je.Piecewise([20210104], [1, 2]), "looks like a date"),
        (lambda: sir.scale("beta", 0.5, start=20210104), "looks like a date"),
        (lambda: value(sir.move("S", "R", at="2021-01-03", share=1), "beta", 1), "after the start"),
        (lambda: je.simulate(sir, initial={"I": je.Daily([1, 2])}, days=1), "initial I must be a number"),
        (lambda: OWN_V.vaccinate(1), "target='V'"),
        (lambda: je.models.enko.vaccinate(1, efficacy=0.5), "none leaves S"),
        (lambda: je.Model("m", ["A"], {}, {"f": je.Flow("A", None, lambda t, y, p: 1j * t)}), "real number"),
        (lambda: je.Model("m", ["A", "B"], {}, {"f": je.Infection("A", "B", {"N": 1})}), "compartment 'N'"),
        (lambda: je.Model("m", {"A", "B"}, {}, {"f": je.Flow("A", "B", 1)}), "list of names"),
    ],
)
def test_what_would_be_misread_is_refused(call, message):
    with pytest.raises(je.InputError, match=message):
        call()


def test_agents_match_columns_and_partners_by_label():
    order = ["low", "high"]
    risk = pd.Series(pd.Categorical(["high", "low", "low"], order), list("abc"))
    liking = pd.DataFrame([[1.0, 2], [3, 4]], order, order)
    route = je.Route(chance=0.1, partners=("risk", liking.iloc[::-1, ::-1]))
    town = je.Agents({"risk": risk, "contacts": pd.Series([1, 2, 9], list("cba"))}, {"sex": route})
    assert_array_equal(list(town._attributes.columns.values()), [[1, 0, 0], [9, 2, 1]])
    assert_array_equal(town._routes["sex"].partners[1], liking)
