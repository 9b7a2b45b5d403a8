"""Compares models on the same data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi._errors import InputError
from jaxepi._forecasting.results import MODEL, REFERENCE, Backtest, Forecast, Worded, mean_scores
from jaxepi._forecasting.verdicts import figure
from jaxepi._inference.result import Fit
from jaxepi._inference.uncertainty.sandwich import Sandwich
from jaxepi._running.scenarios import UNCHANGED
from jaxepi._words import listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A model within this much of the lowest AICc has nearly the same support (Burnham and Anderson 2002).
_CLOSE = 2
Compared = tuple[list[str], pd.DataFrame]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Worded):
    """What `compare` returns, for several fits, forecasts or backtests of the same data.

    Attributes:
        verdict: Which does best, and whether the difference means anything, in plain sentences.
        table: For fits, `unknowns`, `log_likelihood`, `aic`, `aicc`, `bic`, `delta_aicc` and Akaike's
            `weight`, best first. For backtests, their `scores` on the forecasts that all of them made. For
            forecasts, the median and the 90% interval on the last day that all of them reach.
        results: What was compared.
    """

    table: pd.DataFrame
    results: dict[str, Any]

    def plot(self, *targets: str) -> "Figure":
        """Draw the fitted curves, the forecasts, or the scores by horizon, together."""
        from jaxepi.plot._fit import draw_fit
        from jaxepi.plot._forecast import draw_backtest, draw_forecast

        first, every = next(iter(self.results.values())), self.results.items()
        if isinstance(first, Fit):
            spans = {name: each._spans for name, each in first.series.items()}
            return draw_fit({name: fit.to_pandas() for name, fit in every}, spans, targets, *first._units)
        observed = {name: first.observed[name] for name in self.table.index.unique("target")}
        if isinstance(first, Backtest):
            errors = _shared_errors(self.results)
            return draw_backtest(first.quantiles, errors, observed, targets, views=["horizons"])
        quantiles = pd.concat({name: x.quantiles.loc[UNCHANGED] for name, x in every}, names=["scenario"])
        return draw_forecast(quantiles, observed, first._curves, targets, has_regions=False)

    def _shown(self) -> pd.DataFrame:
        return self.table


def compare(results: Mapping[str, Fit] | Mapping[str, Forecast] | Mapping[str, Backtest]) -> Comparison:
    """Compare models on the same data: by information criteria, by backtest scores, or by their forecasts.

    Args:
        results: Two or more results of one kind, by name.
    """
    kinds = {type(each) for each in results.values()} if isinstance(results, Mapping) else set()
    by_kind: dict[type, Callable[..., Compared]] = {Fit: _fits, Forecast: _forecasts, Backtest: _backtests}
    if len(kinds) != 1 or not kinds <= by_kind.keys() or len(results) < 2:
        raise InputError(
            "compare takes two or more fits, forecasts or backtests, all of one kind, by name: "
            "compare({'SIR': first, 'SEIR': second})."
        )
    named = {str(name): each for name, each in results.items()}
    verdict, table = by_kind[kinds.pop()](named)
    return Comparison(tuple(verdict), table, named)


def _require_same(data: Mapping[str, Mapping[str, ArrayLike]]) -> None:
    """`data` holds, for each result, the values of each series."""
    (first, wanted), *others = data.items()
    for name, found in others:
        if found.keys() != wanted.keys():
            raise InputError(
                f"{first!r} has the series {listed(wanted)}, but {name!r} has {listed(found)}. Give all the "
                "same series, under the same names."
            )
        for series, values in wanted.items():
            if not np.array_equal(values, found[series], equal_nan=True):
                raise InputError(
                    f"{first!r} and {name!r} have different values of {series!r}, so they cannot be "
                    "compared. Give all the same data and dates."
                )


def _inflation(errors: Sandwich) -> float:
    return errors.tic_penalty(errors) / errors.estimate.problem.box.lanes


def _criteria(fit: Fit, errors: Sandwich | None) -> dict[str, float]:
    """Given the sandwich of the closest fit, the penalty is that of Takeuchi's criterion (TIC).

    The deviance is then divided by the mean variance inflation, as in QAIC.
    """
    estimate, deviance = fit._estimate, -2 * fit.log_likelihood
    # Least squares also fits its variance.
    size = estimate.size + any(each.model.noise.pooled for each in fit._problem.objective.series)
    values, penalty, scale = fit.observations, float(size), 1.0
    if errors is not None:
        scale = _inflation(errors)
        penalty += estimate.sandwich.tic_penalty(errors) / scale - estimate.problem.box.lanes
    small_sample = 2 * size * (size + 1) / (values - size - 1) if values > size + 1 else np.inf
    return {
        "unknowns": size,
        "log_likelihood": -deviance / 2,
        "aic": deviance / scale + 2 * penalty,
        "aicc": deviance / scale + 2 * penalty + small_sample,
        "bic": deviance / scale + penalty * np.log(values),
    }


def _fits(fits: dict[str, Fit]) -> Compared:
    _require_same({name: {key: each.data for key, each in fit.series.items()} for name, fit in fits.items()})
    # The residuals of the fit with the highest likelihood are the least affected by misspecification.
    closest = max(fits.values(), key=lambda fit: fit.log_likelihood)._estimate.sandwich
    noises = {tuple(each.model.noise for each in fit._problem.observed) for fit in fits.values()}
    is_alike = len(noises) == 1 and all(fit._estimate.sandwich for fit in fits.values())
    errors = closest if is_alike and closest.error_models else None
    table = pd.DataFrame([_criteria(x, errors) for x in fits.values()], pd.Index(list(fits), name="model"))
    if np.isinf(table["aicc"]).all():
        raise InputError(
            "Every model has about as many unknowns as there are values. Compare them on more data."
        )
    table = table.sort_values("aicc").assign(delta_aicc=lambda found: found["aicc"] - found["aicc"].min())
    table["weight"] = np.exp(-table["delta_aicc"] / 2) / np.exp(-table["delta_aicc"] / 2).sum()
    close, behind = table.index[table["delta_aicc"] <= _CLOSE], table["delta_aicc"].iloc[1]
    verdict = [
        f"The data do not choose between {listed(close)}: their AICc lie within {_CLOSE}."
        if len(close) > 1
        else f"The data favour {close[0]}: the AICc of {table.index[1]} is {figure(behind)} higher."
    ]
    nearest = table["log_likelihood"].idxmax()
    if len(close) == 1 and table["log_likelihood"][nearest] > table["log_likelihood"].iloc[0] + _CLOSE:
        verdict[0] += (
            f" The fit of {nearest} is closer, but by no more than chance could give, so the data are too "
            "few or too noisy to show a need for it."
        )
    if errors is not None:
        verdict.append(
            f"The criteria allow for the scatter of {listed(errors.error_models)}, which its noise does not: "
            f"the deviance is divided by {figure(_inflation(errors))}."
        )
    elif closest.error_models:
        verdict.append(
            f"The noise of {listed(closest.error_models)} is wrong even in the closest fit, so the criteria "
            "may overstate the differences. To allow for that, compare fits with the same noise."
        )
    if fits[close[0]].quality == "poor":
        verdict.append(f"Even {close[0]} fits poorly.")
    if unconverged := [name for name, fit in fits.items() if not fit.converged]:
        verdict.append(f"The fit of {listed(unconverged)} did not converge, so it may be underrated.")
    if penalised := [name for name, fit in fits.items() if fit._problem.objective.priors or fit._targets]:
        verdict.append(
            f"Priors, targets or roughness restrain {listed(penalised)}, but the criteria count all "
            "unknowns. A backtest is the fairer test."
        )
    if len({tuple(noise.discrete for noise in each) for each in noises}) > 1:
        verdict.append(
            "Discrete noise is compared with continuous noise, which is fair only for large counts."
        )
    return verdict, table


def _forecasts(forecasts: dict[str, Forecast]) -> Compared:
    every = pd.concat({name: each.quantiles for name, each in forecasts.items()}, names=["model"])
    shared = every[
        every.groupby(["scenario", "target", "origin", "time"])[0.5].transform("size") == len(forecasts)
    ]
    if shared.empty:
        raise InputError(
            "These forecasts share no target and origin. Give all the same series and the same end."
        )
    last = shared.groupby(["model", "scenario", "target"], sort=False).tail(1).droplevel("origin")
    table = last[[0.05, 0.5, 0.95]].set_axis(["low_90", "median", "high_90"], axis=1)
    verdict = []
    for target, rows in table.xs(table.index[0][1], level="scenario").groupby("target", sort=False):
        overlap = "overlap" if rows["low_90"].max() <= rows["high_90"].min() else "do not all overlap"
        verdict.append(
            f"At the horizon the medians of {target} run from {figure(rows['median'].min())} to "
            f"{figure(rows['median'].max())}, and the 90% intervals {overlap}."
        )
    return verdict, table


def _shared_errors(backtests: Mapping[str, Backtest]) -> pd.DataFrame:
    """The scores of the forecasts that every backtest made, and of the last value on those."""
    errors = {name: each.errors.loc[MODEL] for name, each in backtests.items()}
    shared = pd.concat(errors, axis=1, join="inner").index
    if shared.empty:
        raise InputError("These backtests share no target and origin. Give all the same series and origins.")
    errors = {REFERENCE: next(iter(backtests.values())).errors.loc[REFERENCE]} | errors
    return pd.concat({name: each.loc[shared] for name, each in errors.items()}, names=["forecaster"])


def _backtests(backtests: dict[str, Backtest]) -> Compared:
    errors = _shared_errors(backtests)
    _require_same({name: dict(list(errors.loc[name]["observed"].groupby("target"))) for name in backtests})
    table, verdict = mean_scores(errors, list(dict.fromkeys([*backtests, REFERENCE]))), []
    for target in table.index.unique("target"):
        wis = table.loc[target, "wis"]
        best, second = wis[list(backtests)].sort_values().index[:2]
        scores = errors.xs(target, level="target")["wis"]
        by_origin = scores.groupby(["origin", "forecaster"]).mean().unstack().dropna()
        verdict.append(
            f"On {target}, {best} scores best: {figure(wis[best])}, against {figure(wis[second])} "
            f"for {second} and {figure(wis[REFERENCE])} for the last value. It is ahead of {second} "
            f"at {(by_origin[best] < by_origin[second]).sum()} of {len(by_origin)} origins."
        )
    return verdict, table
