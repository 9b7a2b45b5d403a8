"""`[targets]` in a study, for `jaxepi abc` and `jaxepi fit`."""

import numpy as np
import pytest
from scipy import stats

import jaxepi as je

TOP = 'model = "sir"\npopulation = 1e5\ndays = 200\ninitial.I = 10\n'
TARGETS = """
[targets]
size = { final = "r", known = [50_000, inf] }
R0 = { r0 = true, known = { distribution = "norm", loc = 1.6, scale = 0.1 } }
"""
ABC = "[abc]\nunknowns = { beta = [0.05, 1], gamma = [0.02, 0.5] }\nn = 600\n"
SWEEP = '[sweep]\ndraws = 40\noutputs.size = { final = "R" }\n'


def test_abc_gives_the_posterior_of_the_library_in_a_report(study):
    ended = study("abc", TOP + TARGETS + ABC)
    expected = je.abc(
        je.models.sir,
        unknowns={"beta": (0.05, 1), "gamma": (0.02, 0.5)},
        targets={
            "size": je.Target(je.final("R"), (50_000, np.inf)),
            "R0": je.Target(je.r0, stats.norm(1.6, 0.1)),
        },
        initial={"I": 10},
        population=1e5,
        days=200,
        n=600,
    )
    np.testing.assert_allclose(ended.table("intervals").set_index("unknown"), expected.intervals())
    np.testing.assert_allclose(ended.table("draws")["beta"], expected.draws(600)["beta"])
    assert ended.result["verdict"] == list(expected.verdict) and "The targets are met" in ended.out
    assert ended.result["targets"]["size"]["target_high"] is None and "draws of each pair" in ended.page


@pytest.mark.parametrize("flags", [(), ("--fitted", "kept")])
def test_a_sweep_takes_its_draws(study, cli, no_figures, flags):
    text = TOP + TARGETS + ABC + SWEEP
    study("abc", text).folder.rename("kept")
    sizes = study("sweep", text, *flags).table("runs")["size"]
    assert len(sizes) == 40 and sizes.min() >= 50_000 and sizes.nunique() > 30
    if flags:
        assert "another study" in study("sweep", text.replace("1e5", "2e5"), *flags).err


def test_a_target_that_cannot_be_met_is_a_result(study, no_figures):
    ended = study("abc", TOP + TARGETS.replace("50_000", "150_000") + ABC)
    assert "size cannot be met" in ended.result["verdict"][1] and ended.result["quality"] == "poor"


def test_an_engine_and_a_graph(study, no_figures):
    text = TOP.replace("1e5", "60").replace("200", "30") + ABC + "graph.mean_degree = 6\n"
    ended = study("abc", text + '[targets]\nsize = { final = "R", known = [20, 30] }')
    assert ended.result["converged"] and "draws" not in ended.result
    assert ended.table("targets").loc[0, ["low", "high"]].tolist() == [20, 30]


def test_fit_reads_the_targets_without_any_data(study, no_figures):
    targets = '[targets]\nR0 = { r0 = true, known = [1.5, 1.7] }\n[fit]\nunknowns = ["beta"]\nstarts = 4'
    ended = study("fit", TOP + "parameters.gamma = 0.1\n" + targets)
    assert ended.result["parameters"]["beta"] == pytest.approx(0.16, rel=1e-3)
    assert ended.table("targets")["met"].all()


@pytest.mark.parametrize(
    ("verb", "text", "message"),
    [
        ("abc", ABC, "Say what is known in a table [targets]"),
        ("abc", TARGETS, "The key abc.unknowns is missing"),
        ("fit", '[fit]\nunknowns = ["beta"]', "The key fit.observe is missing"),
        ("simulate", '[targets]\nsize = { final = "R" }', "The key targets.size.known is missing"),
        ("simulate", '[targets]\nsize = { final = "R", known = 3 }', "targets.size.known: Give a range"),
        ("simulate", '[targets]\nsize = { final = "R", known = [3, 2] }', "in that order"),
        ("simulate", "[targets]\nsize = { known = [2, 3] }", "Give one of peak"),
        ("simulate", "[targets]\nsize = [2, 3]", "targets.size must be a table"),
    ],
)
def test_faults_are_named(study, verb, text, message):
    ended = study(verb, TOP + text)
    assert ended.status == 2 and message in " ".join(ended.err.split())
