"""`jaxepi sensitivity` and `jaxepi optimize`, and their figures."""

from pathlib import Path

import numpy as np
import pytest

import jaxepi as je
from jaxepi import plot

pytestmark = pytest.mark.usefixtures("no_figures")

SIR = """
model = "sir"
population = 1_000_000
days = 150
initial = { I = 1000 }
parameters = { beta = 0.3, gamma = 0.1 }
"""
RANKING = f"""{SIR}
[sensitivity.ranges]
beta = [0.05, 0.5]
gamma = {{ distribution = "gamma", a = 25, scale = 0.004 }}
initial.I = [999, 1001]
[sensitivity.outputs]
R0 = {{ r0 = true }}
peak = {{ peak = "I" }}
I = {{ trajectory = "I" }}
[sensitivity]
n = 512
"""
CAPPED = f"""{SIR}
[optimize]
control = {{ beta = [0, 0.3] }}
limits = {{ I = 100_000 }}
"""
FITTED = """n = 4
[data]
source = "ill.csv"
[fit]
starts = 4
unknowns = { gamma = [0.05, 0.3] }
observe = { ill = { column = "ill", stock = "I" } }
"""


def test_sensitivity(study):
    ended = study("sensitivity", RANKING + "second_order = true")
    assert "initial.I can be fixed" in ended.page and "R0 depends most on beta" in ended.out
    # R0 = beta / gamma, and 1 / gamma has a known mean and mean square.
    stay, square, spread = 250 / 24, 250**2 / (24 * 23), 0.45**2 / 12
    first = spread * stay**2 / ((spread + 0.275**2) * square - (0.275 * stay) ** 2)
    assert ended.result["indices"]["S1"]["R0"]["beta"] == pytest.approx(first, abs=0.02)
    assert len(ended.table("indices_of_pairs")) == 2 * 3 and len(ended.table("indices_over_time")) == 3 * 151
    np.testing.assert_allclose(ended.table("elasticities")["elasticity"][:3], [1, -1, 0], atol=1e-9)
    mapped = ended.table("map")
    np.testing.assert_allclose(mapped["R0"], mapped["beta"] / mapped["gamma"])


@pytest.mark.parametrize(("method", "column"), [("morris", "mu_star"), ("prcc", "prcc"), ("dgsm", "bound")])
def test_other_methods(study, method, column):
    table = study("sensitivity", f'{RANKING}method = "{method}"').table("indices").query("output == 'peak'")
    assert list(table.sort_values(column, key=abs)["parameter"]) == ["initial.I", "gamma", "beta"]


def test_optimize(study):
    ended = study("optimize", CAPPED)
    assert ended.result["feasible"] and "best constant" in ended.page and "doing nothing" in ended.out
    assert (0.3 - ended.table("schedule")["beta"]).sum() * 7 == pytest.approx(ended.result["cost"])
    robust = study("optimize", CAPPED + "n = 4\nquasirandom = { gamma = [0.08, 0.1] }")
    assert "in all 4 draws" in robust.out and robust.result["cost"] > 6.5


def test_draws_come_from_the_studys_fit(study):
    run = je.simulate(
        je.models.sir, {"beta": 0.3, "gamma": 0.1}, initial={"I": 1000}, population=1e6, days=15
    )
    ill = np.asarray(run["I"]) + np.random.default_rng(0).normal(0, 200, 16)
    Path("ill.csv").write_text(
        "date,ill\n" + "".join(f"2020-01-{1 + d:02},{n:.0f}\n" for d, n in enumerate(ill))
    )
    text = "start = 2020-01-01" + CAPPED.replace("gamma = 0.1", "gamma = 0.2") + FITTED
    ended = study("optimize", text)
    # With the study's own gamma of 0.2 the cap would never be reached.
    assert "in all 4 draws" in ended.out and ended.result["cost"] == pytest.approx(6.2, abs=0.3)


def test_no_feasible_schedule(study):
    ended = study("optimize", CAPPED.replace("[0, 0.3]", "[0.25, 0.3]"))
    assert not ended.result["feasible"] and ended.out.startswith("No feasible schedule")


@pytest.mark.parametrize(
    ("verb", "text", "words"),
    [
        ("sensitivity", RANKING.replace("[0.05, 0.5]", "[0.5, 0.05]"), "'beta' is reversed"),
        ("sensitivity", RANKING.replace("n = 512", "n = 4"), "at least 32"),
        ("sensitivity", RANKING.replace('"gamma"', '"gama"'), "Did you mean 'gamma'"),
        ("sensitivity", RANKING.replace("a = 25,", ""), "needs a"),
        ("sensitivity", RANKING.replace("a = 25,", "a = -1,"), "not valid arguments"),
        ("sensitivity", RANKING + "grid_points = 6", 'goes with method = "morris"'),
        ("sensitivity", RANKING + 'map = ["beta", "mu"]', "Unknown input 'mu'"),
        ("optimize", CAPPED + "n = 5", "needs a [fit] table"),
        ("optimize", CAPPED.replace("100_000", '{ peak = "I" }'), "Give the limit"),
        ("optimize", CAPPED + "during = [2020-01-01, 2020-02-01]", "start"),
    ],
)
def test_bad_studies(study, verb, text, words):
    ended = study(verb, text)
    assert ended.status == 2 and words in ended.err


def test_a_tornado_is_sorted_and_signed():
    local = je.elasticities(lambda a, b, c: a * c**2 / b**3, {"a": 1, "b": 2, "c": 3})
    (axes,) = plot.sensitivity(local).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["b", "c", "a"]
    np.testing.assert_allclose([bar.get_width() for bar in axes.patches], [-3, 2, 1])


def test_the_contour_lies_where_r0_is_one():
    levels = {"beta": np.linspace(0.05, 0.5, 9), "gamma": np.linspace(0.1, 0.2, 30)}
    table = je.sweep(je.models.sir, over=je.grid(levels), outputs={"R0": je.r0}, population=1, days=1)
    line = plot.threshold(table).axes[0].collections[-1].get_paths()[0].vertices
    assert len(line) > 20
    np.testing.assert_allclose(line[:, 0], line[:, 1], 1e-3)
