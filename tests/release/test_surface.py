"""The public surface is the one that was promised, and it follows its own rules."""

import difflib
import inspect

import pytest
from release import surface

import jaxepi as je
from jaxepi._studies import verbs

ADVICE = """The public surface differs from tests/release/surface.txt:

{}

Users rely on every line marked -. Put it back: add a name or an optional keyword, and keep the old one.
If you only added, document the addition, run `python tests/release/surface.py`, and commit surface.txt."""
COMMON = [
    *("initial", "population", "start", "end", "days", "times", "time", "runs", "n", "starts", "seed"),
    *("level", "rtol", "step", "solver", "dtype", "store", "progress", "cluster"),
]
CALLS = {name: getattr(je, name) for name in je.__all__ if inspect.isfunction(getattr(je, name))} | {
    f"{kind.__name__}.{name}": member
    for kind in surface.RESULTS
    for name, member in surface.members(kind).items()
    if inspect.isfunction(member)
}


def test_the_surface_is_as_pinned():
    pinned, found = surface.PINNED.read_text(encoding="utf-8").splitlines(), surface.pinned_anew()
    changes = [line for line in difflib.ndiff(pinned, found) if line[0] in "+-"]
    if changes:
        pytest.fail(ADVICE.format("\n".join(changes)), pytrace=False)


@pytest.mark.parametrize(
    ("signature", "is_kept"),
    [
        ("f(a, *, new=None, b=1)", True),
        ("f(a, *, new, b=1)", False),
        ("f(a, new=None, *, b=1)", False),
        ("f(a, *, b=2)", False),
        ("f(a)", False),
        ("g(a, *, b=1)", False),
    ],
)
def test_a_signature_may_only_gain_optional_keywords(signature, is_kept):
    assert surface.extends(signature, "f(a, *, b=1)") == is_kept


@pytest.mark.parametrize("name", CALLS)
def test_keywords_are_spelled_out_in_one_order(name):
    arguments = inspect.signature(CALLS[name]).parameters.values()
    assert all(each.kind is not each.VAR_KEYWORD for each in arguments)
    keywords = [each.name for each in arguments if each.kind is each.KEYWORD_ONLY]
    assert keywords == sorted(keywords, key=lambda key: COMMON.index(key) if key in COMMON else -1)


@pytest.mark.parametrize(
    ("verb", "calls", "others"),
    [
        ("simulate", ["simulate"], {"every", "show"}),
        ("sweep", ["sweep", "quasirandom"], {"grid", "quasirandom", "correlations"}),
        ("fit", ["fit", "fit_regions", "Fit.intervals"], {"intervals", "sample"}),
        ("abc", ["abc"], set()),
        ("sensitivity", ["sobol", "morris"], {"method", "map", "correlations"}),
        ("optimize", ["optimize", "quasirandom"], {"grid", "quasirandom", "correlations"}),
        ("ensemble", ["ensemble", "Ensemble.extinction"], {"show"}),
        ("forecast", ["forecast", "Forecast.to_hubverse"], {"against"}),
        ("backtest", ["backtest", "Backtest.to_hubverse"], {"against"}),
    ],
)
def test_a_study_uses_the_names_of_the_library(verb, calls, others):
    arguments = {name for call in calls for name in inspect.signature(CALLS[call]).parameters}
    assert set(verbs.section_of(verb).model_fields) - arguments == others
