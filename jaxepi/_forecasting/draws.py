"""The draws of one origin, however its model was fitted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxepi._engines import status
from jaxepi._errors import SolverError
from jaxepi._forecasting.as_of import ForecastTarget
from jaxepi._forecasting.paths import PathInputs
from jaxepi._forecasting.projection import Projection
from jaxepi._model.inputs.calendar import describe_day

_MOST_FAILED = 0.05


class ForecastDraws(NamedTuple):
    """One origin's draws.

    Attributes:
        values: For each series, an array over scenario, draw and day.
        expected: The same before the noise of reporting.
        fitted: For each series, the model's counterpart of its known values.
        failed: The share of draws whose run failed, and which are left out.
        step_error: The error of a caller's own step.
        ceilings: For each series, the most that the population could give on each day.
        guessed: The series that could not be tracked, whose values are a wide guess.
        borrowed: Whether other places or past seasons have moved the values.
        too_rough: Whether a series scatters far more than the noise that it states.
        weights: For each series that was combined with baselines, the weight of each forecaster.
    """

    targets: Mapping[str, ForecastTarget]
    values: dict[str, np.ndarray]
    expected: dict[str, np.ndarray]
    fitted: dict[str, np.ndarray]
    failed: float
    converged: bool
    step_error: float
    ceilings: dict[str, np.ndarray]
    guessed: tuple[str, ...] = ()
    borrowed: bool = False
    too_rough: bool = False
    weights: dict[str, dict[str, float]] = {}  # noqa: RUF012  (never changed in place)


def course_floors(targets: Mapping[str, ForecastTarget]) -> np.ndarray:
    """Along the courses of all series, the size below which errors count in absolute terms."""
    return np.concatenate([np.full(each.weights.shape[1], each.offset) for each in targets.values()])


def run_scenarios(
    projection: Projection, origin: int, rows: PathInputs, targets: Mapping[str, ForecastTarget], device: Any
) -> tuple[np.ndarray, np.ndarray, float]:
    """The courses over scenario and draw; the draws that ran in every scenario; and the error of a step."""
    drivers = [projection.driver(origin, course_floors(targets), name) for name in projection.scenarios]
    found = [driver.checked(rows, device) for driver in drivers]
    courses = np.nan_to_num(np.array([each.others for each in found], float))
    outcomes = np.array([each.status for each in found])
    sound = (outcomes == status.OK).all(0)
    if 1 - sound.mean() > _MOST_FAILED:
        raise failure(projection, origin, outcomes)
    return courses[:, sound], sound, max(driver.step_error(rows, device=device) for driver in drivers)


def failure(projection: Projection, origin: int, outcomes: np.ndarray) -> SolverError:
    reason = status.REASONS[np.bincount(outcomes[outcomes != status.OK], minlength=1).argmax()]
    return SolverError(
        f"No forecast could be made from {describe_day(origin, projection.setting.start)}: {reason}."
    )
