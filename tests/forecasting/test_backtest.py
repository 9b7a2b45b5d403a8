import numpy as np
import pandas as pd
import pytest

import jaxepi as je

ORIGINS = pd.to_datetime(["2021-04-05", "2021-04-12", "2021-04-19"])
CUT = ORIGINS[1]


def run(arguments, noise, counts, gamma, scale):
    observe = {"cases": je.Observed(counts, flow="infection", scale=scale, noise=noise)}
    return je.backtest(je.models.sir, {"gamma": gamma}, observe=observe, origins=ORIGINS, **arguments)


@pytest.fixture(scope="module")
def inputs(outbreak):
    wobble = 1 + 0.02 * pd.Series(np.sin(np.arange(150.0)), outbreak[1].index)
    return {"counts": outbreak[1], "gamma": 0.1 * wobble, "scale": wobble}


@pytest.fixture(scope="module", params=["tracked", "refitted"])
def route(request, tracked, plain, inputs):
    if request.param == "tracked":
        arguments = tracked | {"damping": 14}, "least_squares"
    else:
        arguments = plain | {"horizon": 7, "n": 320, "starts": 4}, "negative_binomial"
    return arguments, run(*arguments, **inputs)


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.parametrize("changed", ["counts", "gamma", "scale"])
def test_nothing_after_an_origin_changes_its_forecast(route, inputs, changed):
    arguments, before = route
    altered = inputs[changed].copy()
    altered[altered.index > CUT] *= 3
    altered[CUT + pd.Timedelta(days=2)] = -50 if changed == "counts" else np.nan
    after = run(*arguments, **inputs | {changed: altered})
    early = before.quantiles.index.get_level_values("origin") <= CUT
    pd.testing.assert_frame_equal(after.quantiles[early], before.quantiles[early], check_exact=True)
    assert not after.quantiles[~early].equals(before.quantiles[~early])


def test_schedules_are_held_at_the_origin(outbreak, tracked):
    def quantiles(later):
        gamma = je.Piecewise(["2021-04-20"], [0.1, later])
        return run(tracked, "least_squares", outbreak[1], gamma, 1.0).quantiles

    pd.testing.assert_frame_equal(quantiles(0.1), quantiles(0.9))


def test_a_backtest_repeats_the_forecast_of_that_day(inputs, tracked):
    known = {name: series[:CUT] for name, series in inputs.items()}
    observe = {"cases": je.Observed(known["counts"], flow="infection", scale=known["scale"], covers="day")}
    then = je.forecast(je.models.sir, {"gamma": known["gamma"]}, observe=observe, **tracked)
    later = run(tracked, "least_squares", **inputs).quantiles.loc["model"].loc["cases"].loc[CUT]
    np.testing.assert_array_equal(then.quantiles, later)


def test_scores_follow_from_the_hubverse_table(route, inputs):
    _, result = route
    table = result.to_hubverse("here")
    excess = table["value"] - inputs["counts"][table["target_end_date"]].to_numpy()
    pinball = ((excess > 0) - table["output_type_id"]) * excess
    assert result.scores.loc[("cases", "model"), "wis"] == pytest.approx(2 * pinball.mean())
    assert result.scores.loc[("cases", "model"), "relative_wis"] < 0.7
    last = result.to_hubverse(forecaster="last value").query("output_type_id == 0.5")
    np.testing.assert_array_equal(last["value"], inputs["counts"][last["reference_date"]])


def test_the_table_has_the_layout_of_a_published_one(route, data_dir):
    published = pd.read_csv(data_dir / "hubverse" / "2022-10-22-Flusight-baseline.csv")
    table = route[1].to_hubverse()
    assert list(table.columns) == list(published.columns)
    assert list(table["output_type_id"].unique()) == list(published["output_type_id"].unique())


def test_origins_outside_the_data(outbreak, tracked):
    arguments = tracked | {"observe": {"cases": je.Observed(outbreak[1], flow="infection")}}
    with pytest.warns(je.JaxepiWarning, match="1 later origin"):
        result = je.backtest(je.models.sir, origins=["2021-07-29", "2022-01-01"], **arguments)
    assert "could be scored" in result.verdict[0]
    with pytest.raises(je.InputError, match="Move the origins"):
        je.backtest(je.models.sir, origins=["2020-01-01"], **arguments)
