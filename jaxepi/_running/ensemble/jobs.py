"""A block of runs, on any device or machine. Row `i` is run `i % runs` of scenario `i // runs`."""

import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching import ran_on
from jaxepi._batching.blocks import cores
from jaxepi._batching.compiling import Compiled, shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import take
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.agents.declaration import Agents
from jaxepi._engines.agents.history import History, opening, take_steps
from jaxepi._engines.grid import Grid
from jaxepi._engines.outputs import Outputs
from jaxepi._engines.stochastic.process import EngineOptions, Process
from jaxepi._engines.stochastic.random import run_key
from jaxepi._model.inputs.addresses import Address, substitute
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import Array
from jaxepi._running.designs import Design
from jaxepi._running.in_memory import memory_bytes
from jaxepi._running.random_factors import with_drawn_factors
from jaxepi._running.setting import Setting

Results = tuple[Mapping[str, Array], np.ndarray]
# Below this, XLA's threads would spend longer waiting for each other than working.
_AGENTS_FOR_THREADS = 100_000
_WITHOUT_TIME = operator.itemgetter(slice(2))
_FEWEST_IN_A_BLOCK, _MOST_IN_A_BLOCK = 16, 1024
# A pilot stops at this fraction of a mean day's events, and is skipped if that is fewer than this many.
_PILOT_SHARE, _FEWEST_PILOT_EVENTS = 0.1, 15


@dataclass(frozen=True, eq=False)
class Job(ABC):
    setting: Setting
    outputs: Outputs
    design: Design | None
    runs: int
    seed: np.uint64

    @property
    def count(self) -> int:
        return self.runs * (1 if self.design is None else len(self.design))

    @property
    def row_bytes(self) -> int:
        return 8 * (1 + sum(map(math.prod, self.outputs.shapes.values())))

    @abstractmethod
    def in_blocks(self) -> tuple[Workers, int]:
        """The workers that suit the job, and the runs in each of their blocks."""

    @abstractmethod
    def _results(
        self, runs: np.ndarray, rows: dict[str, np.ndarray], device: jax.Device, out: Results | None
    ) -> Results: ...

    def __call__(
        self, block: range, device: jax.Device, whole: dict[str, np.ndarray] | None = None
    ) -> Results:
        """Each output, which means nothing where a run failed, and each run's status.

        Args:
            whole: The outputs of all runs. The block's are then written in place.
        """
        out = (take(whole, block), np.empty(len(block), np.int8)) if whole else None
        scenarios, runs = np.divmod(np.arange(block.start, block.stop), self.runs)
        rows = {}
        if self.design is not None:
            # Scenarios use common random numbers, but a fit's draws must not, since they are pooled.
            runs += scenarios % self.design._sizes.get("draw", 1) * self.runs
            rows = take(self.design._rows(range(scenarios[0], scenarios[-1] + 1)), scenarios - scenarios[0])
        with jax.enable_x64(True):
            return self._results(runs, rows, device, out)


@dataclass(frozen=True, eq=False)
class LockstepJob(Job):
    """Runs of a compartment model, many to a vector. `events` is about how many a run takes."""

    engine: type[Process]
    options: EngineOptions
    events: float = 0

    def in_blocks(self) -> tuple[Workers, int]:
        workers = self.setting.workers.for_runs(self.count)
        # Each block costs a tenth of a millisecond, and a core should still get several.
        on_a_core = min(max(self.count // 8, _FEWEST_IN_A_BLOCK), _MOST_IN_A_BLOCK)
        return workers, workers.block_size(self.count, self.row_bytes, on_a_core)

    def _results(
        self, runs: np.ndarray, rows: dict[str, np.ndarray], device: jax.Device, out: Results | None
    ) -> Results:
        kernel, options = _kernel(self.engine, self.setting.addresses, self.outputs), self.options
        shared = inputs, grid, _, seed = self.setting.inputs, self.setting.grid, options, self.seed
        busy = self.events / len(grid.edges) * _PILOT_SHARE
        if busy < _FEWEST_PILOT_EVENTS:
            return kernel(shared, (runs, rows), device, out and (*out, np.empty(len(runs))), _WITHOUT_TIME)
        # The runs of a vector wait for each other at each day's end. So a pilot, which stops each run on its
        # first busy day, puts those that take off together side by side. That saves about a third.
        pilot = inputs, grid, options._replace(most_events=np.array(busy)), seed
        order = np.argsort(kernel(pilot, (runs, rows), device, keep=operator.itemgetter(2)))
        return take(kernel(shared, take((runs, rows), order), device, keep=_WITHOUT_TIME), np.argsort(order))


@shared_by_threads
def _kernel(engine: type[Process], addresses: tuple[Address, ...], outputs: Outputs) -> RowKernel:
    def one(
        shared: tuple[Inputs, Grid, EngineOptions, Array], row: tuple[Array, dict[str, Array]]
    ) -> tuple[dict[str, Array], Array, Array]:
        (inputs, grid, options, seed), (run, values) = shared, row
        inputs = with_drawn_factors(outputs.model, substitute(inputs, addresses, values), run_key(seed, run))
        process = engine(outputs.model, outputs.records, inputs, options)
        records, last, reached = process.run(grid, run_key(seed, run))
        return outputs.evaluate(records, inputs, grid.edges[grid.saves]), last.fault.astype(jnp.int8), reached

    return RowKernel(one)


@dataclass(frozen=True, eq=False)
class AgentsJob(Job):
    """Runs of a multi-agent model, one after another.

    Attributes:
        grows: Whether anyone is born or arrives.
        captured: The values that the user's functions read, on which the compiled step depends.
    """

    agents: Agents
    grows: bool
    captured: Hashable

    def in_blocks(self) -> tuple[Workers, int]:
        # Each agent is to a device what a whole run of another engine is.
        workers = self.setting.workers._replace(
            is_large=self.setting.inputs.headcount(self.setting.model) >= _AGENTS_FOR_THREADS
        )
        return workers, min(16, -(-self.count // 16))

    def _results(
        self, runs: np.ndarray, rows: dict[str, np.ndarray], device: jax.Device, out: Results | None
    ) -> Results:
        setting = self.setting
        ran_on.record(["XLA, because agents have no kernels"])
        done = [
            self._one(run, substitute(setting.inputs, setting.addresses, take(rows, place)), device)
            for place, run in enumerate(runs)
        ]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *done)

    def _one(self, run: np.int64, inputs: Inputs, device: jax.Device) -> Results:
        people, newcomers, valid = jax.device_get(
            _opening(self.agents, self.grows)(inputs, self.seed, run, device=device)
        )
        if not valid:
            blank = {name: np.zeros(shape) for name, shape in self.outputs.shapes.items()}
            return blank, np.array(status.INVALID_INPUT, np.int8)
        kernel = _stepper(self.agents, self.grows, self.captured, bool(people.sum() < _AGENTS_FOR_THREADS))
        advance = functools.partial(kernel, inputs, self.seed, run, device=device)
        limit = (device.memory_stats() or {}).get("bytes_limit", memory_bytes())
        memory = limit // (2 * min(cores(), self.count))
        history = History(self.agents, advance, np.random.default_rng([self.seed, np.uint64(run)]), memory)
        times, model = self.setting.times, self.setting.model
        series, outcome = history.run(people, newcomers, len(times) - 1, self.grows)
        records = {
            each: _reduced(each.kind, each.read(model, series), times) for each in self.outputs.records
        }
        return self.outputs.evaluate(records, inputs, times), np.array(outcome, np.int8)


def _reduced(kind: str, course: Array, times: Array) -> Array:
    course = course.astype(float)
    if kind == "peak_day":
        return times[-len(course) :][course.argmax()]
    return {"peak": course.max(), "final": course[-1], "total": course.sum(), "trajectory": course}[kind]


@shared_by_threads
def _opening(agents: Agents, grows: bool) -> Compiled:
    return Compiled(functools.partial(opening, agents, grows))


@shared_by_threads
def _stepper(agents: Agents, grows: bool, captured: Hashable, one_thread: bool) -> Compiled:
    return Compiled(functools.partial(take_steps, agents, grows), one_thread)
