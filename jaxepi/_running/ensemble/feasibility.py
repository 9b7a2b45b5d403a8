"""Checks before any run, which refuse fractional people, and work or results that are too large."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import joined
from jaxepi._engines.grid import Grid
from jaxepi._engines.outputs import total
from jaxepi._engines.stochastic.binomial import Mean, MeanSummary
from jaxepi._engines.stochastic.exact import Exact
from jaxepi._engines.stochastic.network import Network
from jaxepi._engines.stochastic.partnerships import Pairing
from jaxepi._engines.stochastic.process import MOST_PEOPLE, EngineOptions
from jaxepi._errors import InputError
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.addresses import Address, substitute
from jaxepi._model.inputs.state import Inputs, people_in
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._running.designs import Design
from jaxepi._running.runner import Runner
from jaxepi._running.setting import Setting
from jaxepi._running.table import memory_bytes

# A single run costs about as much as this many, since a vector of runs would share its loop.
FEWEST_RUNS = 64
_SAMPLED_SCENARIOS = 16  # the scenarios of a design whose mean trajectories represent all
_PREVIEW = 1 << 16  # the rows of a design that are checked for whole people
# The largest bias allowed in the binomial engine's mean, and the relative length of the reference step.
_MAX_BIAS, _FINER = 0.03, 0.25
_STEPS = (1.0, 0.5, 0.25, 0.2, 0.1, 0.05, 0.025, 0.02, 0.01, 0.005, 0.002, 0.001)


def require_memory(needed: int) -> None:
    if needed > 0.7 * memory_bytes():
        raise InputError(
            f"The results would take {needed / 1e9:,.1f} GB, of {memory_bytes() / 1e9:,.1f} available. "
            "Keep less of each run, as with outputs={'peak': jaxepi.peak('I')}, or make fewer runs."
        )


def require_whole_people(setting: Setting, design: Design | None) -> None:
    inputs, model = setting.inputs, setting.model
    people = {f"The initial {name}": value for name, value in people_in(model, inputs.initial).items()}
    people |= {} if inputs.population is None else {"The population": inputs.population}
    if design is not None:
        rows = design._rows(range(min(len(design), _PREVIEW)))
        setting.check_headcount(rows)
        swept = (
            x for x in setting.addresses if x.part in ("initial", "population") and x.key not in model.states
        )
        people |= {f"Each value of {address.name!r}": rows[address.name] for address in swept}
    for what, values in people.items():
        if (parts := values[values % 1 > 0]).size:
            raise InputError(
                f"{what} must be whole people, but it has {float(parts[0])!r}. Round it; "
                "or for fractions of a population use simulate, which solves the ODE."
            )
        if (values > MOST_PEOPLE).any():
            raise InputError(f"{what} must be at most {MOST_PEOPLE:.0e} people. For more, use simulate.")


@shared_by_threads
def _kernel(engine: type[Exact], model: Model, addresses: tuple[Address, ...]) -> RowKernel:
    def one(shared: tuple[Inputs, Grid, EngineOptions], row: dict[str, Array]) -> MeanSummary:
        inputs, grid, options = shared
        return Mean(engine, model, substitute(inputs, addresses, row), options).summary(grid)

    return RowKernel(one, count=1)


class MeanRuns(NamedTuple):
    """Predicts the cost and bias of `runs` random runs from the mean runs of a few scenarios."""

    setting: Setting
    design: Design
    options: EngineOptions
    runs: int
    max_events: float

    def _rows(self) -> dict[str, np.ndarray]:
        """A few rows from all over the design. The unnamed column gives their number if nothing varies."""
        indices = np.unique(np.linspace(0, len(self.design) - 1, _SAMPLED_SCENARIOS).round().astype(int))
        return joined([self.design._rows(range(n, n + 1)) | {"": np.zeros(1)} for n in indices])

    def _summary(self, step: float, engine: type[Exact] = Exact) -> MeanSummary:
        """The mean run of each sampled scenario. Changing the step does not cause a recompilation."""
        setting, options = self.setting, self.options._replace(step=np.array(step))
        kernel = _kernel(engine, setting.model, setting.addresses)
        return kernel((setting.inputs, setting.grid, options), self._rows())

    def feasible_events(self, engine: type[Exact]) -> float:
        """Estimate the events in one run, and refuse runs whose total work would be too much."""
        setting, model, summary = self.setting, self.setting.model, self._summary(0.25, engine)
        for name, flow in model.flows.items():
            if engine is Network and flow.source is None and (summary.moved[name] > 0).any():
                read = f" ({rate} = 0)" if isinstance(rate := getattr(flow, "rate", None), str) else ""
                raise InputError(
                    f"Flow {name!r} brings in new people, but a graph has no nodes for them. Set its rate to "
                    f"zero{read}, or use Partnerships as the graph, or engine='exact'."
                )
        # With strata, every event evaluates the flows that read the state or the time.
        dynamic = (flow for name, flow in model.flows.items() if model._reads[name] or name in model._timed)
        channels = sum(1 if flow._route is None else flow._route.channels for flow in dynamic)
        weight = self.runs * (max(channels * math.prod(model._shape), 1) if model.strata else 1)
        events = _mean_sum([summary.events])
        # That estimate is high for fast flows. Before refusing, count the mean's flows, and then the ODE's,
        # which compiles more slowly but is right for them.
        if engine is Exact and events * weight > self.max_events:
            events = _mean_sum(summary.moved.values())
            if events * weight <= self.max_events:
                rough = dataclasses.replace(setting, accuracy=setting.accuracy._replace(rtol=1e-2, step=None))
                moved, _ = Runner(rough, {x: total(x) for x in model.flows}, rows := self._rows())(rows)
                events = _mean_sum(moved.values())
        instead = "engine='binomial', whose cost does not grow with the population"
        if engine is Network:
            instead = "a smaller graph or fewer days; or, without the graph, engine='binomial'"
        self._require_few(events, weight, instead)
        return events

    def _require_few(self, events: float, weight: float, instead: str) -> None:
        if events * weight > self.max_events:
            raise InputError(
                f"These runs are too large to make one event at a time: about {events:.1e} each, the work of "
                f"{events * weight:.1e} in all, where max_events is {self.max_events:.1e}. Use {instead}. "
                "To wait for an ensemble all the same, raise max_events."
            )

    def most_people(self) -> int:
        """The capacity that a changing population needs, with a margin for random fluctuation."""
        summary = self._summary(1.0)
        sizes = np.sum(list(summary.people.values()), axis=0)
        if not (entries := [name for name, flow in self.setting.model.flows.items() if not flow.source]):
            return int(np.nanmax(sizes[:, 0]))
        births = np.nanmax(sum(summary.moved[name] for name in entries))
        return int(1.1 * np.nanmax(sizes) + 8 * np.sqrt(np.nanmax(sizes) + births) + 16)

    def require_feasible_turnover(self, pairing: Pairing) -> None:
        people, durations = len(pairing.capacity), 10 + pairing.turnover * self.setting.times[-1]
        events = people * durations * np.mean(pairing.slots + pairing.degrees / pairing.free**2) / 2
        instead = "fewer people, runs or days; or, if brief partnerships form too often, engine='exact'"
        self._require_few(float(events), self.runs, instead)
        require_memory(4 * people * (pairing.capacity.shape[1] + len(pairing.slots) + 4) * 64)

    def binomial_step(self) -> np.ndarray:
        """The longest of some round steps whose mean is within a few percent of that in continuous time."""
        model, step = self.setting.model, _STEPS[0]
        names = infected_part(model).compartments or model.compartments
        while True:
            # The bias is first order in the step, so Richardson extrapolation allows for the finer run's.
            bias = _bias(self._summary(step), self._summary(step * _FINER), names) / (1 - _FINER)
            if bias <= _MAX_BIAS:
                return np.array(step)
            if step == _STEPS[-1]:
                raise InputError(
                    f"Even in steps of {step:g} days the binomial engine's mean is off by about {bias:.0%}. "
                    "Use engine='exact', or give the step= that you mean."
                )
            step = next((each for each in _STEPS if each <= step * _MAX_BIAS / bias), _STEPS[-1])


def _mean_sum(parts: Iterable[Array]) -> float:
    """The mean over scenarios of the sum. Those with NaN fail at once, and so count as costing nothing."""
    return float(np.nan_to_num(sum(parts), posinf=np.inf).mean())


def _bias(coarse_run: MeanSummary, fine_run: MeanSummary, names: Sequence[str]) -> float:
    """The largest absolute log ratio of two runs: in prevalence before its tail, and in flow totals."""
    coarse, fine = (np.sum([each.people[name] for name in names], axis=0) for each in (coarse_run, fine_run))
    is_rising = np.arange(fine.shape[1]) <= fine.argmax(1, keepdims=True)
    matters = is_rising | (fine >= fine.max(1, keepdims=True) / 2)
    coarse = np.append(coarse[matters], list(coarse_run.moved.values()))
    fine = np.append(fine[matters], list(fine_run.moved.values()))
    # A bias in less than one person is smaller than the noise.
    return float(np.nan_to_num(abs(np.log(np.maximum(coarse, 1) / np.maximum(fine, 1))), posinf=0).max())
