"""The sandwich covariance (Huber 1967) of an estimate whose data do not follow the stated noise.

The bread is the inverse Fisher information. The meat is the covariance of the score under each series'
`ErrorModel`. Where the residuals agree with the stated noise, it reduces to the model-based covariance.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxepi._inference.observing.reporting import Reporting
from jaxepi._inference.uncertainty.error_model import (
    ErrorModel,
    ErrorModelGrid,
    Residuals,
    may_reject_its_noise,
)

if TYPE_CHECKING:
    from jaxepi._inference.searching.estimate import Estimate

# The prior precision along each axis: with no data, the standard deviation is as wide as the unit box.
VAGUE = 1.0
# An eigenvalue of a matrix with a unit diagonal is rounding error below this.
_ROUNDING = 1e-13
# Data that the model matches to this relative error are taken to have no noise.
EXACT = 1e-3
# An error model has a variance function, a scale and two numbers of autocorrelation.
_FEWEST_VALUES = 5
# The GLS update is kept only if it moves each curve by less than this fraction of its area.
_LARGEST_UPDATE = 0.5
# An error model does not describe residuals that have this many times its variance.
_MISFIT = 2.0
# To bound its cost, REML allows for this many directions of the fit. With many series it allows for fewer,
# and is tried only on those that fail a screen.
_MOST_DIRECTIONS, _MOST_DIRECTIONS_AMONG_MANY, _MANY_SERIES = 24, 6, 9


class _RemlFit(NamedTuple):
    """The error models that reject the stated noise, their restricted deviance, and the GLS update."""

    error_models: dict[str, ErrorModel]
    deviance: float
    update: np.ndarray


class Sandwich:
    """The robust covariance of an estimate, allowing for the variance and correlation of its residuals.

    Attributes:
        basis: Directions in the box, as columns, in which the bread is the identity.
    """

    def __init__(self, estimate: "Estimate") -> None:
        self.estimate, self.basis = estimate, covariance_root(estimate.precision)

    @functools.cached_property
    def residuals(self) -> dict[str, Residuals]:
        """The residuals at the estimate, with Jacobians along `basis`."""
        found = self._linearised(self.estimate.point, self.estimate.means)
        # The error of finite differences must not let the data hold more than all the information.
        eigenvalues, axes = np.linalg.eigh(_information(found))
        capped = axes / np.sqrt(np.maximum(eigenvalues, 1)) @ axes.T
        return {name: each._replace(jacobian=each.jacobian @ capped) for name, each in found.items()}

    def _linearised(self, point: np.ndarray, means: dict[str, np.ndarray]) -> dict[str, Residuals]:
        estimate, problem = self.estimate, self.estimate.problem
        step = 1e-5 if estimate.batch.dtype == np.float64 else 2e-3
        lengths = np.minimum(step / abs(self.basis).max(axis=0), 1e3)
        moves, centre = (self.basis * lengths).T, np.clip(point, step, 1 - step)
        ahead, behind = np.split(estimate.evaluate(centre + np.vstack([moves, -moves])).predicted, 2)
        jacobians = problem.by_series(np.nan_to_num(ahead - behind).astype(float) / (2 * lengths[:, None]))
        return {
            name: each._replace(jacobian=(jacobians[name] / np.sqrt(each.stated)).T)
            for name, each in self._without_jacobians(means).items()
        }

    def _without_jacobians(self, means: dict[str, np.ndarray]) -> dict[str, Residuals]:
        estimate, found = self.estimate, {}
        for series in estimate.series:
            name, noise, data = series.model.name, series.noise, series.data
            mean = means[name].astype(float)
            # The deviation of least squares allows for the degrees of freedom already.
            dof_factor = 1 if noise.pooled else estimate.dof_factor
            variance, errors = noise.linearised(data, mean, series.report.dispersion)
            stated, errors = dof_factor * variance, errors / np.sqrt(dof_factor * variance)
            # Expected counts below one are too far from normal to estimate a variance.
            informative = abs(mean) > (1 if (data == data.round()).all() else 1e-4 * abs(mean).max())
            informative &= noise.built_in and abs(mean - data).sum() > EXACT * abs(data).sum()
            found[name] = Residuals(mean, stated, errors, np.zeros((len(mean), 0)), informative)
        return found

    @functools.cached_property
    def error_models(self) -> dict[str, ErrorModel]:
        """The error model of each series whose residuals reject its noise, by two-step feasible GLS.

        A fit with the wrong weights misses the most precise data, which would look like extra variance. So
        the error models are estimated again after one step of generalised least squares (GLS).
        """
        estimate, among = self.estimate, len(self.estimate.means)
        usable = {name: each.usable() for name, each in self._without_jacobians(estimate.means).items()}
        tested = [name for name, each in usable.items() if len(each.mean) >= _FEWEST_VALUES]
        if among >= _MANY_SERIES:
            inflation = estimate.count / estimate.residual_dof
            tested = [name for name in tested if may_reject_its_noise(usable[name], among, inflation)]
        if not tested or not (first := self._by_reml(self.residuals, tested)).error_models:
            return {}
        point = np.clip(estimate.point + self.basis @ first.update, 0, 1)
        means = estimate.problem.by_series(np.asarray(estimate.evaluate(point[None]).predicted[0]))
        # If the model is wrong, the update can give quite another curve, with other residuals.
        for name, mean in estimate.means.items():
            if not abs(means[name] - mean).sum() <= _LARGEST_UPDATE * abs(mean).sum():
                return first.error_models
        step, updated = np.linalg.solve(self.basis, point - estimate.point), {}
        for name, each in self._linearised(point, means).items():
            informative = self.residuals[name].informative
            updated[name] = each._replace(errors=each.errors + each.jacobian @ step, informative=informative)
        second = self._by_reml(updated, tested)
        return (second if second.deviance < first.deviance else first).error_models

    def _by_reml(self, every: dict[str, Residuals], tested: list[str]) -> _RemlFit:
        """Each tested series takes the other series and the priors as its prior on the unknowns."""
        priors = np.eye(len(self.basis)) - _information(self.residuals)
        most = _MOST_DIRECTIONS if len(every) < _MANY_SERIES else _MOST_DIRECTIONS_AMONG_MANY
        usable = {name: every[name].usable() for name in tested}
        normal = {name: _normal_equations(each) for name, each in every.items()}
        for name, each in usable.items() if len(every) > 1 else ():
            normal[name] = _normal_equations(each, ErrorModelGrid(each))
        total = reweighted = functools.reduce(np.add, normal.values())
        found, deviance = {}, 0.0
        for name, each in usable.items():
            others = total - normal[name]
            eigenvalues, axes = np.linalg.eigh(others[:, :-1] + priors)
            factor = axes / np.sqrt(np.maximum(eigenvalues, 1e-8))
            directions, sizes, _ = np.linalg.svd(each.jacobian @ factor, full_matrices=False)
            errors = each.errors - each.jacobian @ factor @ (factor.T @ others[:, -1])
            grid = ErrorModelGrid(each._replace(errors=errors), (directions * sizes)[:, :most])
            deviance += grid.deviances.min() + np.log(each.stated).sum()
            reweighted = reweighted + _normal_equations(each, grid) - normal[name]
            # Underdispersion relative to a fully specified noise does not make the estimate more precise.
            if (model := grid.posterior(len(every))) and (
                self.estimate.scatter_is_fitted
                or np.trace(model.meat(every[name]).mean(0)) > np.sum(every[name].jacobian ** 2)
            ):
                found[name] = model
        update = np.linalg.lstsq(reweighted[:, :-1] + priors, reweighted[:, -1])[0]
        return _RemlFit(found, deviance, update)

    @property
    def is_corrected(self) -> bool:
        return bool(self.error_models) or self.estimate.problem.pooled_excess is not None

    def tic_penalty(self, errors: "Sandwich") -> float:
        """Takeuchi's penalty, the trace of bread times meat, under the error models of another fit."""
        gain = 0.0
        for name, series in self.residuals.items():
            if name in errors.error_models:
                other = errors.residuals[name]
                jacobian = series.jacobian * np.sqrt(other.stated / series.stated)[:, None]
                gain += np.trace(errors.error_models[name].meat(other._replace(jacobian=jacobian)).mean(0))
            else:
                gain += np.sum(series.jacobian**2)
        return float(self.estimate.dof_factor * gain)

    @functools.cached_property
    def _meats(self) -> np.ndarray:
        """The meat under each draw of the error models. In `basis` it is also the estimate's covariance."""
        found = np.eye(len(self.basis))[None]
        if (excess := self.estimate.problem.pooled_excess) is not None:
            found = found + self.basis.T @ excess @ self.basis
        for name, model in self.error_models.items():
            each = self.residuals[name]
            found = found + model.meat(each) - each.jacobian.T @ each.jacobian
        eigenvalues, axes = np.linalg.eigh(found)
        least = 1e-6 if self.estimate.scatter_is_fitted else 1.0
        return axes * np.maximum(eigenvalues, least)[:, None] @ axes.swapaxes(1, 2)

    @functools.cached_property
    def _meat(self) -> np.ndarray:
        """The harmonic mean of the meats, which for an estimated variance is the scale of Student's t."""
        return np.linalg.inv(np.linalg.inv(self._meats).mean(axis=0))

    @functools.cached_property
    def _by_unknown(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unknown's variance inflation factor, and its degrees of freedom (Satterthwaite 1946)."""
        estimate, ones = self.estimate, np.ones(len(self.basis))
        if not self.is_corrected:
            return ones, ones * (estimate.residual_dof if estimate.scatter_is_fitted else np.inf)
        # `cov_root` holds the unknowns to any active bound or ordering.
        factor = estimate.cov_root
        along = np.linalg.solve(self.basis, factor @ (estimate.jacobian @ factor).T).T + 1e-300
        along /= abs(along).max(axis=1, keepdims=True)
        ratios = (along**2).sum(1) / ((along @ self._meats) * along).sum(2)
        return 1 / ratios.mean(0), np.clip(2 * ratios.mean(0) ** 2 / (ratios.var(0) + 1e-12), 2, 1e6)

    @property
    def inflation(self) -> np.ndarray:
        return self._by_unknown[0]

    def quantiles(self, level: float) -> np.ndarray:
        """For each unknown, the half-width of its interval in standard deviations of the likelihood."""
        from scipy import special

        (inflation, dof), upper = self._by_unknown, (1 + level) / 2
        quantiles = np.where(np.isinf(dof), special.ndtri(upper), special.stdtrit(dof, upper))
        return np.sqrt(inflation) * quantiles

    def thresholds(self, level: float) -> np.ndarray:
        """For each unknown, the increase in deviance at the end of its interval; exact for linear models."""
        estimate, squares = self.estimate, self.quantiles(level) ** 2
        if estimate.scatter_is_fitted:
            return estimate.count * np.log1p(squares / estimate.residual_dof)
        return squares

    @functools.cached_property
    def precision(self) -> np.ndarray:
        """The inverse of the sandwich covariance, in the box."""
        if not self.is_corrected:
            return self.estimate.precision
        inverse = np.linalg.inv(self.basis)
        return inverse.T @ np.linalg.solve(self._meat, inverse)

    def variance_factors(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Random factors on the covariance, which turn normal draws into those of Student's t."""
        dof = max(np.median(self._by_unknown[1]), 2)
        return np.ones(count) if np.isinf(dof) else dof / random.chisquare(dof, count)

    def critical_delta(self, tail: float) -> float:
        """The increase in deviance that this fraction of the draws should exceed (Satterthwaite)."""
        from scipy import special

        if not self.is_corrected:
            return float(special.chdtri(len(self.basis) + self.estimate.on_bound.sum(), tail))
        sizes = np.linalg.eigvalsh(self._meat)
        sizes = np.append(sizes, np.full(self.estimate.on_bound.sum(), sizes.mean()))
        dof = sizes.sum() ** 2 / (sizes @ sizes)
        return float(sizes.sum() * special.fdtri(dof, np.median(self._by_unknown[1]), 1 - tail))

    def _has_fitted_dispersion(self, name: str) -> bool:
        """Whether a series' variance grows with the prediction, by a dispersion that was fitted."""
        model = self.estimate.problem.series[name].model
        return not model.noise.signed and bool(model.unknowns("dispersion", self.estimate.values))

    @functools.cached_property
    def tempering(self) -> float:
        """The least divisor of the log-likelihood that makes every posterior as wide as its interval.

        This is a magnitude adjustment (Ribatet, Cooley and Davison 2012).
        """
        from scipy import special

        if all(map(self._has_fitted_dispersion, self.error_models)):
            return 1.0
        is_noise = self.estimate.problem.box.axes_of("dispersion")
        return float(np.max(self.thresholds(0.95)[~is_noise] / special.chdtri(1, 0.05), initial=1))

    @functools.cached_property
    def _predictive(self) -> dict[str, ErrorModel]:
        """The error models of new observations.

        A curve that misses the data leaves smooth residuals, which look like small, correlated errors. New
        values will miss it by as much as the old ones, so their variance is then that of the residuals.
        """
        found = {}
        for name, model in self.error_models.items():
            each = self.residuals[name].usable()
            expected = np.median(model.variances(each.mean, each.stated), axis=0)
            if np.mean(each.errors**2 * each.stated / expected) <= _MISFIT:
                found[name] = model
            elif not self._has_fitted_dispersion(name):
                plain = ErrorModelGrid(each)
                weights = np.tile(plain.marginal(), (len(model.serial), 1))
                found[name] = ErrorModel(weights, model.serial, plain.peak)
        return found

    def observed(
        self,
        name: str,
        random: np.random.Generator,
        mean: np.ndarray,
        report: Reporting,
        about_truth: bool = False,
    ) -> np.ndarray:
        """New observations of a series about each row of `mean`, by its error model or else its noise.

        Args:
            about_truth: `mean` stands for the true curve, as in the bootstrap, and not for a fitted one.
        """
        error_models = self.error_models if about_truth else self._predictive
        noise = self.estimate.problem.series[name].model.noise_of(report)
        if name not in error_models:
            return noise.sample(random, mean, report.dispersion)
        weights, serial, peak = error_models[name]
        rows, factor = np.arange(len(mean)) % len(weights), 1 if noise.pooled else self.estimate.dof_factor
        model = ErrorModel(weights[rows], serial[rows], peak)
        variances = model.variances(mean, np.divide(factor, noise.information(mean, report.dispersion)))
        return noise.from_normals(mean, np.sqrt(variances), model.normals(random, mean.shape[1]))


def _information(every: dict[str, Residuals]) -> np.ndarray:
    jacobian = np.vstack([each.jacobian for each in every.values()])
    return jacobian.T @ jacobian


def _normal_equations(series: Residuals, grid: ErrorModelGrid | None = None) -> np.ndarray:
    """The information, with the score as a last column: under the likeliest candidate, or as stated."""
    rows = np.column_stack([series.jacobian, series.errors])
    rows = grid.whitened(rows) if grid else rows
    return rows[:, :-1].T @ rows


def covariance_root(precision: np.ndarray, least: float = VAGUE) -> np.ndarray:
    """A matrix whose columns are independent directions, each one standard deviation long.

    Args:
        least: The multiple of the identity that `precision` includes, which rounding may have swallowed.
    """
    # All scales give the same covariance. Unequal ones, and fixed signs, keep rounding from choosing among
    # tied eigenvectors, so that a seed gives the same draws on every machine.
    scales = np.sqrt(np.diag(precision) * np.linspace(1, 1.1, len(precision)))
    sizes, directions = np.linalg.eigh(precision / np.outer(scales, scales))
    directions *= np.sign(directions[abs(directions).argmax(0), np.arange(len(scales))]) / scales[:, None]
    return directions / np.sqrt(np.where(sizes < _ROUNDING, least * (directions**2).sum(0), sizes))
