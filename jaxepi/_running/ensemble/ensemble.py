"""Ensembles: many stochastic runs of one model, with integer counts of people."""

import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxepi._batching.kernel import recording
from jaxepi._batching.workers import Workers
from jaxepi._engines.agents.declaration import Agents
from jaxepi._engines.outputs import Output, Record, all_records
from jaxepi._engines.run import Run, labels
from jaxepi._engines.stochastic.random import as_seed
from jaxepi._errors import InputError
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, as_count, as_floats
from jaxepi._model.parameter import require_within
from jaxepi._running.designs import CrossedDesigns, Design
from jaxepi._running.ensemble import feasibility
from jaxepi._running.ensemble.engines import MAX_EVENTS, ChosenEngine
from jaxepi._running.fitted import FitLike, Given, expand_fit
from jaxepi._running.scenarios import plan_runs
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._running.table import Coordinates, RunTable, gather
from jaxepi._words import counted, time_point

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def ensemble(
    model: Model | Agents | FitLike,
    parameters: Mapping[str, object] | None = None,
    *,
    over: Mapping[str, object] | Design | None = None,
    outputs: Mapping[str, Output] | None = None,
    engine: str | None = None,
    graph: object = None,
    per_edge: bool = False,
    max_events: float = MAX_EVENTS,
    draws: int | None = None,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: object = None,
    runs: int = 1000,
    seed: int = 0,
    step: float | None = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> Any:
    """Run many stochastic simulations of a model, in whole people, on every core or device.

    The arguments that it shares with `simulate` and `sweep` mean the same here.

    Args:
        model: A compartment model, `Agents`, or a `Fit`, whose people are rounded.
        runs: How many, for each scenario.
        seed: Run i depends on the seed and on i alone. Scenarios use common random numbers.
        engine: `"exact"` (event by event), `"binomial"` (fixed steps), `"network"` (event by event, on
            `graph`) or `"agents"`. The default is exact, unless the model or a graph calls for another.
        initial: Whole people. On a graph they are placed at random, unless given as a list of nodes.
        step: The binomial engine's longest step; by default, one that biases the mean by 3% at most. For
            the exact and network engines, how far ahead a drifting rate is bounded: an eighth of a day by
            default.
        graph: A list of edges, a SciPy sparse matrix or a NetworkX graph, whose weights scale transmission;
            or `Partnerships`, for a network that changes.
        per_edge: Transmission rates are for each edge, rather than divided by the mean degree.
        over: Scenarios, as in `sweep`. Each gets all `runs`.
        draws: With a `Fit`, as in `sweep`. Each draw gets `runs` runs, with random numbers of their own.
        outputs: What to keep of each run, as in `sweep`. By default, every compartment and flow.
        max_events: Exact and network runs that take more events in all are refused. An ensemble
            counts as at least 64 runs; with strata, an event counts once in each stratum for each flow
            that reads the state or the time.
        cluster: The address of a Ray cluster to run on.

    Returns:
        An `Ensemble`; or with `outputs`, an `xarray.Dataset` of them with `ok` and `status`. A failed run
        holds NaN, and a warning counts such runs by cause.

    Raises:
        KeyboardInterrupt: On Ctrl-C. The finished runs are in its `partial`.

    Examples:
        >>> import jaxepi as je
        >>> runs = je.ensemble(
        ...     je.models.sir, {"beta": 0.2, "gamma": 0.1},
        ...     initial={"I": 1}, population=1000, days=160, runs=4000,
        ... )
        >>> runs["I"].shape, round(runs.extinction(below=100), 1)
        ((4000, 161), 0.5)
    """
    given = expand_fit(Given(model, parameters, initial, population, start), whole_people=True)
    chosen, given = ChosenEngine.checked(given, engine, graph, per_edge, max_events)
    # Whole people and 64-bit keys need double precision, whatever the caller's own setting.
    with jax.enable_x64(True):
        span, workers = Span(days, end, times), Workers(progress, cluster)
        setting = Setting.checked(given, span, Integration(step=step), workers, is_stochastic=True)
        setting, design = plan_runs(setting, over, draws, seed)
        actual, strata = setting.model, tuple(setting.model.strata)
        derived = (Record("trajectory", x, () if x in actual._scalars else strata) for x in actual.derived)
        wanted = {x.name: x for x in (*all_records(actual), *derived)} if outputs is None else outputs
        job = chosen.job(setting, wanted, design or Design(), as_count(runs, "runs"), as_seed(seed))
        sizes, coords = _axes(job.design, job.runs)
        about = {"engine": chosen.name, "seed": int(job.seed)}
        table = None if outputs is None else RunTable(setting, job.outputs, sizes, coords, {}, **about)
        feasibility.require_memory(job.count * job.row_bytes)
        values = {name: _on_huge_pages((job.count, *shape)) for name, shape in job.outputs.shapes.items()}

        def result(outcome: np.ndarray) -> "Ensemble | xr.Dataset":
            failed, shape = np.flatnonzero(outcome), tuple(sizes.values())
            for rows in values.values():
                rows[failed] = np.nan
            if table:
                dataset = table.dataset(values, outcome)
                dataset.encoding["ran_on"] = str(paths)
                return dataset
            varied = {address.key for address in setting.addresses if address.part != "initial"}
            fixed = {name: x for name, x in job.setting.inputs.parameters.items() if name not in varied}
            series: dict[str, Array] = {name: x.reshape(*shape, *x.shape[1:]) for name, x in values.items()}
            run = series, setting.times, outcome.reshape(shape), fixed, setting.model, setting.start, None
            return Ensemble(*run, chosen.name, int(job.seed), str(paths), tuple(sizes), coords)

        with recording() as paths:
            return gather(job.finished(values), job.count, values, result)


def _on_huge_pages(shape: tuple[int, ...]) -> np.ndarray:
    """`np.empty` on whole huge pages. Small pages at the ends would slow a binomial ensemble by a sixth."""
    size, page = math.prod(shape), 2**21 // 8
    if size < 2 * page:
        return np.empty(shape)
    buffer = np.empty(size + 3 * page)
    first = page - buffer.ctypes.data // 8 % page
    return buffer[first : first + size].reshape(shape)


def _axes(design: Design, runs: int) -> tuple[dict[str, int], Coordinates]:
    """The length of each leading axis, and the inputs as coordinates. "run" numbers the repeats."""
    sizes, coords = dict[str, int](), Coordinates()
    for part in design._parts if isinstance(design, CrossedDesigns) else [design]:
        sizes |= (axes := {"scenario" if axis == "run" else axis: n for axis, n in part._sizes.items()})
        for name, values in (part._axes or part._rows(range(len(part)))).items():
            inner = tuple(f"{name}_{axis}" for axis in range(values.ndim - 1))
            dims = (*([name] if part._axes else axes), *inner)
            coords[f"{name}_value" if part._axes and inner else name] = dims, values, {}
    return sizes | {"run": runs}, coords


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Run):
    """What `ensemble` returns, read as a `Run` is: `runs["I"]`, `runs.flows["infection"]`, `runs.ok`.

    NumPy arrays have the axes of any design first, then the run, then time, then any strata. A failed run
    holds NaN, and the summaries leave it out.

    Attributes:
        engine: The engine that made the runs.
        seed: The seed that makes them again.
        ran_on: What they ran on, and why, as in a sweep's `encoding["ran_on"]`.
        parameters: Those that are the same in every scenario.
    """

    engine: str = ""
    seed: int = 0
    ran_on: str = ""
    # The names of the leading axes, "run" last, and the inputs that vary along them.
    _dims: tuple[str, ...] = ("run",)
    _coords: Coordinates = field(default_factory=dict)

    # The runs may not fit on a device, and people go on to use NumPy on them.
    _as_array = staticmethod(np.asarray)  # type: ignore[assignment]

    def _summed(self, *names: str) -> np.ndarray:
        """The named compartments, or flows, added together and over the strata."""
        members = dict.fromkeys(member for name in names for member in self.model._members(name))
        strata = () if names[0] in self.model._timers else tuple(range(-len(self.model.strata), 0))
        return np.asarray(sum((self._series[member].sum(strata) for member in members), np.zeros(())))

    def quantiles(
        self, name: str, probabilities: Sequence[float] = (0.025, 0.25, 0.5, 0.75, 0.975)
    ) -> "xr.DataArray":
        """Bands for a compartment or flow, summed over strata: its quantiles over the runs, at each time."""
        import xarray as xr

        levels = np.atleast_1d(as_floats(probabilities, "probabilities"))
        require_within(levels, (0, 1), "Each of the probabilities")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "All-NaN slice")
            bands = (np.quantile if self.ok.all() else np.nanquantile)(self._summed(name), levels, axis=-2)
        time = labels(self.model, self.times[-bands.shape[-1] :], self.start)["time"]
        coords = {key: value for key, value in self._coords.items() if set(value[0]) <= set(self._dims)}
        return xr.DataArray(
            bands, coords | {"quantile": levels, "time": time}, ("quantile", *self._dims[:-1], "time"), name
        )

    def _computed(self, name: str) -> Array:
        if name not in self._series:
            raise InputError(f"{name!r} is a parameter, which an ensemble keeps in its `parameters`.")
        return self._series[name]

    def _infected(self, among: Collection[str] | None = None) -> np.ndarray:
        names = [x for x in infected_part(self.model).compartments if x in (among or self.model.compartments)]
        if not names:
            raise InputError(f"Model {self.model.name!r} has no infection. Read its compartments directly.")
        return self._summed(*names)

    def final_size(self) -> np.ndarray:
        """The cases in each run: those infected at the first saved time, and all infections after it."""
        part, flows = infected_part(self.model), self.model.flows
        first = self._infected(part.counted)[..., 0]
        return first + self._summed(*(x for x in part.cases if flows[x].target in part.counted)).sum(-1)

    def extinction(self, below: float | None = None) -> Any:
        """The fraction of runs with nobody infected at the end: a number, or one for each scenario.

        Args:
            below: Count only runs with a `final_size` below this. In a closed population every outbreak ends,
                so this separates early extinction from burn-out.
        """
        ended = self._infected()[..., -1] == 0
        if below is not None:
            ended &= self.final_size() < as_floats(below, "below")
        share = ended.sum(-1) / np.where(self.ok.any(-1), self.ok.sum(-1), np.nan)
        return share if share.ndim else float(share)

    def to_xarray(self) -> "xr.Dataset":
        """Compartments and flows over the design, `run` and `time`. A count stands at its interval's end."""
        table = super().to_xarray()
        if len(self._dims) > 1:
            table = table.rename({f"run_{number}": dim for number, dim in enumerate(self._dims)})
        return table.assign_coords(self._coords).assign_attrs(engine=self.engine, seed=self.seed)

    def plot(self, *names: str) -> "Figure":
        """Draw bands for the named compartments and flows; by default for the infected, with final sizes.

        The bands hold 50% and 95% of the runs, summed over strata. Each scenario gets only the wider one.
        """
        infected = infected_part(self.model).compartments
        return self._plot(names or (infected or self.model._variables)[:3], bool(infected and not names))

    def plot_final_size(self) -> "Figure":
        """Plot the distribution of the number of cases, which separates minor from major outbreaks."""
        return self._plot((), with_sizes=True)

    def _plot(self, names: Sequence[str], with_sizes: bool) -> "Figure":
        from jaxepi.plot._runs import COLORS, draw_ensemble

        *design, runs = self.status.shape
        if (count := np.prod(design, dtype=int)) > len(COLORS):
            raise InputError(
                f"At most {len(COLORS)} scenarios or draws fit into one figure. Draw from quantiles()."
            )
        titles = []
        for index in np.ndindex(*design):
            values = {
                name: np.ravel(x[index[self._dims.index(dims[0])]])
                for name, (dims, x, _) in self._coords.items()
            }
            titles.append(
                ", ".join(f"{name} = {'/'.join(f'{x:.4g}' for x in xs)}" for name, xs in values.items())
            )
        series = {self.model._title(name): self._summed(name).reshape(count, runs, -1) for name in names}
        sizes = self.final_size().reshape(count, runs) if with_sizes else None
        units = {self.model._title(name): self.model._unit(name) for name in names}
        return draw_ensemble(
            series, np.asarray(self.times), self.start, titles, sizes, units, self.model.time_unit
        )

    def __repr__(self) -> str:
        sizes = dict(zip(self._dims, self.status.shape, strict=True))
        runs, draws = counted(sizes.pop("run"), "run"), sizes.pop("draw", 0)
        each = f" for each of {counted(draws, 'draw')}" if draws else ""
        if sizes:
            each += f" {'in' if draws else 'for'} each of {counted(math.prod(sizes.values()), 'scenario')}"
        failed = "" if self.ok.all() else f"; {np.sum(~self.ok):,} failed"
        return (
            f"<Ensemble of {self.model.name!r} by the {self.engine} engine: {runs}{each}, "
            f"to {time_point(float(self.times[-1]), self.model.time_unit)}{failed}>"
        )
