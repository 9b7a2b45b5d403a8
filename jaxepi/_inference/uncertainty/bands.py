"""What the uncertainty of the unknowns means for the fitted curves, and for the reproduction number."""

import contextlib
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import take
from jaxepi._batching.workers import Workers
from jaxepi._engines.run import Run
from jaxepi._errors import SolverError
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._model.inputs.addresses import Address, substitute
from jaxepi._model.inputs.calendar import dates_at
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, as_share, cast
from jaxepi._running.lone_run import run_alone
from jaxepi._thresholds.reproduction import effective_r
from jaxepi._thresholds.snapshot import require_infection

if TYPE_CHECKING:
    import pandas as pd

# Noise is cheap beside a run of the model, so each run gets several draws of it.
_NOISY_COPIES = 10
_DRAWS_A_BLOCK = 104


def _ends(rows: np.ndarray, level: float) -> np.ndarray:
    tail = (1 - as_share(level, "level")) / 2
    return np.quantile(rows, [tail, 1 - tail], axis=0)


def _require_most(sound: np.ndarray) -> None:
    if sound.mean() < 0.9:
        raise SolverError(f"{(~sound).sum()} of {len(sound)} draws could not be run. Narrow the bounds.")


def series_bands(estimate: Estimate, points: np.ndarray, level: float, seed: int) -> dict[str, np.ndarray]:
    """Columns that follow the data: the band of the model's curve, and that of new observations."""
    problem, random = estimate.problem, np.random.default_rng([seed, 1])
    found = estimate.evaluate(points)
    sound = np.isfinite(found.loss)
    _require_most(sound)
    means, noisy = found.predicted[sound], []
    values = {name: each[:, None] for name, each in problem.values_at(points[sound]).items()}
    parts = zip(problem.series_at(values, estimate.deviation), problem.by_series(means).values(), strict=True)
    for series, mean in parts:
        observation, report = series.model, series.report
        copies = [
            estimate.sandwich.observed(observation.name, random, mean, report) for _ in range(_NOISY_COPIES)
        ]
        data = problem.series[observation.name].data
        is_whole = observation.noise.discrete and (data == data.round()).all()
        noisy.append(np.round(np.concatenate(copies)) if is_whole else np.concatenate(copies))
    ends = *_ends(means, level), *_ends(np.concatenate(noisy, axis=1), level)
    return dict(zip(("low", "high", "data_low", "data_high"), ends, strict=True))


@shared_by_threads
def _reproduction_kernel(model: Model, addresses: tuple[Address, ...]) -> RowKernel:
    def one(shared: tuple[Inputs, Array], row: tuple[Any, Any]) -> Array:
        parameters = substitute(shared[0], addresses, row[0]).parameters
        return effective_r(Run(row[1], shared[1], jnp.zeros((), jnp.int8), parameters, model, None))

    return RowKernel(one)


def reproduction_band(estimate: Estimate, points: np.ndarray, level: float) -> "pd.DataFrame":
    """Each draw is a lone run, which is compiled for the fit's own run anyway."""
    import pandas as pd

    setting = estimate.problem.setting
    model, dtype = setting.model, setting.accuracy.dtype
    require_infection(model)
    values = cast(estimate.problem.values_at(np.vstack([estimate.point, points])), dtype)
    kernel, times = _reproduction_kernel(model, setting.addresses), setting.times.astype(dtype)

    def block(rows: range, device: Any) -> tuple[np.ndarray, np.ndarray]:
        people = np.full((len(model.compartments), len(rows), len(times), *model._shape), np.nan, dtype)
        for place, row in enumerate(rows):
            inputs = substitute(setting.inputs, setting.addresses, take(values, np.s_[row, ...]))
            with contextlib.suppress(SolverError):
                series = run_alone(model, setting.accuracy, inputs, times)
                people[:, place] = [series[name] for name in model.compartments]
        own = take(values, rows), dict(zip(model.compartments, people, strict=True))
        return kernel((setting.inputs, times), own, device), np.isfinite(
            people[0].reshape(len(rows), -1)[:, 0]
        )

    found, sound = Workers().map(block, len(points) + 1, _DRAWS_A_BLOCK)
    _require_most(sound)
    low, high = _ends(found[1:][sound[1:]], level)
    index = pd.Index(
        setting.times if setting.start is None else dates_at(setting.times, setting.start), name="time"
    )
    return pd.DataFrame({"estimate": found[0], "low": low, "high": high}, index)
