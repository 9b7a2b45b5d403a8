import json
import math
import pickle
import random
import sys
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxepi as je

pytest.importorskip("petab")

import yaml
from importing.documents import sbml
from petab.v1.math import sympify_petab

from jaxepi._importing.formulas import Formula, constant, named, substituted
from jaxepi._importing.mathml import parse_formula

DECAY = {"species": {"A": 4.0}, "parameters": {"k": 0.5}, "reactions": {"decay": ("A", "", "k * A")}}
PARAMETERS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
TABLES = {
    "condition": "conditionId\nc",
    "observable": "observableId|observableFormula|noiseFormula\ny|A|0.5",
    "measurement": "observableId|simulationConditionId|time|measurement\ny|c|0|4.2\ny|c|1|2.1\ny|c|3|1",
    "parameter": f"{PARAMETERS}\nk|log10|0.01|10|0.5|1",
}
YAML = """format_version: 1
parameter_file: parameter.tsv
problems:
- condition_files: [condition.tsv]
  measurement_files: [measurement.tsv]
  observable_files: [observable.tsv]
  sbml_files: [model.xml]
"""
ROWS = "observableId|simulationConditionId|time|measurement"


@pytest.fixture
def written(tmp_path):
    def write(model=DECAY, listing=YAML, **tables):
        sbml(tmp_path / "model.xml", **model)
        for kind, text in (TABLES | tables).items():
            (tmp_path / f"{kind}.tsv").write_text(text.replace("|", "\t"), "utf-8")
        (tmp_path / "problem.yaml").write_text(listing, "utf-8")
        return tmp_path / "problem.yaml"

    return write


@pytest.mark.parametrize("case", [f"{number:04}" for number in range(1, 21)])
def test_the_test_suite(data_dir, tmp_path, case):
    archive = zipfile.ZipFile(data_dir / "petab" / "test_suite.zip")
    archive.extractall(tmp_path, [name for name in archive.namelist() if name.startswith(case)])
    expected = yaml.safe_load((tmp_path / case / f"_{case}_solution.yaml").read_text())["llh"]
    assert je.read_petab(tmp_path / case / f"_{case}.yaml").log_likelihood() == pytest.approx(
        expected, abs=1e-7
    )


@pytest.mark.parametrize(
    ("name", "expected"),
    [("Rahman", -21.15349), ("Giordano", -287.62776), ("Bertozzi", -158.86427), ("Perelson", -432.03855)],
)
def test_the_benchmark_problems_at_their_nominal_values(data_dir, name, expected):
    (path,) = (data_dir / "petab").glob(f"{name}*/*.yaml")
    assert je.read_petab(path).log_likelihood() == pytest.approx(expected, abs=1e-5)


def test_formulas_mean_what_the_petab_library_says():
    chance, values = random.Random(0), {"a": 1.3, "lambda": 0.4}
    forms = (
        "{}+{}",
        "{}-{}",
        "{}*{}",
        "{}/{}",
        "-{}",
        "({})",
        "a^lambda^-{}",
        "max({},{})",
        "log(2+abs({}),3)",
    )
    forms += "-a^2*{}", "piecewise({},a>1&&!(a==2)||false,{})", "log2(a)*sign({})", "pow(a,2)*sqrt(ln(3))*{}"

    def formula(depth):
        leaves = ["a", "lambda", "2", "0.7e0", "log10(a)", "arctan(a)"]
        return chance.choice(forms).format(*map(formula, [depth - 1] * 2)) if depth else chance.choice(leaves)

    for text in (formula(2) for _ in range(40)):
        theirs = sympify_petab(text)
        expected = float(theirs.subs({each: values[each.name] for each in theirs.free_symbols}))
        node = substituted(parse_formula(text, "It"), {named(id): constant(x) for id, x in values.items()})
        assert Formula(node)(0, {}, {}, np) == pytest.approx(expected), text


def test_noise_by_measurement_on_every_scale_and_its_fit(written):
    times, data = np.array([3, 0, 1, 1, 2.0]), np.array([1.0, 4.2, 2.1, 2.6, 1.4])
    errors, labels = np.array([0.1, 0.4, 0.2, 0.3, 0.15]), ["s", "0.2", "s", "0.3", "s"]
    rows = [
        f"y|c|{t}|{x}|{e}\nz|c|{t}|{x}|{s}" for t, x, e, s in zip(times, data, errors, labels, strict=True)
    ]
    path = written(
        observable="observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution\n"
        "y|A|noiseParameter1_y + 0.05 * A||\nz|A**1|noiseParameter1_z|log10|laplace",
        measurement="\n".join([f"{ROWS}|noiseParameters", *rows]),
        parameter=f"{TABLES['parameter']}\ns|log|0.001|1|0.1|1",
    )

    def exact(k, s):
        mean, scales = 4 * np.exp(-k * times), np.array([s, 0.2, s, 0.3, s])
        second = stats.loglaplace.logpdf(data, 1 / (scales * math.log(10)), scale=mean)
        return (stats.norm.logpdf(data, mean, errors + 0.05 * mean) + second).sum()

    problem = pickle.loads(pickle.dumps(je.read_petab(path)))
    assert problem.log_likelihood({"k": 0.3}) == pytest.approx(exact(0.3, 0.1))
    best = optimize.minimize(lambda x: -exact(*np.exp(x)), [-1, -2], method="Nelder-Mead", tol=1e-10)
    fit = je.fit(problem, starts=8)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4) and fit.observations == 10
    assert fit.intervals(["k"]).high.k > fit.parameters["k"] == pytest.approx(np.exp(best.x[0]), rel=1e-3)
    with pytest.warns(je.JaxepiWarning, match="no sampler"):
        axes = fit.plot(bands=fit.bands(n=50)).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time", "")


@pytest.mark.parametrize(
    ("kind", "numbers", "prior", "on_log10"),
    [
        ("parameterScaleNormal", "-1;0.1", stats.norm(-1, 0.1), True),
        ("parameterScaleLaplace", "-0.4;0.01", stats.laplace(-0.4, 0.01), True),
        ("logLaplace", "-1;0.5", stats.loglaplace(2, scale=math.exp(-1)), False),
    ],
)
def test_objective_priors_move_the_mode(written, kind, numbers, prior, on_log10):
    table = (
        f"{PARAMETERS}|objectivePriorType|objectivePriorParameters\nk|log10|0.01|10|0.5|1|{kind}|{numbers}"
    )
    fit = je.fit(je.read_petab(written(parameter=table)), starts=4)

    def cost(x):
        fitted = stats.norm.logpdf([4.2, 2.1, 1], 4 * np.exp(-(10**x) * np.array([0, 1, 3])), 0.5).sum()
        return -fitted - prior.logpdf(x if on_log10 else 10**x)

    best = optimize.minimize_scalar(cost, bounds=(-2, 1), options={"xatol": 1e-9}).x
    assert fit.parameters["k"] == pytest.approx(10**best, rel=1e-3)
    if kind == "parameterScaleNormal":
        # As a density of k itself, it has the Jacobian of the logarithm.
        change = fit.log_density({"k": 1.0}) - fit.log_density({"k": 0.1})
        assert change == pytest.approx(cost(-1) - cost(0) - math.log(10), abs=1e-4)


def test_initialization_priors_draw_the_starts(written):
    columns = f"{PARAMETERS}|initializationPriorType|initializationPriorParameters"
    problem = je.read_petab(written(parameter=f"{columns}\nk|log10|0.01|10||1|parameterScaleNormal|0.5;0.4"))
    posed = je.fit(problem, starts=101)._problem
    drawn = np.log10(posed.values_at(posed.starts())["k"][1:])
    assert stats.kstest(drawn, stats.truncnorm(-2.5 / 0.4, 0.5 / 0.4, 0.5, 0.4).cdf).statistic <= 0.01
    with pytest.raises(je.InputError, match="'k' has no default"):
        problem.log_likelihood()


def test_steady_states_are_those_that_the_model_reaches_and_have_derivatives(written):
    """From a small seed X grows to its capacity, and the epidemic ends on a line of equilibria."""
    model = {
        "species": {"X": 1e-9, "S": 0.99, "I": 0.01},
        "parameters": {"capacity": 5.0, "k": 2.0},
        "reactions": {
            "growth": ("", "X", "0.01 * X * (1 - X / capacity)"),
            "infection": ("S", "I", "k * S * I"),
            "recovery": ("I", "", "I"),
        },
    }

    def left(k):
        return optimize.brentq(lambda s: math.log(s / 0.99) + k * (1 - s), 1e-9, 0.9)

    grown = 7 / (1 + (7 / 3 - 1) * math.exp(-0.5))
    problem = je.read_petab(
        written(
            model,
            condition="conditionId|capacity\nc|7\nfirst|low",
            observable="observableId|observableFormula|noiseFormula\ny|X|0.1\nz|S|0.01",
            measurement=f"{ROWS}|preequilibrationConditionId\ny|c|50|{grown}|first\nz|first|inf|{left(1.5)}|",
            parameter=f"{PARAMETERS}\nk|lin|1.2|3|2|1\nlow|log|1|9|2|1",
        )
    )
    most = stats.norm.logpdf(0, 0, [0.1, 0.01]).sum()
    assert problem.log_likelihood({"k": 1.5, "low": 3}) == pytest.approx(most, abs=1e-8)
    fit = je.fit(problem, starts=4)
    assert fit.parameters == pytest.approx({"k": 1.5, "low": 3}, rel=1e-5)
    slope = (left(1.5 + 1e-5) - left(1.5 - 1e-5)) / 2e-5
    interval = fit.intervals(["k"], method="laplace").iloc[0]
    assert interval.high - interval.low == pytest.approx(2 * 1.96 * 0.01 / abs(slope), rel=0.01)


@pytest.mark.parametrize("rates", [{"A": "k"}, {"A": "k * B", "B": "-A"}], ids=["growth", "oscillation"])
def test_no_steady_state(written, rates):
    model = {"parameters": {"A": 1.0, "B": 1.0, "k": 1.0}, "rates": rates}
    problem = je.read_petab(written(model, measurement=f"{ROWS}\ny|c|inf|1"))
    with pytest.raises(je.SolverError, match="condition 'c' the model reaches no steady state"):
        problem.log_likelihood()
    if len(rates) == 1:
        with pytest.raises(je.SolverError, match="no steady state"):
            je.fit(problem, starts=2)


def test_each_condition_has_its_own_events(written):
    model = DECAY | {"parameters": {"k": 0.5, "at": 9.0}, "events": [("time >= at", {"A": "A + 1"})]}
    path = written(model, condition="conditionId|at\nc|1\nNone|2", measurement=f"{ROWS}\ny|c|3|1\ny|None|3|1")
    means = 4 * math.exp(-1.5) + np.exp([-1, -0.5])
    assert je.read_petab(path).log_likelihood() == pytest.approx(stats.norm.logpdf(1, means, 0.5).sum())


def observable(formula, noise="0.5"):
    return {"observable": f"observableId|observableFormula|noiseFormula\ny|{formula}|{noise}"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"listing": YAML.replace(": 1", ": 2.0.0")}, "format 2.0.0"),
        ({"listing": YAML + "extensions: {sciml: {version: 1}}"}, "'extensions'"),
        ({"listing": YAML + "  model_files: {m: {language: pysb}}"}, "'model_files'"),
        ({"listing": YAML + "- {}"}, "exactly one problem"),
        ({"listing": YAML.replace("model.xml", "'https://example.invalid/m.xml'")}, "an address"),
        ({"listing": YAML.replace("condition.tsv", "absent.tsv")}, "no file"),
        ({"listing": "[" * 600}, "not YAML"),
        ({"listing": YAML + " " * 20_000}, "limit"),
        ({"measurement": TABLES["measurement"].replace("2.1", "2,1")}, "row 3 .* measurement needs a number"),
        ({"measurement": TABLES["measurement"][:-2]}, "row 4 .* needs a value"),
        ({"measurement": TABLES["measurement"] + "|7"}, "not a table"),
        ({"measurement": f"{ROWS}|preequilibrationCondition\ny|c|1|1|c"}, "If that is"),
        ({"measurement": f"{ROWS}\ny|d|1|1"}, "not specified in the condition table"),
        ({"measurement": f"{ROWS}\ny|c|-1|1"}, "a time from 0"),
        ({"measurement": ROWS + "|x" * 1000}, "limit of 1,000 columns"),
        ({"measurement": ROWS}, "needs measurements"),
        ({"measurement": f"{ROWS}|noiseParameters\ny|c|1|1|2"}, "Mismatch"),
        ({"condition": "conditionId|B\nc|1"}, "'B', which is not in the model"),
        ({"condition": "conditionId|k\nc|1"}, "in both"),
        ({"condition": "conditionId|A\nc|start"}, "'start' in the condition table is neither"),
        ({"condition": "conditionId|A\nc|1,5"}, "must hold numbers"),
        ({"parameter": f"{PARAMETERS}\nkk|lin|0|1|1|1"}, "'kk', which is not in the model"),
        ({"parameter": f"{PARAMETERS}\nA|lin|0|1|1|1"}, "not a constant parameter"),
        ({"parameter": f"{PARAMETERS}\nk|lin|0|inf|1|1"}, "finite on its scale"),
        ({"parameter": f"{PARAMETERS}\nk|lin|0|1||0"}, "needs a nominalValue"),
        (observable("__import__('os').getcwd()"), "cannot be read"),
        (observable("eval(A)"), "no function 'eval'"),
        (observable("(" * 2400 + "A" + ")" * 2400), "nested too deeply"),
        (observable("A * scale"), "'scale' in the formula of 'y' is neither"),
        (observable("A", "9^9^9^9"), "noise of 'y' is inf"),
        (observable("2 * A", "A"), "a species apart from the observable"),
    ],
)
def test_refusals(written, changes, message):
    with pytest.raises(je.InputError, match=message):
        je.read_petab(written(**changes))


def test_a_missing_extra_is_an_import_error(written, monkeypatch):
    path = written()
    monkeypatch.setitem(sys.modules, "petab.v1", None)
    with pytest.raises(ImportError, match=r"^Reading PEtab needs jaxepi's 'petab' extra"):
        je.read_petab(path)


def test_the_command_writes_a_report(written, cli):
    ended = cli("fit", written(), "--starts", 4, "--intervals", "laplace", "--out", "out")
    assert ended.status == 0, ended.err
    result = json.loads((ended.folder / "result.json").read_text())
    best = optimize.minimize_scalar(lambda k: (2.1 - 4 * math.exp(-k)) ** 2 + (1 - 4 * math.exp(-3 * k)) ** 2)
    assert result["starts"] == 4 and result["parameters"]["k"] == pytest.approx(best.x, rel=1e-4)
    assert "people" not in (ended.folder / "report.html").read_text("utf-8")


def test_a_covariate_needs_a_value_for_each_row():
    data, noise = (
        pd.Series([1.0, 2.0]),
        lambda value, mean, p, sd: jax.scipy.stats.norm.logpdf(value, mean, sd),
    )
    for wrong in [1.0], [1.0, np.nan], pd.Series([1.0, 2.0], [1, 0]):
        with pytest.raises(je.InputError, match="for each row"):
            je.Observed(data, stock="I", noise=noise, covariate=wrong)


def test_many_conditions_with_their_own_errors_and_some_of_the_unknowns(written):
    """Series of one kind are stacked, here with different lengths."""
    rows = [(n, t, 1.0 + n / (1 + t), 0.1 * (1 + t + n)) for n in range(4) for t in range(2 + n)]
    path = written(
        condition="conditionId|A\n" + "\n".join(f"c{n}|{'first' if n else 2}" for n in range(4)),
        measurement=f"{ROWS}|noiseParameters\n" + "\n".join("y|c{}|{}|{}|{}".format(*row) for row in rows),
        parameter=f"{TABLES['parameter']}\nfirst|lin|0|9|3|1",
        **observable("A", "noiseParameter1_y"),
    )
    number, times, data, errors = np.transpose(rows)
    best = optimize.minimize_scalar(
        lambda k: -stats.norm.logpdf(data, np.where(number, 3, 2) * np.exp(-k * times), errors).sum(),
        (0.1, 1),
    )
    fit = je.fit(je.read_petab(path), unknowns=["k"], starts=4)
    assert fit.parameters == pytest.approx({"k": best.x}, rel=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun)
    table = fit.to_pandas()
    assert table.residual.to_numpy() == pytest.approx((data - table.predicted) / errors, abs=1e-3)


def test_a_stiff_steady_state_in_which_a_species_dies_out(written):
    """Robertson's reactions, with a slow leak and a fast decay."""
    reactions = {
        "r1": ("A", "B", "k * A"),
        "r2": ("B B", "B C", "3e7 * B^2"),
        "r3": ("B C", "A C", "1e4 * B * C"),
    }
    reactions |= {"r4": ("A", "C", "1e-3 * A"), "r5": ("D", "", "1e5 * D")}
    model = {
        "species": {"A": 1.0, "B": 0.0, "C": 0.0, "D": 5.0},
        "parameters": {"k": 0.04},
        "reactions": reactions,
    }
    problem = je.read_petab(written(model, measurement=f"{ROWS}\ny|c|inf|2", **observable("C + D", "1")))
    assert problem.log_likelihood() == pytest.approx(stats.norm.logpdf(1), abs=1e-6)


def test_bands_from_a_second_mode_that_is_stiff(data_dir):
    fit = je.fit(je.read_petab(*(data_dir / "petab").glob("Perelson*/*.yaml")))
    with pytest.warns(je.JaxepiWarning, match="no sampler"):
        bands, checked = fit.bands(method="laplace")[1:], fit.bands()
    # A virus that is never cleared would stay at 1.86 million. It fits far worse, and belongs in no band.
    assert checked.high.iloc[-1] < 3e5 and (fit.draws(200)["c"] > 0.1).all()
    assert ((bands.low > 0) & (bands.low < bands.predicted) & (bands.high < 1e10)).all()
    assert np.isinf(fit.losses).mean() < 0.25
