"""What a fit returns."""

import datetime
import functools
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxepi._engines.run import Run
from jaxepi._errors import unknown_name
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.uncertainty import bands, density, intervals
from jaxepi._inference.uncertainty.draws import draw_points
from jaxepi._inference.uncertainty.posterior import Posterior, sample_posterior
from jaxepi._inference.uncertainty.profiles import Profile, profiles
from jaxepi._model.inputs.calendar import dates_at
from jaxepi._model.inputs.dating import Dating
from jaxepi._model.inputs.resolving import as_initial
from jaxepi._model.numbers import Array, as_count, as_share
from jaxepi._model.pytrees import as_vector
from jaxepi._running.fitted import Fitted
from jaxepi._running.simulate import run_at
from jaxepi._words import MOST_SHOWN, in_notebook, number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class FittedSeries:
    """One series beside the model, on the days that were fitted.

    Attributes:
        times: The day on which each value ends.
        data: The values that were fitted. For running totals, their differences.
        predicted: The model's counterpart of each.
        residuals: How many standard deviations of the noise each value lies above the model.
        error: `sum(abs(predicted - data)) / sum(abs(data))`.
        scatter: The error that the data's own noise would cause, estimated from second differences.
        quality: "good", "fair" or "poor".
    """

    times: np.ndarray = field(repr=False)
    data: np.ndarray = field(repr=False)
    predicted: np.ndarray = field(repr=False)
    residuals: np.ndarray = field(repr=False)
    error: float
    scatter: float
    quality: str
    # The days that each value counts; 0 for a stock.
    _spans: Any = field(default=None, repr=False)


class Judgement(NamedTuple):
    """A fit's `verdict`, what is `undetermined`, and whether the noise or the derivatives are in doubt."""

    verdict: tuple[str, ...]
    undetermined: list[str]
    is_doubted: bool


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` returns: the best point that it found, and how far to trust it.

    Attributes:
        quality: How closely the curve follows the worst series: "good", "fair" or "poor".
        parameters: The value of each unknown. A time is in days; printing the fit shows its date too. With
            `beta.values` comes `beta.times`, and the reverse, so that they make a whole schedule.
        bounds: The range in which each was sought.
        loss: The sum of squares. With another noise, priors or roughness, it is minus twice the
            log-likelihood plus their penalties.
        losses: Where each start ended, lowest first; infinite for one that could not be run.
        agreed: How many starts ended within 0.1% of a sum of squares, or within 1 of another loss.
        converged: Whether the best start stopped at a minimum.
        at_bound: The unknowns that sit on a bound.
        series: Each series beside the model.
        start: The date that closes at time 0, if one was given.
    """

    quality: str
    parameters: dict[str, Any]
    bounds: dict[str, tuple[float, float]]
    loss: float
    losses: np.ndarray
    agreed: int
    converged: bool
    at_bound: list[str]
    series: dict[str, FittedSeries]
    start: datetime.date | None
    _problem: FitProblem
    _estimate: Estimate
    # Or what makes it, when it is first read.
    _judgement: Judgement | Callable[[], Judgement]
    # With a start, the unknowns that are moments in time.
    _datings: dict[str, Dating]
    # Profiles and draws, which several tables share.
    _kept: dict[Any, Any] = field(default_factory=dict)
    _ran_on: str = ""
    # Whether a bound that matters holds an unknown.
    _pressed: bool = False

    @functools.cached_property
    def _judged(self) -> Judgement:
        return self._judgement() if callable(self._judgement) else self._judgement

    @property
    def verdict(self) -> tuple[str, ...]:
        """What to make of the fit, in plain sentences."""
        return self._judged.verdict

    @property
    def undetermined(self) -> list[str]:
        """The unknowns that the data do not determine, alone or apart from others."""
        return self._judged.undetermined

    @property
    def _doubted(self) -> bool:
        return self._judged.is_doubted

    @property
    def _unknowns(self) -> dict[str, Any]:
        """`parameters` without the fixed halves of schedules, and with each pytree as its vector."""
        return {name: as_vector(self.parameters[name]) for name in self.bounds}

    @property
    def ran_on(self) -> str:
        """What the model ran on: "lane kernels", or "XLA, because" and the reason."""
        return self._ran_on

    @property
    def observations(self) -> int:
        """How many values were fitted."""
        return self._estimate.count

    @functools.cached_property
    def log_likelihood(self) -> float:
        """Without priors or penalties. Least squares counts as normal noise of the best-fitting size."""
        return self._estimate.log_likelihood()

    @functools.cached_property
    def run(self) -> Run:
        """The model at the fitted values, over the window."""
        return run_at(self._problem.setting, self._problem.inputs_at(self._estimate.point))

    @functools.cached_property
    def _fitted(self) -> Fitted:
        """What lets it stand for its model."""
        setting = self._problem.setting
        given = dict(setting.parameters or {}), dict(as_initial(setting.initial))
        estimates = {address.name: self._estimate.values[address.name] for address in setting.addresses}
        window, is_poor = (self.start, setting.times[-1]), self.quality == "poor"
        return Fitted(setting.model, *given, setting.population, *window, estimates, self._draw, (), is_poor)

    def _draw(self, n: int, seed: int, method: str | None = None) -> dict[str, np.ndarray]:
        return self._problem.values_at(self._points(n, seed, method))

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each fitted value: `series`, `time`, `data`, `predicted` and `residual`."""
        import pandas as pd

        tables = [
            pd.DataFrame(
                {
                    "series": name,
                    "time": each.times if self.start is None else dates_at(each.times, self.start),
                    "data": each.data,
                    "predicted": each.predicted,
                    "residual": each.residuals,
                }
            )
            for name, each in self.series.items()
        ]
        return pd.concat(tables, ignore_index=True)

    def intervals(
        self,
        names: Sequence[str] | None = None,
        *,
        method: str = "profile",
        n: int = 1000,
        seed: int = 0,
        level: float = 0.95,
    ) -> "pd.DataFrame":
        """Each unknown's `estimate`, its interval from `low` to `high`, and a `verdict`.

        An end that the data do not close within the bounds is infinite.

        Args:
            names: The unknowns to show; by default, all.
            method: `"profile"`, `"laplace"` (at once, but only right near a parabola) or `"bootstrap"`.
                A fit with an `engine` has `"profile"` and `"posterior"`.
            n: The bootstrap's number of refits.
            level: The probability of each interval.
        """
        estimate, axes = self._estimate, intervals.axes_named(self._estimate, names)
        if method == "profile":
            ends = np.array([(each.low, each.high) for each in self._profiles(axes, level)]).T
        elif method == "laplace":
            ends = intervals.by_laplace(estimate, as_share(level, "level"))[:, axes]
        elif method == "bootstrap":
            ends = intervals.by_draws(estimate, as_share(level, "level"), self._points(n, seed, method))[
                :, axes
            ]
        else:
            raise unknown_name("method", method, intervals.METHODS)
        return intervals.interval_table(estimate, axes, ends)

    def profile(self, names: Sequence[str] | None = None, *, level: float = 0.95) -> "pd.DataFrame":
        """Profile likelihoods: each `unknown` is held at a `value` while all the others are fitted again.

        `rise` is that of minus twice the log-likelihood. The interval is where it stays below `threshold`.
        If a dated fit has an unknown that is a time, its values are also in a column `date`.
        """
        axes = intervals.axes_named(self._estimate, names)
        table = self._profile_table(axes, level)
        for label, rows in table.groupby("unknown"):
            if self.start and (dating := self._dating(str(label))):
                table.loc[rows.index, "date"] = dates_at(rows["value"] + dating.offset, self.start)
        return table

    def _profile_table(self, axes: list[int], level: float) -> "pd.DataFrame":
        found = self._profiles(axes, level)
        return intervals.profile_table(
            self._estimate, axes, found, self._estimate.sandwich.thresholds(level)[axes]
        )

    def _dating(self, label: str) -> Dating | None:
        """How an unknown, or one element of it, is shown as a date."""
        return self._datings.get(label) or self._datings.get(label.partition("[")[0])

    def _profiles(self, axes: list[int], level: float) -> list[Profile]:
        kept = self._kept.setdefault(as_share(level, "level"), {})
        if new := [axis for axis in axes if axis not in kept]:
            kept.update(zip(new, profiles(self._estimate, new, level), strict=True))
        return [kept[axis] for axis in axes]

    def draws(
        self, n: int, *, method: str | None = None, all_unknowns: bool = False, seed: int = 0
    ) -> dict[str, np.ndarray]:
        """`n` sets of values that fit the data, within the bounds. They can be passed as `over=` to `sweep`.

        Args:
            method: `"laplace"` or `"bootstrap"`. By default Laplace's, unless its draws fit the data badly.
            all_unknowns: Include the series' own unknowns, such as a dispersion, which no model takes.
        """
        values = {name: each.copy() for name, each in self._draw(n, seed, method).items()}
        return values if all_unknowns else {a.name: values[a.name] for a in self._problem.setting.addresses}

    def _points(self, n: int, seed: int, method: str | None) -> np.ndarray:
        key = as_count(n, "n"), as_count(seed, "seed", 0), method
        if key not in self._kept:
            self._kept[key] = draw_points(self._estimate, *key)
        return self._kept[key]

    def bands(
        self, *, method: str | None = None, n: int = 200, seed: int = 0, level: float = 0.95
    ) -> "pd.DataFrame":
        """`to_pandas`, with bands from `draws`.

        The model's curve lies from `low` to `high`, and a new observation from `data_low` to `data_high`.
        """
        points = self._points(n, seed, method)
        return self.to_pandas().assign(**bands.series_bands(self._estimate, points, level, seed))

    def effective_r(
        self, *, method: str | None = None, n: int = 200, seed: int = 0, level: float = 0.95
    ) -> "pd.DataFrame":
        """The effective reproduction number over time: an `estimate`, and a band from `low` to `high`."""
        return bands.reproduction_band(self._estimate, self._points(n, seed, method), level)

    def log_density(self, values: Mapping[str, Array]) -> Array:
        """The log-posterior of values like `parameters`, up to a constant. Works under `jit`, `vmap`, `grad`.

        An unknown with no prior is uniform within its bounds, or log-uniform if its range is `"log"`.
        The model is integrated with the steps that hold `rtol` at the fit.
        """
        pasts = {address.name: self._estimate.values[address.name] for address in self._problem.box.pasts}
        if isinstance(values, Mapping):
            fixed = self.parameters.keys() - self.bounds.keys()
            trees = self._problem.setting.model._trees
            values = pasts | {
                name: trees[name].vector(value) if name in trees else value
                for name, value in values.items()
                if name not in fixed
            }
        return self._density(density.check_values(self._problem, values))

    @functools.cached_property
    def _density(self) -> Any:
        return jax.jit(functools.partial(density.log_density, self._problem, None))

    def sample(
        self,
        n: int = 1000,
        *,
        warmup: int = 500,
        chains: int = 4,
        target_accept: float = 0.9,
        seed: int = 0,
        progress: bool | None = None,
    ) -> Posterior:
        """Sample `log_density` with NumPyro's NUTS, starting near the fit. Needs the extra `bayes`.

        Where the residuals reject the noise, the likelihood is tempered to allow for that.
        A fit with an `engine` is sampled by particle MCMC.

        Args:
            n: The draws that each chain keeps, after `warmup` more.
            target_accept: Raise it toward 1 if transitions diverge.
        """
        target_accept = as_share(target_accept, "target_accept")
        sizes = as_count(n, "n", 10), as_count(warmup, "warmup", 10), as_count(chains, "chains", 2)
        return sample_posterior(self._estimate, *sizes, target_accept, as_count(seed, "seed", 0), progress)

    @functools.cached_property
    def _drawn(self) -> "Fit":
        """All that its figures need, which another process can take without the model."""
        return replace(self, _problem=None, _estimate=None, _judgement=self._judged, _kept={})  # type: ignore[arg-type]

    def plot(self, *names: str, bands: "pd.DataFrame | None" = None) -> "Figure":
        """Draw the named series against the fit; by default, all. A result of `bands` is shaded."""
        from jaxepi.plot._fit import draw_fit

        return draw_fit(self, names, bands)

    def plot_residuals(self, *names: str) -> "Figure":
        """Draw the data less the model. If the noise is as stated, 19 in 20 fall between the dotted lines."""
        from jaxepi.plot._uncertainty import draw_residuals

        return draw_residuals(self, names)

    def _repr_html_(self) -> str:
        import pandas as pd

        rows = {
            name: (
                self._datings[name].dates(value)
                if name in self._datings
                else textwrap.shorten(", ".join(map(number, np.ravel(value)[:20])), 80, placeholder=" …"),
                "on a bound" if name in self.at_bound else "undetermined" * (name in self.undetermined),
            )
            for name, value in self._unknowns.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", ""])
        return in_notebook(self.verdict, table, self.plot(*list(self.series)[:MOST_SHOWN]))

    def __repr__(self) -> str:
        width = max(map(len, self._unknowns))
        with np.printoptions(precision=4, threshold=20):
            values = [
                f"  {name:<{width}}  {value if np.ndim(value) else format(value, '.6g')}"
                + (f"  ({self._datings[name].dates(value)})" if name in self._datings else "")
                + ("  (on a bound)" if name in self.at_bound else "")
                for name, value in self._unknowns.items()
            ]
        return "\n".join(
            [f"Fit of {self._problem.setting.model.name!r}, loss {self.loss:,.8g}", *self.verdict, *values]
        )
