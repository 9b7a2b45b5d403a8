"""`abc` against rejection by brute force, exact posteriors, and targets that cannot be met."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxepi as je
from jaxepi._batching import blocks, kernel
from jaxepi._inference.approximate.smc import Smc

SIR = {"initial": {"I": 10}, "population": 1e5, "days": 200}
BOUNDS = {"beta": (0.05, 1.0), "gamma": (0.02, 0.5)}
SIZE, DAY = je.Target(je.final("R"), (50_000, 70_000)), je.Target(je.peak_day("I"), (50, 90))
BOTH = {"size": SIZE, "day": DAY}
HOUSEHOLD = {"initial": {"I": 1}, "population": 8, "days": 6, "engine": "binomial", "step": 1}


def abc(targets=BOTH, unknowns=BOUNDS, **options):
    return je.abc(je.models.sir, unknowns=unknowns, targets=targets, **SIR | options)


def of_parameter(name, function=lambda x: x):
    return lambda run: function(run.parameters[name])


def assert_follows(found, name, cdf, reference_size=np.inf):
    """Kolmogorov and Smirnov's test at 0.1%. Weights that vary cost more in the tails than `ess` says."""
    gap = stats.ks_1samp(found.draws(20_000)[name], cdf).statistic
    assert gap < 1.95 * np.sqrt(1.5 / found.ess + 1 / reference_size)


@pytest.fixture(scope="module")
def found():
    return abc()


def test_it_matches_rejection_by_brute_force(found):
    random = np.random.default_rng(1)
    over = {name: random.uniform(*ends, 150_000) for name, ends in BOUNDS.items()}
    with pytest.warns(je.JaxepiWarning, match="still rising"):
        table = je.sweep(je.models.sir, over=over, outputs={k: x.output for k, x in BOTH.items()}, **SIR)
    is_met = np.all([(table[k] >= x.known[0]) & (table[k] <= x.known[1]) for k, x in BOTH.items()], axis=0)
    for name, values in over.items():
        assert_follows(found, name, stats.ecdf(values[is_met]).cdf.evaluate, is_met.sum())
    assert found.converged and found.verdict[0].startswith("The targets are met") and found.failed == 0
    assert found.runs < found.ess / is_met.mean() / 3


def test_the_draws_are_diverse_and_all_meet_the_targets(found):
    draws = found.draws(2000)
    _, repeats = np.unique(np.column_stack(list(draws.values())), axis=0, return_counts=True)
    assert found.ess >= 2000 and 2000**2 / (repeats**2).sum() > 1500
    sizes = je.sweep(je.models.sir, over=draws, outputs={"size": je.final("R")}, **SIR)["size"]
    assert 50_000 <= sizes.min() < 50_500 and 69_500 < sizes.max() <= 70_000
    assert not np.array_equal(draws["beta"], found.draws(2000, seed=1)["beta"])


def test_the_tables_and_the_plot_describe_the_draws(found):
    table, draws = found.intervals(level=0.5), found.draws(50_000)["beta"]
    expected = np.median(draws), draws.mean(), draws.std(), *np.quantile(draws, [0.25, 0.75])
    np.testing.assert_allclose(table.loc["beta"], expected, rtol=0.005)
    assert found.targets.loc["day", ["target_low", "target_high"]].tolist() == [50, 90]
    assert repr(found).startswith(found.verdict[0]) and "<img" in found._repr_html_()
    assert [each.get_xlabel() for each in found.plot().axes] == ["", "beta", "gamma"]
    with pytest.raises(je.InputError, match="Did you mean 'beta'"):
        found.plot("betta")


def test_it_stands_for_its_model(found):
    assert 50_000 <= je.simulate(found)["R"][-1] == found.run["R"][-1] <= 70_000
    assert je.r0(found) == pytest.approx(found.parameters["beta"] / found.parameters["gamma"])
    halved = {"halved": {"beta": {"multiply": 0.5}, "start": 30}}
    table = je.sweep(found, draws=50, scenarios=halved, outputs={"size": je.final("R")})["size"]
    assert (abs(table[0] - 60_000) <= 10_000).all() and (table[1] < table[0] / 5).all()


def household_sizes(beta, gamma=0.4, people=8, days=6):
    """The distribution of the number still susceptible, by the chain's forward equations."""
    chances = {(people - 1, 1): np.ones_like(beta)}
    for _ in range(days):
        before, chances = chances, {}
        for (s, i), chance in before.items():
            cases = stats.binom.pmf(np.arange(s + 1)[:, None], s, -np.expm1(-beta * i / people))
            ends = stats.binom.pmf(np.arange(i + 1), i, -np.expm1(-gamma))
            for new, gone in np.ndindex(s + 1, i + 1):
                after = s - new, i + new - gone
                chances[after] = chances.get(after, 0) + chance * cases[new] * ends[gone]
    return np.array([sum(x for (s, _), x in chances.items() if s == left) for left in range(people)])


@pytest.mark.parametrize(
    "known", [(3, 3), stats.norm(2, 0.7), stats.binom(7, 0.3)], ids=["range", "pdf", "pmf"]
)
def test_it_matches_the_exact_posterior_of_a_chain_binomial(known):
    beta, left, prior = np.linspace(0, 4, 801), np.arange(8), stats.gamma(2, scale=1)
    weights = (
        left == 3 if isinstance(known, tuple) else (known.pdf if hasattr(known, "pdf") else known.pmf)(left)
    )
    density = prior.pdf(beta) * (weights @ household_sizes(beta))
    cdf = (density.cumsum() - density / 2) / density.sum()
    found = je.abc(
        je.models.sir,
        {"gamma": 0.4},
        unknowns={"beta": (0, 4)},
        priors={"beta": prior},
        targets={"spared": je.Target(je.final("S"), known)},
        n=10_000,
        **HOUSEHOLD,
    )
    assert_follows(found, "beta", lambda x: np.interp(x, beta, cdf))


def test_a_distribution_is_a_likelihood_beside_a_narrow_prior():
    """A normal prior and a normal target have a normal product, however wide the bounds are."""
    target = je.Target(of_parameter("gamma"), stats.norm(0.1002, 1e-4))
    found = abc(
        {"gamma": target}, BOUNDS | {"beta": (0.01, 1, "log")}, priors={"gamma": stats.norm(0.1, 1e-4)}
    )
    assert_follows(found, "gamma", stats.norm(0.1001, 1e-4 / np.sqrt(2)).cdf)
    assert_follows(found, "beta", stats.loguniform(0.01, 1).cdf)
    assert "The draws of beta reach the bounds" in found.verdict[1]


def test_a_distribution_of_narrow_support_is_found():
    known = stats.beta(2, 5, 0.3, 1e-5)
    assert_follows(abc({"beta": je.Target(of_parameter("beta"), known)}), "beta", known.cdf)


def test_constraints_and_times_in_order_leave_the_prior_uniform():
    found = je.abc(
        je.models.sir,
        {"beta": je.Piecewise([10, 20, 30], [0.3, 0.2, 0.2, 0.1])},
        unknowns={"beta.times": (0, 100), "beta.values[0]": (0, 1), "gamma": (0, 1)},
        constraints=["beta.values[0] > gamma"],
        targets={"any": je.Target(je.final("R"), (0, np.inf))},
        **SIR,
    )
    assert_follows(found, "gamma", stats.beta(1, 2).cdf)
    # The order statistics of three uniform numbers.
    np.testing.assert_allclose(found.intervals()["mean"][:3], [25, 50, 75], atol=2)


def test_both_modes_keep_their_shares():
    # Each branch has a thin solution, and the steep one is a quarter as wide.
    tent = of_parameter("beta", lambda x: jnp.minimum(4 * (x - 0.1), 1.1 - x))
    found = abc({"tent": je.Target(tent, (0.3, 0.3001))})
    assert np.mean(found.draws(10_000)["beta"] < 0.3) == pytest.approx(0.2, abs=0.035)
    assert 0.3 <= tent(found.run) <= 0.3001


def sampled(function, low, high, dimensions, seed):
    runs = []

    def run(points):
        runs.append(len(points))
        return function(special.ndtr(points)).reshape(len(points), -1), *np.zeros((2, len(points)))

    ranges = np.array([low, high], float).reshape(2, -1)
    sampler = Smc(run, lambda: 500_000 - sum(runs), ranges, dimensions, np.random.default_rng(seed))
    return sampler.sampled(1000)


def test_the_effective_size_gives_the_error_over_many_seeds():
    """Four small modes, among four more axes that are free."""
    scores = []
    for seed in range(12):
        sample = sampled(lambda x: abs(x[:, :2] - 0.5), [0.2, 0.2], [0.201, 0.201], 6, seed).sample
        share = np.average((sample.points[:, :2] < 0).all(1), weights=sample.weights)
        scores.append((share - 0.25) / np.sqrt(0.25 * 0.75 / sample.ess))
    assert np.sqrt(np.mean(np.square(scores))) < 1.6


@pytest.mark.parametrize(
    "function",
    [lambda x: 1 / np.hypot(*(x - 0.5).T), lambda x: np.where(x[:, 0] > 0.99, 2e5 * x[:, 1], 0)],
    ids=["a long plateau", "ties in 99% of the runs"],
)
def test_a_target_that_is_hard_to_find_is_not_called_impossible(function):
    reached = sampled(function, 1e5, 1.5e5, 2, 0)
    assert reached.level.is_exact and reached.sample.ess >= 1000


@pytest.mark.parametrize("known", [(120_000, 130_000), stats.norm(125_000, 1000)], ids=["range", "normal"])
def test_it_names_the_target_that_cannot_be_met(known):
    with pytest.warns(je.JaxepiWarning, match="The target size cannot be met.*nearest value was 100,000"):
        found = abc({"day": DAY, "size": je.Target(je.final("R"), known)}, n=500)
    assert not found.converged and len(found.verdict) == 2
    with pytest.warns(je.JaxepiWarning, match="not draws of a posterior"):
        found.draws(5)
    with pytest.warns(je.JaxepiWarning, match="poor fit"):
        je.simulate(found)


def test_it_names_only_the_targets_that_cannot_be_met_together():
    targets = {"day": DAY, "size": SIZE, "spared": je.Target(je.final("S"), (60_000, 70_000))}
    with pytest.warns(je.JaxepiWarning, match="The targets size and spared cannot be met together"):
        assert not abc(targets, n=500).converged


def test_counts_that_exclude_each_other_stall_on_a_tie():
    def split(x):
        counts = (10 + 1.05 * (x[:, 0] - 0.5)).round()
        return np.column_stack([counts, 20 - counts])

    assert sampled(split, [15, 15], [20, 20], 1, 0).is_stalled


def test_it_says_when_the_budget_ends_it_early(found):
    with pytest.warns(je.JaxepiWarning, match="Do not rely.*budget of 5,000 runs ended.*draws miss"):
        short = abc(max_runs=5000)
    assert short.runs == 5000 and not short.converged
    with pytest.warns(je.JaxepiWarning, match="budget of 1 run ended.*No run has met size"):
        assert len(abc(max_runs=1).plot().axes) == 3
    with pytest.warns(je.JaxepiWarning, match="ended early. The draws are exact"):
        nearly = abc(max_runs=found.runs - 3000)
    assert nearly.converged and 100 < nearly.ess < 2000


def test_failed_runs_are_counted_and_left_out():
    def recovery(t, y, p):
        return jnp.where(p.gamma < 0.4, p.gamma, np.nan)

    flows = {"infection": je.Infection("S", "I", by={"I": "beta"}), "recovery": je.Flow("I", "R", recovery)}
    model = je.Model("fragile", ["S", "I", "R"], {"beta": 0.3, "gamma": 0.1}, flows)
    targets = {"size": je.Target(lambda run: jnp.log(run["R"][-1] - 100), (10, 11))}
    with pytest.warns(je.JaxepiWarning, match="runs failed.*a target was NaN") as caught:
        found = je.abc(model, unknowns=BOUNDS, targets=targets, n=500, step=0.25, rtol=1e-3, **SIR)
    assert 0 < found.failed < found.runs / 2 and found.verdict[1] in str(caught[-1].message)
    assert 0.39 < found.draws(500)["gamma"].max() < 0.4
    with pytest.raises(je.SolverError, match="No run gave the targets a value"):
        je.abc(model, unknowns={**BOUNDS, "gamma": (0.4, 0.5)}, targets=targets, step=0.25, rtol=1e-3, **SIR)


def in_a_household(**options):
    unknowns, targets = {"beta": (0, 4), "initial.I": (1, 3)}, {"spared": je.Target(je.final("S"), (2, 3))}
    return je.abc(je.models.sir, unknowns=unknowns, targets=targets, **HOUSEHOLD | options)


@pytest.mark.parametrize("call", [abc, in_a_household])
def test_a_seed_gives_the_same_draws_on_any_workers_with_no_more_compiling(call, monkeypatch):
    first = call(seed=3).draws(100)
    monkeypatch.setattr(kernel._Traced, "__init__", None)
    monkeypatch.setattr(blocks, "cores", lambda: 5)
    monkeypatch.setattr("jaxepi._batching.workers.cores", lambda: 5)
    np.testing.assert_equal(call(seed=3).draws(100), first)
    assert not np.array_equal(call(seed=4, n=700).draws(100)["beta"], first["beta"])


def test_all_generations_share_one_kernel(monkeypatch):
    traces, trace = [], kernel._Traced.__init__
    monkeypatch.setattr(kernel._Traced, "__init__", lambda *given: traces.append(trace(*given)))
    found = abc({"half": je.Target(lambda run: run["R"][-1] / 2, (30_000, 30_100))})
    assert len(traces) == 1 and "in 1 generation" not in found.verdict[0]


def test_a_gpu_gives_the_draws_of_the_cpu(gpu):
    with jax.default_device("cpu"):
        expected = abc(n=500).draws(100)
    with jax.default_device(gpu):
        found = abc(n=500)
    np.testing.assert_equal(found.draws(100), expected)
    assert found.ran_on == "GPU kernels"


def test_unknown_people_are_whole_and_the_result_goes_to_ensemble():
    found = in_a_household()
    assert set(found.draws(500)["initial.I"]) == {1, 2, 3}
    runs = je.ensemble(found, draws=20, runs=3, engine="binomial", step=1)
    assert runs["S"].shape == (20, 3, 7) and "3 runs for each of 20 draws, to" in repr(runs)
    runs = je.ensemble(found, draws=20, over={"gamma": [0.1, 0.2]}, runs=1, engine="binomial", step=1)
    assert "1 run for each of 20 draws in each of 2 scenarios, to" in repr(runs)


def test_a_posterior_on_a_graph_does_not_pass_for_a_well_mixed_one():
    given = {"graph": je.random_graph(60, mean_degree=6), "initial": {"I": 2}, "days": 30}
    targets = {"size": je.Target(je.final("R"), (20, 30))}
    found = je.abc(je.models.sir, unknowns={"beta": (0.05, 1)}, targets=targets, n=500, **given)
    assert found.converged and found.targets.loc["size", ["low", "high"]].tolist() == [20, 30]
    with pytest.raises(je.InputError, match="holds only with its agents or its graph"):
        je.simulate(found)


def test_the_bar_counts_runs(capsys):
    found = abc(progress=True, max_runs=99_999)
    assert f"{found.runs}/99999" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": {}}, "abc needs a target"),
        ({"targets": {"size": (1, 2)}}, "targets must map names to Targets"),
        ({"targets": {"I": je.Target(je.trajectory("I"), ([1, 2], [3, 4]))}}, "has shape"),
        ({"unknowns": ["betta"]}, "Did you mean 'beta'"),
        ({"unknowns": None}, "unknowns must name"),
        ({"n": 0}, "n must be"),
        ({"max_runs": 0.5}, "max_runs must be"),
        ({"engine": "gillespie"}, "Unknown engine"),
        ({"engine": "exact", "solver": "any"}, "solver= belongs"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(je.InputError, match=message):
        abc(**options)


def test_a_peak_that_the_end_of_the_runs_cuts_off_is_named():
    call = {"unknowns": {"beta": (0.1, 0.5)}, "initial": {"I": 10}, "population": 1e5, "days": 100, "n": 500}
    with pytest.warns(je.JaxepiWarning, match=r"still rising at the last saved time, for day in 9\d%"):
        late = je.abc(je.models.sir, targets={"day": je.Target(je.peak_day("I"), (95, 100))}, **call)
    early = je.abc(je.models.sir, targets={"day": je.Target(je.peak_day("I"), (50, 60))}, **call)
    assert "Lengthen the runs" in late.verdict[1] and "rising" not in " ".join(early.verdict)


@pytest.mark.parametrize(
    ("output", "known"),
    [(je.peak("I"), (100, 150)), (je.peak_day("I"), (36, 39)), (je.peak("infection"), (20, 30))],
    ids=["height", "a day before the last", "flow"],
)
def test_so_is_a_stochastic_peak_even_if_chance_puts_it_before_the_last_day(output, known):
    def sampled(known, population, days):
        call = {"initial": {"I": 10}, "engine": "binomial", "step": 1, "n": 500, "days": days}
        targets = {"top": je.Target(output, known)}
        return je.abc(
            je.models.sir, unknowns={"beta": (0.1, 0.3)}, targets=targets, population=population, **call
        )

    with pytest.warns(
        je.JaxepiWarning, match=r"still rising at the last saved time, for top in ([5-9]\d|100)%"
    ):
        assert "Lengthen the runs" in sampled(known, 1e6, 40).verdict[1]
    assert "rising" not in " ".join(sampled(known, 1000, 300).verdict)


def test_a_forecast_takes_the_central_draw_beside_data_and_a_backtest_refuses_it():
    people, size = {"initial": {"I": 100}, "population": 1e5}, je.Target(je.final("R"), (3e3, 4e3))
    found = je.abc(je.models.sir, unknowns={"gamma": (0.05, 0.3)}, targets={"size": size}, days=60, **people)
    cases = je.Observed(np.round(found.run.flows["infection"][:30]), flow="infection", covers="day")
    call = {"observe": {"cases": cases}, "drift": "beta", "horizon": 3, "n": 50}
    wanted = je.forecast(je.models.sir, found.parameters, **people, **call)
    np.testing.assert_array_equal(je.forecast(found, **call).quantiles, wanted.quantiles)
    with pytest.raises(je.InputError, match=r"holds none\. Give them in observe="):
        je.forecast(found)
    with pytest.raises(je.InputError, match=r"nothing after each origin.* Pass the model"):
        je.backtest(found, origins=[20], **call)
