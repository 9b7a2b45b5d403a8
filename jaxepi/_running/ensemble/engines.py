"""The stochastic engines: the checks of their arguments, and the jobs that run blocks of their runs."""

import functools
import math
import numbers
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.blocks import cores
from jaxepi._batching.compiling import Compiled, shared_by_threads
from jaxepi._batching.kernel import RowKernel, record
from jaxepi._batching.rows import split, take
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.agents.declaration import Agents
from jaxepi._engines.agents.history import History, initial_counts, take_steps
from jaxepi._engines.grid import Grid
from jaxepi._engines.outputs import Outputs
from jaxepi._engines.stochastic.binomial import Binomial
from jaxepi._engines.stochastic.exact import Exact, Stratified
from jaxepi._engines.stochastic.network import Graph, Network
from jaxepi._engines.stochastic.partnerships import Partnered
from jaxepi._engines.stochastic.process import EngineOptions, Process
from jaxepi._engines.stochastic.random import run_key
from jaxepi._errors import InputError, unknown_name
from jaxepi._model.fingerprints import captured, users_functions
from jaxepi._model.inputs.addresses import Address, moved_schedules, substitute
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import require_model
from jaxepi._model.numbers import Array, brief
from jaxepi._running.designs import Design
from jaxepi._running.ensemble.feasibility import FEWEST_RUNS, MeanRuns, require_whole_people
from jaxepi._running.ensemble.graphs import Partnerships, make_pairing, on_graph, require_suits_network
from jaxepi._running.fitted import Given
from jaxepi._running.random_factors import with_daily_factors, with_drawn_factors
from jaxepi._running.setting import Setting
from jaxepi._running.table import Finished, Values, memory_bytes

ENGINES = ("exact", "binomial", "network", "agents")
# In days: the default interval over which thinning bounds a rate that varies in time.
_LOOK_AHEAD = 0.125
MAX_EVENTS = 1e11
Results = tuple[Values, np.ndarray]
# Below this, XLA's threads would spend longer waiting for each other than working.
_AGENTS_FOR_THREADS = 100_000
_DROP_TIME = operator.itemgetter(slice(2))
_MIN_BLOCK, _MAX_BLOCK = 16, 1024
# A cluster's tasks cost more to send than a thread's.
_CLUSTER_BLOCKS = 8
# A pilot stops at this fraction of a mean day's events, and is skipped if that is fewer than this many.
_PILOT_SHARE, _MIN_PILOT_EVENTS = 0.1, 15


@dataclass(frozen=True, eq=False)
class Job(ABC):
    """Runs on any device or machine. Row `i` is run `i % runs` of scenario `i // runs`."""

    setting: Setting
    outputs: Outputs
    design: Design
    runs: int
    seed: np.uint64

    @property
    def count(self) -> int:
        return self.runs * len(self.design)

    @property
    def row_bytes(self) -> int:
        return 8 * (1 + sum(map(math.prod, self.outputs.shapes.values())))

    @abstractmethod
    def _in_blocks(self) -> tuple[Workers, int]:
        """The workers that suit the job, and the runs in each of their blocks."""

    @abstractmethod
    def _results(self, runs: np.ndarray, rows: Values, device: jax.Device, out: Results | None) -> Results:
        """The results of the runs with these indices and inputs. They may be written into `out`."""

    def finished(self, arrays: Values | None = None) -> Finished:
        """The blocks of all runs, as they finish. Threads write their outputs into `arrays`, if given."""
        workers, size = self._in_blocks()
        size *= _CLUSTER_BLOCKS if workers.cluster and not workers.on_accelerators else 1
        # Threads take blocks far apart, so that their page faults do not contend for the same memory.
        apart = -(-len(blocks := split(self.count, size)) // cores())
        blocks = [block for first in range(apart) for block in blocks[first::apart]]
        return workers.run(
            functools.partial(self, arrays=None if workers.cluster else arrays), blocks, "Ensemble"
        )

    def __call__(self, block: range, device: jax.Device, arrays: Values | None) -> Results:
        """Each output, which means nothing where a run failed, and each run's status."""
        out = (take(arrays, block), np.empty(len(block), np.int8)) if arrays else None
        scenarios, runs = np.divmod(np.arange(block.start, block.stop), self.runs)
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
    events: float

    def _in_blocks(self) -> tuple[Workers, int]:
        workers = self.setting.workers.for_runs(self.count)
        # Each block costs a tenth of a millisecond, and a core should still get several.
        on_a_core = min(max(self.count // 8, _MIN_BLOCK), _MAX_BLOCK)
        return workers, workers.block_size(self.count, self.row_bytes, on_a_core)

    def _results(self, runs: np.ndarray, rows: Values, device: jax.Device, out: Results | None) -> Results:
        kernel, options = _kernel(self.engine, self.setting.addresses, self.outputs), self.options
        shared = inputs, grid, _, seed = self.setting.inputs, self.setting.grid, options, self.seed
        busy = self.events / len(grid.edges) * _PILOT_SHARE
        if busy < _MIN_PILOT_EVENTS:
            return kernel(shared, (runs, rows), device, out and (*out, np.empty(len(runs))), _DROP_TIME)
        # The runs of a vector wait for each other at each day's end. So a pilot, which stops each run on its
        # first busy day, puts those that take off together side by side. That saves about a third.
        pilot = inputs, grid, options._replace(most_events=np.array(busy)), seed
        order = np.argsort(kernel(pilot, (runs, rows), device, keep=operator.itemgetter(2)))
        return take(kernel(shared, take((runs, rows), order), device, keep=_DROP_TIME), np.argsort(order))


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

    def _in_blocks(self) -> tuple[Workers, int]:
        # Here a device parallelises over agents, and not over runs.
        is_large = self.setting.inputs.headcount(self.setting.model) >= _AGENTS_FOR_THREADS
        return self.setting.workers._replace(is_large=is_large), min(16, -(-self.count // 16))

    def _results(self, runs: np.ndarray, rows: Values, device: jax.Device, out: Results | None) -> Results:
        record(["XLA, because agents have no kernels"])
        done = [self._one(run, take(rows, n), device) for n, run in enumerate(runs)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *done)

    def _one(self, run: np.int64, row: Values, device: jax.Device) -> tuple[Mapping[str, Array], Array]:
        model, times, agents = self.setting.model, self.setting.times, self.agents
        given = inputs, *_ = substitute(self.setting.inputs, self.setting.addresses, row), self.seed, run
        begin = _compiled(initial_counts, agents, self.grows, None, True)
        people, newcomers, valid = jax.device_get(begin(*given, device=device))
        if not valid:
            blank = {name: np.zeros(shape) for name, shape in self.outputs.shapes.items()}
            return blank, np.array(status.INVALID_INPUT, np.int8)
        steps = _compiled(take_steps, agents, self.grows, self.captured, people.sum() < _AGENTS_FOR_THREADS)
        advance = functools.partial(steps, *given, device=device)
        limit = (device.memory_stats() or {}).get("bytes_limit", memory_bytes())
        memory = limit // (2 * min(cores(), self.count))
        history = History(agents, advance, np.random.default_rng([self.seed, np.uint64(run)]), memory)
        series, outcome = history.run(people, newcomers, len(times) - 1, self.grows)
        records = {x: _reduce(x.kind, x.read(model, series), times) for x in self.outputs.records}
        return self.outputs.evaluate(records, inputs, times), np.array(outcome, np.int8)


def _reduce(kind: str, series: Array, times: Array) -> Array:
    series = series.astype(float)
    if kind == "peak_day":
        return times[-len(series) :][series.argmax()]
    return {"peak": series.max(), "final": series[-1], "total": series.sum(), "trajectory": series}[kind]


@shared_by_threads
def _compiled(part: Callable, agents: Agents, grows: bool, captured: Hashable, one_thread: bool) -> Compiled:
    return Compiled(functools.partial(part, agents, grows), one_thread)


class ChosenEngine(NamedTuple):
    """A stochastic engine and the arguments that belong to it."""

    name: str
    agents: Agents | None
    network: Graph | Partnerships | None
    per_edge: bool
    max_events: float

    @classmethod
    def checked(
        cls, given: Given, engine: str | None, graph: object, per_edge: bool, max_events: float = MAX_EVENTS
    ) -> tuple["ChosenEngine", Given]:
        """The engine, and `given` with the model and population that its agents or graph imply."""
        agents = given.model if isinstance(given.model, Agents) else None
        if agents is not None:
            is_sized = given.population is not None or "susceptible" in (given.initial or ())
            population = given.population if is_sized else agents._attributes.rows
            given = given._replace(model=agents._model, population=population)
        require_model(model := given.model)
        is_stepped = model._clock or model.states
        natural = "network" if graph is not None else "binomial" if is_stepped else "exact"
        engine = ("agents" if agents else natural) if engine is None else engine
        if engine not in ENGINES:
            raise unknown_name("engine", engine, ENGINES)
        if (engine == "agents") != (agents is not None):
            raise InputError(
                "engine='agents' runs a model declared with jaxepi.Agents, and no other engine does."
            )
        if engine == "network" and graph is None:
            raise InputError(
                "engine='network' needs graph=, such as jaxepi.random_graph(1000, mean_degree=8)."
            )
        if engine != "network" and (graph is not None or per_edge):
            raise InputError(f"graph= and per_edge= are for the network engine, not the {engine} engine.")
        if model._clock is not None and engine != "binomial":
            raise InputError(f"Model {model.name!r} is in discrete time, so it needs engine='binomial'.")
        if not model.flows:
            raise InputError(
                f"Model {model.name!r} has no flows of people, so nothing happens by chance. Use simulate."
            )
        if model.states and engine != "binomial":
            raise InputError(
                f"The {engine} engine cannot follow the equations of states. Use engine='binomial'."
            )
        network, given = (None, given) if graph is None else on_graph(given, graph, per_edge)
        return cls(engine, agents, network, per_edge, max_events), given

    def job(self, setting: Setting, outputs: object, design: Design, runs: int, seed: np.uint64) -> Job:
        setting = with_daily_factors(setting)
        common = setting, setting.resolve_outputs(outputs, design._rows(range(1))), design, runs, seed
        require_whole_people(setting, design)
        if self.agents is None:
            return LockstepJob(*common, *self.process(setting, design, runs))
        return AgentsJob(
            *common, self.agents, _check_agents_grow(setting), captured(users_functions(self.agents))
        )

    def process(
        self, setting: Setting, design: Design, runs: int
    ) -> tuple[type[Process], EngineOptions, float]:
        """The process that runs a compartment model, its options, and about how many events a run takes."""
        if not (isinstance(self.max_events, numbers.Real) and (most := float(self.max_events)) > 0):
            raise InputError(f"max_events must be a positive number, but it is {brief(self.max_events)}.")
        step, clock, graph = setting.accuracy.step, setting.model._clock, self.network
        default = clock.step if clock else 1.0 if self.name == "binomial" else _LOOK_AHEAD
        options = EngineOptions(np.array(step or default, float), np.array(most / FEWEST_RUNS))
        means = MeanRuns(setting, design, options, max(runs * len(design), FEWEST_RUNS), most)
        if clock is not None:
            _require_aligned_steps(setting, clock.step)
        if self.name == "binomial":
            return Binomial, options if step or clock else options._replace(step=means.binomial_step()), 0
        if graph is None:
            return Stratified if setting.model.strata else Exact, options, means.feasible_events(Exact)
        require_suits_network(setting, graph)
        if isinstance(graph, Partnerships):
            pairing = make_pairing(graph, setting, self.per_edge, means.most_people())
            means.require_feasible_turnover(pairing)
            return Partnered, options._replace(graph=pairing), 0
        options = options._replace(graph=graph)
        return Network, options, means._replace(options=options).feasible_events(Network)


def _check_agents_grow(setting: Setting) -> bool:
    """Refuse what agents cannot do, and tell whether anyone is born or arrives."""
    is_daily = np.array_equal(setting.times, np.arange(len(setting.times)))
    if not is_daily or setting.accuracy.step not in (None, 1):
        raise InputError("Agents move in steps of one. Give their number as days=, with no times= or step=.")
    if setting.inputs.rules:
        raise InputError("Agents start from numbers of people. Give initial= without functions or 'endemic'.")
    given, varied = setting.inputs.parameters, {each.key for each in setting.addresses}
    return any(x in varied or np.any(getattr(given[x], "values", given[x])) for x in ("births", "arrivals"))


def _require_aligned_steps(setting: Setting, step: float) -> None:
    """The engine ends a step at each saved time and each change, which would alter such a model."""
    within = np.asarray(setting.grid.edges) / step
    moved = moved_schedules(setting.model, setting.inputs, setting.addresses)
    if moved or setting.accuracy.step not in (None, step) or abs(within - within.round()).max() > 1e-9:
        raise InputError(
            f"Model {setting.model.name!r} moves in steps of {step:g} days. Saved times and changes must "
            "be fixed multiples of that, with no step=. For other steps, use the model without discrete()."
        )
