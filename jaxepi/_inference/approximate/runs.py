"""The model runs for ABC: their outputs for each target, and which targets cannot be met."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import joined, split, take
from jaxepi._batching.workers import ProgressBar
from jaxepi._engines import status
from jaxepi._engines.outputs import Record
from jaxepi._errors import InputError, SolverError
from jaxepi._inference.approximate.smc import Population, Reached, Smc
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._inference.problem.pose import Unknowns, read_ranges
from jaxepi._inference.problem.priors import Priors, make_priors
from jaxepi._inference.problem.problem import Calibration
from jaxepi._inference.problem.targets import Target
from jaxepi._model.numbers import Array
from jaxepi._running.designs import Axis
from jaxepi._running.ensemble.engines import ChosenEngine, Job
from jaxepi._running.runner import Runner, side_by_side
from jaxepi._running.setting import Setting
from jaxepi._running.table import Finished, Values
from jaxepi._words import counted, listed, number

# A run meets a distribution if it lies in this central part of it.
CENTRAL = 0.99
# The number of pilot runs with which an engine checks its accuracy and chooses its step.
_PILOT = 256
# A finite stand-in for log(0), so that tempering with a power of 0 still gives a density of 1.
_LOG_ZERO = -1e30
# Fewer effective draws than this give no usable interval.
_FEWEST_DRAWS = 100
# The share of an unknown's range that counts as being at its bound.
_EDGE = 0.02
# A peak on the last day is reported only if it occurs in more than this fraction of the draws.
_RARE = 0.005


class TargetRuns:
    """Runs the model within a budget, and counts the runs. Each value of each target is a column.

    Attributes:
        peaks: The targets that are a peak or its day.
        target_of: The target of each column.
        ranges: The lows and highs outside which a run has no weight: a range, or a distribution's support.
        wanted: The same, but with the central part of a distribution.
        nearest: The value that has come nearest to `wanted`, and its distance from there.
        statuses: How many runs have each status.
        undefined: How many others gave a target no finite value.
    """

    def __init__(
        self, setting: Setting, calibration: Calibration, engine: ChosenEngine | None, budget: int
    ) -> None:
        unknowns = Unknowns(setting, read_ranges(calibration.unknowns or (), setting), {})
        self.setting = setting = unknowns.setting
        self.targets = targets = calibration.targets
        self.engine, self.budget = engine, budget
        self.box, self.bounds = unknowns.make_box(calibration)
        self._priors, fitted = make_priors(self.box, self.bounds, calibration.priors, calibration.roughness)
        if fitted:
            raise InputError("abc cannot fit a roughness. Give a number, as in {'beta.values': 0.3}.")
        self.random, self.bar = np.random.default_rng(calibration.seed), ProgressBar("", budget, False)
        # The step of the binomial engine is part of the model, so it must not depend on the seed.
        pilot = self.values_at(np.random.default_rng(0).standard_normal((_PILOT, self.box.size)))
        outputs = {name: target.output for name, target in targets.items()}
        self.peaks = {name: x for name, x in outputs.items() if isinstance(x, Record) and "peak" in x.kind}
        kinds = ("peak_day", "peak", "final") if engine else ("peak_day",)
        outputs |= {
            f"_{kind} {name}": x._replace(kind=kind) for name, x in self.peaks.items() for kind in kinds
        }
        self.job: Runner | Job
        if engine is None:
            self.job = Runner(setting, outputs, pilot)
            self.job.warn_if_step_is_coarse(pilot)
        else:
            self.job = engine.job(setting, outputs, Axis("draw", _PILOT, pilot), 1, np.uint64(0))
        shapes = self.job.shapes if isinstance(self.job, Runner) else self.job.outputs.shapes
        self.shapes = {name: shapes[name] for name in targets}
        for name, target in targets.items():
            target._check_shape(name, self.shapes[name])
        self.target_of = np.repeat(list(targets), [math.prod(shape) for shape in self.shapes.values()])
        self.ranges, self.wanted = self._columns(is_support=True), self._columns(is_support=False)
        self.nearest = np.full((2, len(self.target_of)), np.inf)
        self.statuses, self.undefined = np.zeros(len(status.NAMES), int), 0

    def _columns(self, is_support: bool) -> np.ndarray:
        found = []
        for name, target in self.targets.items():
            ends = target._interval(1 - (1 - CENTRAL) / max(math.prod(self.shapes[name]), 1))
            if is_support and not target._is_range:
                ends = target.known.support()
            found.append([np.broadcast_to(end, self.shapes[name]).ravel() for end in ends])
        return np.hstack(found, dtype=float)

    def left(self) -> int:
        return self.budget - int(self.statuses.sum())

    def values_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """The unknowns at points of standard normal quantiles. A stochastic engine gets whole people."""
        uniforms, box = special.ndtr(points), self.box
        for address, axes in zip(box.addresses, box.axes.values(), strict=True):
            if address.part == "times" and axes.ndim:
                # Uniform order statistics, from the last down. Sorting would make a mode of each order.
                powers = uniforms[:, axes] ** (1 / np.arange(1, len(axes) + 1))
                uniforms[:, axes] = powers[:, ::-1].cumprod(1)[:, ::-1]
        initial = (a for a in box.addresses if self.engine and a.part in ("initial", "population"))
        people = [address.name for address in initial if address.key not in self.setting.model.states]
        values = box.decode(uniforms, self.bounds)
        return {name: np.asarray(x.round() if name in people else x) for name, x in values.items()}

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each run's columns, NaN if it failed; the log density of its priors and targets; `_is_rising`."""
        values, parts = self.values_at(points), {}
        for block, part in self._run_blocks(values, len(points)):
            parts[block.start] = part
            self.bar.advance(len(block))
        outputs, outcome = joined([parts[first] for first in sorted(parts)])
        columns = side_by_side({name: outputs[name] for name in self.targets})
        is_usable = (outcome == status.OK) & np.isfinite(columns).all(1)
        columns[~is_usable] = np.nan
        self.statuses += np.bincount(outcome, minlength=len(status.NAMES))
        self.undefined += int(np.sum(~is_usable & (outcome == status.OK)))
        if self.statuses[status.OK] == self.undefined:
            raise SolverError(" ".join(["No run gave the targets a value.", *self.failures()]))
        gaps = np.nan_to_num(abs(columns - columns.clip(*self.wanted)), nan=np.inf)
        best = gaps.argmin(0), np.arange(len(self.target_of))
        self.nearest = np.where(gaps[best] < self.nearest[1], [columns[best], gaps[best]], self.nearest)
        log_density = np.zeros(len(points))
        if self._priors or any(above for _, above in self.box.ceilings):
            log_density += _log_prior(self.box)((self.bounds, self._priors), values)
        for name, target in self.targets.items():
            if not target._is_range:
                log_density += _log_likelihood(target, outputs[name]).reshape(len(points), -1).sum(1)
        log_density = np.nan_to_num(log_density, nan=_LOG_ZERO, neginf=_LOG_ZERO, posinf=_LOG_ZERO)
        is_rising = np.reshape([self._is_rising(name, outputs) for name in self.peaks], (-1, len(points)))
        return columns, log_density, is_rising.T

    def _run_blocks(self, values: Values, count: int) -> Finished:
        if isinstance(job := self.job, Job):
            seed = self.random.integers(2**64, dtype=np.uint64)
            return replace(job, design=Axis("draw", count, values), seed=seed).finished()
        workers = self.setting.workers.for_runs(count)
        blocks = split(count, workers.block_size(count, job.row_bytes))
        return workers.run(lambda block, device: job(take(values, block), device), blocks)

    def _is_rising(self, name: str, outputs: Values) -> np.ndarray:
        """Whether each run ends at the peak of a target's curve, which may then be met by accident."""
        model, times = self.setting.model, self.setting.times
        is_rising = outputs[f"_peak_day {name}"] == times[-1]
        if self.engine and self.peaks[name].name not in (*model.states, *model.derived):
            # A rising count dips by chance, by about its Poisson standard deviation.
            peak = outputs[f"_peak {name}"]
            is_rising |= outputs[f"_final {name}"] > peak - np.sqrt(abs(peak))
        return is_rising.reshape(len(is_rising), -1).any(1) & (len(times) > 2)

    def failures(self) -> list[str]:
        notes = [status.describe_failures(self.statuses)] if self.statuses[1:].any() else []
        return notes + [f"In {self.undefined:,} runs a target was NaN or infinite."] * bool(self.undefined)


def _log_likelihood(target: Target, values: np.ndarray) -> np.ndarray:
    """Values outside the support are clipped to the central interval. The tolerances penalise them."""
    low, high = target.known.support()
    is_outside = (values < low) | (values > high)
    return target._log_density(np.where(is_outside, values.clip(*target._interval(CENTRAL)), values))


@shared_by_threads
def _log_prior(box: Box) -> RowKernel:
    def one(shared: tuple[Bounds, Priors], values: dict[str, Array]) -> Array:
        return box.log_jacobian(values, shared[0]) + shared[1].log_density(box, values)

    return RowKernel(one)


def faults(runs: TargetRuns, reached: Reached, n: int) -> Iterator[str]:
    """The reasons not to rely on the draws."""
    sample, level = reached.sample, reached.level
    median = np.quantile(sample.outputs, 0.5, axis=0, weights=sample.weights, method="inverted_cdf")
    missed = _names(runs, median != median.clip(*runs.wanted)) if level.is_exact else []
    if (reached.is_stalled or missed) and (said := list(_infeasible_targets(runs))):
        yield from said
    elif (reached.is_stalled or missed) and runs.left():
        yield (
            f"Most draws miss {listed(missed or _names(runs, level.tolerances > 0))}, although a rare run "
            "meets every target. Check the priors and the targets against each other, or raise n."
        )
    elif missed or not level.is_exact or sample.ess < min(n, _FEWEST_DRAWS):
        yield f"{_spent(runs)} before enough draws met the targets. Raise max_runs, or widen the targets."
        gaps = abs(sample.outputs - sample.outputs.clip(*runs.ranges))
        never, loose = _names(runs, runs.nearest[1] > 0), _names(runs, gaps.any(0))
        yield from (f"No run has met {name}: {_nearest(runs, name)}." for name in never)
        if len(runs.targets) > 1 and not never and gaps.any(1).all():
            yield f"No draw meets {listed(loose if loose[1:] else runs.targets)} together."
        for name in loose:
            yield f"The draws miss {name} by up to {number(gaps[:, runs.target_of == name].max())}."


def headline(runs: TargetRuns, reached: Reached, n: int) -> str:
    effective = reached.sample.ess
    work = f"{runs.budget - runs.left():,} runs in {counted(reached.generations, 'generation')}"
    if effective < n:
        return f"{_spent(runs)} early. The draws are exact, but only {effective:,.0f} of {n:,} are effective."
    return f"The targets are met. The posterior has {effective:,.0f} effective draws, from {work}."


def unfinished_peaks(runs: TargetRuns, sample: Population) -> Iterator[str]:
    shares = zip(runs.peaks, np.average(sample.flags.T, 1, sample.weights), strict=True)
    if late := [f"{name} in {share:.0%}" for name, share in shares if share > _RARE]:
        yield (
            f"The curve is still rising at the last saved time, for {listed(late)} of the draws. Their "
            "true peaks are later and higher, and may miss the target. Lengthen the runs."
        )


def bound_remarks(runs: TargetRuns, reached: Reached) -> Iterator[str]:
    box, sample = runs.box, reached.sample
    values = box.join(runs.values_at(sample.points))
    low, high = (box.join(box.decode(np.full(box.size, x), runs.bounds)) for x in (_EDGE, 1 - _EDGE))
    at_edge = np.average([values <= low, values >= high], 1, sample.weights).max(0)
    if names := np.array(box.labels())[at_edge > _EDGE / 2].tolist():
        yield f"The draws of {listed(names)} reach the bounds, which therefore shape the posterior too."


def _spent(runs: TargetRuns) -> str:
    return f"The budget of {counted(runs.budget, 'run')} ended"


def _names(runs: TargetRuns, columns: np.ndarray) -> list[str]:
    return list(dict.fromkeys(runs.target_of[columns].tolist()))


def _nearest(runs: TargetRuns, name: str) -> str:
    column = np.argmax(runs.nearest[1] * (runs.target_of == name))
    (low, high), value = runs.wanted[:, column], runs.nearest[0, column]
    if not runs.nearest[1, column]:
        return "each of its values was met, but no run met them all"
    return f"the nearest value was {number(value)}, where {number(low)} to {number(high)} is wanted"


def _infeasible_targets(runs: TargetRuns) -> Iterator[str]:
    """The targets that cannot be met alone, then a smallest set of the others that cannot be together."""

    def without_density(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        columns, log_density, flags = runs(points)
        return columns, 0 * log_density, flags

    def is_impossible(names: list[str]) -> bool:
        if not runs.left():
            return False
        ranges = np.where(np.isin(runs.target_of, names), runs.wanted, [[-np.inf], [np.inf]])
        search = Smc(without_density, runs.left, ranges, runs.box.size, runs.random)
        return search.sampled(1, until_met=True).is_stalled

    alone = [name for name in runs.targets if is_impossible([name])]
    for name in alone:
        yield (
            f"The target {name} cannot be met within the bounds: {_nearest(runs, name)}. Widen the bounds, "
            "or check the target and the model."
        )
    rest = [name for name in runs.targets if name not in alone]
    if len(rest) > 1 and is_impossible(rest):
        for name in list(rest):
            others = [each for each in rest if each != name]
            rest = others if others[1:] and is_impossible(others) else rest
        yield (
            f"The targets {listed(rest)} cannot be met together, although each can alone. Widen or drop one "
            "of them, or free another unknown."
        )
