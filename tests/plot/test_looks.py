"""Figures and pages: what they show, and that text stays text."""

import html
import itertools
import json
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from studies.samples import FIT, SIR, SWEEP, cases, drawn_texts, sir

import jaxepi as je
from jaxepi._reports import number
from jaxepi.plot._style import panels, styled

NASTY = "=$x^$ <b>[/x]_病"


@pytest.fixture(scope="module")
def run():
    inputs = {"initial": {"I": 10}, "population": 1e4, "days": 42, "start": "2021-01-01"}
    return je.simulate(je.models.sir, {"beta": 0.5, "gamma": 0.2}, **inputs)


def ticks(axis):
    axis.figure.draw_without_rendering()
    return [label.get_text() for label in axis.get_ticklabels()]


def test_plot_is_a_public_name():
    assert "plot" in je.__all__


def test_a_run_is_drawn_with_dates_and_units(run):
    before = dict(mpl.rcParams)
    figure = run.plot("I", "infection")
    stocks, flows = figure.axes
    np.testing.assert_allclose(stocks.lines[0].get_ydata(), sir()[1], rtol=1e-5)
    assert (stocks.get_ylabel(), flows.get_ylabel()) == ("people", "people per day")
    assert f"{mpl.dates.num2date(flows.lines[0].get_xdata()[0]):%Y-%m-%d}" == "2021-01-02"
    assert ticks(stocks.xaxis)[:2] == ["12 Jan", "26 Jan"] and stocks.xaxis.offsetText.get_text() == "2021"
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert dict(mpl.rcParams) == before and figure.canvas.manager is None
    with pytest.raises(je.InputError, match="Did you mean 'infection'"):
        run.plot("infections")


@pytest.mark.parametrize("days", [1, 5, 13, 29, 45, 88, 95, 200, 400, 800, 1300, 4000, 40_000])
def test_date_axes_have_a_few_distinct_labels(days):
    figure, (axes,) = panels()
    axes.plot(axes.time_axis(np.array([0, days]), np.datetime64("2020-03-23")), [0, 1])
    labels = ticks(axes.xaxis)
    assert 2 <= len(labels) <= 6 and all(a != b for a, b in itertools.pairwise(labels))
    assert re.search(r"20\d\d", " ".join([*labels, axes.xaxis.offsetText.get_text()])) and figure.axes == [
        axes
    ]


def test_logarithmic_axes_need_no_mathtext():
    @styled
    def draw():
        figure, (axes,) = panels()
        axes.semilogy([1, 1e6])
        return figure

    assert {"1", "100", "10k", "1M"} <= set(ticks(draw().axes[0].yaxis))


def test_a_linear_axis_has_one_suffix():
    @styled
    def draw():
        figure, (axes,) = panels()
        axes.set_yticks([0, 2500, 5000, 10_000])
        return figure

    assert ticks(draw().axes[0].yaxis) == ["0", "2.5k", "5k", "10k"]


@pytest.mark.parametrize("sizes", [(5, 3), (3, 12), (12, 10)])
def test_a_grid_is_drawn_the_right_way_round(sizes):
    a, b = np.arange(sizes[0]) + 1.0, np.arange(sizes[1])[::-1] + 1.0
    values = 100 * a[:, None] + b
    table = xr.Dataset({"y": (("a", "b"), values), "ok": (("a", "b"), values > 0)}, {"a": a, "b": b})
    axes = je.plot.sweep(table, "y").axes[0]
    if axes.lines:
        x, y = axes.lines[0].get_data()
        np.testing.assert_array_equal(y, 100 * x + 1 if axes.get_xlabel() == "a" else 100 + x)
    else:
        np.testing.assert_array_equal(axes.collections[0].get_array(), values.T[::-1])


def test_a_map_over_decades_keeps_its_first_cell_and_drops_a_blank_level():
    a, b = 10.0 ** np.arange(-9, 1), [*range(10), np.nan]
    values = np.ones((10, 11))
    table = xr.Dataset({"y": (("a", "b"), values), "ok": (("a", "b"), values > 0)}, {"a": a, "b": b})
    axes = je.plot.sweep(table, "y").axes[0]
    np.testing.assert_allclose([*axes.get_xlim(), *axes.get_ylim()], [10**-9.5, 10**0.5, -0.5, 9.5])


@given(st.floats(-1e20, 1e20, allow_subnormal=False))
def test_numbers_for_reading_keep_four_digits(value):
    assert float(number(value).replace(",", "")) == pytest.approx(value, rel=5.01e-4, abs=0)


@pytest.fixture
def nasty_fit(study):
    cases().rename(NASTY).to_csv("cases.csv")
    quoted = json.dumps(NASTY)
    fit = FIT.replace('"cases"', quoted).replace("observe.cases", f"observe.{quoted}")
    return study("fit", f'title = "</title><script>document.title=1</script>"\n{SIR}{fit}')


def test_text_stays_text_in_a_fit(nasty_fit):
    page = nasty_fit.page
    assert "<b>" not in page and "<script" not in page and NASTY in html.unescape(page)
    assert NASTY in drawn_texts(page) and NASTY in nasty_fit.out
    assert set(nasty_fit.table("fit")["series"]) == {f"'{NASTY}"}
    assert nasty_fit.result["warnings"] == []
    assert all(address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)', page))


def test_text_stays_text_in_a_sweep(study):
    ended = study("sweep", SIR + SWEEP.replace("ill", json.dumps(NASTY + "\x1b[2J")))
    assert any(text.startswith(NASTY) for text in drawn_texts(ended.page))
    assert "\x1b" not in ended.out and NASTY in ended.out
    assert ended.table("runs").columns[1].startswith(f"'{NASTY}")


def test_the_data_command_shows_what_was_understood(cli):
    rows = "".join(f"{day}.03.2020;{place};{day},5\n" for day in (13, 14, 17) for place in ("[b]A", "B"))
    Path("f.csv").write_text(f"Datum;Ort;Fälle\n{rows}", "cp1252")
    assert "to settle" in cli("data", "f.csv").out
    shown = cli("data", "f.csv", "--where", "Ort=[b]A", "--missing", "-999").out
    assert "between 2020-03-14 and 2020-03-17" in shown and re.search(r"2020-03-17 +17\.5", shown)


def test_the_models_command(cli):
    assert re.search(r"seir_hcd +S E I R H C D", cli("models").out)
    ended = cli("models", "sir", "--out", "out")
    assert re.search(r"recovery +I +R +gamma", ended.out)
    assert {"S", "I", "R"} <= set(drawn_texts(ended.page))
    assert "Did you mean 'seir_hcd'?" in cli("models", "seirhcd").err


PHONE = """<body><iframe src="out/report.html" width="360" height="800"></iframe><script>
onload = () => {
  const page = frames[0].document, top = each => page.querySelector(each).getBoundingClientRect().top;
  document.body.textContent = JSON.stringify({
    title: page.title,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    pictures: [...page.images].map(image => image.naturalWidth ? image.clientWidth : 0),
    verdict: top(".verdict"),
    figure: top("figure"),
  });
};</script>"""


def test_a_report_in_a_browser_the_size_of_a_phone(nasty_fit, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None:
        pytest.skip("no Chromium or Chrome on the PATH")
    Path("phone.html").write_text(PHONE)
    flags = (
        "--headless --no-sandbox --disable-gpu --disable-background-networking --allow-file-access-from-files"
    )
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    done = subprocess.run([*command, (tmp_path / "phone.html").as_uri()], capture_output=True, timeout=120)
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", done.stdout.decode(), re.DOTALL)[1]))
    assert seen["title"] == "</title><script>document.title=1</script>"
    assert seen["overflow"] == 0
    assert len(seen["pictures"]) >= 2 and all(300 <= width <= 360 for width in seen["pictures"])
    assert seen["verdict"] < min(400, seen["figure"])


def test_panels_share_a_legend_unless_a_colour_means_two_things(run):
    runs = je.ensemble(
        je.models.sir, engine="binomial", step=1, runs=8, initial={"I": 5}, population=99, days=9
    )
    figure = runs.plot("I", "infection")
    assert [axes.get_title("left") for axes in figure.axes] == ["infectious (I)", "infection"]
    assert len(figure.legends) == 1 and not any(axes.get_legend() for axes in figure.axes)
    figure = run.plot("S", "I", "infection", "recovery")
    assert not figure.legends and all(axes.get_legend() for axes in figure.axes)
