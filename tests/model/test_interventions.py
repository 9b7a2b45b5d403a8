"""Interventions, stages and whole steps against closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import gamma

import jaxepi as je
from jaxepi import Flow, Model
from jaxepi.models import seihfr, seir, sir, sir_vital

DECAY = Model("decay", ["A", "B"], {"rate": 0.1}, {"loss": Flow("A", "B", "rate")})
FASTER = DECAY.scale("loss", 3.0, start=5, end=20, name="push")
STILL = {"beta": 0, "gamma": 0}


def test_a_period_is_run_by_days_and_by_dates():
    assert je.simulate(FASTER, population=1000, days=10)["A"][-1] == pytest.approx(135.335, abs=1e-3)
    dates = {"push_start": "2020-01-03", "push_end": "2020-01-05"}
    run = je.simulate(FASTER, dates, population=1000, days=10, start="2020-01-01")
    assert_allclose(-np.diff(np.log(run["A"])), [0.1] + [0.3] * 3 + [0.1] * 6, rtol=1e-5)


@pytest.mark.parametrize("model", [FASTER, FASTER.discrete(2)], ids=["continuous", "in steps"])
def test_sizes_and_dates_are_swept_and_differentiated(model):
    over = {"push_start": np.array([-3, 0, 5, 2.25, 30]), "push_factor": np.array([2, 0, 3, 5, 9])}
    table = je.sweep(
        model, {"push_end": 7.5}, over=over, outputs={"A": je.final("A")}, population=1000, days=10
    )
    during = np.clip(7.5 - np.maximum(over["push_start"], 0), 0, None)
    assert_allclose(table.A, 1000 * np.exp(-1 - 0.1 * (over["push_factor"] - 1) * during), rtol=1e-6)
    slope = jax.grad(lambda given: je.simulate(model, given, population=1000, days=10, step=0.125)["A"][-1])
    expected = {"push_start": 27.067, "push_factor": -67.668, "push_end": 0}
    assert slope({"push_start": 5.0, "push_factor": 3.0, "push_end": 20.0}) == pytest.approx(
        expected, abs=1e-3
    )


def test_scaling_a_parameter_reaches_every_rate_that_reads_it():
    model = seihfr.split("I", 2).scale(["gamma_H", "beta_F"], 2.0, start=10, name="both")
    plain = seihfr.split("I", 2)
    assert je.r0(model, time=9.9) == pytest.approx(1.7756493228920138)
    assert je.r0(model, time=10) == pytest.approx(je.r0(plain, {"gamma_H": 2 / 4.12, "beta_F": 0.222}))


def test_scaling_reaches_chosen_strata_matrices_and_stages():
    model = sir.stratify("age", ["young", "old"], mixing=np.eye(2))
    shielded = model.scale("infection", 0.5, among="young").scale("age_mixing", 4.0).stratify("sex", 2)
    given = {"beta": {"young": 0.3, "old": 0.1}, "gamma": 0.1}
    assert je.r0(shielded, given, population=np.ones((2, 2))) == pytest.approx(6)
    assert je.r0(sir.split("I", 3).scale("recovery", 2.0), {"beta": 0.3, "gamma": 0.1}) == pytest.approx(1.5)


@pytest.mark.parametrize("rule", [None, "competing", "plain"])
def test_vaccination_stops_when_nobody_is_left(rule):
    model = sir.vaccinate(100, end=30)
    run = je.simulate(model.discrete(rule=rule) if rule else model, STILL, population=1000, days=40)
    assert_allclose(run["V"], np.minimum(100 * np.arange(41), 1000), atol=1e-9)
    assert 0 <= run["S"][-1] < 1e-9


def test_a_traced_run_passes_the_day_when_nobody_is_left():
    model = sir.vaccinate(130)
    run = jax.jit(lambda beta: je.simulate(model, {"beta": beta}, population=1000, days=12))(0.3)
    assert_allclose(run["V"], np.minimum(130 * np.arange(13), 1000), rtol=1e-6)


def test_strata_share_the_doses():
    model = sir.stratify("age", ["young", "adult", "old"]).vaccinate(70, among=["adult", "old"], start=0.5)
    run = je.simulate(model.stratify("sex", 2), STILL, population=[[9, 9], [100, 200], [0, 400]], days=15)
    given = np.clip(70 * (np.arange(16) - 0.5), 0, 700)
    assert_allclose(run["V"], given[:, None, None] * np.array([[0, 0], [1, 2], [0, 4]]) / 7, atol=1e-6)


@pytest.mark.parametrize("in_steps", [False, True])
def test_shared_doses_stay_exact_while_an_emptied_source_refills(in_steps):
    model = sir.stratify("k", 3).import_cases("S", [9, 1, 0]).vaccinate(je.Piecewise([8], [22, 4]))
    run = je.simulate(model.discrete() if in_steps else model, STILL, population=[0, 20, 30], days=12)
    days = np.arange(13)
    waiting = np.maximum(50 - 12 * days, 0) + 6 * np.maximum(days - 8, 0)
    assert_allclose(run["S"].sum(1), waiting, atol=1e-6)
    assert_allclose(run["V"][8], [72, 28, 30], rtol=1e-6)


def test_the_vaccinated_die_age_and_may_be_infected():
    model = sir_vital.stratify("age", 2, ageing=10).vaccinate({"1": 5}, efficacy=0.75)
    assert {"death_V", "ageing_V", "infection_V"} <= set(model.flows)
    assert model._members("infection") == ("infection_S", "infection_V") and "ageing_V" in model._members(
        "ageing"
    )
    number = je.r0(model, {"beta": 0.3, "gamma": 0.1, "mu": 0}, initial={"S": [30, 20], "V": [0, 50]})
    assert number == pytest.approx(3 * (0.5 + 0.5 * 0.25))


def test_a_short_import_is_not_stepped_over():
    model = sir.import_cases("I", 100, start=200.25, end=200.75)
    for each in (model, model.discrete(5)):
        assert je.simulate(each, STILL, initial={"I": 10}, population=1e6, days=365)["I"][
            -1
        ] == pytest.approx(60)


def test_people_move_at_an_instant():
    model = (
        DECAY.move("A", "B", at=2.5, share=0.5, name="half")
        .move(None, "A", at=4, people=30, name="in")
        .move("A", None, at=6, people=1e9, name="out")
        .stratify("k", 2)
    )
    run = je.simulate(model, {"rate": 0}, population=[100, 200], days=7)
    assert_allclose(run["A"], np.outer([100, 100, 100, 50, 50, 60, 60, 0], [1, 2]), atol=1e-7)

    def moved(at):
        return (
            je.simulate(model, {"half_at": at}, population=[100, 200], days=7, step=0.25).flows["half"].sum()
        )

    assert jax.value_and_grad(moved)(3.0) == pytest.approx((150 * np.exp(-0.3), -15 * np.exp(-0.3)))


def test_stages_give_an_erlang_stay_with_the_same_ends():
    flows = {"a": Flow("X", "A", 0.3), "b": Flow("X", "B", 0.1), "death": Flow("X", None, "mu")}
    model = Model("fork", ["X", "A", "B"], {"mu": 0.0}, flows).split("X", 4, exits=["a", "b"])
    stay = gamma(4, scale=2.5 / 4).sf(np.arange(11))
    run = je.simulate(model, initial={"X": 1000}, days=10)
    assert_allclose(run["X"], 1000 * stay, rtol=1e-6, atol=1e-6)
    assert_allclose(run["A"], 750 * (1 - stay), rtol=1e-6)
    run = je.simulate(model, {"mu": 0.2}, initial={"X": 1000}, days=10)
    assert_allclose(run["X"], 1000 * stay * np.exp(-0.2 * np.arange(11)), rtol=1e-6, atol=1e-6)


PRICED = Model("priced", sir.compartments, {**sir.parameters, "price": 2.0}, sir.flows)


def test_stages_ask_whether_a_death_ends_the_stay():
    model = Model("m", sir.compartments, sir.parameters, {**sir.flows, "death": Flow("I", None, 0.1)})
    with pytest.raises(je.InputError, match=r"exits=\['recovery', 'death'\].*exits=\['recovery'\]"):
        model.split("I", 4)
    for exits, share in (["recovery", "death"], 0.5), (["recovery"], 1 - 0.8**4):
        run = je.simulate(model.split("I", 4, exits=exits), {"gamma": 0.1}, initial={"I": 1}, days=200)
        assert run.flows["death"].sum() == pytest.approx(share)


@pytest.mark.filterwarnings("error")
def test_a_death_that_the_uninfected_share_acts_on_every_stage():
    deaths = {f"death_{name}": Flow(name, None, lambda t, y, p: p.mu) for name in "SIR"}
    by_function = Model("m", sir.compartments, sir_vital.parameters, {**sir.flows, **deaths})
    for model in sir_vital, by_function:
        run = je.simulate(
            model.split("I", 4), {"beta": 0, "gamma": 0.1, "mu": 0.1}, initial={"I": 1}, days=200
        )
        assert run.flows["death_I"].sum() == pytest.approx(1 - 0.8**4)


def test_stages_keep_r0_and_change_growth():
    model = seir.split("E", 2).split("I", 3)
    assert je.r0(model, by="source") == pytest.approx({"I": 3})
    r = float(je.growth_rate(model))
    assert 0.3 * (1 + r / 0.4) ** -2 * (1 - (1 + r / 0.3) ** -3) / r == pytest.approx(1)


def test_a_total_is_shared_among_stages():
    model = Model(
        "treat", ["X", "A"], {}, {"on": Flow("X", None, 1e-12), "care": Flow("X", "A", 10.0, total=True)}
    )
    run = je.simulate(model.split("X", 2), initial={"X_1": 10, "X_2": 30}, days=6)
    assert_allclose(run["A"], [0, 10, 20, 30, 40, 40, 40], atol=1e-6)


@pytest.mark.parametrize("step", [1, 0.1])
def test_competing_risks_do_not_depend_on_the_step(step):
    model = Model("fork", ["X", "A", "B"], {}, {"a": Flow("X", "A", 3.0), "b": Flow("X", "B", 1.0)})
    run = je.simulate(model.discrete(step), population=1000, days=12)
    assert_allclose(run["X"], 1000 * np.exp(-4 * np.arange(13)), rtol=1e-12)
    assert_allclose(run["A"], 3 * run["B"])


def test_whole_steps_follow_their_recursion_whatever_is_saved():
    model, beta = sir.discrete(7), je.Smooth([0, 70], [0.3, 0.1])
    run = je.simulate(model, {"beta": beta}, initial={"I": 10}, population=1e4, days=70)
    s, i = 9990, 10
    for week in range(10):
        assert_allclose(run["I"][7 * week : 7 * week + 7], i, rtol=1e-12)
        new = s * -np.expm1(-7 * (0.3 - 0.2 * (3 - week / 5) * (week / 10) ** 2) * i / 1e4)
        s, i = s - new, i * np.exp(-7 * 0.0963) + new
    kept = np.exp(-7 * 0.0963)
    assert je.r0(run) == pytest.approx(2.1 / (1 - kept))
    assert je.growth_rate(run) == pytest.approx(np.log(2.1 + kept) / 7)


def test_a_plain_step_fails_if_it_overdraws():
    with pytest.raises(je.SolverError, match="below zero"):
        # Two steps take A to -500 and back to 250.
        je.simulate(DECAY.discrete(rule="plain"), {"rate": 1.5}, population=1000, times=[2])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: sir.scale("infektion", 0.5), "Did you mean 'infection'"),
        (lambda: sir.scale("beta", -1), "'beta_factor' must be finite and not negative"),
        (lambda: sir.scale("beta", 1, start=9, end=3), "ends at 3, before it starts at 9"),
        (lambda: sir.scale("beta", 1, start=[1, 2]), "'beta_start' must be one time"),
        (lambda: sir.scale("beta", 1).scale("beta", 1), "already has a parameter 'beta_factor'"),
        (lambda: sir.scale("beta", 1, among="old"), "has none"),
        (lambda: sir.stratify("age", ["old"]).vaccinate(5, among="odl"), "Unknown stratum 'odl'"),
        (lambda: sir.vaccinate(5, target="r"), "Did you mean 'R'"),
        (lambda: sir.vaccinate(5, efficacy=90), "must be from 0 to 1"),
        (lambda: sir.move("S", "R", at=3), "either share= .* or people="),
        (lambda: sir.move("S", "R", at=3, share=2), "'move_share' must be from 0 to 1"),
        (lambda: sir.move("S", "R", at=-3, share=1), "'move_at' must be finite and not negative"),
        (lambda: sir.split("R", 3), "No per-person Flow leaves R"),
        (lambda: PRICED.scale("price", 0.5), "No rate reads 'price'"),
        (lambda: sir.split("I", 0), "at least 1"),
        (lambda: sir.split("I", 2).split("I", 2), "already split"),
        (lambda: sir.split("I", 2, exits=["infection"]), "cannot end the stay"),
        (lambda: sir.discrete(0), "above 0"),
        (lambda: sir.discrete(rule="euler"), "Unknown rule"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(je.InputError, match=message):
        mistake()


@pytest.mark.parametrize(
    "measure",
    [
        lambda model: model.move("E", "I", at=[20, 90], share=0.5),
        lambda model: model.move("I", "S", at=[20, 90], share=0.5),
        lambda model: model.move(["E", "I"], "R", at=90, people=500),
        lambda model: model.vaccinate(20, source="I", target="R", start=30),
    ],
)
def test_people_whom_a_measure_moves_keep_their_strain_and_history(measure):
    def with_strains(model):
        return model.with_strains(["wild", "delta"], cross_immunity=0.3, arrivals={"delta": 30}, cases=200)

    models = with_strains(measure(je.models.seir)), measure(with_strains(je.models.seir))
    given = {"initial": {"I": 100}, "population": 1e5, "days": 200}
    before, after = (je.simulate(each, {"beta": 0.5, "gamma": 0.2}, **given) for each in models)
    for name in models[0].compartments:
        np.testing.assert_allclose(after[name], before[name], 1e-5, 1e-3)
    alone = measure(je.models.seir.with_strains(["wild", "delta"], cross_immunity=0.3))
    run = je.simulate(alone, {"beta": 0.5}, **given | {"initial": {"I_delta": 100}})
    assert not run["I_wild"].any()


def test_a_number_of_people_is_not_repeated_along_another_axis():
    model = je.models.sir.stratify("age", ["young", "old"]).stratify("sex", ["f", "m"])
    given = {"population": np.full((2, 2), 1e4), "days": 10}
    by_stratum = model.vaccinate({"old, f": 60, "old, m": 40})
    assert je.simulate(by_stratum, **given)["V"][-1].sum() == pytest.approx(1000)
    for call in (
        lambda: model.vaccinate({"old": 100}),
        lambda: model.import_cases("I", {"old": 3}),
        lambda: model.move("S", "R", at=5, people={"old": 100}),
        lambda: je.simulate(by_stratum, {"vaccination_per_day": {"old": 100}}, **given),
    ):
        with pytest.raises(je.InputError, match="'old' names 2 strata"):
            call()


def test_the_order_of_flows_changes_neither_r0_nor_strains():
    flows = {
        "infection": je.Infection("S", "I", by={"I": "beta"}),
        "breakthrough": je.Infection("V", "I", by={"I": "beta"}, scale=0.2),
        "recovery": je.Flow("I", "R", "gamma"),
    }
    people, found = {"initial": {"I": 2e4, "V": 3e4}, "population": 1e5}, []
    for order in flows, dict(reversed(flows.items())):
        model = je.Model("svir", ["S", "V", "I", "R"], {"beta": 0.3, "gamma": 0.1}, order)
        assert je.r0(model, **people) == pytest.approx(3 * (0.7 + 0.2 * 0.3))
        strains = model.with_strains(["a", "b"], cross_immunity=0.3, arrivals={"b": 100})
        found.append(je.simulate(strains, days=300, **people)["I_b"])
    np.testing.assert_allclose(*found, 1e-5)


@pytest.mark.parametrize("immune", [None, "R", "R_1", "R_2"])
def test_strains_refuse_recovered_who_are_split(immune):
    with pytest.raises(je.InputError, match="split into stages"):
        je.models.sirs.split("R", 2).with_strains(["a", "b"], cross_immunity=0, immune=immune)


def test_one_vaccinated_compartment_cannot_stand_for_several_histories():
    model = je.models.sir.with_strains(["a", "b"], cross_immunity=0.3)
    with pytest.raises(je.InputError, match="different strains"):
        model.vaccinate(100, source="R", efficacy=0.5)
    assert "V" in model.vaccinate(100, efficacy=0.5).compartments
