"""A fit whose likelihood is that of the particle filter."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from jaxepi._engines.run import Run
from jaxepi._errors import InputError, warn
from jaxepi._inference.filtering.bootstrap import BootstrapFilter, FilterTerms
from jaxepi._inference.filtering.iterated import ParticleEstimate, maximise, profile
from jaxepi._inference.filtering.metropolis import Metropolis
from jaxepi._inference.filtering.particle_filter import collapse, draw_paths, predictions, reproduction_along
from jaxepi._inference.observing.reporting import ObservedSeries
from jaxepi._inference.problem.pose import pose
from jaxepi._inference.problem.problem import Calibration
from jaxepi._inference.result import QUALITIES, Fit, FittedSeries, Judgement
from jaxepi._inference.searching.search import search
from jaxepi._inference.uncertainty.draws import NOISY_COPIES
from jaxepi._inference.uncertainty.intervals import Profile
from jaxepi._inference.uncertainty.posterior import Posterior, libraries, logits_of, points_of
from jaxepi._inference.verdict import on_given_dispersions
from jaxepi._model.numbers import Array
from jaxepi._running.random_factors import random_factors
from jaxepi._running.setting import Setting
from jaxepi._running.simulate import run_at
from jaxepi._words import listed

# The root mean square of the standardised prediction errors that makes a fit fair, and poor.
_FAIR, _POOR = 1.5, 2.5
# As fractions of a range: the distance that counts as on a bound, and the spread that means undetermined.
_AT_BOUND, _UNDETERMINED = 0.01, 0.25
# Each draw of a band runs a separate filter, so few particles are enough.
_PARTICLES_FOR_BANDS = 256


@dataclass(frozen=True, eq=False, repr=False)
class ParticleFit(Fit):
    """A fit by particle filter. Its curves are one-step-ahead predictions, and its draws are posterior."""

    _estimate: ParticleEstimate  # type: ignore[assignment]
    _methods = ("posterior",)

    @functools.cached_property
    def run(self) -> Run:
        """The deterministic model at the fitted values. It does not use the stochastic engine's step."""
        setting = self._problem.setting
        setting = replace(setting, accuracy=setting.accuracy._replace(step=None))
        return run_at(setting, self._problem.inputs_at(self._estimate.point))

    @functools.cached_property
    def _metropolis(self) -> Metropolis:
        sampler = Metropolis(self._estimate)
        if self._is_doubted:
            warn("The filter collapsed at this fit, so its intervals and draws are unsure. See its verdict.")
        return sampler

    @property
    def _path_particles(self) -> int:
        return max(self._metropolis.particles, _PARTICLES_FOR_BANDS)

    def _new_points(self, n: int, seed: int, method: str | None) -> np.ndarray:
        # The only method is also the default, so both share one cache of draws.
        return self._points(n, seed, None) if method else points_of(self._metropolis.draws(n, seed))

    def _new_profiles(self, axes: list[int], level: float) -> Iterable[Profile]:
        return (profile(self._estimate, self._metropolis.cloud, axis, level) for axis in axes)

    def _predictive(self, points: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        problem, system, random = self._problem, self._estimate.system, np.random.default_rng(seed)
        means = predictions(system, logits_of(points), _PARTICLES_FOR_BANDS, seed, NOISY_COPIES)
        values = problem.values_at(np.repeat(points, NOISY_COPIES, axis=0)[:, None])
        parts = zip(problem.series_at(values, 0), problem.by_series(means).values(), strict=True)
        return means, np.hstack([each.model.draw(random, mean, each.report) for each, mean in parts])

    def _reproduction(self, points: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        paths = draw_paths(self._estimate.system, logits_of(points), self._path_particles, 1, seed)
        return reproduction_along(self._problem.setting, self._problem.values_at(points), paths)

    def _posterior(
        self, n: int, warmup: int, chains: int, accept: float, seed: int, progress: bool | None
    ) -> Posterior:
        libraries()
        # The chains start from draws of the posterior, so a tenth of the warm-up is enough.
        return self._metropolis.sample(n, warmup // 10, chains, seed, progress)

    def log_density(self, values: Mapping[str, Array]) -> Array:
        raise InputError(
            "This fit's likelihood is a random estimate. Use particle_filter(fit, values), or sample."
        )


def fit_by_filter(setting: Setting, calibration: Calibration, terms: FilterTerms) -> Fit:
    system = BootstrapFilter(setting, calibration, terms)
    if system.problem.roughness_ranges:
        # The marginal likelihood needs derivatives, which only the deterministic model has.
        smooth = pose(replace(setting, accuracy=setting.accuracy._replace(step=None)), calibration)
        found = search({"the deterministic fit": smooth})[0].problem
        system = BootstrapFilter(setting, replace(calibration, roughness=found.roughness), terms)
        remarks = found.remarks[: len(smooth.roughness_ranges)]
        system.problem = replace(system.problem, remarks=(*remarks, *system.problem.remarks))
    for note in system.problem.notes:
        warn(note)
    return _build_fit(maximise(system))


def _build_fit(estimate: ParticleEstimate) -> Fit:
    problem, box, logs, system = estimate.problem, estimate.problem.box, estimate.log_post, estimate.system
    at_best = estimate.finalists[:1], system.terms.particles, problem.calibration.seed
    found, series = system(*at_best), _series(estimate, predictions(system, *at_best))
    faults = list(collapse(system, found))
    least = "poor" if not found.is_possible.all() else "fair" if faults else "good"
    quality = max(least, *(each.quality for each in series.values()), key=QUALITIES.index)
    is_near = logs > logs[0] - max(0.5, 3 * min(estimate.error, 1))
    spreads = np.ptp(points_of(estimate.finalists)[is_near[: len(estimate.finalists)]], axis=0)
    weak = [label for label, spread in zip(box.labels(), spreads, strict=True) if spread > _UNDETERMINED]
    margins = box.by_name(np.minimum(estimate.point, 1 - estimate.point))
    at_bound = [name for name, each in margins.items() if (each < _AT_BOUND).any()]
    converged = bool(estimate.gain < max(1, 3 * estimate.error) and np.isfinite(estimate.log_likelihood()))
    fit = ParticleFit(
        _estimate=estimate,
        quality=quality,
        loss=float(-2 * logs[0]),
        losses=np.sort(-2 * logs),
        agreed=int(is_near.sum()),
        converged=converged,
        at_bound=at_bound,
        series=series,
        _targets=(),
        _judgement=Judgement((), weak, bool(faults)),
        ran_on=system.ran_on,
        _has_active_bound=bool(at_bound),
    )
    verdict = *_remarks(fit), *faults, *problem.notes, *problem.remarks
    return replace(fit, _judgement=Judgement(verdict, weak, bool(faults)))


def _remarks(fit: ParticleFit) -> Iterator[str]:
    estimate, series, weak = fit._estimate, fit.series, fit.undetermined
    rms = {name: np.sqrt(np.mean(each.residuals**2)) for name, each in series.items()}
    worst = max(rms, key=rms.__getitem__)
    yield (
        f"The fit is {fit.quality}: predictions of {worst} from the earlier data err {rms[worst]:.1f} "
        "times as much as the model expects."
    )
    if np.isfinite(error := estimate.error):
        yield f"Its log-likelihood is {estimate.log_likelihood():,.2f} (Monte Carlo error {error:.2f})."
    yield (
        f"{fit.agreed} of {len(estimate.log_post)} starts ended near the best; only the best "
        f"{len(estimate.finalists)} were followed to the end."
    )
    if not fit.converged:
        yield "The search was still gaining as it ended. Fit again from these values, or with more particles."
    if weak:
        yield f"Starts that fit equally well differ widely in {listed(weak)}, which the data leave open."
    if fit.at_bound:
        yield f"{listed(fit.at_bound)} ended near a bound. Widen it if that is plausible."
    for each in (series.model for series in estimate.problem.objective.series):
        if each.noise.built_in and each.noise.dispersions is None:
            yield (
                f"The intervals take the {each.noise.name} noise of {each.name} as true. Most reports "
                f"scatter more, which makes them too narrow; to allow for that, {each.noise.remedy}."
            )
    yield from on_given_dispersions(estimate.problem, estimate.values, series)
    if random_factors(estimate.problem.setting.model):
        yield "Random factors act in the filter, forecasts and ensembles. In `simulate` they are 1."


def _series(estimate: ParticleEstimate, predicted: np.ndarray) -> dict[str, FittedSeries]:
    problem, random, found = estimate.problem, np.random.default_rng(0), {}
    parts = problem.by_series(predicted).values(), problem.series_at(estimate.values, 0)
    for means, series in zip(*parts, strict=True):
        observation, report, data, mean = series.model, series.report, series.data, means.mean(0)
        if observation.noise.built_in:
            drawn = observation.draw(random, means, report)
            residuals = _quantile_residuals(series, means, drawn, random)
        else:
            # Without a sampler, the spread among some of the particles is added to that of the noise.
            drawn, each = means, series.noise.residuals(data, means[::10], report.dispersion)
            residuals = each.mean(0) / np.sqrt(1 + each.var(0))
        implied = observation.noise.implied_means(data, mean, report.dispersion)
        error, scatter = (
            float(abs(x - mean).mean() / (abs(implied).mean() or 1 / len(data))) for x in (implied, drawn)
        )
        size = np.sqrt(np.mean(residuals**2))
        name, quality = observation.name, QUALITIES[int(size > _FAIR) + int(size > _POOR)]
        spans = series.closes - series.opens
        found[name] = FittedSeries(series.closes, data, mean, residuals, error, scatter, quality, spans)
    return found


def _quantile_residuals(
    series: ObservedSeries, means: np.ndarray, drawn: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Randomised quantile residuals (Dunn and Smyth 1996)."""
    data, dispersion = series.data, series.report.dispersion
    rank = (drawn < data).sum(0) + random.random(len(data)) * ((drawn == data).sum(0) + 1)
    residuals = ndtri(rank / (len(drawn) + 1))
    # A rank cannot tell how far a value lies beyond every draw. The deviance residual overstates that
    # where the noise is precise, and the z-score where its tail is long, so the smaller is taken.
    saturated, fitted = (np.asarray(series.noise.log_density(data, x, dispersion)) for x in (data, means))
    with np.errstate(all="ignore"):
        far = np.fmin(np.sqrt(2 * (saturated - fitted.max(0))), abs(data - drawn.mean(0)) / drawn.std(0))
    is_beyond = (data < drawn.min(0)) | (data > drawn.max(0))
    return np.where(is_beyond, np.copysign(np.fmax(abs(residuals), far), residuals), residuals)
