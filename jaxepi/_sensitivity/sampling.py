"""Runs of a subject at points of the unit cube, and the means of their results with jackknife intervals.

Quasi-random points are not independent, but separately scrambled sequences are. Sample `i` belongs to
replicate `i % count`, and only each replicate's sums are kept, so memory is constant.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxepi._batching.kernel import RanOn, recording
from jaxepi._batching.rows import Drawn, joined, on_host, power_of_two_for, split, take
from jaxepi._engines import status
from jaxepi._errors import InputError, SolverError
from jaxepi._model.model import Model
from jaxepi._model.numbers import as_count, as_share
from jaxepi._running.ranges import CorrelatedRanges, JointRanges, sobol_tables
from jaxepi._running.runner import Rows, warn_of_jumps
from jaxepi._running.setting import Setting
from jaxepi._sensitivity.subject import Function, NamedOutputs, Simulated

if TYPE_CHECKING:
    import xarray as xr

# The random rows on which the population and a chosen step are checked before any work.
_PREVIEW = 256
# Fewer would make the intervals erratic, and more would make each sequence too short to be uniform.
SCRAMBLES = 8

Indices = dict[str, np.ndarray]


class Sampler:
    """A model or a function, the range of each input that varies, and the runs made of it so far.

    Attributes:
        error: The solver's typical error in each column, if that is a difference between scenarios.
    """

    def __init__(
        self, setting: Setting, ranges: CorrelatedRanges, outputs: NamedOutputs, scenarios: object, seed: int
    ) -> None:
        self.joint, self.seed = JointRanges.of(ranges), as_count(seed, "seed", 0)
        self.names, self._workers, self._rtol = (
            tuple(self.joint.given),
            setting.workers,
            setting.accuracy.rtol,
        )
        self.subject: Simulated | Function
        if isinstance(setting.model, Model):
            self.subject = subject = Simulated(setting, self.names, outputs, scenarios)
            self.joint = self.joint.at(subject.setting.addresses)
            preview = self.joint.rows(np.random.default_rng(0).random((len(self.names), _PREVIEW)))
            subject.runner.check_headcount(preview)
            subject.runner.warn_if_step_is_coarse(subject.in_scenarios(preview))
        elif scenarios is not None:
            raise InputError("scenarios= applies to a Model. Let a function return the difference itself.")
        else:
            self.subject = Function(setting.model, setting.parameters or {}, self.names, outputs)
        for name in (name for name in self.names if name not in self.joint.ranges):
            raise InputError(f"A function declares no bounds, so {name!r} needs (low, high).")
        self.error, self._paths, self._runs = np.zeros(self.subject.layout.width), RanOn(), 0

    def scrambled_tables(self, dimensions: int, count: int) -> np.ndarray:
        """The tables for `sobol_points`, of `SCRAMBLES` independently scrambled sequences in turn."""
        seeds = np.random.default_rng(self.seed).integers(2**63, size=SCRAMBLES).tolist()
        return np.concatenate([sobol_tables(dimensions, -(-count // SCRAMBLES), each) for each in seeds], -1)

    def blocks(
        self,
        rows_of: Callable[[range], Rows | Drawn],
        samples: range,
        each: int,
        scales: np.ndarray | None = None,
    ) -> Iterator[tuple[range, list[np.ndarray]]]:
        """Each block of `samples`, in order so that sums repeat exactly, and its results.

        Those are the values and any derivatives, over (the `each` runs of a sample, sample, column).

        Args:
            scales: With these, each run has a derivative: by one input after another, times its scale.

        Raises:
            SolverError: After the last block, if any run failed.
        """
        subject, runs = self.subject, len(samples) * each

        def job(block: range, device: jax.Device) -> tuple[tuple[np.ndarray, ...], RanOn]:
            with recording() as paths:
                if scales is None:
                    return subject.values(rows_of(block), device), paths
                directions = (np.eye(each)[..., None] * scales[:, block]).reshape(each, -1)
                named = dict(zip(self.names, directions, strict=True))
                return subject.jvp(on_host(rows_of(block)), named, device), paths

        if scales is not None and isinstance(subject, Simulated):
            warn_of_jumps(subject.setting.model, self.names)
        workers, failures = self._workers.for_runs(runs), []
        # A power-of-two number of samples fills whole SIMD vectors, however many runs each takes.
        size = power_of_two_for(max(workers.block_size(runs, subject.row_bytes) // each, 1))
        blocks, finished = [samples[x.start : x.stop] for x in split(len(samples), size)], dict[range, Any]()
        with contextlib.closing(workers.run(job, blocks, "Sensitivity")) as done:
            for block in blocks:
                while block not in finished:
                    finished.update([next(done)])
                (outcomes, *results), paths = finished.pop(block)
                outcome, found = outcomes.reshape(subject.copies, -1).max(axis=0), self._changes(results)
                finite = functools.reduce(np.logical_and, map(np.isfinite, found))
                if (failed := (outcome != status.OK) | ~finite.all(axis=1)).any():
                    inputs = take(on_host(rows_of(block)), failed)
                    failures.append((inputs, outcome[failed], finite[failed].argmin(axis=1)))
                self._paths, self._runs = RanOn(self._paths | paths), self._runs + len(outcomes)
                if not failures:
                    yield block, [x.reshape(each, len(block), -1) for x in found]
            next(done, None)  # lets the progress bar finish
        if failures:
            raise SolverError(self._describe_failures(runs, *joined(failures)))

    def _changes(self, results: list[np.ndarray]) -> list[np.ndarray]:
        """The results; or with scenarios, side by side, those of each less those of "unchanged"."""
        if self.subject.copies == 1:
            return [np.asarray(each, float) for each in results]
        every = np.asarray(results, float).reshape(len(results), self.subject.copies, -1, results[0].shape[1])
        sizes = np.maximum(abs(every[0, 1:]), abs(every[0, 0])).mean(axis=1).ravel()
        self.error = np.maximum(self.error, self._rtol * sizes)
        return [np.hstack(each[1:] - each[0]) for each in every]

    def _describe_failures(self, runs: int, inputs: Rows, outcome: np.ndarray, columns: np.ndarray) -> str:
        """Why runs failed, and where they lie, by the inputs in which they are most concentrated."""
        causes, shares, spans = [], np.linspace(0, 1, 1001), []
        for code in np.unique(outcome):
            label = self.subject.layout.label_of(columns[outcome == code][0])
            reason = status.REASONS[code] if code else f"the result for output {label!r} is NaN or infinite"
            causes.append(f"{np.count_nonzero(outcome == code):,} because {reason}")
        why = "; ".join(causes)
        if all(span.low == span.high for span in self.joint.ranges.values()):
            return f"{len(outcome)} of {runs} derivatives could not be found: {why}."
        for name, span in self.joint.ranges.items():
            low, high = inputs[name].min(), inputs[name].max()
            filled = np.ptp(np.interp([low, high], span.quantile(shares), shares))
            spans.append((filled, f"{name} is from {low:.4g} to {high:.4g} ({filled:.0%} of its range)"))
        narrow = [words for filled, words in sorted(spans) if filled < 0.8]
        where = f"where {' and '.join(narrow[:3])}" if narrow else "all over the ranges"
        return (
            f"{len(outcome):,} of {runs:,} runs failed ({100 * len(outcome) / runs:.2g}%): {why}. "
            f"They lie {where}; the first has {', '.join(f'{x} = {inputs[x][0]:.6g}' for x in self.names)}. "
            "Leaving them out would bias the result. Narrow the ranges, or mend the model or the output."
        )

    def result(
        self, method: str, indices: Indices, sums: "Replicates", groups: Sequence[str] = ()
    ) -> "xr.Dataset":
        """Label the indices. They are 0 for an output that varies by no more than its numerical error."""
        subject, (mean, square) = self.subject, sums.means[:2]
        mean, spread = sums.centre + sums.unit * mean, sums.unit * np.sqrt(np.maximum(square - mean**2, 0))
        rounding = max(1e-12, 16 * float(np.finfo(subject.dtype).eps))
        constant = spread <= np.maximum(rounding * abs(mean), self.error)
        variables = {name: np.where(constant, name == "p_value", values) for name, values in indices.items()}
        variables |= {"output_mean": mean, "output_sd": spread, "constant": constant}
        attrs = {"method": method, "n": sums.n, "runs": self._runs, "seed": self.seed, "level": sums.level}
        result = subject.layout.dataset(groups or self.names, variables, **subject.attrs, **attrs)
        result.encoding["ran_on"] = str(self._paths)
        return result


class Replicates:
    """Sums the terms of each sample, block by block, and gives intervals at this `level`."""

    def __init__(self, level: float, count: int = SCRAMBLES) -> None:
        self.level, self.n = as_share(level, "level"), 0
        self._counts, self._sums = np.zeros(count), np.zeros((0, 0, 0))

    def scaled(self, runs: np.ndarray) -> np.ndarray:
        """Standardise outputs as in the first block, so that a large mean causes no cancellation."""
        if not self.n:
            self.centre = np.median(runs, axis=(0, 1))
            largest = abs(runs - self.centre).max(axis=(0, 1))
            self.unit = np.where(largest > 0, largest, np.where(self.centre == 0, 1, abs(self.centre)))
        return (runs - self.centre) / self.unit

    def add(self, runs: np.ndarray, *others: np.ndarray) -> None:
        """Add the next samples' terms: two moments of their `scaled` runs, then the `others`."""
        terms = np.concatenate([runs.mean(axis=0)[None], (runs**2).mean(axis=0)[None], *others])
        count, samples = len(self._counts), range(self.n, self.n + terms.shape[1])
        if not self.n:
            self._sums = np.zeros((count, terms.shape[0], terms.shape[2]))
        for place, sample in enumerate(samples[:count]):
            self._sums[sample % count] += terms[:, place::count].sum(axis=1)
            self._counts[sample % count] += len(samples[place::count])
        self.n = samples.stop

    @property
    def means(self) -> np.ndarray:
        return self._sums.sum(axis=0) / self.n

    @property
    def resamples(self) -> np.ndarray:
        """The `means`, and then those without each replicate in turn."""
        others = (self._sums.sum(axis=0) - self._sums) / (self.n - self._counts)[:, None, None]
        return np.concatenate([self.means[None], others])

    def interval(self, name: str, values: np.ndarray, least: float = -np.inf) -> Indices:
        """A statistic with its jackknife interval, from its `values` in the `resamples`."""
        from scipy import special

        dof = len(values) - 2
        reach = special.stdtrit(dof, (1 + self.level) / 2) * values[1:].std(axis=0) * np.sqrt(dof)
        low, high = np.maximum(values[0] - reach, least), values[0] + reach
        return {name: values[0], f"{name}_low": low, f"{name}_high": high}


def per_variance(amount: np.ndarray, means: np.ndarray) -> np.ndarray:
    """`amount` as a fraction of the variance that the first two of `means` give; 0 where there is none."""
    variance = means[:, 1:2] - means[:, :1] ** 2
    return amount / np.where(variance > 0, variance, np.inf)
