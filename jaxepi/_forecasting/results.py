"""What `forecast` and `backtest` return: tables of quantiles, and their scores."""

import datetime
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxepi._errors import unknown_name
from jaxepi._inference.result import Fit
from jaxepi._model.inputs.calendar import dates_at
from jaxepi._model.numbers import as_count
from jaxepi._running.setting import Setting
from jaxepi._words import MOST_SHOWN, in_notebook, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MODEL, REFERENCE = "model", "last value"

# The 23 levels that forecast hubs ask for: a median and 11 central intervals.
LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])


def at_level(quantiles: np.ndarray, level: float) -> np.ndarray:
    return quantiles[..., np.argmin(abs(LEVELS - level))]


def weighted_interval_score(quantiles: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The score of Bracher et al. (2021), which equals twice the mean pinball loss over the levels."""
    excess = quantiles - truth[..., None]
    return 2 * np.mean(((excess > 0) - LEVELS) * excess, axis=-1)


def score_each(quantiles: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """Every score of every forecast: NaN where the truth is blank, or is no base for a percentage."""
    error = abs(at_level(quantiles, 0.5) - truth)
    scores = {
        "wis": weighted_interval_score(quantiles, truth),
        "absolute_error": error,
        "percentage_error": 100 * error / np.where(truth > 0, truth, np.nan),
    }
    for percent in (50, 90, 95):
        low, high = at_level(quantiles, 0.5 - percent / 200), at_level(quantiles, 0.5 + percent / 200)
        covered = (low <= truth) & (truth <= high)
        scores[f"coverage_{percent}"] = np.where(np.isnan(error), np.nan, 100.0 * covered)
    logs = (np.log1p(np.maximum(each, 0)) for each in (quantiles, truth))
    return scores | {"log_wis": weighted_interval_score(*logs)}


def mean_scores(errors: pd.DataFrame, forecasters: list[str]) -> pd.DataFrame:
    """The mean scores of each target and forecaster, from the scores of single forecasts."""
    groups = errors.drop(columns=["horizon", "observed"]).groupby(["target", "forecaster"], sort=False)
    scores = groups.mean()
    for name in "wis", "log_wis":
        reference = scores[name].xs(REFERENCE, level="forecaster")
        scores[f"relative_{name}"] = scores[name].div(reference, level="target")
    scores["forecasts"] = groups["wis"].count()
    return scores.loc[[(target, each) for target in errors.index.unique("target") for each in forecasters]]


def quantiles_of(draws: np.ndarray) -> np.ndarray:
    """The quantiles of the draws at `LEVELS`, with a row for each day."""
    return np.quantile(draws, LEVELS, axis=0, method="inverted_cdf").T


@dataclass(frozen=True, eq=False, repr=False)
class Worded:
    """A result that shows its verdict, and then one table."""

    verdict: tuple[str, ...]

    def _shown(self) -> pd.DataFrame:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join([*self.verdict, self._shown().to_string(max_rows=30, float_format=number)])

    def _repr_html_(self) -> str:
        return in_notebook(self.verdict, self._shown())


@dataclass(frozen=True, eq=False, repr=False)
class Quantiles(Worded):
    """Forecasts of targets. `_places` has the series and the region of each, if there are regions."""

    quantiles: pd.DataFrame
    observed: dict[str, pd.Series]
    _weekly: tuple[str, ...]
    _places: dict[str, tuple[str, str]]

    def _hubverse(self, table: pd.DataFrame, location: str, later: int, label: str = "") -> pd.DataFrame:
        """A row for each quantile. `label` names a column for the first level of the index."""
        keys, ahead = table.index.to_frame(index=False), leads(table) - as_count(later, "reference_after", 0)
        targets, locations = zip(*(self._places.get(x, (x, location)) for x in keys["target"]), strict=True)
        is_dated = keys["origin"].dtype.kind == "M"
        columns = {
            **({label: keys.iloc[:, 0]} if label else {}),
            "location": list(map(str, locations)),
            "reference_date": keys["origin"] + (pd.Timedelta(days=later) if is_dated else later),
            "horizon": np.where(keys["target"].isin(self._weekly), -(-ahead // 7), ahead),
            "target_end_date": keys["time"],
            "target": targets,
            "output_type": "quantile",
        }
        long = pd.DataFrame(columns).loc[keys.index.repeat(len(LEVELS))].reset_index(drop=True)
        return long.assign(output_type_id=np.tile(LEVELS, len(keys)), value=table.to_numpy().ravel())


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Quantiles):
    """What `forecast` returns: what will be reported after an origin, with its uncertainty.

    Attributes:
        verdict: The forecast and its cautions, in plain sentences.
        quantiles: A row for each `scenario`, `target`, `origin` and `time`, and a column for each of the 23
            probabilities from 0.01 to 0.99. The scenario `"unchanged"` comes first.
        draws: For each scenario and target, an array with a row for each drawn future. Rows of the same
            number differ between scenarios only by the scenario.
        expected: Like `draws`, but what each future would report on average, without the noise of reporting.
            The difference of two scenarios is the number averted.
        observed: For each target, its data up to the origin.
        fit: The fit that the forecast continues; `None` with `drift` or `window`.
    """

    draws: dict[str, dict[str, np.ndarray]]
    expected: dict[str, dict[str, np.ndarray]]
    fit: Fit | None
    _curves: dict[str, pd.Series]

    def to_hubverse(self, location: str = "all", *, reference_after: int = 0) -> pd.DataFrame:
        """The quantiles in the hubverse format, with a `scenario_id` if there are scenarios.

        Args:
            location: The name of the place, unless there are regions.
            reference_after: The days from the origin to the `reference_date`, from which horizons count.
        """
        label = "scenario_id" if len(self.draws) > 1 else ""
        return self._hubverse(self.quantiles, location, reference_after, label)

    def plot(self, *targets: str) -> "Figure":
        """Draw a fan chart of each named target; by default, of all."""
        from jaxepi.plot._forecast import draw_forecast

        return draw_forecast(self.quantiles, self.observed, self._curves, targets, bool(self._places))

    def _shown(self) -> pd.DataFrame:
        return self.quantiles[[0.05, 0.5, 0.95]].droplevel("origin")

    def _repr_html_(self) -> str:
        table = self._shown().set_axis(["5%", "median", "95%"], axis=1)
        return in_notebook(self.verdict, table, self.plot(*list(self.observed)[:MOST_SHOWN]))


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Quantiles):
    """What `backtest` returns: forecasts from past origins, scored against what was then reported.

    Attributes:
        verdict: How the model did beside the baselines, in plain sentences.
        scores: A row for each `target` and `forecaster`: `"model"`, then the baselines. The columns are the
            means of `wis` (the weighted interval score), the median's `absolute_error` and
            `percentage_error`, `coverage_50`, `coverage_90` and `coverage_95` in per cent, and `log_wis` on
            log(1 + value); then `relative_wis` and `relative_log_wis`, over those of the last value, and
            the number of `forecasts` that were scored. With regions, the series' own names come first, for
            all regions together.
        errors: Those scores for every single forecast, with its `observed` value and its `horizon` in days.
        quantiles: A row for each `forecaster`, `target`, `origin` and `time`, as in a `Forecast`.
        observed: For each target, its data.
    """

    scores: pd.DataFrame
    errors: pd.DataFrame

    def to_hubverse(
        self, location: str = "all", *, forecaster: str = MODEL, reference_after: int = 0
    ) -> pd.DataFrame:
        """The quantiles of the model, or of one baseline, in the hubverse format."""
        names = list(self.quantiles.index.unique("forecaster"))
        if forecaster not in names:
            raise unknown_name("forecaster", forecaster, names)
        return self._hubverse(self.quantiles.loc[[forecaster]], location, reference_after)

    def plot(self, *targets: str) -> "Figure":
        """Draw the forecasts of some origins over the data, and the scores by horizon."""
        from jaxepi.plot._forecast import draw_backtest

        return draw_backtest(self.quantiles, self.errors, self.observed, targets, bool(self._places))

    def _shown(self) -> pd.DataFrame:
        return self.scores


def labelled(days: np.ndarray, start: datetime.date | None) -> np.ndarray:
    """Model times as dates, or as whole days if there is no start."""
    return np.asarray(days).astype(int) if start is None else dates_at(days, start)


def quantile_table(
    first: str, blocks: Iterable[tuple[str, str, int, np.ndarray, np.ndarray]], setting: Setting
) -> pd.DataFrame:
    """Tabulate blocks of (label, target, origin, days, quantiles). `first` names the column of labels."""
    labels, targets, origins, days, quantiles = zip(*blocks, strict=True)
    sizes, start = [len(each) for each in days], setting.start
    times = labelled(np.repeat(origins, sizes), start), labelled(np.concatenate(days), start)
    keys = [np.repeat(labels, sizes), np.repeat(targets, sizes), *times]
    index = pd.MultiIndex.from_arrays(keys, names=[first, "target", "origin", "time"])
    table = pd.DataFrame(np.vstack(quantiles), index, pd.Index(LEVELS, name="quantile"))
    table.attrs["time_unit"] = setting.model.time_unit
    return table


def leads(table: pd.DataFrame) -> np.ndarray:
    """The days from each row's origin to its time."""
    lead = np.asarray(table.index.get_level_values("time") - table.index.get_level_values("origin"))
    return lead // np.timedelta64(1, "D") if lead.dtype.kind == "m" else lead


def as_series(days: np.ndarray, values: np.ndarray, start: datetime.date | None) -> pd.Series:
    return pd.Series(values, labelled(days, start)).dropna()
