"""The error model of a series, estimated from its residuals whatever noise the fit assumed.

The variance is a function of the predicted value, and a part of each error is an AR(1) process. Both are
estimated on a grid by restricted maximum likelihood (REML; Patterson and Thompson 1971), which allows for the
degrees of freedom that the fit has used. The discrete cosine transform makes each correlation matrix nearly
diagonal, and it is taken to be so.
"""

from typing import NamedTuple

import numpy as np

# The grid of variance functions. Each weights the stated variance, 1, the prediction over its peak, and that
# squared. The rows are: as stated; constant; negative binomial; a constant coefficient of variation, with a
# floor.
_VARIANCE_FUNCTIONS = np.array(
    [
        (1, 0, 0, 0),
        (0, 1, 0, 0),
        *((0, 0, 1, ratio) for ratio in (0, 0.5, 1.5, 4, 10, 30, 100, 1000)),
        *((0, floor**2, 0, 1) for floor in (1e-4, 0.03, 0.1, 0.3)),
    ]
)
# The grid of AR(1) coefficients, and of the fractions of the variance that are autocorrelated.
_SERIAL = np.array([(0, 0), *((rho, mix) for rho in (0.3, 0.5, 0.7, 0.85) for mix in (0.33, 0.67, 1))])
# The grid of the log variance, in standard errors about its estimate. Its posterior is skewed to the right.
_LOG_SCALES = np.linspace(-3, 4.5, 16)
# The fall in deviance that rejects the stated noise, and the fall that shows autocorrelation (AIC's penalty
# for one parameter). benchmarks/coverage.py measures the intervals that they give.
_EVIDENCE, _SERIAL_EVIDENCE = 5.0, 2.0
# Student's t has a finite variance from three degrees of freedom.
_FEWEST_DEGREES_OF_FREEDOM = 3
_POSTERIOR_DRAWS, _REML_ITERATIONS = 128, 5


def _dct(rows: np.ndarray) -> np.ndarray:
    """The orthonormal DCT-II along the last axis but one. Importing SciPy's would slow a first fit."""
    count = rows.shape[-2]
    terms = np.fft.rfft(np.concatenate([rows, rows[..., ::-1, :]], axis=-2), axis=-2)[..., :count, :]
    phases = np.exp(-0.5j * np.pi * np.arange(count) / count) / np.sqrt(2 * count)
    phases[0] /= np.sqrt(2)
    return (terms * phases[:, None]).real


def _spectra(serial: np.ndarray, count: int) -> np.ndarray:
    (rho, mix), cosines = serial.T[..., None], np.cos(np.pi * np.arange(count) / count)
    return 1 - mix + mix * (1 - rho**2) / (1 - 2 * rho * cosines + rho**2)


class Residuals(NamedTuple):
    """One series, linearised at a point. Each field has a row for each value.

    Attributes:
        stated: The variance under the noise that was fitted.
        errors, jacobian: The working residuals and the derivatives of `mean`, in those standard deviations.
        informative: Whether the value says anything about a variance.
    """

    mean: np.ndarray
    stated: np.ndarray
    errors: np.ndarray
    jacobian: np.ndarray
    informative: np.ndarray

    def usable(self) -> "Residuals":
        return Residuals._make(each[self.informative] for each in self)


class ErrorModel(NamedTuple):
    """Draws of a series' error model from its posterior, a row for each.

    Attributes:
        weights, serial: Rows like those of `_VARIANCE_FUNCTIONS` and `_SERIAL`.
        peak: The highest prediction.
    """

    weights: np.ndarray
    serial: np.ndarray
    peak: float

    def variances(self, mean: np.ndarray, stated: np.ndarray) -> np.ndarray:
        """The variances under each draw. `mean` is one row of predictions, or a row for each draw."""
        level, weights = abs(mean) / self.peak, self.weights.T[..., None]
        return weights[0] * stated + weights[1] + (weights[2] + weights[3] * level) * level

    def meat(self, series: Residuals) -> np.ndarray:
        """For each draw, the covariance of the score `jacobian.T @ errors`."""
        ratios = self.variances(series.mean, series.stated) / series.stated
        cosines = _dct(np.sqrt(ratios)[..., None] * series.jacobian)
        return (cosines * _spectra(self.serial, len(series.mean))[..., None]).swapaxes(1, 2) @ cosines

    def normals(self, random: np.random.Generator, count: int) -> np.ndarray:
        """For each draw, `count` successive errors of unit variance."""
        (rho, mix), (white, serial) = self.serial.T, random.standard_normal((2, count, len(self.serial)))
        for t in range(1, count):
            serial[t] = rho * serial[t - 1] + np.sqrt(1 - rho**2) * serial[t]
        return (np.sqrt(1 - mix) * white + np.sqrt(mix) * serial).T


def _grid(series: Residuals) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grid's ratios to the stated variances, its spectra, and the log determinant of each pair."""
    every = ErrorModel(_VARIANCE_FUNCTIONS, _SERIAL, abs(series.mean).max())
    ratios = every.variances(series.mean, series.stated) / series.stated
    spectra = _spectra(_SERIAL, len(series.mean))
    return ratios, spectra, np.log(ratios).sum(1)[:, None] + np.log(spectra).sum(1)


def _threshold(among: int) -> float:
    """The threshold of evidence, with Bonferroni's correction for `among` series tested."""
    return _EVIDENCE + 2 * np.log(among)


def may_reject_its_noise(series: Residuals, among: int, inflation: float) -> bool:
    """A quick closed-form screening test. In place of REML, it multiplies squared errors by `inflation`."""
    (ratios, spectra, log_determinants), count = _grid(series), len(series.mean)
    squares = inflation * _dct((series.errors / np.sqrt(ratios)).T).T ** 2 @ (1 / spectra).T
    least = np.min(count * (np.log(squares / count + 1e-300) + 1) + log_determinants)
    return bool(inflation * series.errors @ series.errors - least > _threshold(among))


class ErrorModelGrid:
    """The grid of error models for one series.

    Args:
        jacobian: That of the unknowns which the fit absorbs, with standard normal priors. By default, none.

    Attributes:
        deviances: Minus twice the restricted log-likelihood, over variance function, correlation and scale.
    """

    def __init__(self, series: Residuals, jacobian: np.ndarray | None = None) -> None:
        self.count, self.peak = len(series.mean), float(abs(series.mean).max())
        self.ratios, self.spectra, log_determinants = _grid(series)
        columns = series.errors[:, None] if jacobian is None else np.column_stack([series.errors, jacobian])
        cosines = _dct(columns / np.sqrt(self.ratios)[..., None])
        grams = (cosines[:, None] / self.spectra[..., None]).swapaxes(2, 3) @ cosines[:, None]
        eigenvalues, eigenvectors = np.linalg.eigh(grams[..., 1:, 1:])
        information, squares = np.maximum(eigenvalues, 0)[..., None], grams[..., 0, :1]
        squared_scores = (grams[..., :1, 1:] @ eigenvectors).swapaxes(2, 3) ** 2

        def deviance(scales: np.ndarray) -> np.ndarray:
            left = squares - (squared_scores / (scales[..., None, :] + information)).sum(2)
            absorbed = np.log1p(information / scales[..., None, :]).sum(2)
            return self.count * np.log(scales) + log_determinants[..., None] + absorbed + left / scales

        # The scale is the residual sum of squares over the residual degrees of freedom. Both depend on it.
        scale = squares / self.count
        for _ in range(_REML_ITERATIONS):
            inverse = 1 / (scale[..., None, :] + information)
            dof = np.maximum(self.count - (information * inverse).sum(2), 0.5)
            left = squares - (squared_scores * inverse * (1 + scale[..., None, :] * inverse)).sum(2)
            scale = np.maximum(left, 1e-12 * squares) / dof + 1e-300
        self.degrees_of_freedom = float(dof.min())
        self.scales = scale * np.exp(np.sqrt(2 / self.degrees_of_freedom) * _LOG_SCALES)
        self.deviances, self.as_stated = deviance(self.scales), deviance(np.ones((1, 1, 1)))[0, 0, 0]

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """`rows` in a basis in which the likeliest candidate's errors are standard normal."""
        function, serial, _ = best = np.unravel_index(self.deviances.argmin(), self.deviances.shape)
        cosines = _dct(rows / np.sqrt(self.ratios[function] * self.scales[best])[:, None])
        return cosines / np.sqrt(self.spectra[serial])[:, None]

    def marginal(self) -> np.ndarray:
        """The likeliest weights of the variance function, if the errors are independent."""
        independent = self.deviances[:, 0]
        function, scale = np.unravel_index(independent.argmin(), independent.shape)
        return _VARIANCE_FUNCTIONS[function] * self.scales[function, 0, scale]

    def posterior(self, among: int) -> ErrorModel | None:
        """The error model's posterior, or `None` if the stated noise is not rejected among `among` series."""
        least = self.deviances.min()
        is_rejected = self.as_stated - least > _threshold(among)
        if not is_rejected or self.degrees_of_freedom < _FEWEST_DEGREES_OF_FREEDOM:
            return None
        masses = np.exp((least - self.deviances) / 2)
        masses[:, 1:] *= (self.deviances[:, 0].min() - least > _SERIAL_EVIDENCE) / (len(_SERIAL) - 1)
        cdf = masses.cumsum()
        drawn = np.searchsorted(cdf, (np.arange(_POSTERIOR_DRAWS) + 0.5) / _POSTERIOR_DRAWS * cdf[-1])
        # Shuffled with a fixed seed, so that the draws of two series are paired at random.
        drawn = np.random.default_rng(self.count).permutation(drawn)
        function, ar, _ = at = np.unravel_index(drawn, masses.shape)
        return ErrorModel(_VARIANCE_FUNCTIONS[function] * self.scales[at][:, None], _SERIAL[ar], self.peak)
