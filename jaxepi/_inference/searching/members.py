"""The arguments of problems as a kernel takes them. Many series of one kind go as one table."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxepi._batching.packing import Packed
from jaxepi._batching.rows import Drawn
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.observing.alignment import AlignedSeries
from jaxepi._inference.observing.reporting import Reporting
from jaxepi._inference.posing.objective import Arguments, Objective
from jaxepi._inference.posing.problem import FitProblem
from jaxepi._model.numbers import Array, cast
from jaxepi._running.driver import Driver, Partial
from jaxepi._running.error_check import Attempt

_FEWEST_STACKED = 4


def padded(aligned: AlignedSeries, shape: Sequence[int]) -> AlignedSeries:
    """With more values, which are NaN and so left out of the loss."""
    rows, width = (full - have for full, have in zip(shape, aligned.index.shape, strict=True))
    if not rows and not width:
        return aligned
    return AlignedSeries(
        *(np.pad(part, (0, rows), constant_values=np.nan) for part in aligned[:3]),
        *(np.pad(part, ((0, rows), (0, width))) for part in aligned[3:]),
    )


def _alike(objective: Objective, arguments: Arguments) -> list[list[int]]:
    """The numbers of the series, in groups whose code is the same."""
    fitted, groups = {address.name for address in objective.box.own}, defaultdict(list)
    for number, (observation, report) in enumerate(
        zip(objective.observations, arguments.reports, strict=True)
    ):
        shapes = tuple(None if part is None else part.shape for part in report)
        own = tuple(bool(observation.unknowns(field, fitted)) for field in Reporting._fields)
        groups[observation.noise, observation.is_count, shapes, own].append(number)
    return sorted(
        part
        for group in groups.values()
        for part in ([group] if len(group) >= _FEWEST_STACKED else [[n] for n in group])
    )


def _stacked(arguments: Arguments, groups: list[list[int]]) -> Arguments:
    def together(parts: list[Any]) -> Any:
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *rows: np.stack(rows), *parts)

    series, reports = [], []
    for group in groups:
        shape = np.max([arguments.series[number].index.shape for number in group], axis=0)
        series.append(together([padded(arguments.series[number], shape) for number in group]))
        reports.append(together([arguments.reports[number] for number in group]))
    return arguments._replace(series=tuple(series), reports=tuple(reports))


class Members:
    """Problems that share a kernel, as the leaves of their arguments that they share and those that differ.

    Args:
        for_any_data: Bounds and data count as different, so that a fit, its profiles and its resamples
            compile once.

    Attributes:
        objective, stacked: The objective, and the first member's arguments, with alike series as one.
        places: Where each value of the first member's series lies among the kernel's predictions.
    """

    def __init__(self, problem: FitProblem, members: Sequence[Arguments], for_any_data: bool = False) -> None:
        objective, dtype = problem.objective, problem.setting.accuracy.dtype
        members = [cast(members[0], dtype), *members[1:]]
        self.first, self.objective, self._setting = members[0], objective, problem.setting
        groups = _alike(objective, self.first)
        self.places: Any = slice(None)
        if len(groups) < len(objective.observations):
            members = [_stacked(each, groups) for each in members]
            self._stack(groups, members[0])
        self.stacked = first = members[0]
        self.shared = Packed.of(first)
        always = (
            (*first.bounds, *(aligned.data for aligned in first.series)) if for_any_data else first.bounds
        )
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
        """For `run(objective, method, level, arguments, *row)`, whose rows come from `beside`."""
        setting, plan = self._setting, self.objective.simulator.plan
        run = Partial(_of_member, (run, self.objective, self.numbers))
        return Driver(run, self.shared, setting.accuracy, plan, setting.inputs, setting.grid)

    def beside(self, which: np.ndarray, *rows: Any) -> Drawn:
        """A kernel's rows: the own leaves of these members, and then `rows`."""
        return Drawn(_with_own_leaves, self.rows, (which, *rows))

    def _stack(self, groups: list[list[int]], stacked: Arguments) -> None:
        every, observations, places, at = self.objective.observations, [], {}, 0
        for group, aligned in zip(groups, stacked.series, strict=True):
            names = tuple(every[number].name for number in group)
            observations.append(dataclasses.replace(every[group[0]], stacked=names if len(group) > 1 else ()))
            for number in group:
                places[number] = at + np.arange(len(self.first.series[number].data))
                at += aligned.data.shape[-1]
        self.objective = dataclasses.replace(self.objective, observations=tuple(observations))
        self.places = np.concatenate([places[number] for number in sorted(places)])


def _with_own_leaves(table: Array, rows: tuple[Any, ...]) -> tuple[Any, ...]:
    return table[rows[0]], *rows[1:]


def _of_member(
    run: Callable[..., Attempt],
    objective: Objective,
    own: tuple[int, ...],
    method: Method,
    level: Level,
    shared: Packed,
    row: tuple[Any, ...],
) -> Attempt:
    return run(objective, method, level, arguments_of(shared, own, row[0]), *row[1:])


def arguments_of(shared: Packed, own: tuple[int, ...], row: Array) -> Arguments:
    """In a kernel: the arguments of the member whose `own` leaves are in `row`."""
    leaves, structure = jax.tree.flatten(shared.unpack())
    for number, part in zip(own, lax.split(row, [leaves[n].size for n in own]), strict=True):
        leaves[number] = part.reshape(leaves[number].shape).astype(leaves[number].dtype)
    return jax.tree.unflatten(structure, leaves)
