"""The result of one simulation."""

import datetime
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines import status as statuses
from jaxepi._engines.dynamics import People
from jaxepi._errors import InputError, unknown_name
from jaxepi._kernels.devices import local_devices
from jaxepi._model.events import Measure
from jaxepi._model.inputs.calendar import dates_at
from jaxepi._model.inputs.state import Inputs, parameters_at
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, is_traced
from jaxepi._model.parameter import with_trees
from jaxepi._model.structure.changes import in_scenario
from jaxepi._model.views import Values, total
from jaxepi._words import on_or_at, time_point

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

Result = TypeVar("Result")

# Four times as fast as `jnp.asarray`.
_copied = jax.jit(lambda array: array)


def _on_device(array: Array) -> Array:
    if type(array) is not np.ndarray:
        return jnp.asarray(array)
    # A transfer to a GPU would take as long as the run.
    with jax.default_device(local_devices()[0]):
        return _copied(array)


def compiled(function: Callable[..., Result], static: tuple[int, ...] = ()) -> Callable[..., Result]:
    """`jax.jit` of a function of a model. One that holds tracers must stay out of JAX's cache."""
    jitted = jax.jit(function, static_argnums=(0, *static))
    return lambda model, *given: (function if model._holds_tracers else jitted)(model, *given)


@functools.partial(compiled, static=(1,))
def _time_course(model: Model, name: str, parameters: dict[str, object], times: Array, read: People) -> Array:
    def at(t: Array, values: People) -> Array:
        blank, p = jnp.zeros(model._shape, t.dtype), parameters_at(model, Inputs(parameters, {}, None), t)
        if name not in model.derived:
            return p[name]
        y = model._state(t, dict.fromkeys(model._variables, blank) | values, Values(p, model._trees))
        return y[name] + (0 * t if name in model._scalars else blank)

    return jax.vmap(at)(times, read)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What `simulate` returns, as a pytree. `run["I"]` is a compartment at the saved times.

    So is a state, a derived quantity or a parameter.

    Arrays have time first, then any strata. Under `vmap` the batch comes before both.

    Attributes:
        times: The saved times, in days.
        status: 0 if the run succeeded, else the code of its `reason`. A failed run holds NaN.
        model: The model that was run.
        start: The date at whose end the initial state holds (time 0), if one was given.
    """

    _series: dict[str, Array]
    times: Array
    status: Array
    # Each pytree is stored as its flat vector, since static leaves could not pass through `jit`.
    _parameters: dict[str, Any]
    model: Model = field(metadata={"static": True})
    start: datetime.date | None = field(metadata={"static": True})
    # The initial values and the population as given, so that asking for R0 needs no trajectory.
    _people: tuple[Any, ...] | None = None

    _as_array = staticmethod(_on_device)

    def __getitem__(self, compartment: str) -> Array:
        if compartment in self.flows:
            raise InputError(f"{compartment!r} is a flow. Its counts are run.flows[{compartment!r}].")
        stocks = _Trajectories(self, flows=False)
        if compartment in stocks or compartment not in self.model.parameters:
            return stocks[compartment]
        return self._computed(compartment)

    def _computed(self, name: str) -> Array:
        """A derived quantity, or else a parameter, at the saved times."""
        model = self.model
        read = {x: self._series[x] for x in model._inputs_of(name)} if name in model.derived else {}
        course = functools.partial(_time_course, model, name)
        for _ in range(np.ndim(self.status)):
            course = jax.vmap(course)
        return course(in_scenario(model, self._parameters, self.times), self.times, read)

    @property
    def parameters(self) -> dict[str, Any]:
        """The value or schedule of every parameter, as `simulate` accepts them."""
        return with_trees(self.model._trees, in_scenario(self.model, self._parameters, self.times))

    @property
    def flows(self) -> Mapping[str, Array]:
        """The people who took each flow between one saved time and the next."""
        return _Trajectories(self, flows=True)

    @property
    def measures(self) -> Mapping[str, Array]:
        """For each intervention with a start or an end, its days in force between saved times."""
        found = {}
        for name, each in self.model._measures.items():
            if each.conditions:
                found[name] = self._as_array(self._series[f"{name}_days"])
            elif all(edge in self._parameters for edge in (each.start, each.end) if edge):
                first, last = self._dates(each)
                days = jnp.minimum(last, self.times[..., 1:]) - jnp.maximum(first, self.times[..., :-1])
                found[name] = self._as_array(jnp.maximum(days, 0))
        return found

    def _dates(self, measure: Measure) -> Iterator[Array]:
        """The start and the end of a measure without conditions, each with an axis for time."""
        for edge, otherwise in (measure.start, -np.inf), (measure.end, np.inf):
            date = self._parameters[edge] if isinstance(edge, str) else otherwise
            yield jnp.asarray(date, self.times.dtype)[..., None]

    def periods(self, measure: str) -> list[tuple[float, float]]:
        """When a measure was in force, as (start, end) in days. One that is on at the end stops there.

        They are exact if it switches at most once a day, and the run was saved daily.
        """
        if measure not in self.measures:
            raise unknown_name("measure", measure, self.measures, f"model {self.model.name!r}")
        if np.ndim(self.status):
            raise InputError("This is a batch of runs. Read run.measures, which has their days in force.")
        times, each = np.asarray(self.times), self.model._measures[measure]
        if not each.conditions:
            first, last = (float(np.clip(date[0], times[0], times[-1])) for date in self._dates(each))
            return [(first, last)] if first < last else []
        found: list[tuple[float, float]] = []
        was_on = self._in_force(measure).tolist()
        shares = _fractions(self.measures[measure], times).tolist()
        for start, end, share, on in zip(times.tolist(), times[1:].tolist(), shares, was_on, strict=False):
            days = share * (end - start)
            if 0 < share < 1:
                start, end = (start, start + days) if on else (end - days, end)
            if share > 0:
                found.append((found.pop()[0] if found and found[-1][1] == start else start, end))
        return found

    def _in_force(self, measure: str) -> Array:
        """1 if in force just after each saved time, else 0. It assumes at most one switch between two."""
        if not self._is_resolved(measure):
            raise InputError(
                f"The saved times are too far apart to tell when {measure!r} was on. Save daily."
            )
        share = lax.stop_gradient(_fractions(self.measures[measure], self.times))

        def step(on: jax.Array, share: Array) -> tuple[jax.Array, jax.Array]:
            is_mixed = (share > 0) & (share < 1)
            return jnp.where(is_mixed, 1 - on, share), jnp.where(is_mixed, on, share)

        last, was_on = lax.scan(step, jnp.where(share[min(1, len(share) - 1)] > 0, 0 * share[0], 1), share)
        return jnp.append(was_on, last)

    def _is_resolved(self, measure: str) -> bool:
        if is_traced(self) or measure not in self.model._triggers:
            return True
        share = _fractions(self.measures[measure], self.times)
        return not ((share > 0) & (share < 1) & (np.diff(self.times) > 1 + 1e-9)).any()

    @property
    def ok(self) -> Array:
        """Whether the run succeeded."""
        return self.status == statuses.OK

    @property
    def reason(self) -> str | np.ndarray:
        """The status in words; an array of them for a batch."""
        return np.array(statuses.REASONS, object)[np.asarray(self.status)]

    def to_xarray(self) -> "xr.Dataset":
        """Compartments and flows over `time`: dates, given a start. A count stands at its interval's end."""
        import xarray as xr

        depth = np.ndim(self.status)
        batch = ["run"] if depth == 1 else [f"run_{number}" for number in range(depth)]
        times = np.asarray(self.times).reshape(-1, np.shape(self.times)[-1])
        if (times != times[0]).any():
            raise InputError("These runs were saved at different times, so they cannot share one table.")
        dims = (*batch, "time", *self.model.strata)
        first_blank = [(int(dim == "time"), 0) for dim in dims]
        columns = {name: (dims[: y.ndim], np.asarray(y)) for name, y in _Trajectories(self, False).items()}
        for name, counts in self.flows.items():
            columns[name] = dims, np.pad(np.asarray(counts), first_blank, constant_values=np.nan)
        for name in self.model._triggers:
            days = np.pad(np.asarray(self.measures[name]), first_blank[: depth + 1], constant_values=np.nan)
            columns[f"{name}_days"] = dims[: depth + 1], days
        if depth:
            columns["ok"] = tuple(batch), np.asarray(self.ok)
        return xr.Dataset(columns, labels(self.model, times[0], self.start), {"model": self.model.name})

    def to_pandas(self) -> "pd.DataFrame":
        """The same as `to_xarray`, as a table with a column for each compartment and flow."""
        table = self.to_xarray()
        return table.to_dataframe(dim_order=max((each.dims for each in table.values()), key=len))

    def plot(self, *names: str) -> "Figure":
        """Draw the named compartments and flows over time; by default, every compartment and state.

        Flows and states get panels of their own. Strata are summed, unless one name is drawn and the strata
        are few. A batch is drawn as thin lines. The periods of measures are shaded.
        """
        from jaxepi.plot._runs import draw_run

        if not all(isinstance(name, str) for name in names):
            raise InputError("Name what to draw one by one, as in run.plot('I', 'infection').")
        courses, units, runs, saved = {}, {}, np.size(self.status), np.shape(self.times)[-1]
        for name in names or self.model._variables or self.model.derived:
            values = self.flows[name] if (is_flow := self.model._is_flow(name)) else self[name]
            courses[title := self.model._title(name)] = np.asarray(values).reshape(runs, saved - is_flow, -1)
            units[title] = self.model._unit(name)
        strata = [", ".join(each) for each in itertools.product(*self.model.strata.values())]
        measures = [] if np.ndim(self.status) else filter(self._is_resolved, self.measures)
        periods = {name: found for name in measures if (found := self.periods(name))}
        times = np.asarray(self.times).reshape(-1, saved)
        return draw_run(courses, times, self.start, strata, periods, units, self.model.time_unit)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.status, "shape"):
            return f"<Run of {self.model.name!r}, traced>"
        if self.status.ndim:
            return f"<Run of {self.model.name!r}: a batch of {self.status.size}, {int(np.sum(self.ok))} ok>"
        if not self.ok:
            return f"<Run of {self.model.name!r} failed: {self.reason}>"
        last = ", ".join(f"{x} {np.sum(np.asarray(self[x])[-1]):,.7g}" for x in self.model._variables)
        end = f"{on_or_at(self.model.time_unit)} {time_point(float(self.times[-1]), self.model.time_unit)}"
        return f"<Run of {self.model.name!r}, {len(self.times)} times; {end}: {last}>"


def labels(model: Model, times: Array, start: datetime.date | None) -> dict[str, Any]:
    """The xarray coordinates of time and strata."""
    time = np.asarray(times) if start is None else dates_at(times, start)
    return {"time": time} | {axis: list(names) for axis, names in model.strata.items()}


class _Trajectories(Mapping[str, Array]):
    """The compartments, or the flows, of a run in declared order, followed by their named sums."""

    def __init__(self, run: Run, flows: bool) -> None:
        model, self._run, self._kind = run.model, run, "flow" if flows else "compartment"
        sums = (name for name in model._groups if model._is_flow(name) == flows)
        self._names = (*(model.flows if flows else (*model._variables, *model.derived)), *sums)

    def __getitem__(self, name: str) -> Array:
        if name not in self._names:
            raise unknown_name(self._kind, name, self._names, f"model {self._run.model.name!r}")
        if name in self._run.model.derived:
            return self._run._as_array(self._run._computed(name))
        # A direct call leaves its results on the host until they are asked for.
        return self._run._as_array(total(self._run._series[each] for each in self._run.model._members(name)))

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self._names else default

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<{self._kind}s: {', '.join(self._names)}>"


def _fractions(days: Array, times: Array) -> Array:
    """The fraction of each interval that `days` is, snapped to 0 or 1 if within rounding error of it."""
    share, slack = days / (times[1:] - times[:-1]), np.finfo(days.dtype).eps ** 0.5
    return jnp.where(share < slack, 0, jnp.where(share > 1 - slack, 1, share))
