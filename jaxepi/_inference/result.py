"""What a fit returns."""

import datetime
import functools
import os
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxepi._engines.run import Run
from jaxepi._errors import InputError, unknown_name, warn
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.uncertainty.draws import (
    draw_points,
    equal_tailed,
    predictive,
    reproduction,
    reproduction_table,
)
from jaxepi._inference.uncertainty.intervals import Profile, mark_unbounded, profiles, wald_intervals
from jaxepi._inference.uncertainty.posterior import Posterior, log_density, sample_posterior
from jaxepi._model.inputs.addresses import Dating, dating
from jaxepi._model.inputs.calendar import dates_at
from jaxepi._model.inputs.resolving import as_initial
from jaxepi._model.numbers import Array, as_count, as_floats, as_share, brief
from jaxepi._model.parameter import as_vector, with_trees
from jaxepi._running.fitted import Fitted
from jaxepi._running.setting import Setting
from jaxepi._running.simulate import run_at
from jaxepi._words import MOST_SHOWN, in_notebook, listed, number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

QUALITIES = ("good", "fair", "poor")
_VERDICTS = np.array([["determined", "only a lower limit"], ["only an upper limit", "not determined"]])


@dataclass(frozen=True, eq=False)
class FittedSeries:
    """One series and the model's predictions of it, on the days that were fitted.

    Attributes:
        times: The day on which each value ends.
        data: The values that were fitted. For running totals, their differences.
        predicted: The model's prediction of each value.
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
    _spans: np.ndarray = field(repr=False)


class FittedTarget(NamedTuple):
    """A row of `Fit.targets`."""

    target: str
    predicted: float
    low: float
    high: float
    met: bool


class Judgement(NamedTuple):
    """A fit's `verdict`, what is `undetermined`, and whether the noise or the derivatives are in doubt."""

    verdict: tuple[str, ...]
    undetermined: list[str]
    is_doubted: bool


def dating_of(setting: Setting, name: str) -> Dating | None:
    return dating(setting.model, setting.inputs.parameters, setting.start, name) if setting.start else None


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `fit` returns: the best point that it found, and how far to trust it.

    Attributes:
        quality: How closely the curve follows the worst series or target: "good", "fair" or "poor".
        loss: The sum of squares. With another noise, priors or roughness, it is minus twice the
            log-likelihood plus their penalties.
        losses: The final loss of each start, lowest first; infinite for one that could not be run.
        agreed: How many starts ended within 0.1% of a sum of squares, or within 1 of another loss.
        converged: Whether the best start stopped at a minimum.
        at_bound: The unknowns that sit on a bound.
        series: Each series, with the model's predictions and residuals.
        ran_on: What the model ran on: "lane kernels", or "XLA, because" and the reason.
    """

    _estimate: Estimate
    quality: str
    loss: float
    losses: np.ndarray
    agreed: int
    converged: bool
    at_bound: list[str]
    series: dict[str, FittedSeries]
    _targets: tuple[FittedTarget, ...]
    # The judgement, or a function that computes it when it is first needed.
    _judgement: Judgement | Callable[[], Judgement]
    ran_on: str
    # Whether an unknown is held by an active bound that affects the fit.
    _has_active_bound: bool
    # Caches of draws and profiles, which several methods share.
    _kept_points: dict[tuple[int, int, str | None], np.ndarray] = field(default_factory=dict, init=False)
    _kept_profiles: dict[float, dict[int, Profile]] = field(default_factory=dict, init=False)
    # The methods by which it can draw the unknowns, fastest first. Each gives intervals too.
    _methods: ClassVar[tuple[str, ...]] = "laplace", "bootstrap"

    # A fit by particle filter overrides the next five methods.
    def _new_points(self, n: int, seed: int, method: str | None) -> np.ndarray:
        """Draws of the unknowns, in the unit box."""
        return draw_points(self._estimate, n, seed, method)

    def _new_profiles(self, axes: list[int], level: float) -> Iterable[Profile]:
        return profiles(self._estimate, axes, level)

    def _predictive(self, points: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The model's mean and simulated new observations, each with a row for each point."""
        return predictive(self._estimate, points, seed)

    def _reproduction(self, points: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The estimate of the effective reproduction number, and rows of draws."""
        return reproduction(self._estimate, points)

    def _posterior(
        self, n: int, warmup: int, chains: int, accept: float, seed: int, progress: bool | None
    ) -> Posterior:
        return sample_posterior(self._estimate, n, warmup, chains, accept, seed, progress)

    @property
    def _problem(self) -> FitProblem:
        return self._estimate.problem

    @property
    def start(self) -> datetime.date | None:
        """The date at whose end the initial state holds, if one was given."""
        return self._problem.setting.start

    @functools.cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The range in which each unknown was fitted."""
        return self._problem.box.ranges(self._problem.bounds)

    @functools.cached_property
    def parameters(self) -> dict[str, Any]:
        """The value of each unknown. A time is in days; printing the fit shows its date too.

        With `beta.values` comes `beta.times`, and the reverse, so that they make a whole schedule.
        """
        setting, found = self._problem.setting, self._estimate.values
        values = {k: found[k].copy() if found[k].ndim else float(found[k]) for k in self.bounds}
        parameters = with_trees(setting.model._trees, values)
        for key in (each.key for each in setting.addresses if each.name.endswith((".times", ".values"))):
            schedule = self._problem.inputs_at(self._estimate.point).parameters[key]
            parameters.setdefault(f"{key}.times", np.array(schedule.times))
            parameters.setdefault(f"{key}.values", np.array(schedule.values))
        return parameters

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
    def _is_doubted(self) -> bool:
        return self._judged.is_doubted

    @property
    def _unknowns(self) -> dict[str, Any]:
        """`parameters` without the fixed halves of schedules, and with each pytree as its vector."""
        return {name: as_vector(self.parameters[name]) for name in self.bounds}

    @property
    def observations(self) -> int:
        """How many values of series were fitted."""
        return sum(len(each.data) for each in self.series.values())

    @property
    def roughness(self) -> dict[str, float]:
        """The roughness of each curve that has one, whether it was given or fitted."""
        return self._problem.roughness

    @property
    def targets(self) -> "pd.DataFrame":
        """For each value of each target: what is `predicted`, and whether the target is `met`.

        Its range, or the central 95% of its distribution, runs from `low` to `high`.
        """
        import pandas as pd

        return pd.DataFrame(self._targets, columns=FittedTarget._fields).set_index("target")

    @functools.cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood, without priors, targets or penalties. Least squares counts as normal noise."""
        return self._estimate.log_likelihood()

    @functools.cached_property
    def run(self) -> Run:
        """The model at the fitted values, over the window."""
        return run_at(self._problem.setting, self._problem.inputs_at(self._estimate.point))

    @functools.cached_property
    def _fitted(self) -> Fitted:
        """The model, its setting and the draws: all that `simulate`, `sweep` and the like need of a fit."""
        setting = self._problem.setting
        given = dict(setting.parameters or {}), dict(as_initial(setting.initial)), setting.population
        estimates = {address.name: self._estimate.values[address.name] for address in setting.addresses}
        days = float(setting.times[-1])
        data_end = max((float(each.times.max()) for each in self.series.values()), default=days)
        window, is_poor = (self.start, days, data_end), self.quality == "poor"
        return Fitted(setting.model, *given, *window, estimates, self._draw, (), is_poor)

    def _draw(self, n: int, seed: int, method: str | None = None) -> dict[str, np.ndarray]:
        return self._problem.values_at(self._points(n, seed, method))

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each fitted value: `series`, `time`, `data`, `predicted` and `residual`."""
        import pandas as pd

        tables = []
        for name, each in self.series.items():
            time = each.times if self.start is None else dates_at(each.times, self.start)
            columns = {"data": each.data, "predicted": each.predicted, "residual": each.residuals}
            tables.append(pd.DataFrame({"series": name, "time": time, **columns}))
        empty = pd.DataFrame(columns=["series", "time", "data", "predicted", "residual"])
        return pd.concat(tables or [empty], ignore_index=True)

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

        An end is infinite if the data do not limit it within the bounds.

        Args:
            names: The unknowns to show; by default, all.
            method: `"profile"`, `"laplace"` (fast, but assumes a quadratic loss) or `"bootstrap"`.
                A fit with an `engine` has `"profile"` and `"posterior"`.
            n: The bootstrap's number of refits.
            level: The probability of each interval.
        """
        import pandas as pd

        axes, box, level = self._axes(names), self._problem.box, as_share(level, "level")
        if method not in ("profile", *self._methods):
            raise unknown_name("method", method, ("profile", *self._methods), "this fit")
        if method == "profile":
            low, high = np.array([(each.low, each.high) for each in self._profiles(axes, level)]).T
        elif method == "laplace":
            low, high = wald_intervals(self._estimate, level)[:, axes]
        else:
            ends = equal_tailed(box.join(self._draw(n, seed, method)), level)
            low, high = (mark_unbounded(self._estimate, ends) if method == "bootstrap" else ends)[:, axes]
        columns = {"estimate": box.join(self._estimate.values)[axes], "low": low, "high": high}
        columns["verdict"] = _VERDICTS[np.isinf(low).astype(int), np.isinf(high).astype(int)]
        return pd.DataFrame(columns, pd.Index(np.array(box.labels())[axes], name="unknown"))

    def _axes(self, names: Sequence[str] | None) -> list[int]:
        """The axes of the box that belong to these unknowns, or to single elements of them."""
        box = self._problem.box
        axes = {label: [axis] for axis, label in enumerate(box.labels())}
        axes |= {name: indices.ravel().tolist() for name, indices in box.axes.items()}
        wanted = [names] if isinstance(names, str) else names or list(self.bounds)
        for name in wanted:
            if name not in axes and name in ("profile", *self._methods):
                raise InputError(f"{name!r} is a method, not an unknown. Pass it as method={name!r}.")
            if name not in axes:
                raise unknown_name("unknown", name, axes, "this fit")
        return list(dict.fromkeys(axis for name in wanted for axis in axes[name]))

    def profile(self, names: Sequence[str] | None = None, *, level: float = 0.95) -> "pd.DataFrame":
        """Profile likelihoods: each `unknown` is held at a `value` while all the others are fitted again.

        `rise` is the increase in deviance. The interval is where it stays below `threshold`.
        If a dated fit has an unknown that is a time, its values are also in a column `date`.
        """
        import pandas as pd

        axes, labels, tables = self._axes(names), self._problem.box.labels(), []
        for axis, each in zip(axes, self._profiles(axes, level), strict=True):
            columns = {"value": each.values, "rise": each.deltas, "threshold": each.threshold}
            tables.append(pd.DataFrame({"unknown": labels[axis], **columns}))
            if self.start and (dated := self._dating(labels[axis])):
                tables[-1]["date"] = dates_at(each.values + dated.offset, self.start)
        return pd.concat(tables, ignore_index=True)

    def _dating(self, label: str) -> Dating | None:
        """How an unknown, or one element of it, is shown as a date."""
        return dating_of(self._problem.setting, label)

    def _profiles(self, axes: list[int], level: float) -> list[Profile]:
        kept = self._kept_profiles.setdefault(level := as_share(level, "level"), {})
        if new := [axis for axis in axes if axis not in kept]:
            kept.update(zip(new, self._new_profiles(new, level), strict=True))
        return [kept[axis] for axis in axes]

    def draws(
        self, n: int, *, method: str | None = None, all_unknowns: bool = False, seed: int = 0
    ) -> dict[str, np.ndarray]:
        """`n` sets of values that fit the data, within the bounds. They can be passed as `over=` to `sweep`.

        Args:
            method: `"laplace"` or `"bootstrap"`. By default, Laplace's draws are moved to follow the
                likelihood, and the bootstrap is used only if too many fit the data badly.
            all_unknowns: Include the series' own unknowns, such as a dispersion, which no model takes.
        """
        values = {name: each.copy() for name, each in self._draw(n, seed, method).items()}
        return values if all_unknowns else {a.name: values[a.name] for a in self._problem.setting.addresses}

    def _points(self, n: int, seed: int, method: str | None) -> np.ndarray:
        if method is not None and method not in self._methods:
            raise unknown_name("method", method, self._methods, "this fit")
        if method == "bootstrap" and (lacking := self._without_sampler):
            raise InputError(f"The bootstrap simulates data. {lacking} Leave method out, or use sample().")
        if (key := (as_count(n, "n"), as_count(seed, "seed", 0), method)) not in self._kept_points:
            self._kept_points[key] = self._new_points(*key)
        return self._kept_points[key]

    @property
    def _without_sampler(self) -> str:
        """A sentence on the series whose noise is a function, if there are any."""
        names = self._problem.calibration.custom_noises
        return f"The noise of {listed(names)} is a log-density, which gives no sampler." if names else ""

    def bands(
        self, *, method: str | None = None, n: int = 200, seed: int = 0, level: float = 0.95
    ) -> "pd.DataFrame":
        """`to_pandas`, with bands from `draws`.

        The model's curve lies from `low` to `high`, and a new observation from `data_low` to `data_high`.
        These two are NaN where the noise is a function.
        """
        if lacking := self._without_sampler:
            warn(f"{lacking} So there is a band for the curve, but none for new observations.")
        found = self._predictive(self._points(n, seed, method), seed)
        (low, high), (data_low, data_high) = (equal_tailed(x[:, : self.observations], level) for x in found)
        return self.to_pandas().assign(low=low, high=high, data_low=data_low, data_high=data_high)

    def effective_r(
        self, *, method: str | None = None, n: int = 200, seed: int = 0, level: float = 0.95
    ) -> "pd.DataFrame":
        """The effective reproduction number over time: an `estimate`, and a band from `low` to `high`."""
        found = self._reproduction(self._points(n, seed, method), seed)
        return reproduction_table(self._problem.setting, *found, level)

    def log_density(self, values: Mapping[str, Array]) -> Array:
        """The log-posterior of values like `parameters`, up to a constant. Works under `jit`, `vmap`, `grad`.

        An unknown with no prior is uniform within its bounds, or log-uniform if its range is `"log"`.
        A fit with an `engine` has none, since its likelihood is a random estimate.
        """
        if not isinstance(values, Mapping):
            raise InputError(f"Give the unknowns by name, like fit.parameters, not as {brief(values)}.")
        fixed, trees = self.parameters.keys() - self.bounds.keys(), self._problem.setting.model._trees
        pasts = {name: self._estimate.values[name] for name in self._problem.box.pasts}
        given = {k: trees[k].vector(x) if k in trees else x for k, x in values.items() if k not in fixed}
        axes, given = self._problem.box.axes, pasts | given
        for name in given.keys() - axes.keys():
            raise unknown_name("unknown", name, axes, "this fit")
        checked = {name: as_floats(value, f"The value of {name!r}") for name, value in given.items()}
        for name, at in axes.items():
            if name not in checked or checked[name].shape != at.shape:
                raise InputError(
                    f"The density needs a value for every unknown, and for {name!r} one of shape {at.shape}."
                )
        return self._density(checked)

    @functools.cached_property
    def _density(self) -> Callable[[Mapping[str, Array]], Array]:
        return jax.jit(functools.partial(log_density, self._problem, None))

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
        return self._posterior(*sizes, target_accept, as_count(seed, "seed", 0), progress)

    def save(
        self, folder: str | os.PathLike[str], *, draws: int = 200, intervals: str | None = None, seed: int = 0
    ) -> None:
        """Write the folder that `jaxepi fit` writes: a report, its tables, and all that `read_fit` needs.

        It replaces only a fit that was saved there from Python, of a model with the same name.

        Args:
            draws: How many to keep, for `draws=` in later calls. It keeps at least 200.
            intervals: Their method, as in `intervals`; by default, the one that `jaxepi fit` would choose.
        """
        from jaxepi._studies.verbs._fit_report import save

        save(self, folder, intervals, as_count(draws, "draws"), as_count(seed, "seed", 0))

    def plot(self, *names: str, bands: "pd.DataFrame | None" = None) -> "Figure":
        """Draw the named series against the fit; by default, all. A result of `bands` is shaded."""
        from jaxepi.plot._fit import draw_fit

        if not self.series:
            raise InputError("This fit has no series to draw. See fit.targets, or use fit.run.plot().")
        spans = {name: each._spans for name, each in self.series.items()}
        return draw_fit({"model": self.to_pandas()}, spans, names, *self._units, bands)

    @property
    def _units(self) -> tuple[str, list[str]]:
        """The unit of time, and the series that measure something other than people."""
        model, observe = self._problem.setting.model, self._problem.calibration.observe
        others = {*model.states, *model.derived}
        names = [k for k, x in observe.items() if {*x._names} <= others or not model.compartments]
        return model.time_unit, names

    def plot_residuals(self, *names: str) -> "Figure":
        """Plot the standardised residuals. If the noise is as stated, 95% fall between the dotted lines."""
        from jaxepi.plot._fit import draw_residuals

        return draw_residuals(self.to_pandas(), names, self._units[0])

    def _repr_html_(self) -> str:
        import pandas as pd

        rows = {}
        for name, value in self._unknowns.items():
            text = textwrap.shorten(", ".join(map(number, np.ravel(value)[:20])), 80, placeholder=" …")
            remark = "on a bound" if name in self.at_bound else "undetermined" * (name in self.undetermined)
            rows[name] = dated.dates(value) if (dated := self._dating(name)) else text, remark
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", ""])
        figure = self.plot(*list(self.series)[:MOST_SHOWN]) if self.series else None
        return in_notebook(self.verdict, table, figure)

    def __repr__(self) -> str:
        width = max(map(len, self._unknowns))
        with np.printoptions(precision=4, threshold=20):
            values = [
                f"  {name:<{width}}  {value if np.ndim(value) else format(value, '.6g')}"
                + (f"  ({dated.dates(value)})" if (dated := self._dating(name)) else "")
                + ("  (on a bound)" if name in self.at_bound else "")
                for name, value in self._unknowns.items()
            ]
        title = f"Fit of {self._problem.setting.model.name!r}, loss {self.loss:,.8g}"
        return "\n".join([title, *self.verdict, *values])
