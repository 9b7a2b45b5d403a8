"""Fits one origin's window by the iterated extended Kalman smoother, in its Gauss-Newton form (Bell 1994).

Linearised, the data are `loadings @ latents`. Each latent is normal, with variance 1 or that of its variance
component. Gauss-Newton steps on the latents alternate with Fisher scoring on the marginal likelihood of the
variances, so that smooth data are followed closely and rough data loosely.
"""

import jax
import numpy as np
import scipy

from jaxepi._engines.ode.accuracy import rungs
from jaxepi._errors import InputError
from jaxepi._forecasting.projection import Projection
from jaxepi._forecasting.state_space import DRIFT, STEADY_GROWTH, Z_SCORES, Latents, LogSeries, TrackedSeries
from jaxepi._running.driver import Attempt

_STARTS = 32  # random starting points for each unknown
_MOST_STEPS, _TOLERANCE = 60, 0.05  # in the deviance, and in the logarithms of standard deviations
_FULL_STEPS = 8  # later steps on the variances shrink, since they and the outliers can chase each other
_STEP_LENGTHS = np.append(0, 0.5 ** np.arange(12))  # of the line search
# The solver's tolerance, and the fraction of starts that must meet it. The draws are run more accurately.
_FIT_RTOL, _FIT_SHARE = 1e-3, 0.7
_DEGREES_OF_FREEDOM = 12  # of the Student t noise that down-weights outliers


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
        best: The posterior mode of the model's latents.
        logs, loadings: Each row's value at the mode, and its Jacobian in all latents, including the noise.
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
        self.latents = latents = Latents(paths, self.span, priors, terms.options.damping)
        series = terms.observe.values(), paths.observations, projection.reports, self.targets.values()
        tracked = [TrackedSeries(*each) for each in zip(*series, strict=True)]
        self.reports = reports = LogSeries(tracked, self.span, anchored=terms.options.damping is not None)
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
        self.best = self._start(guess, random)
        for step in range(_MOST_STEPS):
            self._linearise()
            before = self.log_scales
            for _ in range(2):
                self._score_variances()
            self.log_scales = before + (self.log_scales - before) * min(1, _FULL_STEPS / (step + 1))
            self._reweight_outliers()
            gained, moved = self._line_search(self.posterior_mean(self.data)[: self.latents.size])
            if gained < _TOLERANCE and abs(self.log_scales - before).max() < _TOLERANCE:
                return True
            self.best = moved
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
        return _whitened(factor, self.data[order])[np.argsort(order)]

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
            short = (reports.observed - self._predicted(starts)[:, reports.known])[:, :early].mean(1)
            starts[:, points] += np.nan_to_num(short) / latents.matrix[points, points]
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
                    "opening they are estimated."
                )

    def _linearise(self) -> None:
        """One JVP for each latent; and for the anchor, one for each static latent without the shocks."""
        latents, reports, size = self.latents, self.reports, self.latents.size
        extra = latents.static * reports.anchored
        at = np.repeat([self.best, latents.steady(self.best)], [size, extra], axis=0)
        pairs = latents.rows(at), latents.tangents(at, np.eye(size)[np.r_[:size, :extra]])
        courses, tangents = self.driver.jvp().at(self.rung, pairs, self.device).others
        self.logs, jacobian = reports.logs(courses[0]), reports.log_tangents(courses[0], tangents[:size]).T
        if reports.anchored:
            self.logs = np.append(self.logs, reports.growth(courses[size:])[0])
            anchor = reports.growth_tangents(courses[size:], tangents[size:])[:, 0]
            jacobian = np.vstack([jacobian, np.pad(anchor, (0, size - extra))])
        noise = reports.noise_loadings(self.logs, self.inflation)
        self.loadings = np.hstack([np.nan_to_num(jacobian), *noise])
        self.known_loadings = self.loadings[reports.known]
        # The working response, which the linearised model explains as `known_loadings @ latents`.
        self.data = reports.observed - self.logs[reports.known] + self.known_loadings[:, :size] @ self.best

    def _score_variances(self) -> None:
        """One step of Fisher scoring on `log_scales`."""
        scaled = self.known_loadings * self.scales()
        factor = _cholesky(scaled)
        white, innovations = _whitened(factor, scaled), _whitened(factor, self.data)
        parts = [white[:, self.component == number] for number in range(len(self.log_scales))]
        score = np.array([np.sum((innovations @ part) ** 2) - np.sum(part**2) for part in parts])
        shares = np.array([(part @ part.T).ravel() for part in parts])
        # On the log scale the score adds to the Hessian. Without that term, small components oscillate.
        self.information = 2 * shares @ shares.T + np.diag(self.widths**-2.0 + 2 * abs(score))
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
        squares = variance * (precision @ self.data) ** 2 + 1 - variance * np.diag(precision)
        squares *= self.inflation[known] ** 2
        ratios = (_DEGREES_OF_FREEDOM + squares) / (_DEGREES_OF_FREEDOM + 1)
        self.inflation[known] = np.sqrt(np.maximum(ratios, 1))
        # Future values get the mean inflation of past ones, since outliers are expected to recur.
        for number in range(len(self.targets)):
            own = self.reports.series == number
            self.inflation[own & ~known] = np.sqrt(np.mean(self.inflation[own & known] ** 2))

    def _line_search(self, goal: np.ndarray) -> tuple[float, np.ndarray]:
        """Search the line toward `goal`. Returns the decrease in deviance, and the best point."""
        size, scales = self.latents.size, self.scales()
        tried = self.best + _STEP_LENGTHS[:, None] * (goal - self.best)
        residuals = self.reports.observed - self._predicted(tried)[:, self.reports.known]
        noise = _cholesky(self.known_loadings[:, size:] * scales[size:])
        losses = np.sum(_whitened(noise, residuals.T) ** 2, 0) + np.sum((tried / scales[:size]) ** 2, 1)
        chosen = np.nanargmin(losses)
        return losses[0] - losses[chosen], tried[chosen]
