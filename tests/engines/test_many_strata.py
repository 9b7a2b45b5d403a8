"""The exact engine where it proposes events from ceilings: against exact laws, and the direct method."""

import jax.numpy as jnp
import numpy as np
import pytest
from engines.cases import alike, follows, mean_is, sir_final_sizes
from scipy import linalg

import jaxepi as je
from jaxepi._engines.stochastic import exact

RANDOM = np.random.default_rng(0)
FINAL = {"R": je.final("R", by="patch")}


def test_patches_that_never_meet_have_the_exact_final_sizes():
    model = je.models.sir.stratify("patch", 16, mixing=np.eye(16))
    people = {"initial": {"I": np.ones(16)}, "population": np.full(16, 40)}
    table = je.ensemble(model, {"beta": 2.5, "gamma": 1}, **people, times=[60], runs=1500, outputs=FINAL)
    assert follows(table["R"].values.ravel(), sir_final_sizes(2.5, 1, 40))


def test_patches_that_all_meet_are_one_population():
    """Most are empty of cases, so the ceilings are broken often."""
    model = je.models.sir.stratify("patch", 30)
    people = {"initial": {"I": 2 * np.eye(30)[0]}, "population": np.full(30, 2)}
    table = je.ensemble(model, {"beta": 2, "gamma": 1}, **people, times=[60], runs=8000, outputs=FINAL)
    assert follows(table["R"].sum("patch"), sir_final_sizes(2, 2, 60))


def test_migrants_go_where_the_matrix_sends_them():
    rates = RANDOM.uniform(0, 0.3, (6, 6)) * (RANDOM.random((6, 6)) < 0.6) * (1 - np.eye(6))
    model, first = je.models.sir.stratify("patch", 6, migration=rates), np.array([50, 0, 0, 3, 0, 0])
    runs = je.ensemble(model, {"beta": 0}, population=first, days=4, runs=4000)
    assert mean_is(runs["S"][:, -1], first @ linalg.expm(4 * (rates - np.diag(rates.sum(1)))))
    assert (runs["S"].sum(-1) == 53).all() and runs["S"].min() == 0


def crowded():
    """Flows with ceilings beside those without: births that read N, a season, doses and a full ward."""
    flows = {
        "infection": je.Infection("S", "I", {"I": "beta"}),
        "recovery": je.Flow("I", "R", lambda t, y, p: 0.5 / (1 + y.own.I / 20)),
        "waning": je.Flow("R", "S", lambda t, y, p: 0.2 * (1 + jnp.sin(t))),
        "births": je.Flow(None, "S", lambda t, y, p: 0.02 * y.N),
        "deaths": je.Flow("I", None, 0.3),
        "leave": je.Flow("R", None, 0.5, total=True),
    }
    random = np.random.default_rng(1)
    mixing, moves = random.uniform(0, 0.6, (4, 4)), random.uniform(0, 0.2, (4, 4))
    model = je.Model("crowded", list("SIR"), {"beta": 1.5}, flows)
    return model.stratify("patch", 4, mixing=mixing, migration=moves).vaccinate(2, start=1)


def test_ceilings_give_the_law_of_the_direct_method(monkeypatch):
    given = {"initial": {"I": [3, 0, 0, 0]}, "population": [60, 20, 2, 0], "days": 6, "runs": 6000}
    bounded = je.ensemble(crowded(), **given)
    monkeypatch.setattr(exact, "_MIN_BOUNDED", np.inf)
    direct = je.ensemble(crowded(), **given, seed=1)
    assert bounded.ok.all() and direct.ok.all()
    for name in "SIRV":
        assert mean_is(bounded[name][:, -1] - direct[name][:, -1], 0)
        assert alike(bounded[name][:, -1].sum(-1), direct[name][:, -1].sum(-1))
    for name in bounded.flows:
        assert mean_is((bounded.flows[name] - direct.flows[name]).sum(1), 0), name


def test_a_run_depends_on_neither_its_neighbours_nor_the_path(monkeypatch):
    model = je.models.sir.on_grid((4, 4), kernel=np.ones((3, 3)), diffusion=0.3, moving=["I"])
    given = {"initial": {"I": np.eye(4)}, "population": np.full((4, 4), 30), "days": 10}
    many = je.ensemble(model, **given, runs=50)["I"]
    np.testing.assert_array_equal(je.ensemble(model, **given, runs=1)["I"], many[:1])
    monkeypatch.setenv("JAXEPI_KERNELS", "0")
    np.testing.assert_array_equal(je.ensemble(model, **given, runs=5)["I"], many[:5])


def test_a_senseless_rate_is_a_fault_only_where_somebody_takes_it():
    flows = {"in": je.Flow("A", "B", "go"), "out": je.Flow("B", "A", lambda t, y, p: 1 / p.stay)}
    model = je.Model("two", ["A", "B"], {"go": 1.0, "stay": 1.0}, flows).stratify("patch", 12)
    given = {"population": np.full(12, 9), "days": 3, "runs": 8}
    stay = np.arange(12.0)
    assert je.ensemble(model, {"stay": stay, "go": 1.0 * (stay > 0)}, **given).ok.all()
    with pytest.warns(je.JaxepiWarning, match="NaN or infinite"):
        assert not je.ensemble(model, {"stay": stay, "go": np.ones(12)}, **given).ok.any()


def test_a_rate_must_say_whose_people_it_reads_beside_a_contact_matrix():
    flows = {
        "infection": je.Infection("S", "I", {"I": "beta"}),
        "recovery": je.Flow("I", "R", lambda t, y, p: 0.5 / (1 + y.I / 20)),
    }
    model = je.Model("ward", list("SIR"), {"beta": 1.5}, flows)
    with pytest.raises(je.InputError, match=r"y\.own\.I"):
        model.stratify("patch", 2, mixing=np.ones((2, 2)))
