"""The driver that runs rows of a pure function on any device, and checks the error of each.

A run is repeated at finer tolerances, and by more robust methods, until two agree. Comparing a fine run with
a coarse one, at a far looser tolerance, estimates the global error of the results. At a high order the coarse
run costs little, and no run's outcome depends on any other run.
"""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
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
from jaxepi._engines.lockstep import row_at
from jaxepi._engines.ode.accuracy import Accuracy, Rung, Stage, rungs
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
# An attempt, and whether it is settled. If it is not, it goes on to a more robust method.
Checked = tuple[Attempt, Array]


def _gap(difference: Array, coarse: Array, fine: Array, where: Callable[..., Array]) -> Array:
    """The `difference` of two runs with these statuses; infinity if those differ or the solver failed."""
    alike = (coarse == fine) & (fine != status.SOLVER_FAILED) & (difference < np.inf)
    # A finer step cannot fix these failures.
    is_final = (fine == status.INVALID_INPUT) | (fine >= status.CHATTER) & (coarse == fine)
    return where(is_final, 0, where(alike, difference, np.inf))


def _largest_difference(coarse: Attempt, fine: Attempt, dtype: np.dtype) -> Array:
    """The largest relative difference. Nonnegative floats order as their bits, NaN last, which is faster."""
    bits = np.dtype(f"i{dtype.itemsize}")
    largest, floors = jnp.zeros((), bits), jax.tree.broadcast(fine.floor, fine.values)
    for old, new, floor in zip(*map(jax.tree.leaves, (coarse.values, fine.values, floors)), strict=True):
        difference = jnp.abs((old - new) / jnp.maximum(abs(new), floor))
        largest = jnp.maximum(largest, difference.view(bits).max(initial=0))
    return largest.view(dtype)


def refined(attempt: Callable[[Level], Attempt], levels: Array, rtol: Array) -> Checked:
    """Refine one run until one of the `levels` agrees with the previous one. This is a pure function.

    If no two agree, it is not settled, and its status is not OK. A single level is accepted without a check.
    """
    if len(levels) == 1:
        return attempt(Level(*levels[0])), np.array(True)
    at_level = jax.jit(lambda number: attempt(Level(*row_at(levels, number))))

    def refine(carry: tuple) -> tuple:
        number, coarse, before, _, _ = carry
        fine = at_level(number)
        is_first, is_last = number == 0, number + 1 == len(levels)
        difference = lax.cond(
            is_first, lambda: 0 * rtol, lambda: _largest_difference(coarse, fine, rtol.dtype)
        )
        gap = _gap(difference, coarse.status, fine.status, jnp.where)
        is_settled = ~is_first & ((lax.max(gap, before / _MAX_GAIN) <= rtol) | (gap <= rtol / 1000))
        is_broken = ~is_first & (fine.status == status.SOLVER_FAILED)
        return number + 1, fine, jnp.where(is_first, 0, gap), is_settled, is_settled | is_broken | is_last

    blank = jax.tree.map(jnp.zeros_like, at_level.eval_shape(np.int32(0)))
    begun = np.int32(0), blank, 0 * rtol, np.array(False), np.array(False)
    _, found, _, is_settled, _ = lax.while_loop(lambda carry: ~carry[-1], refine, begun)
    missed = ~is_settled & (found.status == status.OK)
    return found._replace(status=jnp.where(missed, status.NOT_ACCURATE, found.status)), is_settled


def gaps(coarse: Attempt, fine: Attempt) -> np.ndarray:
    """The gap of each of many runs, on the host. A run has one floor, or one for each of its values."""
    floor = fine.floor.reshape(len(fine.values), -1)
    with np.errstate(all="ignore"):
        largest = (abs(coarse.values - fine.values) / np.maximum(abs(fine.values), floor)).max(1, initial=0)
    return np.asarray(_gap(largest, coarse.status, fine.status, np.where))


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

    function: Callable
    arguments: tuple[Hashable, ...]

    def __call__(self, *others: object) -> Any:
        return self.function(*self.arguments, *others)


def flat(arrays: object, dtype: DTypeLike | None) -> Array:
    return jnp.concatenate([jnp.zeros(0, dtype), *map(jnp.ravel, jax.tree.leaves(arrays))])


def flattened(found: Attempt, dtype: np.dtype) -> Attempt:
    """With its values as one vector, and with them any floors of their own."""
    if isinstance(floor := found.floor, dict | tuple):
        floor = flat(jax.tree.map(lambda x, y: jnp.broadcast_to(x, y.shape), floor, found.values), np.float32)
    return found._replace(values=flat(found.values, dtype), floor=floor)


@shared_by_threads
def _kernel(run: OneRun, finish: Finish | None, method: Method, count: int | None, sort: bool) -> RowKernel:
    def one(given: tuple[object, Array, Array], row: object) -> Checked:
        shared, levels, rtol = given
        found, is_settled = refined(lambda level: run(method, level, shared, row), levels, rtol)
        if finish is not None:
            return Attempt(None, found.status, None, finish(shared, row, found)), is_settled
        return flattened(found, rtol.dtype), is_settled

    return RowKernel(one, method.unfit_for_kernels, count, sort)


def away_from_zero(size: Array, derivative: Array) -> Array:
    """A derivative can cross zero. So it is compared after a shift by 1 to 3 times itself or its `size`."""
    return 2 * jnp.hypot(size, derivative) + derivative


def _jvp(
    run: OneRun, finish: Finish | None, method: Method, level: Level, shared: object, pair: tuple
) -> Attempt:
    def primal(row: object) -> tuple[object, object]:
        found = run(method, level, shared, row)
        results = finish(shared, row, found) if finish else found.others
        return (found.values, results), (found.status, found.floor)

    (values, results), (jvps, tangents), (outcome, floor) = jax.jvp(primal, pair[:1], pair[1:], has_aux=True)
    compared = values, jax.tree.map(away_from_zero, values, jvps)
    floors = (floor, floor) if isinstance(floor, dict) else floor
    return Attempt(compared, outcome, floors, (results, tangents))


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
        return replace(self, run=Partial(_jvp, (self.run, self.finish)), finish=_others)

    def _kernel(self, method: Method) -> RowKernel:
        return _kernel(self.run, self.finish, method, self.count, self.sort)

    def _given(self, *levels: Level) -> tuple[object, Array, Array]:
        dtype = self.accuracy.dtype
        return self.shared, np.array(levels, dtype), np.array(self.accuracy.rtol, dtype)

    def _refined(self, stage: Stage, rows: object, device: jax.Device | None, out: object = None) -> Checked:
        return self._kernel(stage.method)(self._given(*stage.levels), rows, device, out)

    def _fall_back(
        self, stages: Iterator[Stage], rows: object, found: Checked, device: jax.Device | None = None
    ) -> Checked:
        """Give the rows that are not settled to these methods in turn. Each is compiled only if needed."""
        while len(left := np.flatnonzero(~found[1])) and (stage := next(stages, None)):
            put(found, left, self._refined(stage, take(rows, left), device))
        return found

    def checked(self, rows: object, device: jax.Device | None = None, out: object = None) -> Attempt:
        """Run with the error check. Each row is within rtol, or has a status that says why not.

        Args:
            out: Arrays to write the results of `finish` into.
        """
        stages, count = self.stages(), count_of(rows)
        out = out and (Attempt(None, np.empty(count, np.int8), None, out), np.empty(count, bool))
        return self._fall_back(stages, rows, self._refined(next(stages), rows, device, out), device)[0]

    def staged(self, rows: object, device: jax.Device) -> Attempt:
        """`checked` under `jit`. The fallback methods run in a host callback."""
        first, *later = self.stages()
        found = self._refined(first, rows, device)
        bare, double = replace(self, shared=None), jax.enable_x64.value

        def fall_back(*given: object) -> Checked:
            shared, rows, found = jax.tree.map(lambda x: np.asarray(x).copy(), given)
            with jax.enable_x64(double):
                return replace(bare, shared=shared)._fall_back(iter(later), rows, found)

        on_host = functools.partial(host_call(fall_back, found, device), self.shared, rows, found)
        return (lax.cond(found[1].all(), lambda: found, on_host) if later else found)[0]

    def first_stage(self, rows: object) -> Callable[[np.ndarray], list[np.ndarray]]:
        """The first method as a microsecond call, from a new first leaf of `shared` to `Checked` leaves."""
        method, levels = next(self.stages())
        return self._kernel(method).bound(self._given(*levels), rows)

    def at(
        self,
        rung: Rung,
        rows: object,
        device: jax.Device | None = None,
        keep: Callable[[Attempt], object] = lambda found: found,
    ) -> Any:
        """Run each row at one tolerance level, unchecked, so that the results are smooth in the inputs.

        Args:
            keep: Selects the part of the `Attempt` to return. The rest is never copied from a GPU.
        """
        return self._kernel(rung.method)(self._given(rung.level), rows, device, keep=lambda x: keep(x[0]))

    def prepare(self, rung: Rung, rows: object) -> None:
        """Begin to compile `at`, so that the caller can do something else meanwhile."""
        self._kernel(rung.method).prepare(self._given(rung.level), rows)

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
        for method, levels in stages:
            if lowest is not None and method == lowest.method and lowest.level in levels[:-1]:
                levels = levels[levels.index(lowest.level) :]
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
                    # A level with `min_steps` below 1 is biased on purpose, and only serves as a coarse run.
                    return Rung(method, lower if lower.min_steps >= 1 else level)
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
