"""The stretches of a run between observations, all of one shape so that they share a kernel."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxepi._engines.grid import Grid
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._model.numbers import Array

# In saved intervals. Longer gaps between observations are cut into several segments.
_LONGEST = 7


class Segment(NamedTuple):
    """The part of a run between two observations. Empty intervals pad it at the end.

    Attributes:
        length: How many of its saved intervals are real.
        times: Its saved times, after those of the courses that particles carry in from earlier.
        weights: For each series and replicate, the weights that give its value from the trajectory.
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
    closes = [np.asarray(np.searchsorted(times, each.closes)) for each in series]
    stops = np.union1d(np.concatenate(closes), [len(times) - 1])
    longest = int(np.clip(np.median(np.diff(stops, prepend=0)), 1, _LONGEST))
    spans = [(0, 0)] * int(stops[0] == 0)
    for first, last in itertools.pairwise(np.union1d([0], stops).tolist()):
        spans += itertools.pairwise([*range(first, last, longest), last])
    firsts, before = dict(span[::-1] for span in spans), int(np.ceil(max(delays))) + 1
    clock = np.concatenate([np.arange(-before, 0.0), times])
    carried = 0
    for each, ends, delay in zip(series, closes, delays, strict=True):
        earliest = np.searchsorted(clock, each.opens - np.ceil(delay), "right") - 1 - before
        carried = int(np.max([firsts[end] for end in ends.tolist()] - earliest, initial=carried))
    clock = np.concatenate([np.arange(-carried, 0.0), times])
    most_edges = max(int(grid.saves[b] - grid.saves[a]) + longest - (b - a) for a, b in spans) + 1
    replicates = max(np.bincount(ends).max() for ends in closes)

    def segment(first: int, last: int) -> Segment:
        spare, saves = np.arange(1, longest - (last - first) + 1), grid.saves[first : last + 1]
        edges = np.minimum(saves[0] + np.arange(most_edges), saves[-1])
        spans = {name: each[edges] for name, each in grid.spans.items()}
        weights, data = [], np.full((len(series), replicates), np.nan)
        for number, each in enumerate(series):
            weights.append(np.zeros((replicates, carried + longest + (not each.model.is_count))))
            for place, row in enumerate(np.flatnonzero(closes[number] == last)):
                used = each.weight[row] != 0
                np.add.at(weights[-1][place], each.index[row][used] - first + carried, each.weight[row][used])
                data[number, place] = each.data[row]
        return Segment(
            Grid(grid.edges[edges], np.append(saves, saves[-1] + spare) - saves[0], spans, np.zeros(1, int)),
            np.array(last - first, np.int32),
            np.append(clock[first : last + carried + 1], times[last] + spare),
            tuple(weights),
            data,
        )

    return [segment(*span) for span in spans]
