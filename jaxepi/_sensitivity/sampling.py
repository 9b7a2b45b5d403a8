"""Runs of a model or a function at points of the unit cube, and their means with jackknife intervals.

Quasi-random points are not independent, but separately scrambled sequences are. Sample `i` belongs to
replicate `i % count`, and only each replicate's sums are kept, so memory is constant.
"""

import contextlib
import functools
import inspect
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.kernel import RanOn, RowKernel, recording
from jaxepi._batching.rows import Drawn, count_of, joined, on_host, power_of_two_for, take, typed
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.grid import saved_times
from jaxepi._engines.outputs import Output
from jaxepi._engines.run import labels
from jaxepi._errors import InputError, SolverError
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, as_count, as_share, brief, cast, default_float
from jaxepi._running.designs import Axis, CrossedDesigns
from jaxepi._running.driver import flat
from jaxepi._running.fitted import FitLike, Given, expand_fit
from jaxepi._running.ranges import CorrelatedRanges, JointRanges, sobol_tables
from jaxepi._running.runner import Rows, Runner, side_by_side, warn_of_jumps, warn_of_rising_peaks
from jaxepi._running.scenarios import plan_runs
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._sensitivity.results import OutputColumns
from jaxepi._thresholds.reproduction import is_free_of_size

if TYPE_CHECKING:
    import xarray as xr

Analysed = Model | FitLike | Callable[..., object]
NamedOutputs = Mapping[str, Output] | None
# The number of random rows on which the population, a chosen step and the peaks are checked beforehand.
_PREVIEW = 256
# Fewer would make the intervals erratic, and more would make each sequence too short to be uniform.
SCRAMBLES = 8

Indices = dict[str, np.ndarray]
RowsOf = Callable[[range], Rows | Drawn]


class Simulated:
    """A model's checked runs, with the same methods as a `Function`.

    Each row is run in every scenario, so the results hold one copy of the rows after another.
    """

    def __init__(self, setting: Setting, names: Sequence[str], outputs: NamedOutputs, scenarios: object):
        is_timeless, blanks = setting.times is None, dict.fromkeys(names, (np.nan,))
        setting, design = plan_runs(with_defaults(setting, names), blanks, None, 0, scenarios)
        assert design is not None
        # A row for each scenario, with NaN where the inputs that vary go.
        self.setting, self.copies, self._template = setting, len(design), design._rows(range(len(design)))
        if scenarios is not None and self.copies == 1:
            raise InputError("scenarios names no change to compare with. Add one, or leave scenarios out.")
        self.runner = Runner(setting, outputs, self._template)
        resolved = self.runner.simulator.outputs
        if is_timeless and resolved.records:
            raise InputError(f"The outputs read {resolved.records[0].name!r}, so give days=, end= or times=.")
        # If no times were given, an axis whose length happens to match the placeholder's is not time.
        saves = -1 if is_timeless else len(setting.times)
        axes = {name: (resolved.dims(name, shape, saves), shape) for name, shape in resolved.shapes.items()}
        coords = labels(setting.model, setting.times, setting.start)
        self.layout = OutputColumns(axes, coords, design._labels.get("scenario", [])[1:])
        self.row_bytes, self.dtype = self.copies * self.runner.row_bytes, setting.accuracy.dtype
        self.attrs = {
            "model": setting.model.name,
            "time_unit": setting.model.time_unit,
            "rtol": setting.accuracy.rtol,
        }

    def in_scenarios(self, rows: Rows) -> Rows:
        axes = Axis("scenario", self.copies, self._template), Axis("run", count_of(rows), dict(rows))
        return CrossedDesigns(axes)._rows(range(self.copies * count_of(rows)))

    def values(self, rows: Rows | Drawn, device: jax.Device) -> tuple[np.ndarray, ...]:
        """The status of each run, and its outputs."""
        outputs, outcome = self.runner(rows if self.copies == 1 else self.in_scenarios(on_host(rows)), device)
        return outcome, side_by_side(outputs)

    def jvp(self, rows: Rows, directions: Rows, device: jax.Device) -> tuple[np.ndarray, ...]:
        """The status, the outputs and their JVP. Outputs and JVP both meet `rtol`."""
        every = dict(self.in_scenarios(rows))
        tangents = {name: np.zeros_like(each) for name, each in every.items()}
        tangents |= {name: np.tile(each, self.copies) for name, each in directions.items()}
        found = self.runner.jvp().checked(cast((every, tangents), self.dtype), device)
        return np.asarray(found.status), *found.others


class _Named(dict[str, object]):
    """Inputs by key or by attribute."""

    def __getattr__(self, name: str) -> object:
        if name not in self:
            raise AttributeError(f"there is no input named {name!r}")
        return self[name]


class Function:
    """Calls `function` on rows: with keywords if it takes them, else with one mapping, else one vector."""

    copies = 1

    def __init__(
        self, function: Callable, fixed: Mapping[str, object], names: Sequence[str], outputs: Mapping | None
    ) -> None:
        self._function, self._fixed, self.names, self._outputs = function, dict(fixed), tuple(names), outputs
        self.attrs = {"model": getattr(function, "__name__", type(function).__name__)}
        self.dtype = default_float()
        if outputs is not None and not (
            isinstance(outputs, Mapping) and outputs and all(map(callable, outputs.values()))
        ):
            raise InputError(
                "With a function in place of a model, leave outputs out, or give each as a function of what "
                f"it returns, not {brief(outputs)}."
            )
        shapes = self._find_style()
        axes = {name: (tuple(f"{name}_{n}" for n in range(len(x))), x) for name, x in shapes.items()}
        self.layout = OutputColumns(axes, {})
        self.row_bytes = (self.layout.width + len(names)) * self.dtype.itemsize
        self._kernels: dict[str, RowKernel] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kernels": {}}

    def _find_style(self) -> dict[str, tuple[int, ...]]:
        """Determine how the function is called, and return the shape of each of its outputs."""
        try:
            inspect.signature(self._function).bind(**self._fixed | dict.fromkeys(self.names))
            styles, faults = ["keywords"], []
        except (TypeError, ValueError) as error:
            styles, faults = ["a mapping", "a vector"], [f"with keywords, {error}"]
        ones = dict.fromkeys(self.names, self.dtype.type(1))
        for self._style in styles:
            try:
                found = jax.eval_shape(lambda row: self._named(row), ones)
                return {name: value.shape for name, value in found.items()}
            except Exception as error:
                faults.append(f"with {self._style}, {error}".splitlines()[0])
        raise InputError(
            f"{self.attrs['model']} must be a pure JAX function of {', '.join(self.names)} (as keywords, one "
            f"mapping or one vector) that returns an array or a dict of arrays. Called {'; '.join(faults)}"
        )

    def _named(self, row: dict[str, Array]) -> dict[str, Array]:
        varied = {name: row[name] for name in self.names}
        if self._style == "keywords":
            result = self._function(**self._fixed | varied)
        elif self._style == "a mapping":
            result = self._function(_Named(self._fixed | varied))
        else:
            others = {name: value for name, value in self._fixed.items() if name not in varied}
            result = self._function(jnp.stack(list(varied.values())), **others)
        if self._outputs is not None:
            result = {name: output(result) for name, output in self._outputs.items()}
        result = result if isinstance(result, Mapping) else {"y": result}
        if not result:
            raise InputError("it returned nothing")
        # JAX would sort the keys of a plain dict.
        return OrderedDict({str(name): jnp.asarray(x).astype(self.dtype) for name, x in result.items()})

    def _value(self, _: None, row: dict[str, Array]) -> Array:
        return flat([*self._named(row).values()], self.dtype)

    def _jvp(self, _: None, pair: tuple[dict[str, Array], ...]) -> tuple[Array, Array]:
        return jax.jvp(lambda row: self._value(None, row), pair[:1], pair[1:])

    def values(self, rows: Rows | Drawn, device: jax.Device) -> tuple[np.ndarray, ...]:
        kernel = self._kernels.setdefault("values", RowKernel(self._value))
        return np.zeros(count_of(rows), np.int8), kernel(None, typed(rows, self.dtype), device)

    def jvp(self, rows: Rows, directions: Rows, device: jax.Device) -> tuple[np.ndarray, ...]:
        kernel = self._kernels.setdefault("jvp", RowKernel(self._jvp))
        return np.zeros(count_of(rows), np.int8), *kernel(None, cast((rows, directions), self.dtype), device)


def setting_of(given: Given, span: Span, integration: Integration, workers: Workers) -> Setting:
    """Build the setting from the arguments of a public call, whose model may be a plain function."""
    given = expand_fit(given)
    if not isinstance(given.model, Model):
        if not callable(given.model):
            raise InputError(
                f"Analyse a Model, such as jaxepi.models.sir, or a JAX function, not {brief(given.model)}."
            )
        for name, value in (given._asdict() | span._asdict() | integration._asdict()).items():
            if name not in ("model", "parameters") and value is not None and (name, value) != ("rtol", 1e-6):
                raise InputError(f"{name}= applies to a Model. A function takes parameters alone.")
        if given.parameters is not None and not isinstance(given.parameters, Mapping):
            raise InputError(f"parameters must map names to values, but it is {brief(given.parameters)}.")
        integration = Integration(rtol=1e-4)  # unused, and loose enough that float32 gives no warning
    return Setting.checked(given, span, integration, workers, needs_span=False)


def with_defaults(setting: Setting, names: Sequence[str]) -> Setting:
    """With no span, run for one day; and use a population of 1 if outputs such as R0 do not depend on it."""
    if setting.times is not None:
        return setting
    varies_people = any(str(name).startswith(("initial", "population")) for name in names)
    unpeopled = setting.initial is None and setting.population is None and not varies_people
    population = 1.0 if unpeopled and is_free_of_size(setting.model) else setting.population
    return replace(setting, times=saved_times(1, None), population=population)


class Sampler:
    """A model or a function, the range of each input that varies, and the runs made of it so far.

    Attributes:
        error: The solver's typical error in each column, if that is a difference between scenarios.
    """

    def __init__(
        self, setting: Setting, ranges: CorrelatedRanges, outputs: NamedOutputs, scenarios: object, seed: int
    ) -> None:
        self.joint, self.seed = JointRanges.of(ranges), as_count(seed, "seed", 0)
        self.names, self._workers = tuple(self.joint.given), setting.workers
        self._rtol = setting.accuracy.rtol
        self.subject: Simulated | Function
        if isinstance(setting.model, Model):
            self.subject = subject = Simulated(setting, self.names, outputs, scenarios)
            self.joint = self.joint.at(subject.setting.addresses)
            preview = self.joint.rows(np.random.default_rng(0).random((len(self.names), _PREVIEW)))
            subject.setting.check_headcount(preview)
            subject.runner.warn_if_step_is_coarse(runs := subject.in_scenarios(preview))
            rising = subject.runner.rising_shares(runs).items()
            warn_of_rising_peaks([f"{name!r} in about {x:.0%} of the runs" for name, x in rising if x > 0.01])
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
        self, rows_of: RowsOf, samples: range, each: int, scales: np.ndarray | None = None
    ) -> Iterator[tuple[range, list[np.ndarray]]]:
        """Each block of `samples`, in order so that sums repeat exactly, and its results.

        Those are the values and any derivatives, shaped (run of the sample, sample, column).

        Args:
            scales: If given, run i of each sample also has the derivative by input i, times its scale.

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
        blocks = [samples[first : first + size] for first in range(0, len(samples), size)]
        finished: dict[range, tuple[tuple[np.ndarray, ...], RanOn]] = {}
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
        """The results; or with scenarios, each one's difference from "unchanged", side by side."""
        if self.subject.copies == 1:
            return [np.asarray(each, float) for each in results]
        every = np.asarray(results, float).reshape(len(results), self.subject.copies, -1, results[0].shape[1])
        sizes = np.maximum(abs(every[0, 1:]), abs(every[0, 0])).mean(axis=1).ravel()
        self.error = np.maximum(self.error, self._rtol * sizes)
        return [np.hstack(each[1:] - each[0]) for each in every]

    def _describe_failures(self, runs: int, inputs: Rows, outcome: np.ndarray, columns: np.ndarray) -> str:
        """Say why runs failed, and in which ranges of the inputs the failures are concentrated."""
        causes, levels, spans = [], np.linspace(0, 1, 1001), []
        for code in np.unique(outcome):
            label = self.subject.layout.label_of(columns[outcome == code][0])
            reason = status.REASONS[code] if code else f"the result for output {label!r} is NaN or infinite"
            causes.append(f"{np.count_nonzero(outcome == code):,} because {reason}")
        why = "; ".join(causes)
        if all(span.low == span.high for span in self.joint.ranges.values()):
            return f"{len(outcome)} of {runs} derivatives could not be found: {why}."
        for name, span in self.joint.ranges.items():
            low, high = inputs[name].min(), inputs[name].max()
            filled = np.ptp(np.interp([low, high], span.quantile(levels), levels))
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
        for offset, sample in enumerate(samples[:count]):
            self._sums[sample % count] += terms[:, offset::count].sum(axis=1)
            self._counts[sample % count] += len(samples[offset::count])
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
        half_width = special.stdtrit(dof, (1 + self.level) / 2) * values[1:].std(axis=0) * np.sqrt(dof)
        low, high = np.maximum(values[0] - half_width, least), values[0] + half_width
        return {name: values[0], f"{name}_low": low, f"{name}_high": high}


def per_variance(amount: np.ndarray, means: np.ndarray) -> np.ndarray:
    """`amount` as a fraction of the variance that the first two of `means` give; 0 where there is none."""
    variance = means[:, 1:2] - means[:, :1] ** 2
    return amount / np.where(variance > 0, variance, np.inf)
