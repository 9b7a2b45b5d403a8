"""The covariance of an estimate whose data scatter otherwise than its noise says: Huber's sandwich.

Its filling comes from each series' `Scatter`. Where the residuals bear the stated noise out, everything
here is the likelihood's own.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxepi._batching.rows import take
from jaxepi._inference.observing.reporting import Reporting
from jaxepi._inference.observing.scatter import Candidates, Scatter
from jaxepi._model.numbers import as_share

if TYPE_CHECKING:
    from jaxepi._inference.searching.estimate import Estimate

# A direction that the data do not see gets a standard deviation as wide as the box.
VAGUE = 1.0
# Curvature below this share of each unknown's own is rounding, and stands for none at all.
_ROUNDING = 1e-13
# Data that the model meets more closely than this have no noise to speak of.
_EXACT = 1e-3
# Two curves are alike if they differ by less than this share of their area.
_NEAR = 0.5
# An error model does not describe residuals that have this many times its variance.
_MISSED = 2.0
# The directions of the fit that one series' error model allows for: fewer where there are many series.
_MOST_DIRECTIONS, _FEWEST_DIRECTIONS, _FEW_SERIES = 24, 6, 8


class Residuals(NamedTuple):
    """One series at the estimate. `errors` and `slopes` are in standard deviations of its stated noise."""

    mean: np.ndarray
    stated: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray
    telling: np.ndarray


class _ErrorModels(NamedTuple):
    """Those that reject the stated noise, their restricted deviance, and the step that their weights ask."""

    scatters: dict[str, Scatter]
    deviance: float
    step: np.ndarray


class Sandwich:
    """The uncertainty of an estimate, with the real scatter of its data allowed for.

    Attributes:
        basis: Directions in the box, as columns, along which the likelihood is a unit ball.
        scatters: For each series whose residuals reject its noise, what they show instead.
        precision, pull: As those of an `Estimate`.
    """

    def __init__(self, estimate: "Estimate") -> None:
        self.estimate, self.basis = estimate, covariance_root(estimate.precision)

    @functools.cached_property
    def residuals(self) -> dict[str, Residuals]:
        found = self._linearised(self.estimate.point, self.estimate.means)
        # Rounding must not let the data seem to hold more than all the information.
        strengths, axes = np.linalg.eigh(sum(each.slopes.T @ each.slopes for each in found.values()))
        capped = axes / np.sqrt(np.maximum(strengths, 1)) @ axes.T
        return {name: each._replace(slopes=each.slopes @ capped) for name, each in found.items()}

    def _linearised(self, point: np.ndarray, means: dict[str, np.ndarray]) -> dict[str, Residuals]:
        """Slopes are along `basis`, by central differences."""
        estimate, problem = self.estimate, self.estimate.problem
        step = 1e-5 if estimate.batch.dtype == np.float64 else 2e-3
        lengths = np.minimum(step / abs(self.basis).max(axis=0), 1e3)
        moves, centre = (self.basis * lengths).T, np.clip(point, step, 1 - step)
        ahead, behind = np.split(estimate.evaluate(centre + np.vstack([moves, -moves])).predicted, 2)
        slopes = problem.by_series(np.nan_to_num(ahead - behind).astype(float) / (2 * lengths[:, None]))
        found = {}
        for observation, report in ((each.model, each.report) for each in estimate.series):
            name = observation.name
            data, mean = problem.series[name].data, means[name].astype(float)
            stated = estimate.widening * observation.stated_variance(mean, report)
            # Least squares counts its degrees of freedom in its deviation already.
            stated = stated / estimate.widening if observation.noise.pooled else stated
            errors = observation.working_residuals(data, mean, report) / np.sqrt(stated)
            # Counts of less than one are too far from normal to tell a variance.
            telling = abs(mean) > (1 if (data == data.round()).all() else 1e-4 * abs(mean).max())
            telling &= abs(mean - data).sum() > _EXACT * abs(data).sum()
            found[name] = Residuals(mean, stated, errors, slopes[name].T / np.sqrt(stated)[:, None], telling)
        return found

    @functools.cached_property
    def scatters(self) -> dict[str, Scatter]:
        """A fit with the wrong weights misses where the data are surest, and by more than a tangent shows.

        That would pass for more scatter. So they are judged again at the point that their own weights give.
        """
        estimate, first = self.estimate, self._error_models(self.residuals)
        if not first.scatters:
            return {}
        point = np.clip(estimate.point + self.basis @ first.step, 0, 1)
        means = estimate.problem.by_series(estimate.evaluate(point[None]).predicted[0])
        # If the model is wrong, that can be another curve altogether, whose scatter says nothing of this one.
        if not all(abs(means[x] - own).sum() <= _NEAR * abs(own).sum() for x, own in estimate.means.items()):
            return first.scatters
        step = np.linalg.solve(self.basis, point - estimate.point)
        there = {
            name: each._replace(errors=each.errors + each.slopes @ step, telling=self.residuals[name].telling)
            for name, each in self._linearised(point, means).items()
        }
        second = self._error_models(there)
        return (second if second.deviance < first.deviance else first).scatters

    def _error_models(self, every: dict[str, Residuals]) -> _ErrorModels:
        size = len(self.basis)
        usable = {name: each for name, each in every.items() if each.telling.sum() > 4}
        # What each series says of the estimate's error: its information, and in the last column its pull.
        rows = {name: np.column_stack([each.slopes, each.errors]) for name, each in every.items()}
        priors = np.eye(size) - sum(each.slopes.T @ each.slopes for each in self.residuals.values())
        for name, each in usable.items() if len(every) > 1 else ():
            rows[name] = Candidates(*take((*each[:3], each.slopes[:, :0]), each.telling)).whitened(
                rows[name][each.telling]
            )
        said = {name: each[:, :-1].T @ each for name, each in rows.items()}
        whole = weighted = np.sum(list(said.values()), axis=0)
        found, deviance = {}, 0.0
        for name, each in usable.items():
            others = whole - said[name]
            strengths, axes = np.linalg.eigh(others[:, :-1] + priors)
            root = axes / np.sqrt(np.maximum(strengths, 1e-8))
            mean, stated, errors, slopes = take(each[:4], each.telling)
            free, sizes, _ = np.linalg.svd(slopes @ root, full_matrices=False)
            free = (free * sizes)[:, : _MOST_DIRECTIONS if len(every) <= _FEW_SERIES else _FEWEST_DIRECTIONS]
            candidates = Candidates(mean, stated, errors - slopes @ root @ (root.T @ others[:, -1]), free)
            scatter = candidates.scatter(len(every))
            deviance += candidates.deviances.min() + np.log(stated).sum()
            own = candidates.whitened(np.column_stack([slopes, errors]))
            weighted = weighted + own[:, :-1].T @ own - said[name]
            # Data that scatter less than a noise that was given in full do not make the estimate surer.
            if scatter and (self.estimate.scatter_is_fitted or self._excess(scatter, each) > 1):
                found[name] = scatter
        return _ErrorModels(found, deviance, np.linalg.lstsq(weighted[:, :-1] + priors, weighted[:, -1])[0])

    @property
    def is_corrected(self) -> bool:
        return bool(self.scatters) or self.estimate.problem.borrowed_excess is not None

    @staticmethod
    def _excess(scatter: Scatter, each: Residuals) -> float:
        filling = scatter.covariances(each.mean, each.stated, each.slopes).mean(axis=0)
        return float(np.trace(filling) / (np.sum(each.slopes**2) + 1e-300))

    def gain_by_chance(self, errors: "Sandwich") -> float:
        """The deviance that the unknowns are expected to gain from the scatter that another fit saw."""
        gain = 0.0
        for name, own in self.residuals.items():
            if name in errors.scatters:
                mean, stated, *_ = errors.residuals[name]
                slopes = own.slopes * np.sqrt(stated / own.stated)[:, None]
                filling = errors.scatters[name].covariances(mean, stated, slopes).mean(axis=0)
                gain += self.estimate.widening * np.trace(filling)
            else:
                gain += self.estimate.widening * np.sum(own.slopes**2)
        return float(gain)

    @functools.cached_property
    def _fillings(self) -> np.ndarray:
        """For each draw of the error models, the covariance of the estimate along `basis`."""
        found = np.eye(len(self.basis))[None]
        if (borrowed := self.estimate.problem.borrowed_excess) is not None:
            found = found + self.basis.T @ borrowed @ self.basis
        for name, scatter in self.scatters.items():
            mean, stated, _, slopes, _ = self.residuals[name]
            found = found + scatter.covariances(mean, stated, slopes) - slopes.T @ slopes
        strengths, axes = np.linalg.eigh(found)
        least = 1e-6 if self.estimate.scatter_is_fitted else 1.0
        return axes * np.maximum(strengths, least)[:, None] @ axes.swapaxes(1, 2)

    @functools.cached_property
    def _filling(self) -> np.ndarray:
        """The harmonic mean, which for a variance with few degrees of freedom is Student's scale."""
        return np.linalg.inv(np.linalg.inv(self._fillings).mean(axis=0))

    @functools.cached_property
    def _by_unknown(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unknown's variance over the likelihood's, and its degrees of freedom (Satterthwaite)."""
        # Along a bound or a tie that the data press on, the unknowns move as one.
        root = self.estimate.root
        along = np.linalg.solve(self.basis, root @ (self.estimate.jacobian @ root).T).T + 1e-300
        along /= abs(along).max(axis=1, keepdims=True)
        shares = (along**2).sum(1) / ((along @ self._fillings) * along).sum(2)
        return 1 / shares.mean(0), np.clip(2 * shares.mean(0) ** 2 / (shares.var(0) + 1e-12), 2, 1e6)

    @property
    def inflation(self) -> np.ndarray:
        return self._by_unknown[0] if self.is_corrected else np.ones(len(self.basis))

    def quantiles(self, level: float) -> np.ndarray:
        """For each unknown, how many of the likelihood's standard deviations an interval reaches."""
        from scipy import special

        if not self.is_corrected:
            return np.full(len(self.basis), self.estimate.quantile(level))
        inflation, freedom = self._by_unknown
        return np.sqrt(inflation) * special.stdtrit(freedom, (1 + as_share(level, "level")) / 2)

    def thresholds(self, level: float) -> np.ndarray:
        """For each unknown, the rise in deviance at the end of its interval.

        It is exact for a linear model with normal noise.
        """
        estimate, squares = self.estimate, self.quantiles(level) ** 2
        if not estimate.scatter_is_fitted:
            return squares
        # Least squares, and nearly so any noise whose size is fitted along the way.
        return estimate.count * np.log1p(squares / estimate.residual_dof)

    @functools.cached_property
    def precision(self) -> np.ndarray:
        if not self.is_corrected:
            return self.estimate.precision
        inverse = np.linalg.inv(self.basis)
        return inverse.T @ np.linalg.solve(self._filling, inverse)

    @property
    def pull(self) -> np.ndarray:
        return self.estimate.bound_gradient * np.diag(self.precision) / np.diag(self.estimate.precision)

    def tails(self, random: np.random.Generator, count: int) -> np.ndarray:
        """For each draw of the unknowns, the factor on its variance that gives them Student's tails."""
        if not (self.is_corrected or self.estimate.scatter_is_fitted):
            return np.ones(count)
        freedom = np.median(self._by_unknown[1]) if self.is_corrected else max(self.estimate.residual_dof, 2)
        return freedom / random.chisquare(freedom, count)

    def usual_rise(self, share: float) -> float:
        """The rise in deviance that all but this `share` of the draws should stay below."""
        from scipy import special

        sizes = np.linalg.eigvalsh(self._filling) if self.is_corrected else np.ones(len(self.basis))
        sizes = np.append(sizes, np.full(self.estimate.on_bound.sum(), sizes.mean()))
        scale, freedom = sizes @ sizes / sizes.sum(), sizes.sum() ** 2 / (sizes @ sizes)
        if not self.is_corrected:
            return float(special.chdtri(freedom, share))
        return float(scale * freedom * special.fdtri(freedom, np.median(self._by_unknown[1]), 1 - share))

    @property
    def _elastic(self) -> set[str]:
        """The series whose noise grows with the level, by a dispersion that was fitted to their residuals."""
        return {
            each.name
            for each in (series.model for series in self.estimate.series)
            if not each.noise.signed and each.unknowns("dispersion", self.estimate.values)
        }

    @functools.cached_property
    def tempering(self) -> float:
        """The divisor of the log-likelihood that makes each unknown's posterior as wide as its interval.

        This is the magnitude adjustment of a likelihood that is not the data's own. The widest unknown rules.
        """
        from scipy import special

        if not self.scatters.keys() - self._elastic:
            return 1.0
        box = self.estimate.problem.box
        is_noise = box.axes_of(each for each in box.own if each.key == "dispersion")
        return float(np.max(self.thresholds(0.95)[~is_noise] / special.chdtri(1, 0.05), initial=1))

    @functools.cached_property
    def _predictive(self) -> dict[str, Scatter]:
        """The error models of new observations.

        A curve that misses the data leaves smooth residuals, which pass for small, correlated errors. New
        values will miss it by as much as the old ones, so their variance is then that of the residuals.
        """
        found = {}
        for name, scatter in self.scatters.items():
            mean, stated, errors, slopes = take(self.residuals[name][:4], self.residuals[name].telling)
            if np.mean(errors**2 * stated / np.median(scatter.variances(mean, stated), axis=0)) <= _MISSED:
                found[name] = scatter
            elif name not in self._elastic:
                plain = Candidates(mean, stated, errors, slopes[:, :0])
                weights = np.tile(plain.marginal(), (len(scatter.serial), 1))
                found[name] = Scatter(weights, scatter.serial, plain.peak)
        return found

    def observed(
        self, name: str, random: np.random.Generator, mean: np.ndarray, report: Reporting
    ) -> np.ndarray:
        """New observations of a series about each row of `mean`, by its error model or else its noise."""
        observation = self.estimate.problem.series[name].model
        if name not in self._predictive:
            return observation.draw(random, mean, report)
        scatter = self._predictive[name]
        scatter = scatter.take(np.arange(len(mean)) % len(scatter.weights))
        stated = observation.stated_variance(mean, report)
        stated = stated if observation.noise.pooled else stated * self.estimate.widening
        deviations = np.sqrt(scatter.variances(mean, stated))
        return observation.scattered(mean, deviations, scatter.normals(random, mean.shape[1]), report)


def covariance_root(precision: np.ndarray, least: float = VAGUE) -> np.ndarray:
    """A matrix whose columns are independent directions, each one standard deviation long.

    Args:
        least: The multiple of the identity that `precision` includes, which rounding may have swallowed.
    """
    # Any scales give the same covariance. With a diagonal of ones, and with signs left to chance, rounding
    # would choose among tied directions, and one seed would give other draws on another machine.
    scales = np.sqrt(np.diag(precision) * np.linspace(1, 1.1, len(precision)))
    strengths, directions = np.linalg.eigh(precision / np.outer(scales, scales))
    directions *= np.sign(directions[abs(directions).argmax(0), np.arange(len(scales))]) / scales[:, None]
    return directions / np.sqrt(np.where(strengths < _ROUNDING, least * (directions**2).sum(0), strengths))
