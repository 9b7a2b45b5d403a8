"""The driver that runs rows of a pure function on any device, for simulations, sweeps, fits and forecasts."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from jaxepi._batching.compiling import host_call, shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import count_of, put, take
from jaxepi._engines import status
from jaxepi._engines.grid import steps_within
from jaxepi._engines.ode.accuracy import MAX_LEVELS, Accuracy, Rung, Stage, rungs
from jaxepi._engines.ode.method import Level, Method
from jaxepi._errors import warn
from jaxepi._model.numbers import Array

# A gap (the relative difference of a coarse and a fine run) can be small by chance, where error terms cancel.
# So it counts as at least the gap of the previous level, divided by this.
_MAX_GAIN = 30


class Attempt(NamedTuple):
    """A run at one tolerance level. On the host it holds many runs, with one row of `values` for each.

    Attributes:
        values: Results whose error is relative down to the `floor`: one for all, or a pytree like them.
        others: Results that are derived from the values, and are not compared.
    """

    values: Any
    status: Array
    floor: Any
    others: Any = None


# Both take the data that all rows share, and one row.
OneRun = Callable[[Method, Level, Any, Any], Attempt]
Finish = Callable[[Any, Any, Attempt], Any]
# Maps a kernel's results for many runs to the values that the error check compares.
Judge = Callable[[Attempt], Attempt]


class Ladder(NamedTuple):
    """One method's tolerance levels, as arrays padded to a fixed shape. The first `rungs` are in use."""

    levels: Array
    rungs: Array
    rtol: Array

    @staticmethod
    @functools.lru_cache(maxsize=256)
    def of(levels: tuple[Level, ...], rtol: float, dtype: np.dtype) -> "Ladder":
        pad = levels[-1:] * (MAX_LEVELS - len(levels))
        return Ladder(np.array(levels + pad, dtype), np.array(len(levels), np.int32), np.array(rtol, dtype))


class Checked(NamedTuple):
    """A kernel's output. A run that is not settled (accepted) goes on to a more robust method, if any."""

    results: Any
    status: Array
    is_settled: Array


def _difference(coarse: Array, fine: Array, floor: Array, xp: ModuleType) -> Array:
    return abs(coarse - fine) / xp.maximum(abs(fine), floor)


def _gap(difference: Array, coarse: Array, fine: Array, xp: ModuleType) -> Array:
    """The `difference` of two runs with these statuses; infinity if those differ or the solver failed."""
    alike = (coarse == fine) & (fine != status.SOLVER_FAILED) & (difference < np.inf)
    # A finer step cannot fix these failures.
    is_final = (fine == status.INVALID_INPUT) | (fine >= status.CHATTER) & (coarse == fine)
    return xp.where(is_final, 0, xp.where(alike, difference, np.inf))


def _largest_difference(coarse: Attempt, fine: Attempt, dtype: np.dtype) -> Array:
    """The largest relative difference. Nonnegative floats order as their bits, NaN last, which is faster."""
    bits = np.dtype(f"i{dtype.itemsize}")
    largest, floors = jnp.zeros((), bits), jax.tree.broadcast(fine.floor, fine.values)
    for old, new, floor in zip(*map(jax.tree.leaves, (coarse.values, fine.values, floors)), strict=True):
        largest = jnp.maximum(largest, jnp.abs(_difference(old, new, floor, jnp)).view(bits).max(initial=0))
    return largest.view(dtype)


def refined(attempt: Callable[[Level], Attempt], ladder: Ladder) -> tuple[Attempt, Array]:
    """Refine one run until a tolerance level agrees with the previous one. This is a pure function.

    Returns the last attempt, and whether it is settled. If no two levels agreed it is not, and its status is
    not OK. A single level is accepted without a check.
    """
    attempt, rtol = jax.jit(attempt), ladder.rtol

    def level(number: Array) -> Level:
        return Level(*lax.dynamic_index_in_dim(ladder.levels, number, 0, False, allow_negative_indices=False))

    def refine(carry: Any) -> Any:
        number, coarse, before, _, _ = carry
        fine = attempt(level(number))
        is_first, is_last = number == 0, number + 1 == ladder.rungs
        difference = lax.cond(
            is_first, lambda: 0 * rtol, lambda: _largest_difference(coarse, fine, rtol.dtype)
        )
        gap = _gap(difference, coarse.status, fine.status, jnp)
        agrees = (lax.max(gap, before / _MAX_GAIN) <= rtol) | (gap <= rtol / 1000)
        is_settled = lax.select(is_first, is_last, agrees)
        is_broken = ~is_first & (fine.status == status.SOLVER_FAILED)
        return number + 1, fine, jnp.where(is_first, 0, gap), is_settled, is_settled | is_broken | is_last

    blank = jax.tree.map(
        lambda x: lax.full(x.shape, 0, x.dtype), attempt.eval_shape(level(np.zeros((), np.int32)))
    )
    begun = np.int32(0), blank, 0 * rtol, np.array(False), np.array(False)
    _, found, _, is_settled, _ = lax.while_loop(lambda carry: ~carry[-1], refine, begun)
    missed = ~is_settled & (found.status == status.OK)
    return found._replace(status=jnp.where(missed, status.NOT_ACCURATE, found.status)), is_settled


def within_rtol(
    kernel_of: Callable[[Method], RowKernel],
    stages: Iterable[Stage],
    accuracy: Accuracy,
    shared: tuple[object, ...],
    rows: object,
    device: jax.Device | None = None,
    out: Checked | None = None,
) -> Checked:
    """The results of `rows`, each within rtol or with the status that says why not.

    Args:
        kernel_of: Gives a method's kernel, which runs `refined` on the `Ladder` that follows `shared`.
    """
    found, left = out, None
    for method, levels in stages:
        given = *shared, Ladder.of(levels, accuracy.rtol, accuracy.dtype)
        if left is None:
            found = kernel_of(method)(given, rows, device, out)
            left = np.flatnonzero(~found.is_settled)
        else:
            part = kernel_of(method)(given, take(rows, left), device)
            put(found, left, part)
            left = left[~part.is_settled]
        if not len(left):
            break
    assert found is not None
    return found


def gaps(coarse: Attempt, fine: Attempt) -> np.ndarray:
    """The gap of each of many runs, on the host. A run has one floor, or one for each of its values."""
    floor = fine.floor.reshape(len(fine.values), -1)
    with np.errstate(all="ignore"):
        largest = _difference(coarse.values, fine.values, floor, np).max(axis=1, initial=0)
    return np.asarray(_gap(largest, coarse.status, fine.status, np))


def warn_if_step_is_coarse(accuracy: Accuracy, error: float) -> list[str]:
    """Warn if a fixed step's `error` exceeds rtol. The warning is also returned, for a fit's verdict."""
    if not error > accuracy.rtol:
        return []
    message = (
        f"With step={accuracy.step:g} the results err by about {error:.2e}, more than "
        f"rtol={accuracy.rtol:g}. Shorten the step, or leave it out."
    )
    warn(message)
    return [message]


@dataclass(frozen=True)
class Partial:
    """Like `functools.partial`, but compared by value, so that equal ones share their cached kernels."""

    function: Callable[..., Any]
    arguments: tuple[Hashable, ...]

    def __call__(self, *others: object) -> Any:
        return self.function(*self.arguments, *others)


def flat(arrays: object, dtype: DTypeLike | None) -> Array:
    return jnp.concatenate([jnp.zeros(0, dtype), *map(jnp.ravel, jax.tree.leaves(arrays))])


def flat_floor(found: Attempt) -> Array:
    """The floor that goes with the flattened values."""
    if not isinstance(found.floor, dict | tuple):
        return found.floor
    floors = jax.tree.map(lambda floor, x: jnp.broadcast_to(floor, x.shape), found.floor, found.values)
    return flat(floors, np.float32)


@shared_by_threads
def _kernel(
    run: OneRun, finish: Finish | None, method: Method, refines: bool, count: int | None, sort: bool
) -> RowKernel:
    def one(given: tuple[object, Ladder], row: object) -> Checked:
        shared, ladder = given
        if refines:
            found, is_settled = refined(lambda level: run(method, level, shared, row), ladder)
        else:
            found, is_settled = run(method, Level(*ladder.levels[0]), shared, row), np.array(True)
        if finish is None:
            values = flat(found.values, ladder.rtol.dtype)
            return Checked((values, flat_floor(found), found.others), found.status, is_settled)
        return Checked((None, None, finish(shared, row, found)), found.status, is_settled)

    return RowKernel(one, method.unfit_for_kernels, count, sort)


def _attempts(found: Checked) -> Attempt:
    values, floor, others = found.results
    return Attempt(values, found.status, floor, others)


def _jvp(
    run: OneRun, finish: Finish, method: Method, level: Level, shared: object, pair: tuple[object, object]
) -> Attempt:
    def primal(row: object) -> tuple[object, object]:
        found = run(method, level, shared, row)
        return (found.values, finish(shared, row, found)), (found.status, found.floor)

    (values, results), (jvps, tangents), (outcome, floor) = jax.jvp(primal, pair[:1], pair[1:], has_aux=True)
    # A derivative can cross zero, so its error is scaled by the size of its value as well.
    shifted = jax.tree.map(lambda x, dx: 2 * jnp.hypot(x, dx) + dx, values, jvps)
    return Attempt(
        (values, shifted), outcome, (floor, floor) if isinstance(floor, dict) else floor, (results, tangents)
    )


def _others(shared: object, row: object, found: Attempt) -> object:
    return found.others


@dataclass(frozen=True, eq=False)
class Driver:
    """Runs `run` on each row, and returns an `Attempt` for each. It can be pickled for another process.

    Attributes:
        run: A pure, hashable function. Equal functions share their kernels, one for each method.
        plan, inputs, grid: Those of a typical run. They decide the methods to try, unless `chosen` does.
        finish: Computes the results from the last attempt. They are returned as `Attempt.others`, and the
            values that were compared do not leave the kernel.
        count, sort: As for `RowKernel`.
    """

    run: OneRun
    shared: object
    accuracy: Accuracy
    plan: Any = None
    inputs: Any = None
    grid: Any = None
    finish: Finish | None = None
    count: int | None = None
    sort: bool = False
    chosen: tuple[Stage, ...] = ()

    def stages(self) -> Iterator[Stage]:
        return iter(self.chosen) if self.chosen else self.accuracy.stages(self.plan, self.inputs, self.grid)

    def search_stages(self, rtol: float = 0, is_wide: bool = False) -> Iterator[Stage]:
        """The methods for an optimiser: at the caller's own rtol, or at this looser one."""
        return self.accuracy.search_stages(self.plan, self.inputs, self.grid, rtol, is_wide)

    def jvp(self) -> "Driver":
        """A driver for pairs of a row and a tangent. Its `others` are these results and their JVPs."""
        return replace(self, run=Partial(_jvp, (self.run, self.finish or _others)), finish=_others)

    def _kernel(self, method: Method, refines: bool = True) -> RowKernel:
        """A fixed step is a single tolerance level, so its check needs no second kernel."""
        refines = refines and self.accuracy.step is None
        return _kernel(self.run, self.finish, method, refines, self.count, self.sort)

    def _given(self, *levels: Level) -> tuple[object, Ladder]:
        return self.shared, Ladder.of(levels, self.accuracy.rtol, self.accuracy.dtype)

    def checked(self, rows: object, device: jax.Device | None = None, out: object = None) -> Attempt:
        """Run with the error check. Each row is within rtol, or has a status that says why not.

        Args:
            out: Arrays to write the results of `finish` into.
        """
        if out is not None:
            count = count_of(rows)
            out = Checked((None, None, out), np.empty(count, np.int8), np.empty(count, bool))
        found = within_rtol(self._kernel, self.stages(), self.accuracy, (self.shared,), rows, device, out)
        return _attempts(found)

    def staged(self, rows: object, device: jax.Device) -> Attempt:
        """`checked` under `jit`. Fallback methods run in a host callback, and compile only if needed."""
        (method, levels), *later = self.stages()
        found = self._kernel(method)(self._given(*levels), rows, device)
        bare, double = replace(self, shared=None), jax.enable_x64.value

        def finished(*given: object) -> Checked:
            shared, rows, found = jax.tree.map(lambda x: np.asarray(x).copy(), given)
            left = np.flatnonzero(~found.is_settled)
            with jax.enable_x64(double):
                put(found, left, within_rtol(bare._kernel, later, bare.accuracy, (shared,), take(rows, left)))
            return found

        if not later:
            return _attempts(found)
        on_host = functools.partial(host_call(finished, found, device), self.shared, rows, found)
        return _attempts(jax.lax.cond(found.is_settled.all(), lambda: found, on_host))

    def first_stage(self, rows: object) -> Callable[[np.ndarray], list[np.ndarray]]:
        """The first method as a microsecond call, from a new first leaf of `shared` to `Checked` leaves."""
        method, levels = next(self.stages())
        return self._kernel(method).bound(self._given(*levels), rows)

    def at(
        self,
        rung: Rung,
        rows: object,
        device: jax.Device | None = None,
        keep: Callable[[Attempt], object] | None = None,
    ) -> Any:
        """Run each row at one tolerance level, unchecked, so that the results are smooth in the inputs.

        Args:
            keep: Selects the part of the `Attempt` to return. The rest is never copied from a GPU.
        """
        picked = _attempts if keep is None else lambda found: keep(_attempts(found))
        return self._kernel(rung.method, False)(self._given(rung.level), rows, device, keep=picked)

    def prepare(self, rung: Rung, rows: object) -> None:
        """Begin to compile `at`, so that the caller can do something else meanwhile."""
        self._kernel(rung.method, False).prepare(self._given(rung.level), rows)

    def common_rung(
        self,
        rows: object,
        stages: Iterable[Stage],
        rtol: float,
        share: float = 1.0,
        lowest: Rung | None = None,
        judge: Judge = lambda found: found,
        device: jax.Device | None = None,
    ) -> Rung | None:
        """The coarsest level from `lowest` on that meets `rtol` in this `share` of the valid runs."""
        if lowest is not None:
            stages = itertools.dropwhile(lambda stage: stage.method != lowest.method, stages)
            stages = (stage.starting_at(lowest) for stage in stages)
        for method, levels in stages:
            if len(levels) == 1:
                return Rung(method, levels[0])
            coarse = judge(self.at(Rung(method, levels[0]), rows, device))
            for lower, level in itertools.pairwise(levels):
                fine = judge(self.at(Rung(method, level), rows, device))
                # Fixed steps that blow up may only be too long, so RK4 goes on to finer levels.
                if method.scheme != "rk4" and (fine.status == status.SOLVER_FAILED).all():
                    break
                usable = (fine.status != status.INVALID_INPUT) & (fine.status != status.NEGATIVE_PEOPLE)
                if np.sum(gaps(coarse, fine)[usable] <= rtol) >= share * usable.sum():
                    # A level with `cuts` below 1 is degraded on purpose, and serves only as the coarse run.
                    return Rung(method, lower if lower.cuts >= 1 else level)
                coarse = fine
        return None

    def step_error(
        self, rows: object, judge: Judge = lambda found: found, device: jax.Device | None = None
    ) -> float:
        """The largest error of the caller's fixed step in these rows, estimated by halving that step."""
        if (step := self.accuracy.step) is None:
            return 0.0
        both = next(self.stages()), self.accuracy.fixed(2 * steps_within(self.grid, step))
        own, finer = (judge(self.at(rung, rows, device)) for rung in rungs(both))
        return float(gaps(own, finer)[own.status == status.OK].max(initial=0))
