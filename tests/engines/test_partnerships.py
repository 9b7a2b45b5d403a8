"""Partnerships that form and dissolve, in the limits where the answer is known."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxepi as je

SIR, RATES = je.models.sir, {"beta": 0.4, "gamma": 0.1}
SIS = je.Model(
    "sis",
    ["S", "I"],
    {"beta": 0.1, "gamma": 0.01},
    {"infection": je.Infection("S", "I", by={"I": "beta"}), "recovery": je.Flow("I", "S", "gamma")},
)


def assert_alike(found, wanted, slack=0.0):
    """The means over runs, to four standard errors."""
    error = np.sqrt(
        found.var(0) / len(found) + (wanted.var(0) / len(wanted) if wanted.ndim == found.ndim else 0)
    )
    wanted = wanted.mean(0) if wanted.ndim == found.ndim else wanted
    assert (abs(found.mean(0) - wanted) <= 4 * error + slack * wanted).all(), (found.mean(0), wanted)


def test_very_brief_partnerships_give_mass_action():
    given = {"initial": {"I": 20}, "population": 200, "times": [0, 5, 10], "runs": 200}
    brief = je.ensemble(SIR, RATES, graph=je.Partnerships(1.0, duration=0.04), **given)
    assert_alike(brief["S"], je.ensemble(SIR, RATES, **given | {"runs": 4000})["S"], 0.01)


def test_endless_partnerships_give_the_fixed_graph():
    given = {"initial": {"I": 100}, "population": 2000, "times": [0, 10, 30], "runs": 100}
    endless = je.ensemble(SIR, RATES, graph=je.Partnerships(3.0, duration=math.inf), **given)
    fixed = [
        je.ensemble(SIR, RATES, graph=je.random_graph(2000, 3, seed=k), **given | {"runs": 2}, seed=k)
        for k in range(3)
    ]

    def change(t, y):
        """Miller's edge-based equation for a Poisson graph."""
        unreached = 0.95 * np.exp(3 * (y[0] - 1))
        return [-0.4 / 3 * (y[0] - unreached) + 0.1 * (1 - y[0])]

    wanted = 1900 * np.exp(3 * (solve_ivp(change, (0, 30), [1.0], t_eval=[0, 10, 30], rtol=1e-9).y[0] - 1))
    assert_alike(endless["S"], wanted, 0.005)
    np.testing.assert_allclose(np.mean([each["S"] for each in fixed], (0, 1)), wanted, 0.12)


def test_strict_monogamy_gives_the_pair_formation_equations():
    ending, pairing = 1 / 20, 0.6 / 20 / 0.4

    def change(t, y):
        s, i, ss, si, ii = y
        meeting = pairing / (s + i)
        return [
            -pairing * s + ending * (2 * ss + si) + 0.01 * i,
            -pairing * i + ending * (2 * ii + si) - 0.01 * i,
            meeting * s * s / 2 - ending * ss + 0.01 * si,
            meeting * s * i - (ending + 0.1 + 0.01) * si + 0.02 * ii,
            meeting * i * i / 2 - ending * ii + 0.1 * si - 0.02 * ii,
        ]

    times, first = [0, 20, 100, 300], 2000 * np.array([0.36, 0.04, 0.3 * 0.81, 0.3 * 0.18, 0.3 * 0.01])
    wanted = np.array([0, 1, 0, 1, 2]) @ solve_ivp(change, (0, 300), first, t_eval=times, rtol=1e-9).y
    graph = je.Partnerships(0.6, duration=20, most=1)
    runs = je.ensemble(
        SIS, graph=graph, per_edge=True, initial={"I": 200}, population=2000, times=times, runs=64
    )
    assert_alike(runs["I"], wanted, 0.002)


def test_activity_and_sexes_mix_as_the_matrix_says():
    model = SIR.stratify(
        {"sex": ["w", "m"], "class": ["low", "high"]}, parameters={"beta": [[0.3, 0.3], [0.6, 0.6]]}
    )
    degrees, sizes = np.array([[0.3, 1.5], [0.3, 1.5]]), np.array([[80, 20], [80, 20]])
    given = {"initial": {"I": [[0, 10], [0, 0]]}, "population": sizes, "times": [0, 4]}
    shares = np.kron([[0, 1], [1, 0]], np.tile([24, 30], (2, 1)) / 54)
    matrix = degrees.reshape(4, 1) * shares / 0.54
    mixed = SIR.stratify({"sex": 2, "class": 2}, mixing=matrix, parameters={"beta": [[0.3, 0.3], [0.6, 0.6]]})
    wanted = je.ensemble(mixed, {"gamma": 0.1}, **given, runs=4000)["S"]
    for how in {"between": "sex"}, {"mixing": shares}:
        graph = je.Partnerships(degrees, duration=0.01, **how)
        assert_alike(je.ensemble(model, {"gamma": 0.1}, graph=graph, **given, runs=200)["S"], wanted, 0.01)


def test_people_enter_age_move_and_leave():
    flows = {
        **SIR.flows,
        "birth": je.Flow(None, "S", 6.0),
        **{f"death_{x}": je.Flow(x, None, 0.04) for x in "SIR"},
    }
    model = je.Model("open", SIR.compartments, SIR.parameters, flows).stratify("age", 2, ageing=10 / 365)
    model = model.move("S", "R", at=5, share=0.3).move(None, "I", at=6, people=8, name="arrival")
    given = {"initial": {"I": [10, 10]}, "population": [100, 100], "times": [0, 8, 16]}
    runs = je.ensemble(model, RATES, graph=je.Partnerships(1.0, duration=0.05), **given, runs=128)
    wanted = je.ensemble(model, RATES, **given, runs=3000)
    for name in "SIR":
        assert_alike(runs[name], wanted[name], 0.01)


def test_death_frees_the_partner():
    """In endless couples, one case can infect only the partner, if neither dies first."""
    flows = {"infection": SIS.flows["infection"], **{f"death_{x}": je.Flow(x, None, 0.05) for x in "SI"}}
    model, graph = (
        je.Model("m", ["S", "I"], {"beta": 0.1}, flows),
        je.Partnerships(0.5, duration=math.inf, most=1),
    )
    runs = je.ensemble(
        model, graph=graph, per_edge=True, initial={"I": 100}, population=1000, times=[0, 20], runs=200
    )
    reached = expm(20 * np.array([[-0.2, 0.1], [0, 0]]))[0, 1]
    assert_alike(runs.flows["infection"], np.array([100 * 0.5 * 0.9 * reached]), 0.01)


def test_in_a_study(study, no_figures):
    text = 'model = "sis"\npopulation = 300\ninitial.I = 30\ndays = 50\n[ensemble]\nruns = 8\n'
    assert study("ensemble", f"{text}graph = {{ mean_degree = 0.8, duration = 20, most = 1 }}").status == 0
    refused = study("ensemble", f"{text}graph = {{ mean_degree = 0.8, most = 1 }}")
    assert "most goes with a duration" in refused.err


@pytest.mark.parametrize(
    ("model", "wrong", "message"),
    [
        (SIR, {"duration": 0}, "above 0"),
        (SIR, {"most": 1}, "0.99 or less"),
        (SIR, {"between": "sex"}, "axis of strata"),
        (SIR, {"duration": 1e-9}, "too often"),
        (SIR.stratify("age", 1, mixing=[[1]]), {}, "give that to Partnerships"),
    ],
)
def test_bad_input_is_explained(model, wrong, message):
    with pytest.raises(je.InputError, match=message):
        graph = je.Partnerships(**{"mean_degree": 2, "duration": 5} | wrong)
        je.ensemble(model, graph=graph, population=np.full(model._shape, 100), days=10, runs=4)


def test_unequal_sexes_meet_halfway_or_say_that_they_cannot():
    def men_infected(women, men, **more):
        graph = je.Partnerships(0.8, duration=math.inf, most=1, between="sex", **more)
        people = {"initial": {"I": [women, 0]}, "population": [women, men]}
        model, rates = SIS.stratify("sex", ["women", "men"]), {"beta": 5, "gamma": 0}
        return np.asarray(je.ensemble(model, rates, graph=graph, days=20, runs=16, **people)["I"][:, -1, 1])

    assert_alike(men_infected(420, 580), np.float64(0.8 * math.sqrt(420 * 580)))
    with pytest.raises(je.InputError, match="too many for most=1"):
        men_infected(300, 700)
    with pytest.raises(je.InputError, match="no partnership can form"):
        men_infected(500, 500, mixing=np.eye(2))
