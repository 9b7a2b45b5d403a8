"""What the uncertainty of the unknowns means for the fitted curves, and for the reproduction number."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._analyses.fitting.estimate import Estimate, check_level
from jaxepi._analyses.runner import Runner
from jaxepi._engines import status
from jaxepi._errors import SolverError
from jaxepi._model.calendar import dates_at

if TYPE_CHECKING:
    import pandas as pd

# Noise is cheap beside a run of the model, so each run gets several draws of it.
_NOISY_COPIES = 10


def _ends(rows: np.ndarray, level: float) -> np.ndarray:
    tail = (1 - check_level(level)) / 2
    return np.quantile(rows, [tail, 1 - tail], axis=0)


def _require_most(sound: np.ndarray) -> None:
    if sound.mean() < 0.9:
        raise SolverError(f"{(~sound).sum()} of {len(sound)} draws could not be run. Narrow the bounds.")


def series_bands(estimate: Estimate, points: np.ndarray, level: float, seed: int) -> dict[str, np.ndarray]:
    """Columns that follow the data: the band of the model's curve, and that of new observations."""
    problem, random = estimate.problem, np.random.default_rng([seed, 1])
    found = problem.evaluate(estimate.rung, points)
    sound = np.isfinite(found.loss)
    _require_most(sound)
    means, noisy = found.predicted[sound], []
    values = {name: each[:, None] for name, each in problem.values_at(points[sound]).items()}
    reports = problem.reports_at(values, estimate.deviation)
    parts = zip(problem.objective.channels, reports, problem.by_series(means).values(), strict=True)
    for channel, report, mean in parts:
        noisy.append(np.concatenate([channel.draw(random, mean, report) for _ in range(_NOISY_COPIES)]))
    ends = *_ends(means, level), *_ends(np.concatenate(noisy, axis=1), level)
    return dict(zip(("low", "high", "data_low", "data_high"), ends, strict=True))


def reproduction_band(estimate: Estimate, points: np.ndarray, level: float) -> "pd.DataFrame":
    import pandas as pd

    from jaxepi._analyses.thresholds.reproduction import effective_r

    setting = estimate.problem.setting
    values = estimate.problem.values_at(np.vstack([estimate.point, points]))
    rows: Any = {address.name: values[address.name] for address in setting.addresses}
    # With no unknown in the model there is one run, and a batch still needs a row.
    rows = rows or {"": np.zeros(2)}
    found, outcome = Runner(setting, {"R": effective_r}, rows)(rows)
    sound = outcome == status.OK
    _require_most(sound)
    low, high = _ends(found["R"][sound][1:], level)
    times = setting.times if setting.start is None else dates_at(setting.times, setting.start)
    return pd.DataFrame({"estimate": found["R"][0], "low": low, "high": high}, pd.Index(times, name="time"))
