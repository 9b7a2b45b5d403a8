"""The standard answers against closed forms, simulation and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import jaxepi as je
from jaxepi import Flow, Infection, Model
from jaxepi.models import seir, seir_hcd, sir, sir_vital, sirs, sis

RATES = {"beta": 0.3, "gamma": 0.1}
APART = sir.stratify("place", ["a", "b"], mixing="separate")
MIXED = sir.stratify("k", 2, mixing=np.eye(2))
VECTORS = Model(
    "ross",
    ["S", "I", "Sv", "Iv"],
    {"bite": 1e-4},
    {
        "infection": Infection("S", "I", by={"Iv": "bite"}, mass_action=True),
        "uptake": Infection("Sv", "Iv", by={"I": "bite"}, mass_action=True),
        "recovery": Flow("I", "S", 0.1),
        "replacement": Flow("Iv", "Sv", 0.2),
    },
)


def attack_rate(number, susceptible=1.0):
    return 1 + lambertw(-number * susceptible * np.exp(-number)).real / number


def test_sir_has_its_closed_forms():
    assert je.r0(sir, RATES, population=1e6) == pytest.approx(3)
    assert je.r0(sir, RATES, population=1000, initial={"I": 100, "R": 500}) == pytest.approx(1.5)
    assert je.doubling_time(sir, RATES) == pytest.approx(np.log(2) / 0.2)
    assert je.herd_immunity(sir, RATES) == pytest.approx(2 / 3)
    assert je.herd_immunity(sir, {"beta": 0.01}) == 0


@pytest.mark.parametrize("number", [0, 0.5, 1, 1.001, 3, 50])
def test_final_size_solves_its_equation(number):
    size = je.final_size(sir, {"beta": number / 10, "gamma": 0.1}, initial={"I": 10}, population=1e6)
    assert size == pytest.approx(1e6 * attack_rate(number, 1 - 1e-5) if number else 10, rel=1e-8)


def test_final_size_has_a_limit_and_a_gradient():
    def size(beta):
        return je.final_size(sir, {"beta": beta, "gamma": 0.1}, population=1.0)

    assert size(0.05) == pytest.approx(0, abs=1e-12)
    assert jax.grad(size)(0.2) == pytest.approx(
        (attack_rate(2 + 1e-5) - attack_rate(2 - 1e-5)) / 2e-6, rel=1e-6
    )


def test_final_size_agrees_with_a_run():
    model = seir.stratify("age", ["young", "none", "old"], mixing=[[3, 1, 1], [1, 1, 1], [0.5, 1, 0.2]])
    run = je.simulate(model, initial={"E": [10, 0, 0], "R": [0, 0, 50]}, population=[1e4, 0, 2e4], days=365)
    assert_allclose(list(je.final_size(run, by="age").values()), run["R"][-1] - run["R"][0], rtol=1e-6)


def test_final_size_runs_a_model_that_has_no_equation():
    people = {"initial": {"I": 10}, "population": 1e6}
    halved = {"beta": je.Piecewise([0], [0.6, 0.3]), "gamma": 0.1}
    assert je.final_size(sir, halved, **people) == pytest.approx(1e6 * attack_rate(3, 1 - 1e-5), rel=1e-6)
    with pytest.raises(je.InputError, match="still infected"):
        je.final_size(sis, initial={"S": 990, "I": 10})


def test_growth_rate_has_first_and_second_derivatives():
    def rate(beta):
        return je.growth_rate(seir, {"beta": beta})

    assert (rate(0.3), jax.grad(rate)(0.3), jax.hessian(rate)(0.3)) == pytest.approx((0.1, 0.4, -0.64))


@pytest.mark.parametrize("matrix", [[[1, 0], [0, 1]], [[1, 1], [0, 1]], [[1, 0], [2, 1]], [[0, 1], [1, 0]]])
def test_gradient_is_right_at_repeated_and_opposite_eigenvalues(matrix):
    slope = jax.grad(lambda given: je.r0(MIXED, given, population=[10, 10]))
    slopes = slope({"beta": 0.3, "gamma": 0.1, "k_mixing": np.array(matrix, float)})
    assert (slopes["beta"], slopes["gamma"]) == pytest.approx((10, -30), rel=1e-6)
    assert np.isfinite(slopes["k_mixing"]).all()
    nothing = slope({"beta": 0.0, "gamma": 0.1, "k_mixing": np.array(matrix, float)})
    assert np.isfinite(nothing["beta"])


def test_r0_splits_by_stratum():
    split = je.r0(APART, {"beta": [0.3, 0.2], "gamma": 0.1}, population=[5, 5], by="place")
    assert split == pytest.approx({"a": 3, "b": 0}, abs=1e-9)
    with pytest.raises(je.InputError, match="Did you mean 'place'"):
        je.r0(APART, population=[5, 5], by="plaice")


def test_effective_r_follows_the_susceptible_and_a_lagged_schedule():
    run = je.simulate(
        seir_hcd, {"a": je.Piecewise([20], [0, 2.5])}, initial={"E": 100}, population=1e6, days=60
    )
    expected = 4 * np.where(np.arange(61) < 22, 1, 0.5) * run["S"] / 1e6
    assert_allclose(je.effective_r(run), expected, rtol=1e-9)
    assert je.r0(run, time=22) == pytest.approx(2)


def test_answers_are_sweep_outputs():
    outputs = {
        "r0": je.r0,
        "growth": je.growth_rate,
        "size": je.final_size,
        "long": lambda run: je.r0(run.model, run.parameters, population=50),
    }
    over = {"beta": [0.2, 0.3, 0.3], "initial.R": [0, 0, 500]}
    table = je.sweep(sir, {"gamma": 0.1}, over=over, outputs=outputs, population=1000, days=1)
    assert_allclose(table.r0, [2, 3, 1.5])
    assert_allclose(table.growth, [0.1, 0.2, 0.05])
    assert_allclose(table["size"], [1000 * attack_rate(2), 1000 * attack_rate(3), 500 * attack_rate(1.5)])
    assert_allclose(table.long, [2, 3, 3])


def test_transmission_is_found_in_plain_flows():
    model = Model(
        "by_hand",
        ["S", "E", "I", "R", "V"],
        {"beta": 0.3},
        {
            "infection": Flow("S", "E", lambda t, y, p: p.beta * y.I / (y.S + y.E + y.I + y.R + y.V)),
            "onset": Flow("E", "I", 0.2),
            "tracing": Flow("E", "R", lambda t, y, p: 0.01 * y.I),
            "recovery": Flow("I", "R", 0.1),
            "waning": Flow("R", "S", 0.01),
            "spillover": Flow("S", "E", 1e-6),
            "uptake": Flow("S", "V", lambda t, y, p: 0.01 * (1 - y.V / y.N)),
        },
    )
    assert je.r0(model, population=1000, by="source") == pytest.approx({"I": 3})
    with pytest.raises(je.InputError, match="the strata would never meet"):
        model.stratify("age", 2)


def test_shedding_into_the_environment_is_part_of_one_generation():
    flows = {
        "infection": Infection("S", "I", by={"W": 1e-4}, mass_action=True),
        "recovery": Flow("I", "R", 0.25),
        "shedding": Flow(None, "W", lambda t, y, p: 3 * y.I),
        "decay": Flow("W", None, 0.5),
    }
    model = Model("cholera", ["S", "I", "R", "W"], {}, flows)
    assert je.r0(model, population=1000) == pytest.approx(0.1 * 3 / (0.25 * 0.5))


def test_with_vectors_only_hosts_are_made_immune():
    people = {"population": 3000, "initial": {"Sv": 1990, "Iv": 10}}
    assert je.r0(VECTORS, {"bite": 2e-4}, **people) == pytest.approx(2)
    assert je.herd_immunity(VECTORS, {"bite": 2e-4}, **people) == pytest.approx(1 - 1 / 4)
    with pytest.raises(je.InputError, match="Nobody is in Sv"):
        je.r0(VECTORS, population=1000)


def test_what_has_no_answer_gets_a_message():
    with pytest.raises(je.InputError, match="no way out of I,"):
        je.r0(seir, {"gamma": 0})
    flows = {
        "infection": Infection("S", "A", by={"B": 0.3}),
        "on": Flow("A", "B", 0.3),
        "back": Flow("B", "A", 0.7),
    }
    with pytest.raises(je.InputError, match="no way out of A and B"):
        je.r0(Model("loop", ["S", "A", "B"], {}, flows))
    with pytest.raises(je.InputError, match="no infection leads to another"):
        je.r0(Model("decay", ["A"], {}, {"out": Flow("A", None, 0.1)}), population=1)
    with pytest.raises(je.InputError, match="Give population="):
        je.r0(sirs)
    numbers = jax.vmap(lambda gamma: je.r0(sir, {"beta": 0.3, "gamma": gamma}))(jnp.array([0.1, 0.0, -1.0]))
    assert_allclose(numbers, [3, np.nan, np.nan])


@pytest.mark.parametrize("number", [0.5, 1.001, 1.6, 100])
def test_sis_settles_at_its_endemic_level(number):
    found = je.equilibria(
        sis, {"contacts": number * (0.01 + 1e-4) / 0.3, "nu": 0.01, "mu": 1e-4}, population=1e5
    )
    assert found.disease_free.state["S"] == pytest.approx(1e5)
    assert found.disease_free.stable == (number < 1)
    assert found.endemic.found == found.endemic.stable == (number > 1)
    if number > 1:
        assert found.endemic.state["I"] == pytest.approx(1e5 * (1 - 1 / number), rel=1e-9)
        assert found.endemic.period == np.inf


def test_period_comes_from_the_eigenvalues_and_has_a_gradient():
    def expected(beta, gamma=0.1, mu=1e-4):
        number = beta / (gamma + mu)
        return 2 * np.pi / jnp.sqrt(mu * (gamma + mu) * (number - 1) - (mu * number / 2) ** 2)

    def endemic(beta, mu=1e-4):
        return je.equilibria(sir_vital, {"beta": beta, "gamma": 0.1, "mu": mu}, population=1e6).endemic

    assert endemic(0.3).period == pytest.approx(float(expected(0.3)), rel=1e-9)
    assert endemic(0.3).damping_time == pytest.approx(2 * 0.1001 / (1e-4 * 0.3), rel=1e-9)
    assert "stable, with S 333,667" in repr(endemic(0.3))
    slopes = jax.jacrev(lambda beta: [endemic(beta).period, endemic(beta).state["S"]])(0.3)
    assert slopes == pytest.approx([float(jax.grad(expected)(0.3)), -1e6 * 0.1001 / 0.09], rel=1e-6)
    assert not endemic(0.3, mu=0.0).found


def test_an_unstable_endemic_state_is_found():
    # A long and nearly fixed immunity gives lasting cycles.
    model = sirs.split("R", 12)
    endemic = je.equilibria(model, {"beta": 0.006, "gamma": 0.3, "b": 0.01}, population=100).endemic
    assert endemic.found and not endemic.stable and endemic.damping_time < 0
    assert [endemic.state[name] for name in "SIR"] == pytest.approx([50, 50 / 31, 50 * 30 / 31])


def test_vaccination_at_birth_lowers_the_number_at_the_disease_free_state():
    births = {"birth": Flow(None, "S", 6.0), "protected": Flow(None, "R", 4.0)}
    model = Model("infants", sir.compartments, sir_vital.parameters, {**sir_vital.flows, **births})
    found = je.equilibria(model, RATES | {"mu": 0.001}, population=500)
    assert found.disease_free.state == pytest.approx({"S": 6000, "I": 0, "R": 4000})
    assert found.disease_free.r == pytest.approx(0.6 * 0.3 / 0.101)
    assert found.endemic.r == pytest.approx(1)


def test_a_final_size_takes_no_number_of_days_beside_an_end():
    with pytest.raises(je.InputError, match="not both"):
        je.final_size(sir, population=1000, start="2021-01-01", end="2022-01-01", days=3650)
