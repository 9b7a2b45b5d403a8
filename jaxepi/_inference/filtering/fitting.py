"""A fit whose likelihood is that of the particle filter."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._engines.run import Run
from jaxepi._errors import InputError, warn
from jaxepi._inference.filtering.iterated import ParticleEstimate, maximise
from jaxepi._inference.filtering.metropolis import Metropolis
from jaxepi._inference.filtering.paths import draw_paths, predictions
from jaxepi._inference.filtering.posing import FilterTerms, pose_filter
from jaxepi._inference.filtering.profiles import NoisyProfile, profile
from jaxepi._inference.filtering.result import ParticleFilter, points_of, reproduction_along, troubles
from jaxepi._inference.observing.reporting import ObservationModel, Reporting
from jaxepi._inference.problem.problem import Calibration
from jaxepi._inference.residuals import on_given_dispersions
from jaxepi._inference.result import Fit, FittedSeries, Judgement
from jaxepi._inference.uncertainty import intervals
from jaxepi._inference.uncertainty.density import logits_of
from jaxepi._inference.uncertainty.posterior import Posterior, libraries, summarised
from jaxepi._inference.verdict import QUALITIES, dated_unknowns, with_whole_schedules
from jaxepi._model.numbers import Array, as_count, as_share
from jaxepi._running.setting import Setting
from jaxepi._running.simulate import run_at
from jaxepi._words import listed

if TYPE_CHECKING:
    import pandas as pd

# The root mean square of the errors of prediction, over the size that the model expects of them.
_FAIR, _POOR = 1.5, 2.5
_AT_BOUND, _LOOSE, _PARTICLES_FOR_BANDS = 0.01, 0.25, 256


@dataclass(frozen=True, eq=False, repr=False)
class ParticleFit(Fit):
    """Its curves are predictions from the earlier data, and its draws come from the posterior."""

    _estimate: Any
    _terms: FilterTerms = field(kw_only=True)

    @functools.cached_property
    def run(self) -> Run:
        """The deterministic model at the fitted values, to which the engine's step means nothing."""
        setting = self._problem.setting
        setting = replace(setting, accuracy=setting.accuracy._replace(step=None))
        return run_at(setting, self._problem.inputs_at(self._estimate.point))

    @functools.cached_property
    def _metropolis(self) -> Metropolis:
        sampler = Metropolis(self._estimate, self._terms.particles)
        if self._doubted:
            warn("The filter collapsed at this fit, so its intervals and draws are unsure. See its verdict.")
        return sampler

    def _points(self, n: int, seed: int, method: str | None) -> np.ndarray:
        _require_method(method, (None, "posterior"))
        if (key := (as_count(n, "n"), as_count(seed, "seed", 0))) not in self._kept:
            self._kept[key] = points_of(self._metropolis.draws(*key))
        return self._kept[key]

    def _noisy_profile(self, axis: int, level: float) -> NoisyProfile:
        if (key := ("profile", axis, as_share(level, "level"))) not in self._kept:
            self._kept[key] = profile(
                self._estimate, self._metropolis.cloud, axis, self._terms.particles, level
            )
        return self._kept[key]

    def intervals(
        self,
        names: Sequence[str] | None = None,
        *,
        method: str = "profile",
        n: int = 1000,
        seed: int = 0,
        level: float = 0.95,
    ) -> "pd.DataFrame":
        _require_method(method, ("profile", "posterior"))
        axes, tail = intervals.axes_named(self._estimate, names), (1 - as_share(level, "level")) / 2
        if method == "profile":
            ends = np.array([self._noisy_profile(axis, level)[-2:] for axis in axes]).T
        else:
            ends = np.quantile(self._problem.box.join(self._draw(n, seed)), [tail, 1 - tail], axis=0)[:, axes]
        return intervals.interval_table(self._estimate, axes, ends)

    def _profile_table(self, axes: list[int], level: float) -> "pd.DataFrame":
        found = [self._noisy_profile(axis, level) for axis in axes]
        return intervals.profile_table(self._estimate, axes, found, [each.threshold for each in found])

    def bands(
        self, *, method: str | None = None, n: int = 200, seed: int = 0, level: float = 0.95
    ) -> "pd.DataFrame":
        points, problem, tail = (
            self._points(n, seed, method),
            self._problem,
            (1 - as_share(level, "level")) / 2,
        )
        means = predictions(self._estimate.system, logits_of(points), _PARTICLES_FOR_BANDS, seed, 10)
        values = {
            name: np.repeat(each, 10, axis=0)[:, None] for name, each in problem.values_at(points).items()
        }
        parts = zip(problem.series_at(values, 0), problem.by_series(means).values(), strict=True)
        random = np.random.default_rng(seed)
        noisy = np.hstack([each.model.draw(random, mean, each.report) for each, mean in parts])
        ends = [end for each in (means, noisy) for end in np.quantile(each, [tail, 1 - tail], axis=0)]
        return self.to_pandas().assign(
            **dict(zip(("low", "high", "data_low", "data_high"), ends, strict=True))
        )

    def effective_r(
        self, *, method: str | None = None, n: int = 200, seed: int = 0, level: float = 0.95
    ) -> "pd.DataFrame":
        logits, system = logits_of(self._points(n, seed, method)), self._estimate.system
        return reproduction_along(
            system, logits, draw_paths(system, logits, self._path_particles, 1, seed), level
        )

    @property
    def _path_particles(self) -> int:
        return max(self._metropolis.particles, _PARTICLES_FOR_BANDS)

    def log_density(self, values: Mapping[str, Array]) -> Array:
        raise InputError(
            "This fit's likelihood is a random estimate. Use particle_filter(fit, values), or sample."
        )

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
        libraries()
        # The chains start from the posterior's own cloud, so a tenth of the steps is enough to settle them.
        sizes = as_count(n, "n", 10), as_count(warmup, "warmup", 10) // 10, as_count(chains, "chains", 2)
        found = self._metropolis.sample(*sizes, as_count(seed, "seed", 0), progress)
        statistics = {"lp": found.log_densities, "accepted": found.accepted}
        rate = (
            f"{found.accepted.mean():.0%} of steps were taken, with {self._metropolis.particles:,} particles."
        )
        return summarised(self._problem, points_of(found.logits), statistics, [], [rate])


def _require_method(method: Any, valid: Sequence[Any]) -> None:
    if method not in valid:
        raise InputError(
            f"This fit has no method {method!r}. Use {' or '.join(map(repr, filter(None, valid)))}."
        )


def fit_by_filter(setting: Setting, calibration: Calibration, terms: FilterTerms) -> Fit:
    system = pose_filter(setting, calibration, terms)
    for note in system.problem.notes:
        warn(note)
    return _judged(maximise(system, terms.particles), terms)


def _judged(estimate: ParticleEstimate, terms: FilterTerms) -> Fit:
    problem, box, scores = estimate.problem, estimate.problem.box, estimate.scores
    at_best = ParticleFilter._of(estimate.system, terms, estimate.finalists[0], problem.calibration.seed)
    faults, series = (
        list(troubles(estimate.system, at_best._pass, terms.particles)),
        dict(_series(estimate, at_best)),
    )
    quality = max((each.quality for each in series.values()), key=QUALITIES.index)
    quality = (
        "poor"
        if not np.isfinite(at_best.log_likelihood)
        else "fair"
        if faults and quality == "good"
        else quality
    )
    values = {name: value if value.ndim else float(value) for name, value in estimate.values.items()}
    ends = zip(values, *map(box.split, problem.bounds), strict=True)
    is_near = scores > scores[0] - max(0.5, 3 * min(estimate.error, 1))
    finalists = points_of(estimate.finalists)[is_near[: len(estimate.finalists)]]
    pressed = np.minimum(estimate.point, 1 - estimate.point) < _AT_BOUND
    at_bound = [name for name, part in zip(values, box.split(pressed), strict=True) if part.any()]
    loose = [
        label
        for label, spread in zip(box.labels(), np.ptp(finalists, axis=0), strict=True)
        if spread > _LOOSE
    ]
    converged = bool(estimate.drift < max(1, 3 * estimate.error) and np.isfinite(estimate.log_likelihood()))
    remarks = _remarks(estimate, series, quality, int(is_near.sum()), converged, loose, at_bound)
    return ParticleFit(
        _judgement=Judgement((*remarks, *faults, *problem.notes, *problem.remarks), loose, bool(faults)),
        quality=quality,
        parameters=with_whole_schedules(problem.setting, values),
        bounds={name: (float(low.min()), float(high.max())) for name, low, high in ends},
        loss=float(-2 * scores[0]),
        losses=np.sort(-2 * scores),
        agreed=int(is_near.sum()),
        converged=converged,
        at_bound=at_bound,
        series=series,
        start=problem.setting.start,
        _problem=problem,
        _estimate=estimate,
        _datings=dated_unknowns(problem.setting, values),
        _ran_on=at_best.ran_on,
        _pressed=bool(at_bound),
        _terms=terms,
    )


def _remarks(
    estimate: ParticleEstimate,
    series: Mapping[str, FittedSeries],
    quality: str,
    agreed: int,
    converged: bool,
    loose: list[str],
    at_bound: list[str],
) -> Iterator[str]:
    sizes = {name: np.sqrt(np.mean(each.residuals**2)) for name, each in series.items()}
    worst = max(sizes, key=sizes.__getitem__)
    yield (
        f"The fit is {quality}: predictions of {worst} from the earlier data err {sizes[worst]:.1f} times as "
        "much as the model expects."
    )
    if np.isfinite(error := estimate.error):
        yield f"Its log-likelihood is {estimate.log_likelihood():,.2f} (Monte Carlo error {error:.2f})."
    yield (
        f"{agreed} of {len(estimate.scores)} starts ended near the best; only the best "
        f"{len(estimate.finalists)} were followed to the end."
    )
    if not converged:
        yield "The search was still gaining as it ended. Fit again from these values, or with more particles."
    if loose:
        yield f"Starts that fit equally well differ widely in {listed(loose)}, which the data leave open."
    if at_bound:
        yield f"{listed(at_bound)} ended near a bound. Widen it if that is plausible."
    for each in (series.model for series in estimate.problem.arguments.series):
        if each.noise.dispersions is None:
            yield (
                f"The intervals take the {each.noise.name} noise of {each.name} as true. Most reports "
                f"scatter more, which makes them too narrow; to allow for that, {each.noise.remedy}."
            )
    yield from on_given_dispersions(estimate.problem, estimate.values, series)
    if estimate.system.propagator.factors:
        yield "Random factors act in the filter, forecasts and ensembles. In `simulate` they are 1."


def _distances(
    observation: ObservationModel, report: Reporting, data: np.ndarray, means: np.ndarray, drawn: np.ndarray
) -> np.ndarray:
    """Ranks cannot tell how far a value lies beyond every draw. Its deviance and its z-score can.

    The first overstates that where the noise is precise, and the second where its tail is long.
    """
    own, predicted = (
        np.asarray(
            observation.noise_of(report).log_density(
                report.shifted(data), report.shifted(x), report.dispersion
            )
        )
        for x in (data, means)
    )
    with np.errstate(all="ignore"):
        return np.fmin(np.sqrt(2 * (own - predicted.max(0))), abs(data - drawn.mean(0)) / drawn.std(0))


def _series(estimate: ParticleEstimate, at_best: ParticleFilter) -> Iterator[tuple[str, FittedSeries]]:
    """Residuals are normal scores of each value among its predictions (Dunn and Smyth 1996)."""
    from scipy.special import ndtri

    problem, random = estimate.problem, np.random.default_rng(0)
    parts = problem.by_series(at_best._predictions).values(), problem.series_at(estimate.values, 0)
    for means, aligned in zip(*parts, strict=True):
        observation, report = aligned.model, aligned.report
        drawn = observation.draw(random, means, report)
        data, mean = aligned.data, means.mean(0)
        rank = (drawn < data).sum(0) + random.random(len(data)) * ((drawn == data).sum(0) + 1)
        residuals = ndtri(rank / (len(drawn) + 1))
        is_beyond = (data < drawn.min(0)) | (data > drawn.max(0))
        far = np.fmax(abs(residuals), _distances(observation, report, data, means, drawn))
        residuals = np.where(is_beyond, np.copysign(far, residuals), residuals)
        size, error = np.sqrt(np.mean(residuals**2)), abs(mean - data).sum() / (abs(data).sum() or 1)
        scatter = abs(drawn - mean).mean(0).sum() / (abs(data).sum() or 1)
        quality = QUALITIES[int(size > _FAIR) + int(size > _POOR)]
        yield (
            observation.name,
            FittedSeries(
                aligned.closes,
                data,
                mean,
                residuals,
                float(error),
                float(scatter),
                quality,
                aligned.closes - aligned.opens,
            ),
        )
