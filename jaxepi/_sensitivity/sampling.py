"""Runs of a subject at points of the unit cube, in blocks. Any failed run raises an error."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxepi._batching.ran_on import RanOn, recording
from jaxepi._batching.rows import Drawn, on_host, split, take
from jaxepi._engines import status
from jaxepi._errors import InputError, SolverError
from jaxepi._model.numbers import as_count
from jaxepi._running.ranges import Range, Ranges, parse_ranges, range_at
from jaxepi._running.runner import Rows
from jaxepi._running.setting import Setting
from jaxepi._sensitivity.subject import NamedOutputs, Simulated, Subject, subject_of

# The random rows on which the population and a chosen step are checked before any work.
_PREVIEW = 256


class SampleBlock(NamedTuple):
    """The results of some samples, and the inputs, status and first bad column of each run that failed."""

    results: tuple[np.ndarray, ...]
    runs: int
    failures: tuple[np.ndarray, np.ndarray, np.ndarray]


def batch_of(rows: Rows | Drawn, outcome: np.ndarray, *results: np.ndarray) -> SampleBlock:
    finite = functools.reduce(np.logical_and, map(np.isfinite, results))
    failed = np.flatnonzero((outcome != status.OK) | ~finite.all(axis=1))
    chosen = on_host(take(rows, failed)) if isinstance(rows, Drawn) else {x: rows[x][failed] for x in rows}
    inputs = np.array(list(chosen.values()))
    failures = inputs, outcome[failed], finite[failed].argmin(axis=1)
    return SampleBlock(tuple(np.asarray(result, float) for result in results), len(outcome), failures)


class Sampler:
    """A subject, and the range of each input that varies."""

    def __init__(self, setting: Setting, ranges: Ranges, outputs: NamedOutputs) -> None:
        given = parse_ranges(ranges)
        self.subject: Subject = subject_of(setting, tuple(given), outputs)
        self.names, self.layout, self._workers = self.subject.names, self.subject.layout, setting.workers
        self.paths = RanOn()
        self.ranges: dict[str, Range]
        if isinstance(self.subject, Simulated):
            self.ranges = {at.name: range_at(at, given[at.name]) for at in self.subject.setting.addresses}
            self.subject.preview(self.rows(np.random.default_rng(0).random((len(given), _PREVIEW))))
        else:
            self.ranges = {name: span for name, span in given.items() if span is not None}
            if missing := [name for name in given if name not in self.ranges]:
                raise InputError(f"A function declares no bounds, so {missing[0]!r} needs (low, high).")

    def rows(self, shares: np.ndarray) -> dict[str, np.ndarray]:
        """The inputs at points of the unit cube, which has a row for each input."""
        return {
            name: span.quantile(row) for (name, span), row in zip(self.ranges.items(), shares, strict=True)
        }

    def run(self, rows: Rows | Drawn, device: jax.Device) -> SampleBlock:
        values, outcome = self.subject.values(rows, device)
        return batch_of(rows, outcome, values)

    def batches(
        self, job: Callable[[range, jax.Device], SampleBlock], samples: range, runs_each: int, label: str
    ) -> Iterator[tuple[range, tuple[np.ndarray, ...]]]:
        """Each block of `samples` and its results. They come in order, so that sums repeat exactly.

        Raises:
            SolverError: After the last block, if any run failed.
        """

        def recorded(block: range, device: jax.Device) -> tuple[SampleBlock, RanOn]:
            with recording() as paths:
                return job(block, device), paths

        workers = self._workers.for_runs(len(samples) * runs_each)
        size = workers.block_size(len(samples) * runs_each, self.subject.row_bytes) // runs_each
        # A power-of-two number of samples fills whole SIMD vectors, however many runs each takes.
        size = 1 << (2 * max(size, 1) - 1).bit_length() - 1
        blocks = [range(samples[b.start], samples[b.stop - 1] + 1) for b in split(len(samples), size)]
        early, due, runs, failures = {}, samples.start, 0, []
        for finished, (result, paths) in workers.run(recorded, blocks, label):
            self.paths |= paths
            early[finished.start] = finished, result
            while due in early:
                block, batch = early.pop(due)
                due, runs = block.stop, runs + batch.runs
                if len(batch.failures[1]):
                    failures.append(batch.failures)
                elif not failures:
                    yield block, batch.results
        if failures:
            inputs, outcome, columns = (np.concatenate(part, axis=-1) for part in zip(*failures, strict=True))
            raise SolverError(
                f"{len(outcome):,} of {runs:,} runs failed ({100 * len(outcome) / runs:.2g}%): "
                f"{describe_causes(self.subject, outcome, columns)}. {self._whereabouts(inputs)} "
                "Leaving them out would bias the result. Narrow the ranges, or mend the model or the output."
            )

    def _whereabouts(self, inputs: np.ndarray) -> str:
        """Describe where the failed runs lie, by the inputs in which they are most concentrated."""
        shares, spans = np.linspace(0, 1, 1001), []
        for (name, span), values in zip(self.ranges.items(), inputs, strict=True):
            low, high = values.min(), values.max()
            filled = np.ptp(np.interp([low, high], span.quantile(shares), shares))
            spans.append((filled, f"{name} is from {low:.4g} to {high:.4g} ({filled:.0%} of its range)"))
        narrow = [words for filled, words in sorted(spans) if filled < 0.8]
        first = ", ".join(
            f"{name} = {value:.6g}" for name, value in zip(self.names, inputs[:, 0], strict=True)
        )
        where = f"where {' and '.join(narrow[:3])}" if narrow else "all over the ranges"
        return f"They lie {where}; the first has {first}."


def describe_causes(subject: Subject, outcome: np.ndarray, columns: np.ndarray) -> str:
    causes = []
    for code in np.unique(outcome):
        reason = status.REASONS[code]
        if code == status.OK:
            label = subject.layout.label_of(columns[outcome == code][0])
            reason = f"the result for output {label!r} is NaN or infinite"
        causes.append(f"{np.count_nonzero(outcome == code):,} because {reason}")
    return "; ".join(causes)


def sample_size(n: object, least: int, method: str) -> int:
    """`n`, if it is enough for `method` to give intervals that mean something."""
    if isinstance(n, int | np.integer) and n < least:
        raise InputError(f"n = {n} is too few samples: {method} needs n of at least {least} here.")
    return as_count(n, "n", least)
