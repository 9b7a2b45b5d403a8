"""The error check. Each run climbs a ladder of finer steps and sturdier solvers until two rungs agree.

Comparing a run with its twin at twice the step measures the error of the results themselves, for every
run. It costs half as much again as the run alone.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import Stage, explicit_solver
from jaxepi._engines.ode.solve import Method
from jaxepi._model.numbers import Array

# Halving a fourth-order step divides the error by 16, so the finer run errs by a 15th of the gap between
# the two. We rely on an 8th, and only where that order has been seen.
_GAIN = 8
_FOURTH_ORDER = (10, 40)
# One gap can be small by luck, where terms of the error cancel. It is believed alone only if it is this far
# below rtol, or if nearly all runs beside it have gaps within this multiple of rtol.
_NEGLIGIBLE, _CALM = 1e-3, 32
# From this rtol up, the first rungs are nearly always the right ones, and a pilot has nothing to skip.
_LOOSE = 1e-5


class Attempt(NamedTuple):
    """Results of many runs at one rung. `values` has a row for each run."""

    values: Array
    status: Array
    floor: Array

    def take(self, rows: np.ndarray) -> "Attempt":
        return Attempt(self.values[rows], self.status[rows], self.floor[rows])


# Runs the given rows by a method, at a level.
Attempter = Callable[[Method, Any, np.ndarray], Attempt]


def gap(coarse: Attempt, fine: Attempt, checked: int | None) -> np.ndarray:
    """The largest relative difference in each run's first `checked` values; infinite if they ended unlike."""
    values = fine.values[:, :checked]
    with np.errstate(all="ignore"):
        difference, size = coarse.values[:, :checked] - values, np.abs(values)
        np.abs(difference, out=difference)
        difference /= np.maximum(size, fine.floor[:, None], out=size)
    largest = difference.max(axis=1, initial=0)
    alike = (coarse.status == fine.status) & (fine.status != status.SOLVER_FAILED) & (largest < np.inf)
    return np.where(fine.status == status.INVALID_INPUT, 0, np.where(alike, largest, np.inf))


class Ladder:
    """Climbs `stages` for any rows.

    Args:
        checked: How many leading values of a row are numbers of people, or None for all. The rest follow.
        lanes: How many runs cost as much as one. It sizes the pilot and the group of witnesses.
    """

    result: Any

    def __init__(
        self, attempt: Attempter, stages: Sequence[Stage], rtol: float, checked: int | None, lanes: int
    ) -> None:
        self.attempt, self.stages, self.rtol, self.checked, self.lanes = attempt, stages, rtol, checked, lanes

    def climb(self, count: int) -> Attempt:
        """The results of rows 0 to `count`, each within rtol or with the status that says why not."""
        rows = np.arange(count)
        pilot_pays = count > 4 * self.lanes and self.rtol < _LOOSE
        stages = self._without_hopeless_rungs(rows) if pilot_pays else self.stages
        self.result = None
        for stage in stages:
            chosen = np.ones(len(rows), bool)
            if stage.method.solver is explicit_solver() and self.result is not None:
                # What is unstable at the finest fixed step is too stiff for any explicit solver.
                chosen = self.result.status[rows] != status.SOLVER_FAILED
            rows = np.concatenate([rows[~chosen], self._climb_stage(stage, rows[chosen], on_trust=True)])
            if not len(rows):
                return self.result
        unsettled = rows[self.result.status[rows] == status.OK]
        self.result.status[unsettled] = status.NOT_ACCURATE
        return self.result

    def _run(self, stage: Stage, level: Any, rows: np.ndarray) -> Attempt:
        attempt = self.attempt(stage.method, level, rows)
        if self.result is None:
            self.result = Attempt(*(np.array(part) for part in attempt))
        else:
            for whole, part in zip(self.result, attempt, strict=True):
                whole[rows] = part
        return attempt

    def _without_hopeless_rungs(self, rows: np.ndarray) -> Sequence[Stage]:
        """Run a pilot, and start at the first pair of rungs that satisfies half of it."""
        tuned, *rest = self.stages
        if tuned.method.solver is not None or len(tuned.levels) == 1:
            return self.stages
        pilot = rows[:: len(rows) // self.lanes][: self.lanes]
        coarse = self.attempt(tuned.method, tuned.levels[0], pilot)
        for number, level in enumerate(tuned.levels[1:]):
            fine = self.attempt(tuned.method, level, pilot)
            gaps = gap(coarse, fine, self.checked)
            if np.mean(gaps <= _GAIN * self.rtol) >= 0.5:
                first = number if self._are_calm(gaps) else max(number - 1, 0)
                return [tuned._replace(levels=tuned.levels[first:]), *rest]
            coarse = fine
        return [tuned._replace(levels=tuned.levels[-2:]), *rest]

    def _are_calm(self, gaps: np.ndarray) -> bool:
        return bool(np.mean(gaps > _CALM * self.rtol) <= 0.02)

    def _climb_stage(self, stage: Stage, rows: np.ndarray, on_trust: bool) -> np.ndarray:
        """Settle what this stage can, and return the rows that are left."""
        if not len(rows):
            return rows
        coarse = self._run(stage, stage.levels[0], rows)
        if len(stage.levels) == 1:
            return rows[:0]
        is_tuned = stage.method.solver is None
        before, trusted, left = None, rows[:0], [rows[:0]]
        for level in stage.levels[1:]:
            fine = self._run(stage, level, rows)
            gaps = gap(coarse, fine, self.checked)
            if len(trusted):
                assert before is not None
                witnesses = before <= _GAIN * self.rtol
                if np.mean(gaps[witnesses] * _GAIN <= before[witnesses]) < 0.95:
                    left.append(self._climb_stage(stage, trusted, on_trust=False))
                trusted = rows[:0]
            going = (_error(gaps, before, stage.method.smooth) if is_tuned else gaps) > self.rtol
            if (
                on_trust
                and before is None
                and stage.method.smooth
                and len(rows) > self.lanes
                and self._are_calm(gaps)
            ):
                spared = self._vouched_for(gaps)
                trusted, going[spared] = rows[spared], False
            if not is_tuned:
                stuck = fine.status == status.SOLVER_FAILED
                left.append(rows[stuck])
                going &= ~stuck
            rows, before = rows[going], gaps[going]
            if not len(rows):
                break
            coarse = fine.take(going)
        return np.concatenate([rows, *left])

    def _vouched_for(self, gaps: np.ndarray) -> np.ndarray:
        """Runs that are accurate if they converge at fourth order, which two rungs cannot show.

        Those with the largest gaps, where a sharp turn in a rate would put a run, climb on as witnesses.
        """
        doubtful = np.flatnonzero((gaps > _NEGLIGIBLE * self.rtol) & (gaps <= _GAIN * self.rtol))
        climbing = np.count_nonzero(gaps > _GAIN * self.rtol)
        witnesses = 16 + -(climbing + 16) % self.lanes
        return doubtful[np.argsort(-gaps[doubtful])[witnesses:]]


def _error(gaps: np.ndarray, before: np.ndarray | None, smooth: bool) -> np.ndarray:
    """The error of the finer run, from its gap and the gap one rung lower."""
    if before is None:
        return gaps / _NEGLIGIBLE
    if not smooth:
        # Across a kink the error falls by about 4 a rung, erratically. Across a jump it falls by 2.
        return np.minimum(np.maximum(2 * gaps, before / 2), gaps / _NEGLIGIBLE)
    fourth_order = (before >= _FOURTH_ORDER[0] * gaps) & (before <= _FOURTH_ORDER[1] * gaps)
    # A gap that shrank faster than the order allows may be luck.
    expected = before / _FOURTH_ORDER[1]
    return np.where(
        fourth_order,
        np.maximum(gaps, before / 16) / _GAIN,
        np.minimum(np.maximum(gaps, expected), gaps / _NEGLIGIBLE),
    )
