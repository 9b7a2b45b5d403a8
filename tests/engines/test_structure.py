"""Strata, movement, interventions and whole steps, in the engines of whole people."""

import numpy as np
import pytest
from engines.cases import follows, mean_is
from scipy import stats

import jaxepi as je

BOTH = pytest.mark.parametrize(("engine", "options"), [("exact", {}), ("binomial", {"step": 0.02})])

lattice = je.models.sir.on_grid((5, 4), diffusion=0.2, moving=["I"], periodic=True)
campaign = (
    je.models.sir.vaccinate(100, start=2, end=32)
    .scale("recovery", 0, start=1.5, name="pause")
    .move("R", "I", at=3, share=0.25, name="relapse")
    .move("S", "R", at=1, people=7, name="rescue")
)


@BOTH
def test_a_lattice_follows_the_ode_where_that_is_its_mean(engine, options):
    """With susceptibles to spare the chain is linear, so its mean solves the ODE in every cell."""
    first = np.zeros((5, 4))
    first[1, 2] = 10
    given = {"initial": {"I": first}, "population": np.full((5, 4), 1e7), "days": 3}
    runs = je.ensemble(lattice, {"beta": 0.3}, **given, engine=engine, runs=512, **options)
    ode = np.asarray(je.simulate(lattice, {"beta": 0.3}, **given)["I"])
    assert runs["I"].shape == (512, 4, 5, 4) and mean_is(runs["I"][:, -1], ode[-1])
    everyone = sum(runs[name] for name in "SIR").sum(axis=(2, 3))
    assert (everyone == 2e8).all() and runs["I"].min() == 0


@pytest.mark.parametrize(
    "options", [{"engine": "exact"}, {"engine": "binomial", "step": 1}, {"graph": je.random_graph(1040, 2)}]
)
def test_interventions_act_on_time_and_never_overdraw(options):
    rates, given = (
        {"beta": 0, "gamma": 0.4},
        {"initial": {"I": 40}, "population": 1040, "days": 35, "runs": 192},
    )
    runs = je.ensemble(campaign, rates, **given, **options)
    assert (runs["S"][:, -1] == 0).all() and (runs["V"][:, -1] == 993).all() and runs["S"].min() == 0
    assert not runs["V"][:, 2].any() and mean_is(runs.flows["vaccination"][:, 2:8], 100)
    assert (runs.flows["rescue"] == 7 * (np.arange(35) == 1)).all()
    assert follows(runs["I"][:, 3], stats.binom.pmf(range(41), 40, np.exp(-0.6)))
    assert mean_is(runs.flows["relapse"][:, 3] - 0.25 * runs["R"][:, 3], 0)


def test_a_model_in_whole_steps_has_its_difference_equation_as_mean():
    weekly, rates = je.models.sir.discrete(7, rule="plain"), {"beta": 0, "gamma": 0.1}
    runs = je.ensemble(weekly, rates, initial={"I": 100}, times=[0, 7, 14])
    assert runs.engine == "binomial" and mean_is(runs["I"], [100, 30, 9])
    with pytest.raises(je.InputError, match="steps of 7 days"):
        je.ensemble(weekly, rates, initial={"I": 100}, days=14)
    with pytest.warns(je.JaxepiWarning, match="the step is too long"):
        assert not je.ensemble(weekly, {"gamma": 0.2}, initial={"I": 100}, times=[0, 7, 14]).ok.any()


def test_shared_doses_that_run_out_hold_a_tight_rtol():
    model = je.models.sir.stratify("age", 3, mixing=np.eye(3) + 0.2).vaccinate(20_000, name="doses")
    given = {"population": [3e5, 4e5, 2e5], "initial": {"I": [10, 0, 0]}, "days": 100, "rtol": 1e-8}
    outputs = {"doses": je.trajectory("doses"), "infections": je.total("infection")}
    over = {"doses_per_day": np.arange(19_900.0, 20_100, 10)}
    table = je.sweep(model, {"beta": 0.2}, over=over, outputs=outputs, **given)
    np.testing.assert_allclose(table["doses"].sum("time") + table["infections"], 9e5 - 10, rtol=1e-8)
