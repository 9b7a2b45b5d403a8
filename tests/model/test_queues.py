"""Doses in order of priority, repeated campaigns, moves between strata and birthdays."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

SIR, RATES, SIZES = je.models.sir, {"beta": 0.2, "gamma": 0.1}, np.array([5e5, 3e5, 1e5])
AGES, ORDER = SIR.stratify("age", ["young", "mid", "old"]), ["old", "mid", "young"]
PEOPLE = {"initial": {"I": {"young": 10}}, "population": SIZES}
QUEUE = AGES.vaccinate(4000, among=ORDER, in_order=True)
LIMITED = AGES.vaccinate(4000, among=ORDER, in_order=True, uptake={"old": 0.9, "mid": 0.5})


def reference(doses=4000, uptake=(1, 1, 1), waning=0.0, days=120):
    """V at the end. A group that is served keeps getting whoever becomes susceptible again."""

    def change(t, y, turn):
        s, i, r, _ = y.reshape(4, 3)
        cases, given = 0.2 * s * i.sum() / SIZES.sum(), np.zeros(3)
        given[turn + 1 :] = waning * r[turn + 1 :]
        given[turn] += (doses - given.sum()) * (turn >= 0)
        return np.concatenate([waning * r - cases - given, cases - 0.1 * i, 0.1 * i - waning * r, given])

    def served(t, y, turn):
        return min(y[turn], uptake[turn] * SIZES[turn] - y[9 + turn]) if turn >= 0 else 1

    served.terminal = True
    t, y, turn = 0, np.concatenate([SIZES - [10, 0, 0], [10], np.zeros(8)]), 2
    while t < days:
        found = solve_ivp(change, (t, days), y, "DOP853", args=(turn,), events=served, rtol=1e-12, atol=1e-9)
        t, y, turn = found.t[-1], found.y[:, -1], turn - 1
    return y[9:]


def test_the_oldest_come_first():
    found = je.simulate(QUEUE, RATES, **PEOPLE, days=120)["V"][-1]
    assert np.round(found).tolist() == [81_615, 298_392, 99_993]
    np.testing.assert_allclose(found, reference(), 1e-6)


def test_each_group_stops_at_its_uptake():
    found = je.simulate(LIMITED, RATES, **PEOPLE, days=120)["V"][-1]
    np.testing.assert_allclose(found, [240_000, 150_000, 90_000], 1e-9)


def test_an_uptake_without_an_order():
    run = je.simulate(AGES.vaccinate(4000, uptake=[0.1, 0.2, 0.5]), RATES, **PEOPLE, days=60)
    np.testing.assert_allclose(run["V"][np.array([20, 60])], np.outer([0.5, 1], [5e4, 6e4, 5e4]), 1e-6)


def test_those_who_return_to_a_served_group_come_first():
    model = je.Model(
        "sirs", SIR.compartments, SIR.parameters, {**SIR.flows, "waning": je.Flow("R", "S", 0.05)}
    )
    model = model.stratify("age", ORDER[::-1]).vaccinate(1500, among=ORDER, in_order=True)
    found = je.simulate(model, RATES, **PEOPLE, days=170)["V"][-1]
    np.testing.assert_allclose(found, reference(1500, waning=0.05, days=170), 1e-6)


def test_a_rank_of_several_strata_shares_its_doses():
    people = {"initial": {"I": [[4, 6], [0, 0], [0, 0]]}, "population": np.outer(SIZES, [0.4, 0.6])}
    found = je.simulate(QUEUE.stratify("place", 2), RATES, **people, days=120)["V"][-1]
    np.testing.assert_allclose(found, np.outer(reference(), [0.4, 0.6]), 1e-6)


def test_derivatives_in_the_supply_and_the_uptake():
    def vaccinated(values):
        given = {"vaccination_per_day": values[0], "vaccination_uptake": values[1:]}
        return je.simulate(LIMITED, RATES | given, **PEOPLE, days=120)["V"][-1]

    point = np.array([4000, 1, 1, 0.9])
    found = jax.jacfwd(vaccinated)(point)
    for number in 0, 3:
        step = 1e-5 * point * np.eye(4)[number]
        higher, lower = (reference(each[0], each[1:]) for each in (point + step, point - step))
        np.testing.assert_allclose(found[:, number], (higher - lower) / (2 * step[number]), 1e-3, 1e-3)


def test_the_supply_is_swept():
    outputs = {"V": je.final("V", by="age")}
    table = je.sweep(
        QUEUE, RATES, over={"vaccination_per_day": [500, 4000, 2e4]}, outputs=outputs, **PEOPLE, days=120
    )
    np.testing.assert_allclose(table["V"], [reference(each) for each in (500, 4000, 2e4)], 1e-4, 1e-6)


def test_a_queue_in_whole_steps_loses_no_dose():
    run = je.simulate(LIMITED.discrete(7), RATES, **PEOPLE, days=119)
    np.testing.assert_allclose(run["V"][-1], [119 * 4000 - 240_000, 150_000, 90_000], 1e-9)


@pytest.mark.parametrize("engine", [{"engine": "exact"}, {"engine": "binomial", "step": 1}], ids=str)
def test_a_queue_of_whole_people(engine):
    given = {"beta": 0, "vaccination_per_day": 40, "vaccination_uptake": [1, 0.5, 1]}
    found = je.ensemble(LIMITED, given, population=[5000, 301, 100], days=20, runs=400, **engine)["V"]
    assert (found[:, -1, 1:] == [150, 100]).all()
    assert (found[..., 1][found[..., 2] < 100] == 0).all()
    assert found[:, -1].sum(1).mean() == pytest.approx(800, abs=4 * np.sqrt(800 / 400))


def test_repeated_moves_are_chained_moves():
    chained = SIR.move("S", "R", at=20, share=0.3, name="first").move("S", "R", at=45.5, share=0.3)
    given = {"initial": {"I": 10}, "population": 1e6, "days": 100}
    wanted = je.simulate(chained, RATES, **given)["S"]
    repeated = SIR.move("S", "R", at=[20, 45.5], share=0.3)
    np.testing.assert_allclose(je.simulate(repeated, RATES, **given)["S"], wanted, 1e-6)
    outputs = {"S": je.final("S")}
    table = je.sweep(repeated, RATES, over={"move_at[1]": [45.5, 200]}, outputs=outputs, **given)
    once = je.simulate(chained, RATES | {"move_share": 0}, **given)["S"][-1]
    np.testing.assert_allclose(table["S"], [wanted[-1], once], 1e-4)


def test_each_dated_campaign_draws_anew():
    model = SIR.move("S", "R", at=["2021-01-03", "2021-01-05"], share=0.5).move(
        "R", "S", at=2, share=1, name="back"
    )
    runs = je.ensemble(model, {"beta": 0}, population=400, start="2021-01-01", days=5, runs=400)
    first, second = runs.flows["move"][:, 1], runs.flows["move"][:, 3]
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.2
    assert second.mean() == pytest.approx(200, abs=2)
    assert "2021-01-03, 2021-01-05" in repr(model.describe())


@pytest.mark.parametrize("how", [{"share": 0.5}, {"people": 50}], ids=str)
def test_moves_between_strata(how):
    model = AGES.move(["S", "R"], ["S", "R"], at=1, among="young", to="old", **how).stratify(
        "place", ["here"]
    )
    given = {"initial": {"R": [[20], [0], [0]]}, "population": [[100], [200], [30]], "days": 2}
    run = je.simulate(model, **given)
    np.testing.assert_allclose([run["S"][-1, :, 0], run["R"][-1, :, 0]], [[40, 200, 70], [10, 0, 10]])
    runs = je.ensemble(model, **given, runs=200)
    np.testing.assert_allclose((runs["S"] + runs["R"])[:, -1, :, 0].mean(0), [50, 200, 80], atol=1.5)


def test_cohorts_age_on_one_day():
    model = SIR.stratify("age", 3, ageing=1, birthdays=[365, 730])
    given = {"population": [100, 200, 30], "times": [0, 365, 366, 731]}
    wanted = [[100, 200, 30], [100, 200, 30], [0, 100, 230], [0, 0, 330]]
    np.testing.assert_allclose(je.simulate(model, **given)["S"], wanted)
    np.testing.assert_allclose(je.simulate(model.discrete(1), **given)["S"], wanted)
    np.testing.assert_array_equal(
        je.ensemble(model, **given, runs=2, engine="binomial", step=1)["S"][0], wanted
    )
    run = je.simulate(model.vaccinate(1000, end=100), **given)
    np.testing.assert_allclose(run["V"][1:], wanted[1:], atol=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: AGES.vaccinate(10, in_order=True), "needs the order"),
        (lambda: AGES.vaccinate([1, 2, 3], uptake=0.5), "one total"),
        (lambda: AGES.vaccinate(10, uptake=70), "vaccination_uptake"),
        (lambda: SIR.move("S", "R", at=[5, 5], share=0.1), "must increase"),
        (lambda: AGES.move("S", None, at=5, share=0.1, to="old"), "source and a target"),
        (lambda: SIR.stratify("age", 2, birthdays=365), "needs ageing="),
    ],
)
def test_bad_input_is_explained(build, message):
    with pytest.raises(je.InputError, match=message):
        build()


def test_an_uptake_without_strata():
    model, given = SIR.vaccinate(20, uptake=0.2), {"population": 2000, "days": 40}
    assert je.simulate(model, **given)["V"][-1] == pytest.approx(400)
    assert (je.ensemble(model, **given, runs=8)["V"][:, -1] == 400).all()
