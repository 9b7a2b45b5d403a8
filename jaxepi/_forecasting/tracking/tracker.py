"""Fits one origin's window by the iterated extended Kalman smoother, in its Gauss-Newton form (Bell 1994).

The state is the model's, with a drifting factor on some parameters. Steps on the latents alternate with steps
on the marginal likelihood of the variances, so that smooth data are followed closely and rough data loosely.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxepi._engines.ode.accuracy import rungs
from jaxepi._errors import InputError
from jaxepi._forecasting.draws import course_floors, failure
from jaxepi._forecasting.projection import Projection
from jaxepi._forecasting.tracking import evidence
from jaxepi._forecasting.tracking.latent import SCORES, Assumptions, Latents, LogSeries, components_of
from jaxepi._forecasting.tracking.noises import NOISE, TrackedNoise
from jaxepi._running.error_check import Attempt

_STARTS, _FULL_STEPS, _MOST_STEPS = 32, 8, 60
_STEP_LENGTHS = 0.5 ** np.arange(12)
# The fit may use coarse steps: the draws are run accurately, and corrected for any difference.
_FIT_RTOL, _FIT_SHARE = 1e-3, 0.7
# Degrees of freedom of the Student distribution that lets a lone outlier weigh little.
_TAILS = 12


class Linear(NamedTuple):
    """The model near some latents: every row's value, and its loadings on all latents, those of noise too."""

    logs: np.ndarray
    loadings: np.ndarray


class Tracker:
    """The fit at one origin.

    Attributes:
        best: The likeliest latents of the model.
        logs: The logarithm of each source's spread.
    """

    def __init__(self, projection: Projection, origin: int, assumed: Assumptions, device: Any) -> None:
        self.projection, self.span = projection, projection.span(origin)
        self.assumed = assumed
        self.latents = Latents(projection.paths, self.span, assumed)
        series = zip(projection.paths.observations, projection.reports, strict=True)
        noises = {
            name: TrackedNoise(projection.terms.observe[name], *each, target)
            for (name, target), each in zip(projection.targets(origin).items(), series, strict=True)
        }
        self.reports = LogSeries(noises, self.span, anchored=assumed.damping is not None)
        self.driver, self.device = projection.driver(origin, course_floors(self.reports.targets)), device
        self.boost = np.ones(len(self.reports.series))
        blank = np.zeros(len(self.boost) + self.reports.anchored)
        self.components = components_of(self.latents, self.reports, self.reports.scatter(blank, self.boost))
        self.logs = self.components.centres.copy()

    def fit(self, random: np.random.Generator) -> None:
        known, size = self.reports.known, self.latents.size
        self.best, self.converged = self._start(random), False
        for step in range(_MOST_STEPS):
            self.linear = linear = self._linearised()
            loadings, rows, before = linear.loadings[known], self.explained(), self.logs
            for _ in range(2):
                self.logs, self.information = evidence.improve_spreads(
                    self.components, self.logs, loadings, rows
                )
            # Outliers and spreads can chase each other, so late steps are shortened.
            self.logs = before + (self.logs - before) * min(1, _FULL_STEPS / (step + 1))
            spreads = self.components.spreads(self.logs)
            found = evidence.posterior_mean(spreads, loadings, rows)
            self._discount_outliers(spreads, loadings, rows)
            gained, moved = self._advance(found[:size], spreads, loadings)
            if gained < 0.05 and abs(self.logs - before).max() < 0.05:
                self.converged = True
                break
            self.best = moved
        else:
            self.linear = self._linearised()

    def explained(self) -> np.ndarray:
        """The known rows as a sum of latents times loadings, in the linearised model."""
        known, linear = self.reports.known, self.linear
        return (
            self.reports.observed
            - linear.logs[known]
            + linear.loadings[known, : self.latents.size] @ self.best
        )

    def is_noise(self, kind: str) -> np.ndarray:
        """Which latents belong to one kind of reporting noise, in any series."""
        series = np.arange(len(self.reports.targets))
        return np.isin(
            self.components.of_latent, self.latents.groups + len(NOISE) * series + list(NOISE).index(kind)
        )

    def runs(self, latents: np.ndarray) -> Attempt:
        """On the fit's rung. Its `others` are the courses."""
        return self.driver.at(self.rung, self.latents.rows(latents), self.device)

    def _choose_rung(self, latents: np.ndarray) -> None:
        """The first that serves most of these runs, or else the last of all."""
        rows, stages = self.latents.rows(latents), self.driver.search_stages(_FIT_RTOL)
        rung = self.driver.common_rung(rows, stages, _FIT_RTOL, _FIT_SHARE, device=self.device)
        self.rung = rung or [*rungs(self.driver.search_stages(_FIT_RTOL))][-1]

    def _values(self, latents: np.ndarray) -> np.ndarray:
        """Every row for each set of latents; NaN where the run failed."""
        both = np.vstack([latents, *[self.latents.steady(latents)] * self.reports.anchored])
        courses = self.runs(both).others
        return self.reports.logs(
            courses[: len(latents)], courses[len(latents) :] if self.reports.anchored else None
        )

    def _start(self, random: np.random.Generator) -> np.ndarray:
        """The best of many constant runs, each with its opening size matched to the first data."""
        latents, reports = self.latents, self.reports
        count = _STARTS * (1 + latents.points)
        starts = latents.steady(
            np.pad(random.normal(size=(count, latents.static)), [(0, 0), (0, latents.size - latents.static)])
        )
        starts[0] = 0
        starts[0, : latents.points] = np.clip(
            SCORES[abs(latents.priors - self.assumed.guess[:, None]).argmin(1)], -2, 2
        )
        if latents.refitted:
            starts[:, latents.points : latents.points + latents.refitted + 1] = 0
        self._choose_rung(starts[:_STARTS])
        early = min(7, len(next(iter(reports.targets.values())).data))
        for _ in range(3 if latents.refitted else 0):
            short = (reports.observed - self._values(starts)[:, reports.known])[:, :early].mean(1)
            starts[:, latents.points] += np.nan_to_num(short) / latents.matrix[latents.points, latents.points]
        self._require_outbreak(values := self._values(starts))
        misfit = np.sum((reports.observed - values[:, reports.known]) ** 2, axis=1)
        if np.isnan(misfit).all():
            raise failure(self.projection, self.span.origin, self.runs(starts).status)
        return starts[np.nanargmin(misfit)]

    def _require_outbreak(self, values: np.ndarray) -> None:
        """Drift only multiplies, so it cannot lift a series that is 0 in every run."""
        reports = self.reports
        is_zero = (values[:, : len(reports.series)] == np.log(reports.offsets)).all(0)
        for number, (name, target) in enumerate(reports.targets.items()):
            if is_zero[reports.series == number].all() and (target.data > 0).any():
                raise InputError(
                    f"The model's {name} stays at 0, though the data do not. If nobody is infected at the "
                    "start, give the first cases in initial, or give a window of days, such as 42, at whose "
                    "opening they are estimated."
                )

    def _linearised(self) -> Linear:
        latents, reports = self.latents, self.reports
        extra = latents.static * reports.anchored
        at = np.vstack(
            [np.tile(self.best, (latents.size, 1)), np.tile(latents.steady(self.best), (extra, 1))]
        )
        steps = np.eye(latents.size)[np.r_[: latents.size, :extra]]
        pairs = latents.rows(at), latents.directions(at, steps)
        found = self.driver.jvp().at(self.rung, pairs, self.device).others
        shocked, steady = zip(*(np.split(part, [latents.size]) for part in found), strict=True)
        logs = reports.logs(shocked[0][:1], steady[0][:1] if extra else None)[0]
        slopes = reports.slopes(*shocked).T
        if extra:
            slopes = np.vstack(
                [slopes, np.pad(reports.anchor_slopes(*steady)[:, 0], (0, latents.size - extra))]
            )
        return Linear(logs, np.hstack([np.nan_to_num(slopes), *reports.scatter(logs, self.boost)]))

    def _discount_outliers(self, spreads: np.ndarray, loadings: np.ndarray, rows: np.ndarray) -> None:
        """Widen the noise of each value that lies far from what the others imply for it."""
        count = len(self.reports.data)
        inverse = evidence.whitened(evidence.factorised(loadings * spreads), np.eye(len(rows)))
        precision = inverse.T @ inverse
        own = self.is_noise("daily") | self.is_noise("counting")
        variance = np.sum((loadings * spreads)[:count, own] ** 2, axis=1)
        expected = (
            (variance * (precision @ rows)[:count]) ** 2 + variance - variance**2 * np.diag(precision)[:count]
        )
        known = self.reports.is_known
        plain = variance / self.boost[known] ** 2
        self.boost[known] = np.sqrt(np.maximum((_TAILS + expected / plain) / (_TAILS + 1), 1))
        # Outliers will come again, as often as they did.
        for number in range(len(self.reports.targets)):
            mine = self.reports.series == number
            self.boost[mine & ~known] = np.sqrt(np.mean(self.boost[mine & known] ** 2))

    def _advance(
        self, goal: np.ndarray, spreads: np.ndarray, loadings: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The best point on the way to `target`, and by how much it is better."""
        size = self.latents.size
        tried = self.best + np.append(0, _STEP_LENGTHS)[:, None] * (goal - self.best)
        residuals = self.reports.observed - self._values(tried)[:, self.reports.known]
        noise = evidence.factorised(loadings[:, size:] * spreads[size:])
        losses = np.sum(evidence.whitened(noise, residuals.T) ** 2, 0) + np.sum(
            (tried / spreads[:size]) ** 2, 1
        )
        chosen = np.nanargmin(losses)
        return losses[0] - losses[chosen], tried[chosen]
