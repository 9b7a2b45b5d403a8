"""The runs of an ensemble, and the usual questions about them."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._engines.run import Run, labels
from jaxepi._errors import InputError
from jaxepi._model.infected import infected_part
from jaxepi._model.numbers import Array, as_floats
from jaxepi._model.parameter import require_within
from jaxepi._words import time_point

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

# For each input that varies, its dimensions and values.
Coordinates = dict[str, tuple[tuple[str, ...], np.ndarray]]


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

        shares = np.atleast_1d(as_floats(probabilities, "probabilities"))
        require_within(shares, (0, 1), "Each of the probabilities")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "All-NaN slice")
            bands = (np.quantile if self.ok.all() else np.nanquantile)(self._summed(name), shares, axis=-2)
        time = labels(self.model, self.times[-bands.shape[-1] :], self.start)["time"]
        coords = {key: value for key, value in self._coords.items() if set(value[0]) <= set(self._dims)}
        return xr.DataArray(
            bands, coords | {"quantile": shares, "time": time}, ("quantile", *self._dims[:-1], "time"), name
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
            raise InputError(f"At most {len(COLORS)} scenarios fit into one figure. Draw from quantiles().")
        said = []
        for index in np.ndindex(*design):
            values = {
                name: np.ravel(x[index[self._dims.index(dims[0])]])
                for name, (dims, x) in self._coords.items()
            }
            said.append(
                ", ".join(f"{name} = {'/'.join(f'{x:.4g}' for x in xs)}" for name, xs in values.items())
            )
        courses = {self.model._title(name): self._summed(name).reshape(count, runs, -1) for name in names}
        sizes = self.final_size().reshape(count, runs) if with_sizes else None
        units = {self.model._title(name): self.model._unit(name) for name in names}
        return draw_ensemble(
            courses, np.asarray(self.times), self.start, said, sizes, units, self.model.time_unit
        )

    def __repr__(self) -> str:
        *scenarios, runs = self.status.shape
        each = f" for each of {np.prod(scenarios):,} scenarios" if scenarios else ""
        failed = "" if self.ok.all() else f"; {np.sum(~self.ok):,} failed"
        return (
            f"<Ensemble of {self.model.name!r} by the {self.engine} engine: {runs:,} runs{each}, "
            f"to {time_point(float(self.times[-1]), self.model.time_unit)}{failed}>"
        )
