import pickle
import random
import runpy
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxepi as je

libsbml = pytest.importorskip("libsbml")

from importing.documents import SIR, sbml  # noqa: E402


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.xml"


def test_a_seeded_part_of_the_sbml_test_suite(data_dir, tmp_path):
    misses = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "sbml_suite.py"))["misses"]
    archive = zipfile.ZipFile(data_dir / "sbml" / "test_suite.zip")
    tags = pd.read_csv(archive.open("tags.csv"), dtype=str)
    cases = [*random.Random(1).sample(list(tags.case), 16), "01505"]
    assert {case: found for case in cases if (found := misses(archive, case, tmp_path))} == {}


@pytest.mark.parametrize("number", [963, 977])
def test_published_models_are_flows_and_agree_with_roadrunner(data_dir, tmp_path, number):
    archive, name = zipfile.ZipFile(data_dir / "sbml" / "biomodels.zip"), f"BIOMD0000000{number}"
    model = je.read_sbml(archive.extract(f"{name}.xml", tmp_path))
    expected = pd.read_csv(archive.open(f"{name}.csv"), index_col="time")
    run = je.simulate(model, times=expected.index.to_numpy(float))
    assert any(isinstance(flow, je.Infection) for flow in model.flows.values())
    assert not model.states.keys() & set(expected)
    for id, values in expected.items():
        np.testing.assert_allclose(run[id], values, rtol=1e-4, atol=1e-9 * values.max())


def test_an_epidemic_is_the_model_that_one_would_declare(path):
    model = pickle.loads(pickle.dumps(je.read_sbml(sbml(path, **SIR))))
    assert model.compartments == ("S", "I", "R")
    assert model.flows == {
        "infection": je.Infection("S", "I", {"I": "beta"}, per=["S", "I", "R"]),
        "recovery": je.Flow("I", "R", "gamma"),
    }
    ours = je.simulate(model, {"beta": 0.6}, days=40)
    theirs = je.simulate(
        je.models.sir, {"beta": 0.6, "gamma": 0.2}, initial={"I": 10}, population=1e3, days=40
    )
    np.testing.assert_allclose(ours.flows["infection"], theirs.flows["infection"], rtol=1e-5)
    assert float(je.r0(model)) == pytest.approx(2.5)


def test_flows_count_amounts_while_results_are_concentrations(path):
    model = je.read_sbml(sbml(path, **SIR, size=4.0))
    run = je.simulate(model, days=20)
    assert (run["S"][0], run["S_amount"][0], run["place"][-1]) == (990, 3960, 4)
    np.testing.assert_allclose(run.flows["recovery"].sum(), 4 * run["R"][-1], rtol=1e-6)


@pytest.mark.parametrize(
    ("reactants", "products", "law", "compartments"),
    [
        ("A", "B", "k * A^2 / (1 + A)", "A B"),
        ("A", "B", "piecewise(k * A, time > 2, 0)", "A B"),
        ("A", "C B", "k * A", "A C"),
        ("A", "B B", "k * A", "A"),
        ("", "B", "k * A", "B"),
        ("A", "B", "k * A - B", ""),
        ("A", "B", "k", ""),
        ("A", "B", "A * sin(time)", ""),
        ("A C", "B", "k * A * C", ""),
    ],
)
def test_only_true_flows_make_compartments(path, reactants, products, law, compartments):
    sbml(path, {"A": 1.0, "B": 0.0, "C": 1.0}, {"k": 0.3}, {"r": (reactants, products, law)})
    assert je.read_sbml(path).compartments == tuple(compartments.split())
    assert je.read_sbml(path, flows=False).compartments == ()


def test_reserved_ids_are_renamed(path):
    values = {"population": 2.0, "population_": 3.0, "_k": 0.5, "status": 1.0}
    reactions = {"run": ("N", "ok", "_k * N * status * population / population_")}
    run = je.simulate(je.read_sbml(sbml(path, {"N": 6.0, "ok": 0.0}, values, reactions)), {"k_": 1.5}, days=1)
    assert run["population__"][0] == 2
    np.testing.assert_allclose([run["N"][1], run["ok_"][1]], [6 / np.e, 6 - 6 / np.e], rtol=1e-6)
    np.testing.assert_allclose(run.flows["run_"], run["ok_"][1], rtol=1e-6)


def test_initial_assignments_follow_the_parameters(path):
    values, starts = {"k": 2.0, "half": 0.0, "x": 0.0}, {"x": "3 * half", "half": "k / 2"}
    model = je.read_sbml(sbml(path, {}, values, rates={"x": "-half * x"}, starts=starts))
    slope = jax.grad(lambda k: je.simulate(model, {"k": k}, days=1)["x"][1])(4.0)
    assert float(slope) == pytest.approx(-1.5 * np.exp(-2), rel=1e-5)


def test_the_moments_of_events_are_fitted(path):
    values = {**SIR["parameters"], "day": 10.0, "limit": 100.0}
    events = [("time > day", {"beta": "0.8 * beta"}), ("I > limit", {"gamma": "0.3"})]
    model, truth = (
        je.read_sbml(sbml(path, **SIR | {"parameters": values}, events=events)),
        {"day": 7.3, "limit": 80},
    )
    cases = pd.Series(np.asarray(je.simulate(model, truth, days=40).flows["infection"]), range(1, 41))
    observe = {"cases": je.Observed(cases, flow="infection", noise="normal")}
    fit = je.fit(model, observe=observe, unknowns={"day": (2, 20), "limit": (30, 150)})
    assert {name: fit.parameters[name] for name in truth} == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize(
    ("multiplier", "scale", "unit"), [(86.4, 3, "days"), (31536000, 0, "years"), (1, -3, ""), (1, 999, "")]
)
def test_the_unit_of_time_is_the_files(path, multiplier, scale, unit):
    def declare(model):
        model.setTimeUnits("tick")
        model.createUnitDefinition().setId("tick")
        second = model.createUnit()
        second.initDefaults()
        second.setKind(libsbml.UNIT_KIND_SECOND), second.setMultiplier(multiplier), second.setScale(scale)

    assert je.read_sbml(sbml(path, **SIR, edit=declare)).time_unit == unit
    assert je.read_sbml(sbml(path, **SIR)).time_unit == ""


def test_a_long_sum(path):
    sbml(path, {}, {"k": 2.0, "x": 0.0}, rules={"x": " + ".join(["k"] * 1000)})
    assert je.read_sbml(path).derived["x"](0.0, {}, {"k": 2.0}) == 2000


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1"])
def test_the_declared_encoding_is_followed(path, encoding):
    text = sbml(path, **SIR, edit=lambda model: model.setName("épidémie & co")).read_text("utf-8")
    path.write_text(text.replace("UTF-8", encoding.removesuffix("-sig")), encoding)
    assert je.read_sbml(path).name == "épidémie & co"


def formula(create, text="beta - 1"):
    return lambda model: create(model).setMath(libsbml.parseL3Formula(text))


DOSE = "time > 1", {"I": "0"}
DOUBLING = {f"f{n + 1}": f"lambda(x, f{n}(x) + f{n}(x + 1))" for n in range(40)} | {"f0": "lambda(x, x)"}
CHAIN = {f"a{n + 1}": f"a{n} + 1" for n in range(2000)}
NESTED = {f"f{n + 1}": f"lambda(x, f{n}(x))" for n in range(2000)} | {"f0": "lambda(x, x)"}


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"edit": formula(lambda model: model.createAlgebraicRule())}, "algebraic rule"),
        ({"edit": formula(lambda model: model.createConstraint(), "S > 0")}, "constraint"),
        ({"edit": lambda model: model.getReaction(0).setFast(True)}, "'infection' is a fast reaction"),
        ({"edit": lambda model: model.getReaction(0).unsetKineticLaw()}, "no kinetic law"),
        ({"edit": lambda model: model.getSpecies(0).unsetInitialConcentration()}, "'I' has no initial value"),
        ({"edit": lambda model: model.getParameter(0).setId("S")}, "'S' is the id of more than one"),
        ({"events": [DOSE], "edit": formula(lambda model: model.getEvent(0).createDelay())}, "has a delay"),
        ({"events": [DOSE], "edit": formula(lambda model: model.getEvent(0).createPriority())}, "a priority"),
        ({"rules": {"beta": "delay(I, 2)"}}, "'beta', there is a delay"),
        ({"rules": {"beta": "f2000(gamma)"}, "functions": NESTED}, "nested too deeply"),
        ({"rules": {"beta": "betta"}}, "reads 'betta', which is not defined"),
        ({"rules": {"beta": "gamma", "gamma": "beta"}}, "circular definition"),
        ({"rules": {"S": "1"}}, "'S' is set by more than one"),
        ({"rules": {"beta": "f(1)"}, "functions": {"f": "lambda(x, f(x))"}}, "'f' has a circular definition"),
        ({"rules": {"beta": "f(1, 2)"}, "functions": {"f": "lambda(x, x)"}}, "2 arguments, but it takes 1"),
        ({"rules": {"beta": "f40(gamma)"}, "functions": DOUBLING}, "limit of 50,000 operations"),
        ({"rules": {"beta": "sin(" * 250 + "1" + ")" * 250}}, "nested more than 200"),
        ({"rules": {"beta": " + ".join(["gamma"] * 5001)}}, "over 5,000 elements"),
        (
            {"rules": CHAIN, "parameters": dict.fromkeys([*reversed(CHAIN), "a0"], 1.0), "reactions": {}},
            "limit of 500,000 operations",
        ),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(path, parts, cause):
    with pytest.raises(je.InputError, match=f"model.xml.*{cause}"):
        je.read_sbml(sbml(path, **SIR | parts))


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("</sbml>", "", "damaged"),
        ("<sbml ", '<!DOCTYPE sbml [<!ENTITY a "aa">]><sbml ', "DOCTYPE"),
        ("<sbml ", f"<sbml {COMP} ", "package 'comp'"),
        ('level="3"', 'level="1"', "Level 1"),
        ("<sbml ", "<html><sbml ", "not SBML"),
        ('value="0.5"', 'value="0,5"', "not valid SBML, at line"),
        ("listOfReactions", "listOfReaction", "not valid SBML, at line"),
        ("<divide/>", "<curl/>", "not valid SBML, at line"),
        ("<ci> gamma </ci>", "<cn> 0,2 </cn>", "'0,2' is not a decimal number"),
        ("<ci> gamma </ci>", '<cn type="integer"> 0.2 </cn>', "'0.2' is not a decimal number"),
        ("UTF-8", "none", "damaged"),
    ],
)
def test_a_damaged_file_is_refused(path, old, new, cause):
    path.write_text(sbml(path, **SIR).read_text().replace(old, new))
    with pytest.raises(je.InputError, match=cause):
        je.read_sbml(path)


def test_a_missing_or_huge_file_is_refused(path):
    with pytest.raises(je.InputError, match="There is no file"):
        je.read_sbml(path)
    path.write_bytes(b" " * 20_000_001)
    with pytest.raises(je.InputError, match="larger than 20,000 kB"):
        je.read_sbml(path)


def test_a_study_names_the_file(study, no_figures):
    sbml(Path("sir.xml"), **SIR)
    ended = study("simulate", 'model = "sir.xml"\ndays = 200\nparameters.beta = 0.4\n')
    assert len(ended.result["model"]["sha256"]) == 64
    (table,) = map(pd.read_csv, ended.folder.glob("traj*.csv"))
    left = table["S"].iloc[-1]
    assert np.log(990 / left) == pytest.approx(2 * (1 - left / 1000), rel=1e-4)
