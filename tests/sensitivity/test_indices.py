"""The estimators, on functions whose answers are known."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxepi as je
from jaxepi._batching.rows import count_of
from jaxepi._batching.workers import Workers

ANGLES = dict.fromkeys(["x1", "x2", "x3"], (-np.pi, np.pi))
SQUARE = {"a": (0, 1), "b": (0, 1)}
GLOBAL = [je.sobol, je.morris, je.prcc, je.dgsm]
# The parts of the Ishigami function's variance: x1 alone, x2 alone, and x1 with x3.
V1, V2, V13 = parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 8 * 0.01 * np.pi**8 / 225])
FIRST, TOTAL = np.array([V1, V2, 0]) / parts.sum(), np.array([V1 + V13, V2, V13]) / parts.sum()


def ishigami(x1, x2, x3, a=7.0, b=0.1):
    return jnp.sin(x1) + a * jnp.sin(x2) ** 2 + b * x3**4 * jnp.sin(x1)


def covered(result, name, truth):
    return (result[f"{name}_low"].values[0] <= truth) & (truth <= result[f"{name}_high"].values[0])


class TestSobol:
    @pytest.mark.parametrize("second_order", [False, True])
    def test_ishigami(self, second_order):
        result = je.sobol(ishigami, ranges=ANGLES, n=16384, second_order=second_order, level=0.999)
        assert result["S1"].dims == result["ST"].dims == ("output", "parameter")
        np.testing.assert_allclose(result["S1"][0], [0.314, 0.442, 0], atol=0.003)
        np.testing.assert_allclose(result["ST"][0], [0.558, 0.442, 0.244], atol=0.003)
        assert covered(result, "S1", FIRST).all() and covered(result, "ST", TOTAL).all()
        assert result["output_sd"][0] == pytest.approx(np.sqrt(parts.sum()), 1e-3)
        if second_order:
            pairs = np.array([[0, 0, V13], [0, 0, 0], [V13, 0, 0]]) / parts.sum()
            np.testing.assert_allclose(result["S2"][0], pairs, atol=0.003)
            assert covered(result, "S2", pairs).all()

    def test_g_function(self):
        a = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
        names = [f"x{i}" for i in range(8)]
        result = je.sobol(
            lambda x: jnp.prod((abs(4 * x - 2) + a) / (1 + a)),
            ranges=dict.fromkeys(names, (0, 1)),
            n=16384,
            level=0.999,
        )
        own = 1 / (3 * (1 + a) ** 2)
        variance = np.prod(1 + own) - 1
        first, total = own / variance, own * np.prod(1 + own) / (1 + own) / variance
        np.testing.assert_allclose([result["S1"][0], result["ST"][0]], [first, total], atol=0.003)
        assert covered(result, "S1", first).all() and covered(result, "ST", total).all()
        assert "x4, x5, x6 and x7 can be fixed" in result.summary

    def test_intervals_hold_the_truth_and_are_no_wider_than_the_error(self):
        results = [je.sobol(ishigami, ranges=ANGLES, n=1024, seed=seed, level=0.9) for seed in range(60)]
        for name, truth in ("S1", FIRST), ("ST", TOTAL):
            assert 0.84 < np.mean([covered(each, name, truth) for each in results]) < 0.96
            widths = np.mean([(each[f"{name}_high"] - each[f"{name}_low"])[0] for each in results], axis=0)
            assert (widths < 1.5 * 2 * 1.645 * np.std([each[name][0] for each in results], axis=0)).all()

    def test_groups(self):
        result = je.sobol(ishigami, ranges=ANGLES, groups={"pair": ["x3", "x1"]})
        assert list(result["parameter"].values) == ["pair", "x2"] and result.runs == 4 * 4096
        np.testing.assert_allclose([result["S1"][0], result["ST"][0]], [TOTAL[:2]] * 2, atol=0.005)

    def test_any_distribution(self):
        ranges = {"a": stats.norm(5, 0.5), "b": (1, np.e**2, "log"), "c": stats.bernoulli(0.5)}
        result = je.sobol(lambda p: p.a + jnp.log(p["b"]) + p.c, ranges=ranges)
        np.testing.assert_allclose(result["S1"][0], [0.3, 0.4, 0.3], atol=0.005)

    def test_doubling_makes_each_run_once(self, monkeypatch):
        from jaxepi._sensitivity.sampling import Function

        made, values = [], Function.values
        monkeypatch.setattr(Function, "values", lambda f, r, d: made.append(count_of(r)) or values(f, r, d))
        grown = je.sobol(ishigami, ranges=ANGLES, n=64, tolerance=0.04)
        assert grown.n > 64 and sum(made) == grown.runs == 5 * grown.n
        assert (grown["ST_high"] - grown["ST_low"]).max() <= 0.08
        xr.testing.assert_allclose(grown, je.sobol(ishigami, ranges=ANGLES, n=grown.n), atol=1e-12)
        with pytest.warns(je.JaxepiWarning, match="At n = 128 .* Raise max_n"):
            je.sobol(ishigami, ranges=ANGLES, n=64, tolerance=0.001, max_n=200)

    @settings(max_examples=6)
    @given(st.floats(-150, 150), st.floats(-1e8, 1e8), st.integers(700, 1100))
    def test_units_do_not_matter(self, power, shift, n):
        def both(a, b):
            return {"plain": a + 2 * a * b, "other": 10**power * (a + 2 * a * b + shift)}

        result = je.sobol(both, ranges=SQUARE, n=n)
        for name in ("S1", "ST_high"):
            np.testing.assert_allclose(*result[name], atol=1e-6)


def test_morris():
    result = je.morris(
        lambda a, b, c, d: 3 * a - b + (c - 0.5) * a,
        ranges=SQUARE | {"b": (0, 4), "c": (0, 1), "d": (0, 1)},
        n=2000,
    ).isel(output=0)
    spread = np.linspace(0, 1, 4).std()
    np.testing.assert_allclose(result["mu"], [3, -4, 0.5, 0], atol=0.03)
    np.testing.assert_allclose(result["mu_star"], [3, 4, 0.5, 0], atol=0.03)
    np.testing.assert_allclose(result["sigma"], [spread, 0, spread, 0], atol=0.02)
    assert "d can probably be fixed" in result.summary


def test_prcc_is_the_correlation_of_rank_residuals():
    def function(a, b, c):
        return jnp.exp(3 * a) - 9 * b**2 + 3 * jnp.sin(40 * c)

    result = je.prcc(function, ranges=dict.fromkeys("abc", (0, 1)), n=200, seed=3).isel(output=0)
    x = stats.qmc.LatinHypercube(3, rng=3).random(200)
    ranks = stats.rankdata(np.column_stack([x, function(*x.T)]), axis=0)
    for at in range(3):
        others = np.column_stack([np.ones(200), np.delete(ranks[:, :3], at, axis=1)])
        residuals = ranks[:, [at, 3]] - others @ np.linalg.lstsq(others, ranks[:, [at, 3]])[0]
        assert result["prcc"][at] == pytest.approx(np.corrcoef(residuals.T)[0, 1], abs=1e-10)
    assert result["p_value"][1] < 1e-9 < 0.01 < result["p_value"][2]
    assert result["prcc_low"][2] < 0 < result["prcc_high"][2]
    np.testing.assert_allclose(je.prcc(lambda a, b: a**3, ranges=SQUARE)["prcc"], [[1, 0]], atol=1e-9)


class TestDerivativeBounds:
    def test_they_bound_the_total_index(self):
        result = je.dgsm(ishigami, ranges=ANGLES, n=1024)
        assert (result["bound"][0] >= TOTAL).all()
        assert result["nu"][0, 1] == pytest.approx(49 / 2, 0.01)

    def test_they_are_reached_by_the_extremal_functions(self):
        ranges = {"a": (0, 2), "b": (1, np.e, "log"), "c": stats.norm(3, 2)}
        result = je.dgsm(
            lambda a, b, c: jnp.cos(np.pi * a / 2) + jnp.cos(np.pi * jnp.log(b)) + c / 2,
            ranges=ranges,
            n=2048,
        )
        np.testing.assert_allclose(result["bound"][0], [0.25, 0.25, 0.5], atol=0.005)

    def test_a_jump_is_noticed(self):
        with pytest.warns(je.JaxepiWarning, match="do not hold"):
            result = je.dgsm(lambda a, b: (a > 0.5) + 0.1 * b, ranges=SQUARE)
        assert "can be fixed" not in result.summary


@pytest.mark.parametrize("method", GLOBAL)
class TestEveryMethod:
    def test_a_constant_output_is_marked(self, method):
        result = method(lambda a, b: jnp.stack([(a + 1e3) - a, a + b**2, 0 * a]), ranges=SQUARE)
        assert list(result["constant"].values) == [True, False, True]
        assert all(np.isfinite(values).all() for values in result.values())
        assert "y[0] does not change" in result.summary

    def test_failed_runs_are_counted_and_placed(self, method):
        with pytest.raises(
            je.SolverError, match=r"[\d,]+ of [\d,]+ runs failed.*'y'.*where b is from (0\.99|1)"
        ):
            method(lambda a, b: a + jnp.sqrt(0.99 - b), ranges=SQUARE)

    def test_the_seed_decides(self, method):
        first, again, other = (method(ishigami, {"a": 5}, ranges=ANGLES, n=256, seed=s) for s in (1, 1, 2))
        assert first.identical(again) and not first.equals(other)

    @pytest.mark.parametrize(
        ("arguments", "words"),
        [
            ({"ranges": {"a": (1, 1), "b": (0, 1)}}, "'a' is empty"),
            ({"ranges": {"a": (0, 1), "b": (2, 1)}}, "'b' is reversed"),
            ({"ranges": {}}, "at least one input"),
            ({"ranges": ["a", "b"]}, "'a' needs"),
            ({"ranges": {"a": (0, 1), "c": (0, 1)}}, "function of a, c"),
            ({"n": 2}, "n must be a whole number of at least"),
            ({"n": 100.5}, "n must be a whole number"),
            ({"level": 95}, "level must be"),
            ({"days": 10}, "days= applies to a Model"),
            ({"rtol": 1e-3}, "rtol= applies to a Model"),
        ],
    )
    def test_bad_input(self, method, arguments, words):
        with pytest.raises(je.InputError, match=words):
            method(lambda a, b: a + b, **{"ranges": SQUARE} | arguments)

    def test_jobs_can_be_sent_to_a_cluster(self, method, monkeypatch):
        cloudpickle = pytest.importorskip("ray.cloudpickle")

        here, run, clusters = method(ishigami, ranges=ANGLES), Workers.run, []

        def elsewhere(workers, job, blocks, label=""):
            clusters.append(workers.cluster)
            return run(Workers(), cloudpickle.loads(cloudpickle.dumps(job)), blocks[::-1], label)

        monkeypatch.setattr(Workers, "run", elsewhere)
        monkeypatch.setattr(Workers, "on_accelerators", False)
        assert method(ishigami, ranges=ANGLES, cluster="mock").identical(here) and clusters == ["mock"]


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        ({"g": ["x1"], "h": ["x1", "x2"]}, "in both"),
        ({"g": ["x9"]}, "Unknown input 'x9'"),
        ({"g": []}, "at least one"),
        ({"x2": ["x1"]}, "Rename"),
    ],
)
def test_bad_groups(groups, words):
    with pytest.raises(je.InputError, match=words):
        je.sobol(ishigami, ranges=ANGLES, groups=groups)


def test_the_intervals_of_prcc_hold_where_ranks_are_far_from_normal():
    def line(a, b, c):
        return a + 2 * b + 0.2 * c

    cube = dict.fromkeys("abc", (0, 1))
    truth = je.prcc(line, ranges=cube, n=1 << 17, seed=999)["prcc"].values[0]
    held = [covered(je.prcc(line, ranges=cube, seed=seed), "prcc", truth) for seed in range(200)]
    assert 0.91 < np.mean(held) < 0.99
