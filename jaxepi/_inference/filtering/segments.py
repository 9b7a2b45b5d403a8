"""The stretches of a run between observations, all of one shape so that they share a kernel."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from jaxepi._engines.grid import Grid
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._model.numbers import Array

_LONGEST = 7


class Segment(NamedTuple):
    """Empty intervals pad it at the end.

    Attributes:
        length: How many of its saved intervals are real.
        times: Its saved times, after those of the courses that particles carry in from earlier.
        weights: For each series, what makes its value at the segment's end from its course at those times.
        data: Those values, with NaN where there is none.
    """

    grid: Grid
    length: Array
    times: Array
    weights: tuple[Array, ...]
    data: Array

    @property
    def carried(self) -> int:
        return len(self.times) - len(self.grid.saves)


def cut_into_segments(problem: FitProblem, delays: list[float]) -> list[Segment]:
    """`delays` are the most days by which each series can come late."""
    grid, series = problem.setting.grid, problem.arguments.series
    times = grid.edges[grid.saves]
    closes: list[Any] = [np.searchsorted(times, each.closes) for each in series]
    stops = np.union1d(np.concatenate(closes), [len(times) - 1])
    longest = int(np.clip(np.median(np.diff(stops, prepend=0)), 1, _LONGEST))
    spans = [(0, 0)] * int(stops[0] == 0)
    for first, last in itertools.pairwise(np.union1d([0], stops).tolist()):
        spans += itertools.pairwise([*range(first, last, longest), last])
    firsts, before = dict(span[::-1] for span in spans), int(np.ceil(max(delays))) + 1
    clock = np.concatenate([np.arange(-before, 0.0), times])
    carried = 0
    for each, ends, delay in zip(series, closes, delays, strict=True):
        earliest: Any = np.searchsorted(clock, each.opens - np.ceil(delay), "right") - 1 - before
        carried = max(
            carried, *(firsts[end] - at for end, at in zip(ends.tolist(), earliest.tolist(), strict=True))
        )
    clock = np.concatenate([np.arange(-carried, 0.0), times])
    most_edges = max(grid.saves[b] - grid.saves[a] + longest - (b - a) for a, b in spans) + 1
    rows = [dict(zip(ends.tolist(), itertools.count())) for ends in closes]

    def segment(first: int, last: int) -> Segment:
        spare, saves = np.arange(1, longest - (last - first) + 1), grid.saves[first : last + 1]
        edges = np.minimum(saves[0] + np.arange(most_edges), saves[-1])
        spans = {name: each[edges] for name, each in grid.spans.items()}
        weights, data = [], np.full(len(series), np.nan)
        for number, aligned in enumerate(series):
            weights.append(np.zeros(carried + longest + (not aligned.model.is_count)))
            if (row := rows[number].get(last)) is not None:
                used = aligned.weight[row] != 0
                np.add.at(weights[-1], aligned.index[row][used] - first + carried, aligned.weight[row][used])
                data[number] = aligned.data[row]
        return Segment(
            Grid(grid.edges[edges], np.append(saves, saves[-1] + spare) - saves[0], spans),
            np.int32(last - first),
            np.append(clock[first : last + carried + 1], times[last] + spare),
            tuple(weights),
            data,
        )

    return [segment(*span) for span in spans]
