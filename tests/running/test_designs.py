"""A table of inputs by stratum is read by its labels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi._running.designs import as_design

AGED = je.models.sir.stratify("age", ["young", "old"])
TABLE = pd.DataFrame({"old": [0.1, 0.2], "young": [0.3, 0.4]})


@pytest.mark.parametrize("name", ["beta", "initial.I", "population"])
@pytest.mark.parametrize("kind", [dict, je.grid])
def test_columns_are_put_in_the_order_of_the_strata(name, kind):
    rows = as_design(kind({name: TABLE}), AGED)._rows(range(2))
    np.testing.assert_array_equal(rows[name], [[0.3, 0.1], [0.4, 0.2]])


def test_numbered_columns_keep_their_places_and_wrong_labels_are_refused():
    rows = as_design({"beta": pd.DataFrame(TABLE.to_numpy())}, AGED)._rows(range(2))
    np.testing.assert_array_equal(rows["beta"], TABLE)
    with pytest.raises(je.InputError, match="yong"):
        as_design({"beta": TABLE.rename(columns={"young": "yong"})}, AGED)


SIR = {"outputs": {"R0": je.r0}, "initial": {"I": 1}, "population": 100, "days": 1}
CORRELATED = {"beta": stats.gamma(3, scale=0.1), "gamma": (0.05, 0.5, "log"), ("gamma", "beta"): -0.7}


def test_correlated_inputs_keep_their_distributions():
    table = je.sweep(je.models.sir, over=je.quasirandom(CORRELATED, 4096), **SIR)
    assert stats.spearmanr(table["beta"], table["gamma"]).statistic == pytest.approx(-0.7, abs=0.003)
    assert stats.kstest(table["beta"], CORRELATED["beta"].cdf).statistic < 0.005
    assert stats.kstest(table["gamma"], stats.loguniform(0.05, 0.5).cdf).statistic < 0.005


def test_a_matrix_of_rank_correlations_is_reproduced_in_any_blocks():
    matrix = pd.DataFrame([[1, 0.5, -0.3], [0.5, 1, 0], [-0.3, 0, 1]], list("abc"), list("abc"))
    design = je.quasirandom(dict.fromkeys("abc", (0, 1)) | matrix.stack().to_dict(), 4096)
    rows = pd.DataFrame(design._rows(range(4096)))
    np.testing.assert_allclose(rows.corr("spearman"), matrix, atol=0.003)
    np.testing.assert_array_equal(pd.DataFrame(design._rows(range(77, 78))), rows[77:78])


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        ({("a", "d"): 0.5}, "'d'"),
        ({("a", "b"): 1}, "strictly between"),
        ({("a", "b"): "high"}, "strictly between"),
        ({("a", "b", "c"): 0.1}, "two different inputs"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "given twice"),
        ({("a", "b"): 0.9, ("b", "c"): 0.9}, "cannot all hold at once"),
    ],
)
def test_bad_correlations(pairs, words):
    with pytest.raises(je.InputError, match=words):
        je.quasirandom(dict.fromkeys("abc", (0, 1)) | pairs, 8)


def test_a_grid_crosses_with_a_quasirandom_design():
    levels, sample = je.grid({"beta": [0.2, 0.4, 0.6]}), je.quasirandom({"gamma": (0.1, 0.2)}, 700)
    gamma = sample._rows(range(700))["gamma"]
    table = je.sweep(je.models.sir, over=levels * sample, scenarios={"x": {"beta": {"multiply": 2}}}, **SIR)
    assert table["R0"].dims == ("scenario", "beta", "run")
    np.testing.assert_allclose(table["R0"], np.array([[0.2, 0.4, 0.6], [0.4, 0.8, 1.2]])[..., None] / gamma)
    assert je.ensemble(je.models.sir, over=levels * sample, runs=2, **SIR)["R0"].shape == (3, 700, 2)
    with pytest.raises(je.InputError, match="Both designs vary 'beta'"):
        levels * je.quasirandom({"beta": (0, 1)}, 4)
    with pytest.raises(je.InputError, match="only one can have the axis 'run'"):
        sample * je.quasirandom({"beta": (0, 1)}, 4)


@pytest.mark.parametrize(("beta", "correlation"), [(0.3, 0.5), (0.2, 0.4)])
def test_a_store_refuses_another_grid_or_correlation(tmp_path, beta, correlation):
    def stored(beta, correlation):
        ranges = {"gamma": (0.1, 0.2), "initial.I": (1, 9), ("gamma", "initial.I"): correlation}
        over = je.grid({"beta": [beta]}) * je.quasirandom(ranges, 8)
        return je.sweep(je.models.sir, over=over, store=tmp_path / "runs", **SIR)

    np.testing.assert_array_equal(stored(0.2, 0.5)["R0"], stored(0.2, 0.5)["R0"])
    with pytest.raises(je.InputError, match=r"the design of 'beta'|the correlation of"):
        stored(beta, correlation)
