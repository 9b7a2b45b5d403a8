"""Runs of a subject at points of the unit cube, and the means of their results with jackknife intervals.

Quasi-random points are not independent, but separately scrambled sequences are. Sample `i` belongs to
replicate `i % count`, and only each replicate's sums are kept, so memory is constant.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxepi._batching.ran_on import RanOn, recording
from jaxepi._batching.rows import power_of_two_for, split
from jaxepi._engines import status
from jaxepi._errors import InputError, SolverError
from jaxepi._model.numbers import as_count, as_share
from jaxepi._running.ranges import CorrelatedRanges, JointRanges
from jaxepi._running.setting import Setting
from jaxepi._running.sobol_sequence import sobol_tables
from jaxepi._sensitivity.subject import NamedOutputs, SampleBlock, Simulated, Subject, subject_of

if TYPE_CHECKING:
    import xarray as xr

# The random rows on which the population and a chosen step are checked before any work.
_PREVIEW = 256
# Fewer would make the intervals erratic, and more would make each sequence too short to be uniform.
SCRAMBLES = 8

Indices = dict[str, np.ndarray]


class Sampler:
    """A subject, and the range of each input that varies."""

    def __init__(
        self,
        setting: Setting,
        ranges: CorrelatedRanges,
        outputs: NamedOutputs,
        scenarios: object,
        seed: int,
        level: float,
    ) -> None:
        self.seed, self.level = as_count(seed, "seed", 0), as_share(level, "level")
        self.joint, self._workers, self._paths = JointRanges.of(ranges), setting.workers, RanOn()
        self.names = tuple(self.joint.given)
        self.subject = subject_of(setting, self.names, outputs, scenarios)
        self._error = np.zeros(self.subject.layout.width)
        if isinstance(self.subject, Simulated):
            self.joint = self.joint.at(self.subject.setting.addresses)
            self.subject.preview(
                self.joint.rows(np.random.default_rng(0).random((len(self.names), _PREVIEW)))
            )
        for name in (name for name in self.names if name not in self.joint.ranges):
            raise InputError(f"A function declares no bounds, so {name!r} needs (low, high).")

    def scrambled_tables(self, dimensions: int, count: int) -> np.ndarray:
        """The tables for `sobol_points`, of `SCRAMBLES` independently scrambled sequences in turn."""
        seeds = np.random.default_rng(self.seed).integers(2**63, size=SCRAMBLES).tolist()
        return np.concatenate([sobol_tables(dimensions, -(-count // SCRAMBLES), each) for each in seeds], -1)

    def run(
        self,
        job: Callable[[range, jax.Device], SampleBlock],
        collect: Callable[..., None],
        samples: range,
        runs_each: int,
        label: str,
    ) -> None:
        """Pass each block of `samples` and its results to `collect`; in order, so that sums repeat exactly.

        Raises:
            SolverError: After the last block, if any run failed.
        """
        runs = len(samples) * runs_each
        workers = self._workers.for_runs(runs)
        # A power-of-two number of samples fills whole SIMD vectors, however many runs each takes.
        size = power_of_two_for(max(workers.block_size(runs, self.subject.row_bytes) // runs_each, 1))
        blocks = [samples[each.start : each.stop] for each in split(len(samples), size)]
        early, due, failures = {}, samples.start, list[tuple[np.ndarray, ...]]()
        with recording() as paths, contextlib.closing(workers.run(job, blocks, label)) as done:
            for finished, result in done:
                early[finished.start] = finished, result
                while due in early:
                    block, (results, failed, error) = early.pop(due)
                    due, failures = block.stop, failures + [failed] * bool(len(failed[1]))
                    if not failures:
                        collect(block, *results)
                        self._error = np.maximum(self._error, error)
        self._paths |= paths
        if failures:
            inputs, outcome, columns = (np.concatenate(part, axis=-1) for part in zip(*failures, strict=True))
            raise SolverError(
                f"{len(outcome):,} of {runs:,} runs failed ({100 * len(outcome) / runs:.2g}%): "
                f"{describe_causes(self.subject, outcome, columns)}. {self._whereabouts(inputs)} "
                "Leaving them out would bias the result. Narrow the ranges, or mend the model or the output."
            )

    def _whereabouts(self, inputs: np.ndarray) -> str:
        """Describe where the failed runs lie, by the inputs in which they are most concentrated."""
        shares, spans, found = np.linspace(0, 1, 1001), [], dict(zip(sorted(self.names), inputs, strict=True))
        for name, span in self.joint.ranges.items():
            low, high = found[name].min(), found[name].max()
            filled = np.ptp(np.interp([low, high], span.quantile(shares), shares))
            spans.append((filled, f"{name} is from {low:.4g} to {high:.4g} ({filled:.0%} of its range)"))
        narrow = [words for filled, words in sorted(spans) if filled < 0.8]
        first = ", ".join(f"{name} = {found[name][0]:.6g}" for name in self.names)
        where = f"where {' and '.join(narrow[:3])}" if narrow else "all over the ranges"
        return f"They lie {where}; the first has {first}."

    def result(
        self,
        method: str,
        n: int,
        runs_each: int,
        indices: Indices,
        size: Sequence[np.ndarray],
        groups: Sequence[str] = (),
    ) -> "xr.Dataset":
        """Label the indices. `size` is the mean and the standard deviation of each output.

        An output is constant if it varies by no more than a long run's rounding, and a difference between
        scenarios if by no more than the solver's error. Its indices are then 0.
        """
        subject, (mean, spread) = self.subject, size
        rounding = max(1e-12, 16 * float(np.finfo(subject.dtype).eps))
        constant = spread <= np.maximum(rounding * abs(mean), self._error)
        variables = {name: np.where(constant, name == "p_value", values) for name, values in indices.items()}
        variables |= {"output_mean": mean, "output_sd": spread, "constant": constant}
        sample = {"n": n, "runs": n * runs_each * subject.copies, "seed": self.seed, "level": self.level}
        result = subject.layout.dataset(
            groups or self.names, variables, **subject.attrs, method=method, **sample
        )
        result.encoding["ran_on"] = str(self._paths)
        return result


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


def jackknife_reach(without_each: np.ndarray, level: float) -> np.ndarray:
    """The half-width of a jackknife interval, from a statistic with each replicate left out in turn."""
    from scipy import special

    dof = len(without_each) - 1
    return special.stdtrit(dof, (1 + level) / 2) * without_each.std(axis=0) * np.sqrt(dof)


class Replicates:
    """Sums the terms of each sample, block by block. The first two are a `scaled` output and its square."""

    def __init__(self, count: int = SCRAMBLES) -> None:
        self._counts, self._sums = np.zeros(count), np.zeros((0, 0, 0))

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Standardise outputs as in the first block, so that a large mean causes no cancellation."""
        if not self._sums.size:
            self.centre = np.median(values, axis=0)
            largest = abs(values - self.centre).max(axis=0)
            self.unit = np.where(largest > 0, largest, np.where(self.centre == 0, 1, abs(self.centre)))
        return (values - self.centre) / self.unit

    def mean_and_sd(self) -> tuple[np.ndarray, np.ndarray]:
        mean, square = self.means[:2]
        return self.centre + self.unit * mean, self.unit * np.sqrt(np.maximum(square - mean**2, 0))

    def add(self, samples: range, terms: np.ndarray) -> None:
        """Accumulate `terms`, shaped (term, sample, column)."""
        count = len(self._counts)
        if not self._sums.size:
            self._sums = np.zeros((count, terms.shape[0], terms.shape[2]))
        for place, sample in enumerate(samples[:count]):
            self._sums[sample % count] += terms[:, place::count].sum(axis=1)
            self._counts[sample % count] += len(samples[place::count])

    @property
    def means(self) -> np.ndarray:
        return self._sums.sum(axis=0) / self._counts.sum()

    def estimate(
        self, statistic: Callable[[np.ndarray], Indices], level: float, positive: str = ""
    ) -> Indices:
        """Each array of `statistic`, and its interval as `NAME_low` and `NAME_high`.

        Args:
            statistic: From the mean of each term, over (resample, term, column), to (resample, ..., column).
            positive: The name of the array that cannot be negative.
        """
        others = (self._sums.sum(axis=0) - self._sums) / (self._counts.sum() - self._counts)[:, None, None]
        found: Indices = {}
        for name, values in statistic(np.concatenate([self.means[None], others])).items():
            whole, reach = values[0].copy(), jackknife_reach(values[1:], level)
            low = np.maximum(whole - reach, 0 if name == positive else -np.inf)
            found |= {name: whole, f"{name}_low": low, f"{name}_high": whole + reach}
        return found


def per_variance(amount: np.ndarray, means: np.ndarray) -> np.ndarray:
    """`amount` as a fraction of the variance that the first two of `means` give; 0 where there is none."""
    variance = means[:, 1:2] - means[:, :1] ** 2
    return amount / np.where(variance > 0, variance, np.inf)
