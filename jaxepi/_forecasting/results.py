"""What `forecast` and `backtest` return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxepi._errors import unknown_name
from jaxepi._forecasting.tables import hubverse
from jaxepi._inference.result import Fit
from jaxepi._words import MOST_SHOWN, in_notebook, number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MODEL = "model"


class Worded:
    """A result that shows its verdict, and then one table."""

    verdict: tuple[str, ...]

    def _shown(self) -> "pd.DataFrame":
        raise NotImplementedError

    def __repr__(self) -> str:
        table = self._shown().to_string(max_rows=30, float_format=number)
        return "\n".join([*self.verdict, table])

    def _repr_html_(self) -> str:
        return in_notebook(self.verdict, self._shown())


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Worded):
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

    verdict: tuple[str, ...]
    quantiles: "pd.DataFrame"
    draws: dict[str, dict[str, np.ndarray]]
    observed: dict[str, "pd.Series"]
    fit: Fit | None
    _fitted: dict[str, "pd.Series"]
    _weekly: tuple[str, ...]
    expected: dict[str, dict[str, np.ndarray]]
    # For each target of a region, its series and its region.
    _places: dict[str, tuple[str, str]]

    def to_hubverse(self, location: str = "all", *, reference_after: int = 0) -> "pd.DataFrame":
        """The quantiles in the hubverse format, with a `scenario_id` if there are scenarios.

        Args:
            location: The name of the place, unless there are regions.
            reference_after: The days from the origin to the `reference_date`, from which horizons count.
        """
        label = "scenario_id" if len(self.draws) > 1 else None
        return hubverse(self.quantiles, location, self._weekly, label, self._places, reference_after)

    def plot(self, *targets: str) -> "Figure":
        """Draw a fan chart of each named target; by default, of all."""
        from jaxepi.plot._forecast import draw_forecast

        return draw_forecast(self.quantiles, self.observed, self._fitted, targets, bool(self._places))

    def _shown(self) -> "pd.DataFrame":
        return self.quantiles[[0.05, 0.5, 0.95]].droplevel("origin")

    def _repr_html_(self) -> str:
        table = self._shown().set_axis(["5%", "median", "95%"], axis=1)
        return in_notebook(self.verdict, table, self.plot(*list(self.observed)[:MOST_SHOWN]))


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Worded):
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

    verdict: tuple[str, ...]
    scores: "pd.DataFrame"
    errors: "pd.DataFrame"
    quantiles: "pd.DataFrame"
    observed: dict[str, "pd.Series"]
    _weekly: tuple[str, ...]
    _places: dict[str, tuple[str, str]]

    def to_hubverse(
        self, location: str = "all", *, forecaster: str = MODEL, reference_after: int = 0
    ) -> "pd.DataFrame":
        """The quantiles of the model, or of one baseline, in the hubverse format."""
        names = list(self.quantiles.index.unique("forecaster"))
        if forecaster not in names:
            raise unknown_name("forecaster", forecaster, names)
        return hubverse(
            self.quantiles.loc[[forecaster]], location, self._weekly, None, self._places, reference_after
        )

    def plot(self, *targets: str) -> "Figure":
        """Draw the forecasts of some origins over the data, and the scores by horizon."""
        from jaxepi.plot._forecast import draw_backtest

        return draw_backtest(self.quantiles, self.errors, self.observed, targets, bool(self._places))

    def _shown(self) -> "pd.DataFrame":
        return self.scores
