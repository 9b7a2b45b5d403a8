"""Fits one origin's window by the iterated extended Kalman smoother, in its Gauss-Newton form (Bell 1994).

Process noise and observation noise are independent normal latents, each with variance 1 or that of its
variance component. Data are compared with the model as logarithms, in which an outbreak is nearly linear in
the drift of its transmission: linearised, they are `loadings @ latents`. Gauss-Newton steps on the latents
alternate with Fisher scoring on the marginal likelihood of the variances, so that smooth data are followed
closely and rough data loosely.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy

from jaxepi._engines.ode.accuracy import rungs
from jaxepi._errors import InputError
from jaxepi._forecasting.as_of import ForecastSpan, ForecastTarget
from jaxepi._forecasting.projection import PathInputs, Paths, Projection
from jaxepi._inference.observing.noise import Noise
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.observing.reporting import ObservationModel, Reporting
from jaxepi._model.numbers import Array
from jaxepi._running.driver import Attempt

# Weak log-normal priors of standard deviations: the median, and the standard deviation of the logarithm.
# They were chosen on the data that docs/forecasting.md names.
DRIFT = (0.04, 1.0)  # of the daily change in the logarithm of a drifting parameter
STEADY_GROWTH = (0.005, 1.5)  # of daily growth once damped drift has faded
NOISE = {"daily": (0.04, 1.5), "counting": (0.5, 1.0), "lasting": (0.05, 0.8), "weekday": (0.04, 1.5)}
# For a noise that the caller stated, "daily" is its dispersion, and "counting" is its known part.
_STATED_NOISE = NOISE | {"daily": (0.3, 1.5), "counting": (1.0, 1e-3)}
# Vague normal priors of logarithms: the initial outbreak's size, its proportions, and a drifting level.
_SIZE, _PROPORTIONS, _LEVEL = 8.0, 0.5, 1.0
_WEEK = 7
# The standard normal values at which priors are tabulated.
Z_SCORES = np.linspace(-7, 7, 1401)
_STARTS = 32  # random starting points for each unknown
_MOST_STEPS, _TOLERANCE = 60, 0.05  # in the deviance, and in the logarithms of standard deviations
_FULL_STEPS = 8  # later steps on the variances shrink, since they and the outliers can chase each other
_STEP_LENGTHS = np.append(0, 0.5 ** np.arange(12))  # of the line search
# The solver's tolerance, and the fraction of starts that must meet it. The draws are run more accurately.
_FIT_RTOL, _FIT_SHARE = 1e-3, 0.7
_DEGREES_OF_FREEDOM = 12  # of the Student t noise that down-weights outliers


class Latents:
    """The latents that act through the model: `static` ones first, then each group's daily shocks."""

    def __init__(self, paths: Paths, span: ForecastSpan, priors: np.ndarray, damping: float | None) -> None:
        unknown = {address.key for address in paths.box.addresses}
        points, refitted, groups = paths.box.size, len(paths.refitted), len(paths.groups)
        self.days, self.shocks = span.end - span.start, span.origin + span.horizon - span.start
        self.priors, self.points, self.refitted, self.groups = priors, points, refitted, groups
        initial = np.hstack([np.full((refitted, min(refitted, 1)), _SIZE), _PROPORTIONS * np.eye(refitted)])
        # The level of a group that is itself an unknown is already free.
        levels = [np.full((self.days, int(not unknown & set(group))), _LEVEL) for group in paths.groups]
        static = scipy.linalg.block_diag(np.eye(points), initial, *levels)
        drift = np.kron(np.eye(groups), _impulse_response(self.days, self.shocks, damping))
        self.matrix = np.hstack([static, np.pad(drift, [(points + refitted, 0), (0, 0)])])
        self.static, self.size = static.shape[1], self.matrix.shape[1]

    def steady(self, latents: np.ndarray) -> np.ndarray:
        """The same latents without the shocks."""
        return latents * (np.arange(self.size) < self.static)

    def _split(self, latents: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        flat = latents @ self.matrix.T
        point, initial, drift = np.split(flat, [self.points, self.points + self.refitted], axis=1)
        return point, initial, drift.reshape(len(latents), self.groups, self.days)

    def rows(self, latents: np.ndarray) -> PathInputs:
        """The run that each row of `latents` stands for."""
        point, initial, drift = self._split(latents)
        return PathInputs(_interpolate(self.priors, point), initial, drift)

    def tangents(self, latents: np.ndarray, directions: np.ndarray) -> PathInputs:
        """The JVP of `rows`."""
        (point, initial, drift), slopes = self._split(directions), np.gradient(self.priors, Z_SCORES, axis=1)
        return PathInputs(point * _interpolate(slopes, latents[:, : self.points]), initial, drift)


def _interpolate(tables: np.ndarray, z: np.ndarray) -> np.ndarray:
    found = [np.interp(column, Z_SCORES, table) for column, table in zip(z.T, tables, strict=True)]
    return np.reshape(found, z.shape[::-1]).T


def _impulse_response(days: int, shocks: int, damping: float | None) -> np.ndarray:
    """The impulse response of a random walk, or of a stationary AR(1) with a half-life of `damping` days."""
    since = np.arange(days)[:, None] - np.arange(shocks)
    kept = 1.0 if damping is None else 0.5 ** (1 / damping)
    effect = np.where(since >= 0, kept ** abs(since), 0)
    if damping is not None:
        effect[:, 0] /= np.sqrt(1 - kept**2)
    return effect


class TrackedSeries(NamedTuple):
    """A series and its noise: the one that it states, or else four components whose sizes are fitted."""

    observed: Observed
    observation: ObservationModel
    report: Reporting
    target: ForecastTarget

    @property
    def is_stated(self) -> bool:
        return not self.observation.noise.pooled

    @property
    def priors(self) -> dict[str, tuple[float, float]]:
        return _STATED_NOISE if self.is_stated else NOISE

    def _noise(self, rows: slice) -> Noise:
        return self.observation.noise_of(Reporting(tested=self.target.weights[rows].sum(1)))

    @property
    def _dispersions(self) -> tuple[Array, Array]:
        """The lowest dispersion and the usual one. They are equal unless the dispersion is fitted."""
        noise = self.observation.noise
        if noise.dispersions is None or self.observed.dispersion is not None:
            return self.report.dispersion, self.report.dispersion
        least, usual, _ = noise.dispersion_unit(self.target.data) * np.array(noise.dispersions)
        return least, usual

    def counting(self, means: np.ndarray) -> np.ndarray:
        """The standard deviation of the logarithm of a Poisson count, by the delta method."""
        return np.sqrt(np.maximum(means, 0.1)) / (means + self.target.offset) * self.target.is_integer

    def loadings(self, means: np.ndarray, inflation: np.ndarray, start: int) -> tuple[np.ndarray, ...]:
        """The loadings of each noise component, in the order of `NOISE`."""
        target = self.target
        weekday = (target.closes[:, None] % _WEEK == np.arange(_WEEK)) & (target.lengths[:, None] == 1)
        weekday = weekday - weekday.any(1, keepdims=True) / _WEEK
        lasting = np.tril(np.tile(np.sqrt(np.diff(target.closes, prepend=start)), (len(means), 1)))
        if not self.is_stated:
            return np.diag(inflation), np.diag(self.counting(means) * inflation), lasting, weekday
        noise, positive = self._noise(slice(None)), np.maximum(means, 0.1 * target.offset)
        least, usual = (np.asarray(noise.variance(positive, each)) for each in self._dispersions)
        free, fixed = (np.sqrt(x) * inflation / (means + target.offset) for x in (abs(usual - least), least))
        weekday = weekday * (self.observed.weekday is True)
        return np.diag(free), np.diag(fixed + 1e-6), 0 * lasting[:, :1], weekday

    def is_too_rough(self) -> bool:
        """Whether values stray from their neighbours' geometric mean by several times a fixed noise."""
        data, offset, (least, usual) = self.target.data, self.target.offset, self._dispersions
        if not self.is_stated or least != usual or len(data) < 5 or self.observed.weekday is not False:
            return False
        lengths = self.target.lengths[: len(data)]
        rates = data / lengths
        between = np.sqrt(rates[2:] * rates[:-2]) * lengths[1:-1]
        # A wave curves between weekly values, which is not noise.
        between *= np.median((data[1:-1] + offset) / (between + offset))
        variance = 1.5 * self._noise(slice(1, len(data) - 1)).variance(np.maximum(between, offset), usual)
        return bool(np.median((data[1:-1] - between) ** 2 / variance) > 4)

    def sample(self, random: np.random.Generator, means: np.ndarray, scale: float) -> np.ndarray:
        """Future values by the stated noise. `scale` is the fitted factor on its standard deviation."""
        (least, usual), noise = self._dispersions, self._noise(slice(len(self.target.data), None))
        return noise.sample(random, means, usual if least == usual else noise.inflate(usual, scale**2))


class LogSeries:
    """Every series' known and future values as one vector of logarithms.

    With damping there is one more known row, the anchor. This pseudo-observation says that the first series
    does not grow at the origin in the run without shocks, which is thus the level that drift reverts to.
    """

    def __init__(self, tracked: Sequence[TrackedSeries], span: ForecastSpan, anchored: bool) -> None:
        self.tracked, self.span, self.anchored = tracked, span, anchored
        every = [each.target for each in tracked]
        self.weights = scipy.linalg.block_diag(*(each.weights for each in every))
        self.series = np.repeat(np.arange(len(every)), [len(each.closes) for each in every])
        self.offsets = np.array([each.offset for each in every])[self.series]
        self.is_known = np.concatenate([each.closes for each in every]) <= span.origin
        data = np.log(np.concatenate([each.data for each in every]) + self.offsets[self.is_known])
        self.known = np.flatnonzero(np.append(self.is_known, [True] * anchored))
        self.observed = np.append(data, [0.0] * anchored)
        last = span.origin - span.start - 1
        self._week = np.array([max(last - _WEEK, 0), max(last, 1)])

    def logs(self, courses: np.ndarray) -> np.ndarray:
        """The model's prediction of each value."""
        return np.log(np.maximum(courses @ self.weights.T, 0) + self.offsets)

    def levels(self, logs: np.ndarray) -> np.ndarray:
        return np.maximum(np.exp(logs[: len(self.series)]) - self.offsets, 0)

    def growth(self, courses: np.ndarray) -> np.ndarray:
        """The model's prediction of the anchor: the daily growth in the last week of data."""
        return np.diff(np.log(np.maximum(courses[:, self._week], 1e-300))) / np.diff(self._week)

    def growth_tangents(self, courses: np.ndarray, tangents: np.ndarray) -> np.ndarray:
        relative = tangents[:, self._week] / np.maximum(courses[:, self._week], 1e-300)
        return np.diff(relative) / np.diff(self._week)

    def noise_loadings(self, logs: np.ndarray, inflation: np.ndarray) -> list[np.ndarray]:
        """The loadings of each component, series by series in the order of `NOISE`, then the anchor's.

        Args:
            logs: The model's values, which set the size of counting noise.
            inflation: A factor on each row's own noise, above 1 for an outlier.
        """
        blocks = []
        for number, each in enumerate(self.tracked):
            rows = np.flatnonzero(self.series == number)
            kinds = each.loadings(self.levels(logs)[rows], inflation[rows], self.span.start)
            blocks += [np.pad(kind, [(rows[0], len(logs) - rows[-1] - 1), (0, 0)]) for kind in kinds]
        return [*blocks, np.eye(len(logs))[:, len(self.series) :]]


def _cholesky(scaled: np.ndarray) -> np.ndarray:
    """The lower factor of `scaled @ scaled.T`, with a jitter for rounding errors."""
    covariance = scaled @ scaled.T
    covariance[np.diag_indices_from(covariance)] *= 1 + 1e-12
    return np.linalg.cholesky(covariance)


def _whitened(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return scipy.linalg.solve_triangular(factor, rows, lower=True, check_finite=False)


class Smoother:
    """The fit at one origin.

    Attributes:
        mode: The posterior mode of the model's latents.
        logs, loadings: Each row's value at the mode, and its Jacobian in all latents, including the noise.
        response: The working response, which the linearised model explains as `known_loadings @ latents`.
        log_scales, information: Each variance component's log standard deviation, and their information.
        component, kinds: For each latent, the number of its component (-1 for none), and that one's name.
    """

    def __init__(
        self, projection: Projection, origin: int, priors: np.ndarray, device: jax.Device | None
    ) -> None:
        self.projection, self.span = projection, projection.span(origin)
        self.targets = projection.targets(origin)
        self.driver, self.device = projection.driver(origin, self.targets), device
        terms, paths = projection.terms, projection.paths
        self.latents = latents = Latents(paths, self.span, priors, terms.damping)
        series = terms.observe.values(), paths.observations, projection.reports, self.targets.values()
        tracked = [TrackedSeries(*each) for each in zip(*series, strict=True)]
        self.reports = reports = LogSeries(tracked, self.span, anchored=terms.damping is not None)
        self.inflation = np.ones(len(reports.series))
        noise = reports.noise_loadings(np.zeros(len(reports.series) + reports.anchored), self.inflation)
        sizes = [latents.static, *[latents.shocks] * latents.groups, *(block.shape[1] for block in noise)]
        named = [("drift", DRIFT)] * latents.groups + [x for each in tracked for x in each.priors.items()]
        kinds, hyperpriors = zip(*named, ("anchor", STEADY_GROWTH), strict=True)
        self.component = np.repeat(np.arange(-1, len(kinds)), sizes)
        self.kinds = np.repeat(["static", *kinds], sizes)
        self.medians, self.widths = np.array(hyperpriors).T
        self.log_scales = np.log(self.medians)

    def fit(self, guess: np.ndarray, random: np.random.Generator) -> bool:
        """Fit the window, and return whether the iteration converged."""
        self.mode = self._start(guess, random)
        for step in range(_MOST_STEPS):
            self._linearise()
            before = self.log_scales
            for _ in range(2):
                self._score_variances()
            self.log_scales = before + (self.log_scales - before) * min(1, _FULL_STEPS / (step + 1))
            self._reweight_outliers()
            gained, moved = self._line_search(self.posterior_mean(self.response)[: self.latents.size])
            if gained < _TOLERANCE and abs(self.log_scales - before).max() < _TOLERANCE:
                return True
            self.mode = moved
        self._linearise()
        return False

    def scales(self, change: np.ndarray | float = 0.0) -> np.ndarray:
        """Each latent's prior standard deviation, after this change in `log_scales`."""
        return np.exp(np.append(self.log_scales + change, 0))[self.component]

    def posterior_mean(self, data: np.ndarray, change: np.ndarray | float = 0.0) -> np.ndarray:
        """The posterior mean of the latents in the linearised model, for each column of `data`."""
        scales = self.scales(change)
        factor = _cholesky(self.known_loadings * scales)
        solved = scipy.linalg.cho_solve((factor, True), data, check_finite=False)
        return (self.known_loadings * scales**2).T @ solved

    def innovations(self) -> np.ndarray:
        """Each known row's standardised error, when it is predicted from the rows before it in time."""
        closes = [each.closes[: len(each.data)] for each in self.targets.values()]
        order = np.argsort(np.concatenate([*closes, [-np.inf] * self.reports.anchored]), kind="stable")
        factor = _cholesky(self.known_loadings[order] * self.scales())
        return _whitened(factor, self.response[order])[np.argsort(order)]

    def runs(self, latents: np.ndarray) -> Attempt:
        """Run the model at the fit's accuracy. The result's `others` holds the trajectories."""
        return self.driver.at(self.rung, self.latents.rows(latents), self.device)

    def _predicted(self, latents: np.ndarray) -> np.ndarray:
        """Every row for each set of latents; NaN where the run failed."""
        both = np.vstack([latents, *[self.latents.steady(latents)] * self.reports.anchored])
        shocked, steady = np.split(self.runs(both).others, [len(latents)])
        return np.hstack([self.reports.logs(shocked), *[self.reports.growth(steady)] * self.reports.anchored])

    def _start(self, guess: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The best of many runs without drift, each with its initial outbreak matched to the first data."""
        latents, reports, points = self.latents, self.reports, self.latents.points
        starts = np.zeros((_STARTS * (1 + points), latents.size))
        starts[1:, : latents.static] = random.normal(size=(len(starts), latents.static))[1:]
        starts[0, :points] = np.clip(Z_SCORES[abs(latents.priors - guess[:, None]).argmin(1)], -2, 2)
        if latents.refitted:
            starts[:, points : points + latents.refitted + 1] = 0
        rows, stages = latents.rows(starts[:_STARTS]), self.driver.search_stages(_FIT_RTOL)
        rung = self.driver.common_rung(rows, stages, _FIT_RTOL, _FIT_SHARE, device=self.device)
        self.rung = rung or [*rungs(self.driver.search_stages(_FIT_RTOL))][-1]
        early = min(7, len(reports.tracked[0].target.data))
        for _ in range(3 if latents.refitted else 0):
            shortfall = (reports.observed - self._predicted(starts)[:, reports.known])[:, :early].mean(1)
            starts[:, points] += np.nan_to_num(shortfall) / latents.matrix[points, points]
        self._require_outbreak(values := self._predicted(starts))
        misfit = np.sum((reports.observed - values[:, reports.known]) ** 2, axis=1)
        if np.isnan(misfit).all():
            raise self.projection.failure(self.span.origin, np.asarray(self.runs(starts).status))
        return starts[np.nanargmin(misfit)]

    def _require_outbreak(self, values: np.ndarray) -> None:
        """Drift only multiplies, so it cannot lift a series that is 0 in every run."""
        reports = self.reports
        is_zero = (values[:, : len(reports.series)] == np.log(reports.offsets)).all(0)
        for number, (name, target) in enumerate(self.targets.items()):
            if is_zero[reports.series == number].all() and (target.data > 0).any():
                raise InputError(
                    f"The model's {name} stays at 0, though the data do not. If nobody is infected at the "
                    "start, give the first cases in initial, or give a window of days, such as 42, at whose "
                    "start they are estimated."
                )

    def _linearise(self) -> None:
        """One JVP for each latent; and for the anchor, one for each static latent without the shocks."""
        latents, reports, size = self.latents, self.reports, self.latents.size
        extra = latents.static * reports.anchored
        at = np.repeat([self.mode, latents.steady(self.mode)], [size, extra], axis=0)
        pairs = latents.rows(at), latents.tangents(at, np.eye(size)[np.r_[:size, :extra]])
        courses, tangents = self.driver.jvp().at(self.rung, pairs, self.device).others
        levels = np.maximum(courses[0] @ reports.weights.T, 0) + reports.offsets
        self.logs, jacobian = np.log(levels), (tangents[:size] @ reports.weights.T / levels).T
        if reports.anchored:
            self.logs = np.append(self.logs, reports.growth(courses[size:])[0])
            anchor = reports.growth_tangents(courses[size:], tangents[size:])[:, 0]
            jacobian = np.vstack([jacobian, np.pad(anchor, (0, size - extra))])
        noise = reports.noise_loadings(self.logs, self.inflation)
        self.loadings = np.hstack([np.nan_to_num(jacobian), *noise])
        self.known_loadings = self.loadings[reports.known]
        residuals = reports.observed - self.logs[reports.known]
        self.response = residuals + self.known_loadings[:, :size] @ self.mode

    def _score_variances(self) -> None:
        """One step of Fisher scoring on `log_scales`."""
        scaled = self.known_loadings * self.scales()
        factor = _cholesky(scaled)
        white, innovations = _whitened(factor, scaled), _whitened(factor, self.response)
        parts = [white[:, self.component == number] for number in range(len(self.log_scales))]
        score = np.array([np.sum((innovations @ part) ** 2) - np.sum(part**2) for part in parts])
        grams = np.array([(part @ part.T).ravel() for part in parts])
        # On the log scale the score adds to the Hessian. Without that term, small components oscillate.
        self.information = 2 * grams @ grams.T + np.diag(self.widths**-2.0 + 2 * abs(score))
        score -= (self.log_scales - np.log(self.medians)) / self.widths**2
        step = np.linalg.solve(self.information, score)
        self.log_scales = self.log_scales + step / max(1.0, abs(step).max())

    def _reweight_outliers(self) -> None:
        """The EM step for Student t noise (Lange, Little and Taylor 1989). No value's noise is reduced."""
        known, scaled = self.reports.is_known, self.known_loadings * self.scales()
        inverse = _whitened(_cholesky(scaled), np.eye(len(scaled)))
        precision = (inverse.T @ inverse)[: known.sum()]
        variance = np.sum(scaled[: known.sum(), np.isin(self.kinds, ["daily", "counting"])] ** 2, axis=1)
        # The posterior mean of each squared error, in units of its variance before any inflation.
        squares = variance * (precision @ self.response) ** 2 + 1 - variance * np.diag(precision)
        squares *= self.inflation[known] ** 2
        ratios = (_DEGREES_OF_FREEDOM + squares) / (_DEGREES_OF_FREEDOM + 1)
        self.inflation[known] = np.sqrt(np.maximum(ratios, 1))
        # Future values get the mean inflation of past ones, since outliers are expected to recur.
        for number in range(len(self.targets)):
            rows = self.reports.series == number
            self.inflation[rows & ~known] = np.sqrt(np.mean(self.inflation[rows & known] ** 2))

    def _line_search(self, goal: np.ndarray) -> tuple[float, np.ndarray]:
        """Search the line toward `goal`. Returns the decrease in deviance, and the best point."""
        size, scales = self.latents.size, self.scales()
        tried = self.mode + _STEP_LENGTHS[:, None] * (goal - self.mode)
        residuals = self.reports.observed - self._predicted(tried)[:, self.reports.known]
        noise = _cholesky(self.known_loadings[:, size:] * scales[size:])
        losses = np.sum(_whitened(noise, residuals.T) ** 2, 0) + np.sum((tried / scales[:size]) ** 2, 1)
        chosen = np.nanargmin(losses)
        return losses[0] - losses[chosen], tried[chosen]
