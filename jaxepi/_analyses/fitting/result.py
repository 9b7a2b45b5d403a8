"""What a fit returns."""

import datetime
import functools
import html
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._analyses.fitting.problem import Problem
from jaxepi._analyses.fitting.search import Outcome
from jaxepi._analyses.simulate import simulate
from jaxepi._engines.run import Run
from jaxepi._model.calendar import dates_at

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class FittedSeries:
    """One series beside the model, on the days that were fitted.

    Attributes:
        times: The day on which each value ends.
        data: The values that were fitted. For running totals, their differences.
        predicted: The model's counterpart of each.
        error: `sum(abs(predicted - data)) / sum(abs(data))`.
        scatter: The error that the data's own day-to-day noise would cause, estimated from second differences.
        quality: "good", "fair" or "poor".
    """

    times: np.ndarray = field(repr=False)
    data: np.ndarray = field(repr=False)
    predicted: np.ndarray = field(repr=False)
    error: float
    scatter: float
    quality: str


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The best point that a fit found, and how far to trust it.

    Attributes:
        verdict: What to make of the fit, in plain sentences.
        quality: That of the worst series: "good", "fair" or "poor".
        parameters: The value of each unknown.
        bounds: The range in which each was sought.
        loss: The loss at `parameters`.
        losses: Where each start ended, lowest first; infinite for one that could not be run.
        agreed: How many starts ended within 0.1% of `loss`.
        converged: Whether the best start stopped at a minimum.
        at_bound: The unknowns that sit on a bound.
        series: Each series beside the model.
        start: The date that closes at time 0, if one was given.
    """

    verdict: tuple[str, ...]
    quality: str
    parameters: dict[str, Any]
    bounds: dict[str, tuple[float, float]]
    loss: float
    losses: np.ndarray
    agreed: int
    converged: bool
    at_bound: list[str]
    series: dict[str, FittedSeries]
    start: datetime.date | None
    _problem: Problem
    _outcome: Outcome

    @property
    def _point(self) -> np.ndarray:
        return self._outcome.minima.points[self._outcome.best]

    @functools.cached_property
    def run(self) -> Run:
        """The model at the fitted values, over the window."""
        setting, inputs = self._problem.setting, self._problem.inputs_at(self._point)
        return simulate(
            setting.model,
            inputs.parameters,
            initial=inputs.initial,
            population=inputs.population,
            times=setting.times,
            start=setting.start,
            rtol=setting.accuracy.rtol,
            solver=setting.accuracy.solver,
            step=setting.accuracy.step,
        )

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each fitted value: `series`, `time`, `data` and `predicted`."""
        import pandas as pd

        tables = [
            pd.DataFrame(
                {
                    "series": name,
                    "time": each.times if self.start is None else dates_at(each.times, self.start),
                    "data": each.data,
                    "predicted": each.predicted,
                }
            )
            for name, each in self.series.items()
        ]
        return pd.concat(tables, ignore_index=True)

    def plot(self) -> "Figure":
        """Draw each series against the fit."""
        from jaxepi import plot

        return plot.fit(self)

    def __repr__(self) -> str:
        width = max(map(len, self.parameters))
        with np.printoptions(precision=4, threshold=20):
            values = [
                f"  {name:<{width}}  {value if np.ndim(value) else format(value, '.6g')}"
                + ("  (on a bound)" if name in self.at_bound else "")
                for name, value in self.parameters.items()
            ]
        return "\n".join(
            [f"Fit of {self._problem.setting.model.name!r}, loss {self.loss:,.8g}", *self.verdict, *values]
        )

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'
