"""The arguments of a fit, and the checked problem that they become."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jaxepi._errors import InputError
from jaxepi._inference.observing.custom_noise import with_covariate
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.observing.reporting import ObservedSeries
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._inference.problem.objective import Objective
from jaxepi._inference.problem.priors import Distributions, Roughness, as_quantiles, unknown_of
from jaxepi._inference.problem.targets import Target
from jaxepi._model.inputs.addresses import substitute
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, as_count, brief, cast
from jaxepi._running.ranges import Ranges
from jaxepi._running.setting import Setting
from jaxepi._words import counted

if TYPE_CHECKING:
    import optax

# A schedule with more knots than this starts flat, since random knots would make it zigzag.
_MOST_RANDOM_KNOTS = 3
Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Calibration:
    """The arguments that `fit` adds to a `Setting`. `pose` checks them against the model."""

    observe: Mapping[str, Observed] = field(default_factory=dict)
    unknowns: Ranges | None = None
    targets: Mapping[str, Target] = field(default_factory=dict)
    constraints: Sequence[str] = ()
    priors: Distributions | None = None
    roughness: Roughness | None = None
    starts: int = 1
    starts_from: Distributions | None = None
    seed: int = 0
    optimizer: "optax.GradientTransformation | None" = None
    optimizer_steps: int = 0

    @property
    def custom_noises(self) -> list[str]:
        """The series whose noise is the user's own log-density."""
        return [name for name, each in self.observe.items() if callable(each.noise)]

    def checked(self) -> "Calibration":
        """Check the arguments of a public call. Each column of a table becomes a series of its own."""
        observe, targets, optimizer = or_empty(self.observe), or_empty(self.targets), self.optimizer
        if not isinstance(targets, Mapping) or not all(isinstance(each, Target) for each in targets.values()):
            raise InputError(
                "targets must map names to Targets, as in {'size': Target(jaxepi.final('R'), (300, 400))}, "
                f"but it is {brief(targets)}."
            )
        if not isinstance(observe, Mapping) or not (observe or targets):
            raise InputError(
                "observe must name the data to fit, as in {'cases': Observed(cases, flow='infection')}. "
                "fit also takes targets=."
            )
        for name, observed in observe.items():
            if not isinstance(observed, Observed):
                raise InputError(
                    f"{name!r} must be an Observed, as in Observed(data, stock='I'), not {brief(observed)}."
                )
        series = {
            key: each for name, table in observe.items() for key, each in table._by_column(name).items()
        }
        if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise InputError(
                f"optimizer must be an optax optimiser such as optax.adam(0.1), not {brief(optimizer)}."
            )
        return replace(
            self,
            observe=series,
            targets={str(name): each for name, each in targets.items()},
            starts=as_count(self.starts, "starts"),
            seed=as_count(self.seed, "seed", 0),
            optimizer_steps=as_count(self.optimizer_steps, "optimizer_steps", 0),
        )


def or_empty(given: Mapping[str, Item] | None) -> Mapping[str, Item]:
    return {} if given is None else given


@dataclass(frozen=True, eq=False)
class FitProblem:
    """A checked problem. It holds only host data, so it can be sent to another process.

    Attributes:
        guess: The point in the box of the values that the caller gave.
        notes: What was done to the data, in sentences.
        remarks: Sentences for the verdict that need no warning, such as which values are not fitted.
        roughness_ranges: The range of each roughness that is still to be fitted.
        pooled_excess: What overdispersion in other regions' data adds to the variance of the score.
    """

    setting: Setting
    calibration: Calibration
    objective: Objective
    guess: np.ndarray
    notes: tuple[str, ...]
    remarks: tuple[str, ...]
    roughness_ranges: Mapping[str, tuple[float, float]]
    pooled_excess: np.ndarray | None = None

    @property
    def box(self) -> Box:
        return self.objective.box

    @property
    def bounds(self) -> Bounds:
        return self.objective.bounds

    @property
    def roughness(self) -> dict[str, float]:
        return self.objective.priors.roughness

    @property
    def observed(self) -> tuple[ObservedSeries, ...]:
        """The series of data. Those of the targets follow them in the `objective`."""
        return self.objective.series[: len(self.calibration.observe)]

    @functools.cached_property
    def series(self) -> dict[str, ObservedSeries]:
        return {each.model.name: each for each in self.objective.series}

    @functools.cached_property
    def data(self) -> np.ndarray:
        return np.concatenate([each.data for each in self.objective.series])

    def changed(self, **parts: object) -> "FitProblem":
        """The problem with these parts of its objective replaced."""
        return replace(self, objective=replace(self.objective, **parts))  # type: ignore[arg-type]

    def by_series(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The last axis of `values`, which follows `data`, cut into the series."""
        ends = itertools.accumulate((len(each.data) for each in self.objective.series), initial=0)
        return {k: values[..., a:b] for k, (a, b) in zip(self.series, itertools.pairwise(ends), strict=True)}

    def with_data(self, data: np.ndarray) -> Objective:
        """The objective with other values in place of `data`. Those that are NaN are left out of the loss."""
        parts = zip(self.objective.series, self.by_series(data).values(), strict=True)
        return replace(self.objective, series=tuple(replace(each, data=part) for each, part in parts))

    def values_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Each unknown's values, at one point or at many."""
        return {name: np.asarray(value) for name, value in self.box.decode(points, self.bounds).items()}

    def inputs_at(self, point: np.ndarray) -> Inputs:
        values = cast(self.values_at(point), self.setting.accuracy.dtype)
        return substitute(self.setting.inputs, self.setting.addresses, values)

    def series_at(self, values: Mapping[str, Array], deviation: float) -> list[ObservedSeries]:
        """Each series at these observation parameters. `deviation` is the SD of least-squares noise."""
        found = []
        for each in self.objective.series:
            report = each.model.filled(each.report, values)._replace(tested=each.weight.sum(-1))
            report = report._replace(dispersion=np.asarray(deviation)) if each.model.noise.pooled else report
            report = report._replace(dispersion=with_covariate(report.dispersion, each.covariate))
            found.append(replace(each, report=report))
        return found

    def starts(self) -> np.ndarray:
        """The caller's guess, then a Latin hypercube. A series' noise and past always start at the guess."""
        box, count = self.box, self.calibration.starts
        random = np.random.default_rng(self.calibration.seed)
        cells = random.permuted(np.tile(np.arange(count - 1), (box.size, 1)), axis=1).T
        points = np.vstack([self.guess, (cells + random.random(cells.shape)) / max(count - 1, 1)])
        for address, axes in zip(box.addresses, box.axes.values(), strict=True):
            if address in box.of_series and address.key in ("dispersion", "weekday", "past"):
                points[:, axes] = self.guess[axes]
            elif address.name.endswith(".values") and axes.ndim and len(axes) > _MOST_RANDOM_KNOTS:
                points[1:, axes] = points[1:, axes[:1]]
        points[1:] = as_quantiles(points[1:], box, self.bounds, self.calibration.starts_from or {})
        return points


@dataclass(frozen=True, eq=False, repr=False)
class StatedProblem:
    model: Model
    unknowns: Mapping[str, tuple[float, float] | tuple[float, float, str]]
    observe: Mapping[str, Observed]
    priors: Distributions
    starts_from: Distributions

    def _with(
        self, unknowns: Ranges | None, priors: Distributions | None, starts_from: Distributions | None
    ) -> tuple[Ranges, Distributions, Distributions]:
        """A call's own arguments, or else the problem's. An unknown that is only named keeps its range."""
        named = [unknowns] if isinstance(unknowns, str) else self.unknowns if unknowns is None else unknowns
        given = named if isinstance(named, Mapping) else dict.fromkeys(named)
        ranges = {name: self.unknowns.get(name) if ends is None else ends for name, ends in given.items()}

        def chosen(passed: Distributions | None, stated: Distributions) -> Distributions:
            return {k: x for k, x in stated.items() if unknown_of(k) in ranges} if passed is None else passed

        return ranges, chosen(priors, self.priors), chosen(starts_from, self.starts_from)

    def _explain_failure(self, parameters: Mapping[str, object] | None) -> None:
        """Raise a better error than that of the search, if there is one."""

    def __repr__(self) -> str:
        values = sum(len(each.data) for each in self.observe.values())
        return (
            f"<Problem {self.model.name!r}: {counted(len(self.unknowns), 'unknown')}, "
            f"{counted(values, 'value')} in {counted(len(self.observe), 'series', 'series')}>"
        )
