"""Tracks every place from every origin, on all workers and with one compilation.

The future is drawn by randomised maximum likelihood (Kitanidis 1995): each draw is one from the prior, moved
by Gauss-Newton steps to fit the data. The variances are drawn too.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import jax
import numpy as np
import scipy
from threadpoolctl import threadpool_limits

from jaxepi._batching.rows import split
from jaxepi._errors import InputError, SolverError
from jaxepi._forecasting.as_of import ForecastTerms
from jaxepi._forecasting.averaging import shrink_populations
from jaxepi._forecasting.projection import ForecastDraws, Projection, SeriesDraws, sample_scenarios
from jaxepi._forecasting.smoother import NOISE, Z_SCORES, Smoother
from jaxepi._inference.problem.pose import Unknowns, read_ranges
from jaxepi._inference.problem.priors import as_quantiles
from jaxepi._model.inputs.resolving import enormous_rate

# The windows in one task of a worker.
_BLOCK_WINDOWS = 4
# The smoother estimates these itself, whether or not they are among the unknowns.
_LEARNED = ("dispersion", "weekday")
_VARIANCE_DRAWS = 16  # the number of variance draws, each used for an equal part of the forecast draws
_NONLINEAR_STEPS = 2  # without them, the weighted interval score on Novosibirsk is 30% worse
_HALF_LIFE, _PRIOR_VALUES = 7, 2  # the half-life and prior weight of variance discounting, in values
SPARSE = 10  # a window with fewer counts says little of their rate
# A log-normal random walk from the last value, made wide by judgement: its standard deviation at first, the
# variance that it gains each day, and its largest standard deviation.
_LEAST_SPREAD, _DAILY_VARIANCE, _MOST_SPREAD = 0.5, 0.02, 1.5


class TrackedPlace(Projection):
    """A place whose windows are fitted by the smoother.

    Attributes:
        guess: The caller's values of the unknowns, as a point of their box.
        priors: For each axis of that box, its prior's quantiles at `Z_SCORES`. By default it is uniform.
    """

    def __init__(self, terms: ForecastTerms) -> None:
        calibration, times = terms.calibration, np.arange(terms.last + 1.0)
        ranges = read_ranges(calibration.unknowns, terms.setting) if calibration.unknowns else {}
        unknowns = Unknowns(replace(terms.setting, times=times), ranges, terms.observe)
        setting, guesses, reports = unknowns.setting, unknowns.guesses, []
        if absurd := enormous_rate(setting.model, setting.inputs, setting.varied):
            raise InputError(absurd)
        if terms.damping is not None and not terms.drift:
            raise InputError("damping makes drift fade, so it needs drift= too.")
        for name, observed in terms.observe.items():
            fitted = {x: k for x, k in unknowns.of_series(name).items() if k in ranges and x not in _LEARNED}
            reports.append(unknowns.reporting(observed, fitted, np.ones(1)))
        box, bounds = unknowns.make_box(calibration)
        super().__init__(terms, setting, box, bounds, tuple(reports), terms.drift)
        self.guess, levels = box.encode(guesses, bounds), np.tile(scipy.special.ndtr(Z_SCORES), (box.size, 1))
        self.priors = as_quantiles(levels.T, box, bounds, calibration.priors or {}).T

    def track(self, origin: int, device: jax.Device) -> ForecastDraws:
        """Fit a window, and draw the reports that follow it."""
        random, smoother = np.random.default_rng(self.terms.seed), Smoother(self, origin, self.priors, device)
        converged, targets = smoother.fit(self.guess, random), smoother.targets
        latents = _gauss_newton(smoother, _discount(smoother, _linear_draws(smoother, self.terms.n, random)))
        rows = smoother.latents.rows(latents[:, : smoother.latents.size])
        courses, ran, error = self.run_scenarios(origin, rows, targets, device)
        series = {x: _series_draws(smoother, n, courses, latents[ran], random) for n, x in enumerate(targets)}
        too_rough = any(each.is_too_rough() for each in smoother.reports.tracked)
        return ForecastDraws(series, not ran.all(), converged, error, too_rough)

    def attempt(self, origin: int, device: jax.Device) -> ForecastDraws | SolverError | None:
        """As `track`, but it returns a failure; or `None` unless each series has two values to go on."""
        for name, observed in self.terms.observe.items():
            days, values = self.terms.known(name, origin)
            first = self.span(origin).start + (7 if observed.covers == "week" else 1)
            if np.sum((days >= first) & (values >= 0)) < 2 + (observed.covers in ("total", "interval")):
                return None
        try:
            return self.track(origin, device)
        except SolverError as error:
            return error


def track_all(every: Sequence[ForecastTerms], origins: Sequence[int]) -> list[TrackedPlace]:
    """With regions or `combine`, a window with too little data or no fit gets a wide guess."""
    terms, places = every[0], list(map(TrackedPlace, every))
    for origin in origins if terms.borrow else ():
        shrink_populations(places, origin)
    track = TrackedPlace.attempt if terms.region is not None or terms.combine else TrackedPlace.track
    windows = [(place, origin) for origin in origins for place in places]

    def job(block: range, device: jax.Device) -> list[ForecastDraws | SolverError | None]:
        return [track(*windows[number], device) for number in block]

    # The matrices are small, so BLAS threads would only compete with the workers for the cores.
    with threadpool_limits(1, "blas"):
        done = terms.setting.workers.run(job, split(len(windows), _BLOCK_WINDOWS), "Forecast")
        found = {windows[n]: each for block, part in done for n, each in zip(block, part, strict=True)}
    for origin in origins:
        tracked = {x: each for x in places if isinstance(each := found[x, origin], ForecastDraws)}
        if not tracked:
            when = terms.setting.describe(origin)
            short = InputError(f"No place has two values in the window before {when}. Choose a later origin.")
            raise next((each for x in places if isinstance(each := found[x, origin], SolverError)), short)
        for place in places:
            place.drawn[origin] = tracked.get(place) or _fallback(place, tracked, origin)
    return places


def _linear_draws(smoother: Smoother, count: int, random: np.random.Generator) -> np.ndarray:
    """Posterior draws of the latents in the linearised model, in antithetic pairs."""
    changes = random.normal(size=(_VARIANCE_DRAWS // 2, len(smoother.log_scales)))
    changes = changes @ np.linalg.cholesky(np.linalg.inv(smoother.information)).T
    found = []
    for change in np.vstack([changes, -changes]):
        scales = smoother.scales(change)
        prior = random.normal(size=(-(-count // (2 * _VARIANCE_DRAWS)), len(scales))) * scales
        prior = np.vstack([prior, -prior])
        residuals = smoother.response - prior @ smoother.known_loadings.T
        found.append(prior + smoother.posterior_mean(residuals.T, change).T)
    return np.stack(found, axis=1).reshape(-1, len(smoother.kinds))[:count]


def _discount(smoother: Smoother, latents: np.ndarray) -> np.ndarray:
    """Variance discounting (West and Harrison 1997): the spread follows the recent one-step errors."""
    reports, innovations, ratios = smoother.reports, smoother.innovations(), []
    for number in range(len(reports.tracked)):
        # The first two values only fix the level and the growth.
        errors = innovations[np.flatnonzero(reports.series[reports.is_known] == number)][2:]
        weights = 0.5 ** (np.arange(len(errors))[::-1] / _HALF_LIFE)
        ratios.append(np.sqrt((weights @ errors**2 + _PRIOR_VALUES) / (weights.sum() + _PRIOR_VALUES)))
    # Each series' noise takes its own factor, and the model's latents take the mean.
    factors, is_noise = np.full(len(smoother.kinds), np.mean(ratios)), np.isin(smoother.kinds, list(NOISE))
    factors[is_noise] = np.repeat(ratios, len(NOISE))[smoother.component[is_noise] - smoother.latents.groups]
    centre = smoother.posterior_mean(smoother.response)
    return centre + (latents - centre) * factors


def _gauss_newton(smoother: Smoother, latents: np.ndarray) -> np.ndarray:
    """Gauss-Newton steps on the real model, with the Jacobian of the mode. Each is kept where it helps."""
    reports, size = smoother.reports, smoother.latents.size
    known = np.flatnonzero(reports.is_known)
    jacobian, noise = np.split(smoother.loadings[known], [size], axis=1)
    linear = smoother.logs[known] + (latents[:, :size] - smoother.mode) @ jacobian.T
    goal = linear + latents[:, size:] @ noise.T

    def residuals(latents: np.ndarray) -> np.ndarray:
        found = reports.logs(smoother.runs(latents[:, :size]).others)[:, known] + latents[:, size:] @ noise.T
        return np.pad(np.nan_to_num(found - goal, nan=9.0), [(0, 0), (0, int(reports.anchored))])

    before = residuals(latents)
    for _ in range(_NONLINEAR_STEPS):
        moved = latents - smoother.posterior_mean(np.clip(before, -1, 1).T).T
        after = residuals(moved)
        better = ((after**2).sum(1) < (before**2).sum(1))[:, None]
        latents, before = np.where(better, moved, latents), np.where(better, after, before)
    return latents


def _series_draws(
    smoother: Smoother, number: int, courses: np.ndarray, latents: np.ndarray, random: np.random.Generator
) -> SeriesDraws:
    """Draw one series' reports around the model's `courses`, which are indexed by scenario and draw."""
    reports, tracked = smoother.reports, smoother.reports.tracked[number]
    target, rows = tracked.target, np.flatnonzero(reports.series == number)
    past, future = np.split(rows, [len(target.data)])
    means = np.maximum(courses @ reports.weights[future].T, 0)
    # What each component of the noise adds to the logarithms.
    noise = {kind: (latents * (smoother.kinds == kind)) @ smoother.loadings[future].T for kind in NOISE}
    if tracked.is_stated:
        scale = np.exp(smoother.log_scales[smoother.latents.groups + len(NOISE) * number])
        sample = functools.partial(tracked.sample, scale=scale)
        values = sample_scenarios(sample, means * np.exp(noise["weekday"]), random)
    else:
        # Counting noise follows each run's own level, and not that of the mode.
        at_mode = tracked.counting(reports.levels(smoother.logs)[future]) + 1e-300
        counting = noise["counting"] * tracked.counting(means) / at_mode
        logs = noise["daily"] + noise["lasting"] + noise["weekday"] + counting
        values = (means + target.offset) * np.exp(logs) - target.offset
    if target.is_integer and target.data.sum() < SPARSE:
        # Logarithms cannot describe counts near 0. So add Poisson counts, at a rate from Jeffreys's
        # posterior that then follows a random walk.
        days, lengths = target.days - smoother.span.origin, np.split(target.lengths, [len(target.data)])
        rate = random.gamma(0.5, size=(means.shape[1], 1)) / lengths[0].sum() * lengths[1]
        rate *= np.exp(random.normal(size=rate.shape) * np.sqrt(days / 14))
        values = np.maximum(values, 0) + random.poisson(rate)
    # Expected and fitted values include lasting shifts in reporting.
    shifts = smoother.posterior_mean(smoother.response) * (smoother.kinds == "lasting")
    fitted = np.exp(smoother.logs[past] + smoother.loadings[past] @ shifts) - target.offset
    expected = target.accumulated(means * np.exp(noise["lasting"]))
    return SeriesDraws(target, target.reported(values), expected, fitted)


def _kind(place: Projection, name: str) -> str:
    return {"week": "week", "total": "running total"}.get(place.terms.observe[name].covers or "", "day")


def _fallback(place: Projection, tracked: Mapping[TrackedPlace, ForecastDraws], origin: int) -> ForecastDraws:
    """A random walk from the last value or, without one, from other places' median rate per person."""
    random, series = np.random.default_rng(place.terms.seed), {}
    for name in place.terms.observe:
        days, known = place.terms.known(name, origin)
        days, known = days[known >= 0], known[known >= 0]
        kind = _kind(place, name)
        alike = {x: each for x, each in tracked.items() if _kind(x, name) == kind}
        if not alike and len(known):
            raise InputError(
                f"{place.terms.label(name)} has no recent data, and no other region counts by {kind} as it "
                "does, so nothing can stand in for it. Leave that region out."
            )
        alike = alike or dict(tracked)
        like = next(iter(alike.values())).series[name]
        total = None if like.target.total is None else float(known[-1]) if len(known) else 0.0
        target = place.capped(like.target._replace(total=total))
        if len(known) and total is None:
            level, since = known[-1], days[-1]
        else:
            rates = [each.series[name].target.data[-1] / other.people for other, each in alike.items()]
            level, since = np.median(rates) * place.people, -np.inf
        spread = np.minimum(np.sqrt(_LEAST_SPREAD**2 + _DAILY_VARIANCE * (target.days - since)), _MOST_SPREAD)
        factors = np.exp(random.normal(size=(place.terms.n, 1)) * spread)
        means = np.minimum((level + 0.5 * target.offset) * factors, target.ceiling)
        counts = random.poisson(means).astype(float) if target.is_integer else means
        values = np.tile(target.reported(counts), (len(place.scenarios), 1, 1))
        series[name] = SeriesDraws(target, values, values)
    return ForecastDraws(series, is_fallback=True)
