"""Uncertainty bands for the fitted curves, and for the reproduction number."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.workers import Workers
from jaxepi._engines.run import Run, labels
from jaxepi._errors import SolverError
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.uncertainty.draws import MOST_FAILED
from jaxepi._model.inputs.addresses import Address, substitute
from jaxepi._model.inputs.schedules import Piecewise
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, as_share
from jaxepi._running.runner import Runner
from jaxepi._running.setting import Setting
from jaxepi._thresholds.reproduction import effective_r, require_infection

if TYPE_CHECKING:
    import pandas as pd

# Noise is cheap beside a run of the model, so each run gets several draws of it.
NOISY_COPIES = 10


def central(rows: np.ndarray, level: float) -> np.ndarray:
    """The low and the high end of each column's equal-tailed interval."""
    tail = (1 - as_share(level, "level")) / 2
    return np.quantile(rows, [tail, 1 - tail], axis=0)


def _require_most(sound: np.ndarray) -> None:
    if sound.mean() < 1 - MOST_FAILED:
        raise SolverError(f"{(~sound).sum()} of {len(sound)} draws could not be run. Narrow the bounds.")


def predictive(estimate: Estimate, points: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the model's mean and of new observations, one a row. The columns follow the data."""
    problem, found = estimate.problem, estimate.evaluate(points, are_draws=True)
    _require_most(sound := np.isfinite(found.loss))
    means, values = found.predicted[sound], problem.values_at(np.tile(points[sound], (NOISY_COPIES, 1)))
    every = problem.series_at({name: each[:, None] for name, each in values.items()}, estimate.deviation)

    def noisy(number: range, _: jax.Device) -> np.ndarray:
        series, random = every[number.start], np.random.default_rng([seed, 1, number.start])
        name, data = series.model.name, problem.series[series.model.name].data
        copies = np.tile(problem.by_series(means)[name], (NOISY_COPIES, 1))
        columns = estimate.sandwich.observed(name, random, copies, series.report).T
        return columns.round() if series.model.noise.discrete and (data == data.round()).all() else columns

    return means, Workers().map(noisy, len(every), 1).T


@shared_by_threads
def reproduction_kernel(model: Model, addresses: tuple[Address, ...]) -> RowKernel:
    """The effective reproduction number of rows of unknowns, trajectories and daily random factors."""

    def one(shared: tuple[Inputs, Array], row: tuple[dict[str, Array], ...]) -> Array:
        (inputs, times), (values, series, factors) = shared, row
        daily = {name: Piecewise._of(times[1:-1], each) for name, each in factors.items()}
        parameters = substitute(inputs, addresses, values).parameters | daily
        found = effective_r(Run(series, times, jnp.zeros((), jnp.int8), parameters, model, None))
        return jnp.where(jnp.isfinite(series[model._variables[0]]).all(), found, np.nan)

    require_infection(model)
    return RowKernel(one)


def reproduction_numbers(problem: FitProblem, points: np.ndarray) -> np.ndarray:
    """A row for each point; NaN if it cannot be run."""
    require_infection(problem.setting.model)
    values = problem.values_at(points)
    rows = {address.name: values[address.name] for address in problem.setting.addresses}
    found = Runner(problem.setting, {"R": effective_r}, rows)(rows)[0]["R"]
    _require_most(~np.isnan(found).all(1))
    return found


def reproduction_table(
    setting: Setting, estimate: np.ndarray, rows: np.ndarray, level: float
) -> "pd.DataFrame":
    import pandas as pd

    low, high = central(rows[~np.isnan(rows).all(1)], level)
    index = pd.Index(labels(setting.model, setting.times, setting.start)["time"], name="time")
    return pd.DataFrame({"estimate": estimate, "low": low, "high": high}, index)
