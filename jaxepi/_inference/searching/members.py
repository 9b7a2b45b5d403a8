"""The arguments of problems as a kernel takes them. Series of one kind are stacked into one."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import numpy as np
from jax import lax

from jaxepi._batching.rows import Drawn, Packed
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.observing.reporting import ObservedSeries
from jaxepi._inference.problem.objective import Arguments, Objective
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._model.numbers import Array, cast
from jaxepi._running.driver import Attempt, Driver, Partial

# Fewer series of one kind are quick to compile one by one, and then need no padding.
_FEWEST_STACKED = 4


def _alike(objective: Objective, series: Sequence[ObservedSeries]) -> list[list[int]]:
    """The numbers of the series, in groups whose code is the same."""
    fitted, groups = {address.name for address in objective.box.own}, defaultdict(list)
    for number, each in enumerate(series):
        leaves, parts = jax.tree.flatten(each.report)
        shapes, model = tuple(leaf.shape for leaf in leaves), each.model
        groups[model.noise, model.is_count, parts, shapes, model.fields(fitted)].append(number)
    return sorted(
        part
        for group in groups.values()
        for part in ([group] if len(group) >= _FEWEST_STACKED else [[n] for n in group])
    )


def _stacked(group: list[ObservedSeries]) -> ObservedSeries:
    if len(group) == 1:
        return group[0]
    model = replace(group[0].model, stacked=tuple(each.model.name for each in group))
    shape = np.max([each.index.shape for each in group], axis=0)
    return jax.tree.map(lambda *rows: np.stack(rows), *(replace(x.padded(shape), model=model) for x in group))


class Members:
    """Problems that share a kernel, as the leaves of their arguments that they share and those that differ.

    Args:
        for_any_data: Bounds and data count as different, so that a fit, its profiles and its resamples
            compile once.

    Attributes:
        first, stacked: The first member's arguments, before and after series of one kind are stacked.
        places: Where each value of the first member's series lies among the kernel's predictions.
    """

    def __init__(self, problem: FitProblem, members: Sequence[Arguments], for_any_data: bool = False) -> None:
        objective, dtype = problem.objective, problem.setting.accuracy.dtype
        members = [cast(members[0], dtype), *members[1:]]
        self.first, self.objective, self._setting = members[0], objective, problem.setting
        groups = _alike(objective, self.first.series)
        self.places: slice | np.ndarray = slice(None)
        if len(groups) < len(self.first.series):
            members = [
                x._replace(series=tuple(_stacked([x.series[n] for n in group]) for group in groups))
                for x in members
            ]
            widths = [
                each.data.shape[-1]
                for each, group in zip(members[0].series, groups, strict=True)
                for _ in group
            ]
            firsts = np.cumsum([0, *widths])[np.argsort(np.concatenate(groups))]
            parts = zip(firsts, self.first.series, strict=True)
            self.places = np.concatenate([at + np.arange(len(each.data)) for at, each in parts])
        self.stacked = first = members[0]
        self.shared = Packed.of(first)
        always = (*first.bounds, *(each.data for each in first.series if for_any_data))
        own = {
            number: np.reshape(column, (len(members), -1))
            for number, column in enumerate(zip(*map(jax.tree.leaves, members), strict=True))
            if any(column[0] is leaf for leaf in always)
            or not all(
                each is column[0] or np.array_equal(each, column[0], equal_nan=True) for each in column
            )
        }
        self.numbers, self.rows = tuple(own), np.concatenate(list(own.values()), axis=1, dtype=dtype)

    def driver(self, run: Callable[..., Attempt]) -> Driver:
        """A driver of `run(objective, method, level, arguments, *row)`, whose rows come from `beside`."""
        setting, plan = self._setting, self.objective.simulator.plan
        run = Partial(_of_member, (run, self.objective, self.numbers))
        return Driver(run, self.shared, setting.accuracy, plan, setting.inputs, setting.grid)

    def beside(self, which: np.ndarray, *rows: object) -> Drawn:
        """A kernel's rows: the leaves in which these members differ, and then `rows`."""
        return Drawn(_with_own_leaves, self.rows, (which, *rows))


def _with_own_leaves(table: Array, rows: tuple[Array, ...]) -> tuple[Array, ...]:
    return table[rows[0]], *rows[1:]


def _of_member(
    run: Callable[..., Attempt],
    objective: Objective,
    own: tuple[int, ...],
    method: Method,
    level: Level,
    shared: Packed,
    row: tuple[Array, ...],
) -> Attempt:
    return run(objective, method, level, arguments_of(shared, own, row[0]), *row[1:])


def arguments_of(shared: Packed, own: tuple[int, ...], row: Array) -> Arguments:
    """In a kernel: the arguments of the member whose `own` leaves are in `row`."""
    leaves, structure = jax.tree.flatten(shared.unpack())
    for number, part in zip(own, lax.split(row, [leaves[n].size for n in own]), strict=True):
        leaves[number] = part.reshape(leaves[number].shape).astype(leaves[number].dtype)
    return jax.tree.unflatten(structure, leaves)
