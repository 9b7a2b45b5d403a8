"""What the figure of a sweep shows, for each kind of design."""

import numpy as np
import pytest
import xarray as xr

import jaxepi as je
from jaxepi.plot._runs import draw_ensemble

WEIGHTS = {"scenario": 1000, "a": 100, "b": 10, "run": 10, "draw": 1, "time": 0.5, "age": 0.1}


def made(**sizes):
    """A sweep whose output `y` is a weighted sum of its indices."""
    y = sum(WEIGHTS[dim] * xr.DataArray(np.arange(size), dims=dim) for dim, size in sizes.items())
    ok = y.isel(time=0, age=0, missing_dims="ignore") >= 0
    coords = {x: [f"s{n}" if x == "scenario" else n for n in range(size)] for x, size in sizes.items()}
    return xr.Dataset({"y": y, "ok": ok}, coords)


def lines(figure):
    return {line.get_label(): list(line.get_ydata()) for line in figure.axes[0].lines}


@pytest.mark.parametrize(
    ("sizes", "median"),
    [
        ({"a": 3, "scenario": 3}, 100),
        ({"run": 5, "draw": 3, "scenario": 2}, 21),
        ({"scenario": 9}, 0),
        ({"draw": 5, "scenario": 9}, 2),
        ({"draw": 5, "scenario": 2}, 2),
    ],
)
def test_scenarios_are_never_pooled(sizes, median):
    expected = {f"s{n}": [1000 * n + median, 1000 * n + median + 0.5] for n in range(sizes["scenario"])}
    assert lines(je.plot.sweep(made(**sizes, time=2), "y")) == expected


def test_an_ensemble_draws_more_scenarios_than_there_are_colours():
    runs, labels = np.ones((9, 4, 3)), list("abcdefghi")
    figure = draw_ensemble({"I": runs}, np.arange(3), None, labels, runs[..., 0], {"I": "people"}, "days")
    assert list(lines(figure)) == [each.get_label() for each in figure.axes[1].patches] == labels


def test_scenarios_along_a_grid_or_a_list():
    assert lines(je.plot.sweep(made(a=2, draw=3, scenario=2), "y")) == {"s0": [1, 101], "s1": [1001, 1101]}
    table = made(run=2, draw=3, scenario=2)
    table["beta"] = table["ok"] * (5.0 - table["run"])
    assert lines(je.plot.sweep(table, "y")) == {"s0": [11, 1], "s1": [1011, 1001]}


def test_a_grid_of_two_inputs_shows_the_median_over_draws():
    assert lines(je.plot.sweep(made(a=3, b=2, draw=3), "y")) == {"0": [1, 101, 201], "1": [11, 111, 211]}


@pytest.mark.parametrize("sizes", [{}, {"a": 2}, {"a": 2, "b": 2}])
def test_an_input_that_differs_between_draws_is_drawn_point_by_point(sizes):
    table = made(**sizes, draw=4)
    table["beta"] = 2 * table["y"]
    x, y = je.plot.sweep(table, "y", "beta").axes[0].lines[0].get_data()
    assert len(x) == table["y"].size and list(x) == list(2 * y)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [({"a": 2, "age": 2}, "dimension 'age'"), ({"a": 2, "b": 2, "scenario": 2}, "Select a scenario")],
)
def test_too_many_dimensions_are_refused(sizes, message):
    with pytest.raises(je.InputError, match=message):
        je.plot.sweep(made(**sizes), "y")


@pytest.mark.parametrize("other", ["draw", "scenario", "time", "age", "run"])
def test_a_threshold_map_needs_two_inputs(other):
    with pytest.raises(je.InputError, match=f"two inputs.*'{other}': 3"):
        je.plot.threshold(made(a=3, **{other: 3}), "y", contour="y")
