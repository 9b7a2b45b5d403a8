"""Multi-start minimisation: a coarse search from all starts, then one that meets `rtol` from the best."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel, recording
from jaxepi._batching.rows import Packed, put, take
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import Rung, rungs
from jaxepi._engines.ode.method import Level, Method
from jaxepi._engines.reverse import with_adjoint
from jaxepi._errors import InputError, SolverError
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.searching.batch import ProblemBatch, shape_of
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.searching.minimisers import Minima, Stopping
from jaxepi._inference.uncertainty.sandwich import VAGUE, covariance_root
from jaxepi._model.numbers import Array
from jaxepi._running.driver import Partial
from jaxepi._words import number

if TYPE_CHECKING:
    import optax

# Far from a minimum, a few percent of solver error do no harm. Half of a few pilot starts must meet it.
_COARSE_RTOL, _COARSE_SHARE, _PILOT = 5e-2, 0.5, 8
# If a larger fraction of the starts fails, it is worth compiling a method for stiff runs.
_MOST_FAILED = 0.25
# The number of best starts that continue at the finer tolerances.
_LEADERS = 8
# Stopping rules: for all starts; for the leaders, coarsely and at `rtol`; and for updating an earlier fit.
_COARSE, _LEADING = Stopping(1e-2, 1e-4, 100), Stopping(1e-5, 1e-7, 100)
_REFINING, _UPDATING = Stopping(1e-5), Stopping(1e-5, 1e-10, 100)
# Many unknowns make long, curved valleys, so the best starts get another round for every few unknowns.
_UNKNOWNS_FOR_A_ROUND, _MOST_ROUNDS = 4, 12
# The fewest and the most starts that a core takes at a time.
_BLOCK_STARTS = 32, 512
# A roughness that is fitted is updated until it changes by less than this fraction.
_MOST_UPDATES, _ROUGHNESS_RTOL = 100, 1e-3
# The optimiser works on logits, which cannot leave the box. A start on a bound is moved this far inside.
_MARGIN = 1e-3


def search(problems: Mapping[str, FitProblem], earlier: Sequence[Estimate] = ()) -> list[Estimate]:
    """Fit the problems, those of one shape in one batch. Their keys name them in messages, as "the fit" does.

    Args:
        earlier: An estimate of a similar problem for each. The search then starts from the guesses alone.
    """
    found = _search_batches(problems, earlier)
    if not any(each.roughness_ranges for each in problems.values()):
        return found
    for _ in range(_MOST_UPDATES):
        problems = dict(zip(problems, map(_update_roughness, found), strict=True))
        pairs = zip(found, problems.values(), strict=True)
        ratios = [old.problem.roughness[name] / x for old, new in pairs for name, x in new.roughness.items()]
        if np.allclose(ratios, 1, rtol=_ROUGHNESS_RTOL):
            break
        found = _search_batches(problems, found)
    return _search_batches({name: _fix_roughness(each) for name, each in problems.items()}, earlier)


def _search_batches(problems: Mapping[str, FitProblem], earlier: Sequence[Estimate]) -> list[Estimate]:
    groups, found = defaultdict(list), {}
    for name, problem in problems.items():
        groups[shape_of(problem)].append(name)
    for names in groups.values():
        group, members = [problems[name] for name in names], np.arange(len(names))
        batch = ProblemBatch(group[0], [each.objective for each in group])
        with recording() as paths, batch.limit_blas():
            minima = _new_minima(np.array([each.guess[None] if earlier else each.starts() for each in group]))
            if earlier:
                rung = earlier[list(problems).index(names[0])].rung
                rung = _refine(batch, rung, minima, group[0].setting.accuracy.rtol, _UPDATING)
            else:
                rung = _from_many_starts(batch, minima, names)
            best = batch.problem.box.sort_times(minima.points[members, minima.losses.argmin(1)])
            at_best = batch.evaluate(rung, best, members)
        batch.ran_on = str(paths)
        for n, name in enumerate(names):
            found[name] = Estimate(group[n], batch, n, rung, take(minima, n), best[n], take(at_best, n))
    return [found[name] for name in problems]


def _new_minima(starts: np.ndarray) -> Minima:
    """`starts` is shaped (member, start, axis). The functions below update these minima in place."""
    return Minima(starts.astype(float), np.full(starts.shape[:2], np.inf), np.zeros(starts.shape[:2], bool))


def _from_many_starts(batch: ProblemBatch, minima: Minima, names: list[str]) -> Rung:
    setting, calibration, starts = batch.problem.setting, batch.problem.calibration, minima.points
    count, each, size = starts.shape
    rtol, usual = setting.accuracy.rtol, next(rungs(batch.stages()))
    batch.prepare(usual)
    if calibration.optimizer_steps and calibration.optimizer is None:
        default_optimizer()  # importing optax takes about as long as compiling
    turns = np.arange(min(count, 2) * min(_PILOT, each))
    pilot, stages = (turns * count // len(turns), turns % each), batch.stages(_COARSE_RTOL)
    coarse = batch.rung_for(starts[pilot], pilot[0], _COARSE_RTOL, _COARSE_SHARE, None, stages) or usual
    _descend(batch, coarse, minima, np.isinf(minima.losses), _COARSE, setting.workers)

    def rescues_any(rung: Rung) -> bool:
        """Descend again from the starts that failed, and say whether any of them now runs."""
        if (failed := np.isinf(minima.losses)).any():
            _descend(batch, rung, minima, failed, _COARSE, Workers())
        return bool(np.isfinite(minima.losses[failed]).any())

    # Wide bounds include rates that need shorter steps. The last stage is skipped, as it imports diffrax.
    stage = next(stage for stage in batch.stages(_COARSE_RTOL) if stage.method == coarse.method)
    for rung in [rung for rung in rungs([stage]) if rung.level.min_steps > coarse.level.min_steps][:2]:
        if rescues_any(rung):
            coarse = rung
    # Where much of the box is stiff, the minimum may lie there.
    if np.isinf(minima.losses).mean() > _MOST_FAILED:
        every = rungs(batch.stages(_COARSE_RTOL))
        stiff = next((rung for rung in every if rung.method.scheme == "rosenbrock"), coarse)
        if stiff.method != coarse.method and rescues_any(stiff):
            coarse = stiff
    for member, name in enumerate(names):
        if np.isinf(minima.losses[member]).all():
            *_, predicted, outcomes = batch.evaluate(coarse, starts[member, :_PILOT], member)
            if calibration.custom_noises and np.isfinite(predicted).all(1).any():
                raise InputError(
                    f"At every start of {name}, the log-density of some value, or its derivative, is not "
                    "finite. Check that the noise allows every value, and a mean that is 0 or far from it."
                )
            reason = status.REASONS[np.bincount(outcomes).argmax()]
            raise SolverError(f"No start of {name} could be run: {reason}.")
    # A long valley is cheaper to cross at the coarse tolerance, unless that takes another Hessian.
    if not batch.is_wide:
        _descend(batch, coarse, minima, _leaders(minima), _LEADING, Workers())
    # The starts may have needed a more robust method than the minimum does.
    rung = _rung_at_best(batch, minima, rtol, coarse if coarse.method == usual.method else None)
    for _ in range(1 if batch.is_wide else 1 + min(size // _UNKNOWNS_FOR_A_ROUND, _MOST_ROUNDS)):
        rung = _refine(batch, rung, minima, rtol, _REFINING)
        if minima.converged[np.arange(count), minima.losses.argmin(1)].all():
            break
    return rung


def refit(
    batch: ProblemBatch, rung: Rung, starts: np.ndarray, rtol: float, stopping: Stopping
) -> tuple[Minima, Rung]:
    """Refit each member from one nearby start, at the accuracy `rung` or a finer one if `rtol` needs it."""
    minima = _new_minima(starts[:, None])
    rung = _refine(batch, rung, minima, rtol, stopping)
    return take(minima, np.s_[:, 0]), rung


def _descend(
    batch: ProblemBatch, rung: Rung, minima: Minima, chosen: np.ndarray, stopping: Stopping, workers: Workers
) -> None:
    """Go on from the `chosen` starts, in blocks. The coarse search begins with the caller's optax steps."""
    starts, which = minima.points[chosen], chosen.nonzero()[0]

    def job(block: range, device: jax.Device) -> Minima:
        points = explore(batch, rung, starts[block], which[block], device) if explores else starts[block]
        return batch.descend(rung, points, which[block], device, stopping)

    explores, count, workers = stopping is _COARSE, len(starts), workers.for_runs(len(starts))
    # A start's largest parts are its curvature and its member's data.
    row_bytes = 8 * (batch.problem.box.size**2 + batch.varying_leaves.shape[1])
    # The refits of a large model share one block, so that the last to finish still fill the lanes.
    wanted = _BLOCK_STARTS[1] if batch.is_large and not explores else np.clip(count // 16, *_BLOCK_STARTS)
    size = workers.block_size(count, row_bytes, int(wanted))
    put(minima, chosen, workers.map(job, count, size, "Fit"))


def _leaders(minima: Minima) -> np.ndarray:
    """Whether each start is among its member's best."""
    return minima.losses.argsort(1, kind="stable").argsort(1) < _LEADERS


def _rung_at_best(batch: ProblemBatch, minima: Minima, rtol: float, lowest: Rung | None) -> Rung:
    finite = np.flatnonzero(np.isfinite(minima.losses).any(axis=1))
    if lowest is not None and not len(finite):
        return lowest
    rung = batch.rung_for(minima.points[finite, minima.losses[finite].argmin(1)], finite, rtol, lowest=lowest)
    if rung is None:
        raise SolverError(f"At the best point of the fit, {status.REASONS[status.NOT_ACCURATE]}.")
    return rung


def _refine(batch: ProblemBatch, rung: Rung, minima: Minima, rtol: float, stopping: Stopping) -> Rung:
    """Refine `minima` until each member's best was found at an accuracy that meets `rtol`."""
    refined = np.zeros(minima.losses.shape, bool)
    while True:
        _descend(batch, rung, minima, leaders := _leaders(minima), stopping, Workers())
        refined |= leaders
        # A coarser solver's error can put another start just ahead, so it is evaluated at this accuracy too.
        least = minima.losses.min(axis=1, keepdims=True, where=refined, initial=np.inf)
        if (ahead := minima.losses < least).any():
            minima.losses[ahead] = batch.evaluate(rung, minima.points[ahead], ahead.nonzero()[0]).loss
        if (needed := _rung_at_best(batch, minima, rtol, rung)) != rung:
            rung, refined[:] = needed, False
        elif refined[np.arange(len(refined)), minima.losses.argmin(1)].all():
            return rung


@shared_by_threads
def default_optimizer() -> "optax.GradientTransformation":
    import optax

    return optax.adam(0.3)


@shared_by_threads
def _stepper(
    member: Partial, method: Method, given: "optax.GradientTransformation"
) -> tuple[RowKernel, RowKernel]:
    """The optimiser's `init` and one of its steps, for any number of starts.

    It sees an arcsinh (nearly a logarithm) of the loss, which itself spans nine orders of magnitude.
    """
    import optax

    optimizer = optax.with_extra_args_support(given)

    def step(shared: tuple[Level, Packed], row: tuple[jax.Array, ...]) -> tuple[Array, optax.OptState, Array]:
        (level, packed), (leaves, atol, logits, state, loss, gradient) = shared, row

        # Only an optimiser with a line search calls this, and only then is the model compiled into the step.
        @with_adjoint
        def value_fn(logits: Array) -> Array:
            (loss,) = member(packed, leaves).predict(method, level, jax.nn.sigmoid(logits)).others
            return jnp.arcsinh(loss / atol)

        value, point = jnp.arcsinh(loss / atol), jax.nn.sigmoid(logits)
        grad = jnp.where(jnp.isfinite(value), gradient * point * (1 - point) / jnp.hypot(loss, atol), 0)
        updates, state = optimizer.update(grad, state, logits, value=value, grad=grad, value_fn=value_fn)
        moved = jnp.where(jnp.isfinite(logits + updates), logits + updates, logits)
        return moved, state, jax.nn.sigmoid(moved)

    return RowKernel(lambda _, logits: optimizer.init(logits)), RowKernel(step, method.unfit_for_kernels)


def explore(
    batch: ProblemBatch, rung: Rung, starts: np.ndarray, which: np.ndarray, device: jax.Device
) -> np.ndarray:
    """The best point that each start visits in the caller's optax steps."""
    calibration, (method, level) = batch.problem.calibration, rung
    if not calibration.optimizer_steps:
        return starts
    optimizer = calibration.optimizer or default_optimizer()
    init, step = _stepper(batch.member, method, optimizer)
    points = np.clip(starts, _MARGIN, 1 - _MARGIN).astype(batch.dtype)
    logits = np.log(points / (1 - points))
    best, least = starts.copy(), np.full(len(starts), np.inf)
    state, atols = init((), logits, device), batch.loss_atols[which].astype(batch.dtype)
    for left in range(calibration.optimizer_steps, -1, -1):
        loss, gradient = batch.gradients(rung, points, which, device)
        better = loss < least
        best[better], least[better] = points[better], loss[better]
        if left:
            rows = batch.rows_for(which, atols, logits, state, loss, gradient)
            logits, state, points = step((level, batch.shared), rows, device)
    return best


def _update_roughness(estimate: Estimate) -> FitProblem:
    """The problem after one marginal-likelihood update of each roughness that is being fitted.

    Fitted jointly with the knots, a roughness would shrink to 0, where the prior's density is infinite. So
    the knots are integrated out, by the updates of Fellner and Schall (Wood and Fasiolo 2017). A gamma prior
    of shape 2 keeps the estimate off 0, where intervals would be far too narrow (Chung and others 2013).
    """
    problem, box, found = estimate.problem, estimate.problem.box, estimate.found
    precision = found.curvature / 2 + np.diag(VAGUE + estimate.bound_gradient**2)
    moves = box.by_name((estimate.jacobian @ covariance_root(precision)).T)
    walk_sds = problem.roughness
    for name, (low, high) in problem.roughness_ranges.items():
        values, draws = estimate.values[name], moves[name]
        if box.is_log(name):
            values, draws = np.log(values), draws / values
        changes, variance = np.diff(values, axis=0), np.sum(np.diff(draws, axis=1) ** 2)
        dof = max(changes.size - variance / walk_sds[name] ** 2, 1e-6)
        walk_sds[name] = np.clip(np.sqrt((np.sum(changes**2) + walk_sds[name] ** 2) / dof), low, high)
    priors = replace(problem.objective.priors, walk_sds=tuple(map(np.asarray, walk_sds.values())))
    return replace(problem.changed(priors=priors), guess=estimate.point)


def _fix_roughness(problem: FitProblem) -> FitProblem:
    """The problem with its roughness held where it is, and a remark on that."""
    remarks = tuple(
        f"The roughness of {name} was fitted as {number(problem.roughness[name], 3)}"
        f"{', a bound of its range' * (problem.roughness[name] in ends)}. Intervals take it as known."
        for name, ends in problem.roughness_ranges.items()
    )
    return replace(problem, roughness_ranges={}, remarks=(*remarks, *problem.remarks))
