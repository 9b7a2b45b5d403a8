"""Every example in the docs runs, every link leads somewhere, and the reference lacks no public name."""

import inspect
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from release import surface

import jaxepi as je

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


COVID = 'model = "seir_hcd"\npopulation = 1e6\nstart = 2021-11-20\ndays = 60\ninitial.E = 100\n'
SIR = 'model = "sir"\npopulation = 1000\nstart = 2021-11-20\ndays = 60\ninitial.I = 5\n'
NORTH = 'data = { source = "cases.csv", where = { region = "North" } }\n'
CURVE = "parameters.beta.smooth = { times = [0, 30, 60], values = [0.3, 0.3, 0.3] }\n"
FIT = 'fit = { unknowns = ["beta"], observe.cases = { column = "new_cases", flow = "infection" } }\n'
# For each TOML example of a page: its verbs and flags, and the top of a study that it takes for granted.
STUDIES = {
    "abc.md": [(["abc", "fit"], SIR + 'fit.unknowns = ["beta"]\n')],
    "control.md": [(["optimize"], "")],
    "engines.md": [(["ensemble"], SIR)],
    "filtering.md": [(["filter"], SIR.replace("1000", "1e5") + NORTH)],
    "fitting.md": [(["fit"], SIR + NORTH + CURVE)],
    "forecasting.md": [(["forecast", "backtest"], COVID + NORTH)],
    "scenarios.md": [(["sweep"], SIR + NORTH + FIT)],
    "sensitivity.md": [(["sensitivity"], "")],
    "studies.md": [
        (["simulate"], ""),
        (["simulate --data cases.csv"], COVID),
        (["sweep"], COVID),
        (["fit"], COVID + NORTH),
    ],
}
SMALLER = {
    "n = 4096": "n = 64",
    "n = 1000": "n = 10\nwarmup = 10\nchains = 2",
    "n = 16 ": "n = 2 ",
    "every = 14": "every = 61",
    "to = 2022-06-02": "to = 2022-01-10",
    'intervals = "profile"': 'starts = 4\nintervals = "laplace"',
    "runs = 1000": "runs = 16",
}


def examples(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def pages_with(language):
    found = [page for page in PAGES if examples(page, language) and not page.name.startswith("tutorial")]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


@pages_with("python")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for number, code in enumerate(examples(page), start=1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
    assert len(namespace) > 2


def write_synthetic_data():
    run = je.simulate(je.models.seir_hcd, {"a": 3}, initial={"E": 100}, population=1e6, days=60)
    counts, dates = (
        np.random.default_rng(0).poisson(run.flows["onset"]),
        pd.date_range("2021-11-21", periods=60),
    )
    columns = {"region": "North", "new_cases": counts, "confirmed": counts}
    pd.DataFrame(columns, dates).to_csv("cases.csv", index_label="date")
    pd.DataFrame({"Italy": 40}, dates).to_excel("stringency.xlsx", sheet_name="Index", index_label="date")


@pages_with("toml")
def test_studies_run(page, study, no_figures):
    write_synthetic_data()
    for text, (commands, top) in zip(examples(page, "toml"), STUDIES[page.name], strict=True):
        for large, small in SMALLER.items():
            text = text.replace(large, small)
        for verb, *flags in map(str.split, commands):
            assert study(verb, top + text, *flags).result["verb"] == verb


def test_the_tutorial_finds_its_truth_and_its_twin_agrees(cli, no_figures):
    make, found = runpy.run_path(str(ROOT / "docs" / "make.py")), {}
    written = (ROOT / "docs" / "tutorial.ipynb").read_text("utf-8")
    assert written == make["notebook"](), "Run python docs/make.py tutorial."
    cells = ["".join(x["source"]) + "\n" for x in json.loads(written)["cells"] if x["cell_type"] == "code"]
    assert cells == examples(ROOT / "docs" / "tutorial.md")
    for code in cells:
        exec(code, found)
    fit, truth = found["fit"], [0.45, 0.15, 30]
    assert (found["constant"].quality, fit.quality) == ("poor", "good")
    assert (fit.intervals().low[:3] < truth).all() and (fit.intervals().high[:3] > truth).all()
    for result, words in [(fit, "initial.E"), (found["ahead"], "median")]:
        assert all(x in result._repr_html_() for x in (result.verdict[0], words, "<table", "data:image/png"))

    Path("synthetic.csv").unlink()
    for language, code in make["BLOCK"].findall(make["source"]("tutorial-study.md")):
        if language == "toml":
            with Path("city.toml").open("a") as file:
                file.write(code)
        else:
            assert cli(*code.split()[1:]).status == 0
    peaks = pd.read_csv("city-sweep-results/outcomes.csv").query("output == 'peak'")
    np.testing.assert_allclose(peaks["median"], found["policies"]["peak"].median("draw"), rtol=0.01)


def test_the_gallery_has_every_experiment():
    shown = re.findall(r"<br>`.*?experiments/(\w+\.\w+)", (ROOT / "docs" / "gallery.md").read_text("utf-8"))
    assert sorted(shown) == sorted(path.name for path in (ROOT / "experiments").glob("[a-z]*.*"))


def test_the_reference_has_every_public_call(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--strict", "-qd", tmp_path], cwd=ROOT, check=True
    )
    shown = set(re.findall(r'id="(jaxepi[^"]*)"', (tmp_path / "reference" / "index.html").read_text("utf-8")))
    public = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (je, je.models, je.plot)
        for name in module.__all__
    }
    public |= {
        f"{name}.{key}": member
        for name, kind in public.items()
        if inspect.isclass(kind)
        for key, member in surface.members(kind).items()
    }
    missing = [
        name
        for name, each in public.items()
        if callable(each)
        # A method may be shown where it is defined.
        if not shown & {name, f"jaxepi.{each.__qualname__}", f"{each.__module__}.{each.__qualname__}"}
    ]
    assert len(public) > 100 and missing == []


def test_the_citation_names_this_version():
    assert f"\nversion: {je.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?://|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
