"""From many starts to the best minimum: coarse steps for all, then steps that hold `rtol` for the best."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxepi._batching.ran_on import recording
from jaxepi._batching.rows import put, take
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import Rung, rungs
from jaxepi._errors import SolverError
from jaxepi._inference.posing.problem import FitProblem
from jaxepi._inference.searching.batch import ProblemBatch
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.searching.exploring import default_optimizer, explore
from jaxepi._inference.searching.marquardt import Minima

# While a start is still looking for its valley, a few percent of error in the model do no harm.
_COARSE_RTOL, _COARSE_SHARE, _PILOT = 5e-2, 0.5, 8
_COARSE = {"damping": 1e-2, "tolerance": 1e-4, "most_steps": 100}
# The leaders are near their minima already.
_LEADERS, _REFINING_DAMPING, _LEADING_TOLERANCE = 8, 1e-5, 1e-7
_UNKNOWNS_FOR_A_ROUND, _MOST_ROUNDS = 4, 12
_BLOCK_STARTS, _MOST_BLOCK_STARTS = 32, 512


def search(problems: Mapping[str, FitProblem]) -> list[Estimate]:
    """Fit problems of one shape in one batch. Their keys name them in a message, as "the fit" does."""
    with _batch_of(problems) as batch:
        return _estimates(problems, batch, *_from_many_starts(problems, batch))


@contextlib.contextmanager
def _batch_of(problems: Mapping[str, FitProblem]) -> Iterator[ProblemBatch]:
    batch = ProblemBatch(next(iter(problems.values())), [each.arguments for each in problems.values()])
    with recording() as paths, batch.on_our_threads():
        yield batch
    batch.ran_on = str(paths)


def _from_many_starts(problems: Mapping[str, FitProblem], batch: ProblemBatch) -> tuple[Rung, Minima]:
    first, count = batch.problem, len(problems)
    rtol, calibration = first.setting.accuracy.rtol, first.calibration
    workers = first.setting.workers.for_runs(count * calibration.starts)
    usual = next(rungs(batch.stages()))
    batch.prepare(usual)
    if calibration.optimizer_steps and calibration.optimizer is None:
        default_optimizer()  # importing optax takes about as long as compiling
    starts, each = np.array([problem.starts() for problem in problems.values()]), calibration.starts
    turns = np.arange(min(count, 2) * min(_PILOT, each))
    pilot = turns * count // len(turns), turns % each
    coarse = batch.rung_for(
        starts[pilot], pilot[0], _COARSE_RTOL, _COARSE_SHARE, None, batch.stages(_COARSE_RTOL)
    )
    coarse = coarse or usual
    job, size = functools.partial(_coarsely, batch, coarse, starts), _block_size(batch, workers, count * each)
    found = workers.map(job, count * each, size, "Fit")
    coarse = _try_again(batch, coarse, starts, found)
    minima = Minima(*(part.reshape(count, each, *part.shape[1:]) for part in found))
    for member, name in enumerate(problems):
        if np.isinf(minima.losses[member]).all():
            outcomes = batch.evaluate(coarse, starts[member, :_PILOT], member).status
            raise SolverError(
                f"No start of {name} could be run: {status.REASONS[np.bincount(outcomes).argmax()]}."
            )
    # What is left of a long valley is crossed more cheaply here than on the finer rung, unless each descent
    # to a minimum needs a Hessian that costs as much as all its steps.
    if not batch.is_wide:
        options = _COARSE | {"damping": _REFINING_DAMPING, "tolerance": _LEADING_TOLERANCE}
        _descend_leaders(batch, coarse, minima, **options)
    # The starts may have needed a sturdier method than the minimum does.
    rung = _rung_at_best(batch, minima, rtol, coarse if coarse.method == usual.method else None)
    rung = _refine(batch, rung, minima, rtol, damping=_REFINING_DAMPING)
    # Many unknowns make long, curved valleys.
    for _ in range(0 if batch.is_wide else min(first.box.size // _UNKNOWNS_FOR_A_ROUND, _MOST_ROUNDS)):
        if minima.converged[np.arange(count), minima.losses.argmin(1)].all():
            break
        rung = _refine(batch, rung, minima, rtol, damping=_REFINING_DAMPING)
    return rung, minima


def search_near(problems: Mapping[str, FitProblem], rung: Rung) -> list[Estimate]:
    """As `search`, but from each problem's guess alone, which `rung` serves."""
    guesses = np.array([each.guess for each in problems.values()])
    options = {"damping": _REFINING_DAMPING, "tolerance": 1e-10, "most_steps": 100}
    with _batch_of(problems) as batch:
        minima, rung = refit(batch, rung, guesses, batch.problem.setting.accuracy.rtol, **options)
        return _estimates(problems, batch, rung, take(minima, np.s_[:, None]))


def _estimates(
    problems: Mapping[str, FitProblem], batch: ProblemBatch, rung: Rung, minima: Minima
) -> list[Estimate]:
    count = len(problems)
    best = batch.problem.box.in_order(minima.points[np.arange(count), minima.losses.argmin(1)])
    at_best = batch.evaluate(rung, best, np.arange(count))
    return [
        Estimate(problem, batch, member, rung, take(minima, member), best[member], take(at_best, member))
        for member, problem in enumerate(problems.values())
    ]


def refit(
    batch: ProblemBatch, rung: Rung, starts: np.ndarray, rtol: float, **options: Any
) -> tuple[Minima, Rung]:
    """Each member's minimum from one start near it, on `rung` or on a finer one if `rtol` needs that."""
    count = len(starts)
    minima = Minima(starts[:, None].astype(float), np.zeros((count, 1)), np.zeros((count, 1), bool))
    rung = _refine(batch, rung, minima, rtol, **options)
    return take(minima, np.s_[:, 0]), rung


def _block_size(batch: ProblemBatch, workers: Workers, starts: int) -> int:
    # A start's largest parts are its curvature and its member's data.
    row_bytes = 8 * (batch.problem.box.size**2 + batch.members.rows.shape[1])
    return workers.block_size(starts, row_bytes, min(max(starts // 16, _BLOCK_STARTS), _MOST_BLOCK_STARTS))


def _try_again(batch: ProblemBatch, coarse: Rung, starts: np.ndarray, found: Minima) -> Rung:
    """Wide bounds hold rates that need shorter steps. Returns the rung that serves the starts it saves."""
    # Going on to the last stage would import diffrax.
    stage = next(each for each in batch.stages(_COARSE_RTOL) if each.method == coarse.method)
    for rung in [rung for rung in rungs([stage]) if rung.level.cuts > coarse.level.cuts][:2]:
        if len(failed := np.flatnonzero(np.isinf(found.losses))):
            job = functools.partial(_among, functools.partial(_coarsely, batch, rung, starts), failed)
            workers = Workers().for_runs(len(failed))
            put(found, failed, workers.map(job, len(failed), _block_size(batch, workers, len(failed))))
            coarse = rung if np.isfinite(found.losses[failed]).any() else coarse
    return coarse


def _among(job: Any, numbers: np.ndarray, block: range, device: Any) -> Minima:
    return job(numbers[block], device)


def _coarsely(batch: ProblemBatch, rung: Rung, starts: np.ndarray, block: Any, device: Any) -> Minima:
    which, numbers = np.divmod(block, starts.shape[1])
    points = explore(batch, rung, starts[which, numbers], which, device)
    return batch.descend(rung, points, which, device, **_COARSE)


def _descend_leaders(batch: ProblemBatch, rung: Rung, minima: Minima, **options: Any) -> Any:
    """Take each member's best starts on, in `minima`, and return their places there."""
    numbers = np.argsort(minima.losses, axis=1, kind="stable")[:, :_LEADERS]
    leaders = np.repeat(np.arange(len(numbers)), numbers.shape[1]), numbers.ravel()
    points = minima.points[leaders]

    def job(block: range, device: Any) -> Minima:
        return batch.descend(rung, points[block], leaders[0][block], device, **options)

    workers = Workers().for_runs(len(points))
    found = workers.map(job, len(points), _block_size(batch, workers, len(points)))
    put(minima, leaders, found)
    return leaders


def _rung_at_best(batch: ProblemBatch, minima: Minima, rtol: float, lowest: Rung | None) -> Rung:
    sound = np.flatnonzero(np.isfinite(minima.losses).any(axis=1))
    if lowest is not None and not len(sound):
        return lowest
    rung = batch.rung_for(minima.points[sound, minima.losses[sound].argmin(1)], sound, rtol, lowest=lowest)
    if rung is None:
        raise SolverError(f"At the best point of the fit, {status.REASONS[status.NOT_ACCURATE]}.")
    return rung


def _refine(batch: ProblemBatch, rung: Rung, minima: Minima, rtol: float, **options: Any) -> Rung:
    """Descend, in `minima`, until each member's best was found on a rung that holds `rtol` there."""
    refined = np.zeros(minima.losses.shape, bool)
    while True:
        refined[_descend_leaders(batch, rung, minima, **options)] = True
        # A coarser rung's own error can put another start just ahead. It is judged on this rung too.
        least = minima.losses.min(axis=1, keepdims=True, where=refined, initial=np.inf)
        if (ahead := minima.losses < least).any():
            minima.losses[ahead] = batch.evaluate(rung, minima.points[ahead], ahead.nonzero()[0]).loss
        if (needed := _rung_at_best(batch, minima, rtol, rung)) != rung:
            rung, refined[:] = needed, False
        elif refined[np.arange(len(refined)), minima.losses.argmin(1)].all():
            return rung
