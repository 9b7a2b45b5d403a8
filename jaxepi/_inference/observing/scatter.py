"""The scatter of a series about the model as its residuals show it, whatever noise the fit assumed.

The variance is a function of the model's level, and a share of each error is an AR(1) process. Both are
estimated on a grid by restricted maximum likelihood (Patterson and Thompson 1971), which allows for the part
of the errors that the fit has absorbed. In the basis of cosines every candidate's correlation is diagonal.
"""

from typing import NamedTuple

import numpy as np

from jaxepi._model.views import total

# Variances, as weights on: that of the stated noise, a constant, the level over its peak, and that squared.
_SHAPES = np.array(
    [
        (1, 0, 0, 0),
        (0, 1, 0, 0),
        *((0, 0, 1, ratio) for ratio in (0, 0.5, 1.5, 4, 10, 30, 100, 1000)),
        (0, 1e-8, 0, 1),
        *((0, floor**2, 0, 1) for floor in (0.03, 0.1, 0.3)),
    ]
)
# The correlation from one value to the next, and the share of the variance that has it.
_SERIAL = np.array([(0, 0), *((rho, share) for rho in (0.3, 0.5, 0.7, 0.85) for share in (0.33, 0.67, 1))])
# In twice the log-likelihood: what rejects the stated noise, and what shows that errors are correlated.
_EVIDENCE, _SERIAL_EVIDENCE = 5.0, 2.0
_FEWEST_SPARE, _DRAWS = 3, 128


def cosines(rows: np.ndarray) -> np.ndarray:
    """The orthonormal DCT-II along the last axis but one."""
    count = rows.shape[-2]
    waves = np.fft.rfft(np.concatenate([rows, rows[..., ::-1, :]], axis=-2), axis=-2)[..., :count, :]
    turns = np.exp(-0.5j * np.pi * np.arange(count) / count) / np.sqrt(2 * count)
    turns[0] /= np.sqrt(2)
    return (waves * turns[:, None]).real


def _spectra(serial: np.ndarray, count: int) -> np.ndarray:
    rho, share = serial.T[..., None]
    return (
        1 - share + share * (1 - rho**2) / (1 - 2 * rho * np.cos(np.pi * np.arange(count) / count) + rho**2)
    )


class Scatter(NamedTuple):
    """Draws of a series' error model from its posterior, a row for each.

    Attributes:
        weights: The variance, on the terms of `_SHAPES`.
        serial: As in `_SERIAL`.
        peak: The highest level of the model.
    """

    weights: np.ndarray
    serial: np.ndarray
    peak: float

    def variances(self, mean: np.ndarray, stated: np.ndarray) -> np.ndarray:
        """For each draw, at a row of levels, or at its own row."""
        level = abs(mean) / self.peak
        terms = stated, 1.0, level, level**2
        return total(weight[:, None] * term for weight, term in zip(self.weights.T, terms, strict=True))

    def take(self, draws: np.ndarray) -> "Scatter":
        return Scatter(self.weights[draws], self.serial[draws], self.peak)

    def covariances(self, mean: np.ndarray, stated: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """For each draw, that of `slopes.T @ errors`, with errors in standard deviations of `stated`."""
        waves = cosines(np.sqrt(self.variances(mean, stated) / stated)[..., None] * slopes)
        return (waves * _spectra(self.serial, len(mean))[..., None]).swapaxes(1, 2) @ waves

    def normals(self, random: np.random.Generator, count: int) -> np.ndarray:
        """For each draw, `count` standard normal errors in a row."""
        (rho, share), (own, lasting) = self.serial.T, random.standard_normal((2, count, len(self.serial)))
        for place in range(1, count):
            lasting[place] = rho * lasting[place - 1] + np.sqrt(1 - rho**2) * lasting[place]
        return (np.sqrt(1 - share) * own + np.sqrt(share) * lasting).T


class Candidates:
    """Every error model of one series, with its restricted likelihood.

    Args:
        stated: The variance of each value under the noise that was fitted.
        errors: The residuals, in those standard deviations.
        slopes: Columns along which the fit can move them, each with a standard normal prior.
    """

    def __init__(self, mean: np.ndarray, stated: np.ndarray, errors: np.ndarray, slopes: np.ndarray) -> None:
        count, self.peak = len(mean), float(abs(mean).max())
        self.ratios = Scatter(_SHAPES, _SERIAL, self.peak).variances(mean, stated) / stated
        self.spectra = _spectra(_SERIAL, count)
        waves = cosines(np.column_stack([errors, slopes]) / np.sqrt(self.ratios)[..., None])
        grams = (waves[:, None] / self.spectra[..., None]).swapaxes(2, 3) @ waves[:, None]
        strengths, directions = np.linalg.eigh(grams[..., 1:, 1:])
        self._strengths = np.maximum(strengths, 0)[..., None]
        self._pulls = (grams[..., :1, 1:] @ directions).swapaxes(2, 3) ** 2
        self._squares, self._count = grams[..., 0, :1], count
        self._volumes = (np.log(self.ratios).sum(1)[:, None] + np.log(self.spectra).sum(1))[..., None]
        scale = self._squares / count
        for _ in range(5):
            shrunk = 1 / (scale[..., None, :] + self._strengths)
            spare = np.maximum(count - (self._strengths * shrunk).sum(2), 0.5)
            left = self._squares - (self._pulls * shrunk * (1 + scale[..., None, :] * shrunk)).sum(2)
            scale = np.maximum(left, 1e-12 * self._squares) / spare + 1e-300
        self.spare = float(spare.min())
        self.scales = scale * np.exp(np.sqrt(2 / self.spare) * np.linspace(-3, 4.5, 16))
        self.deviances = self._deviance(self.scales)

    def _deviance(self, scales: np.ndarray) -> np.ndarray:
        each = scales[..., None, :]
        left = self._squares - (self._pulls / (each + self._strengths)).sum(2)
        absorbed = np.log1p(self._strengths / each).sum(2)
        return self._count * np.log(scales) + self._volumes + absorbed + left / scales

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """`rows` in a basis in which the likeliest candidate's errors are standard normal."""
        shape, serial, scale = np.unravel_index(self.deviances.argmin(), self.deviances.shape)
        waves = cosines(rows / np.sqrt(self.ratios[shape] * self.scales[shape, serial, scale])[:, None])
        return waves / np.sqrt(self.spectra[serial])[:, None]

    def marginal(self) -> np.ndarray:
        """The likeliest weights of a variance, if each error is judged alone."""
        independent = self.deviances[:, 0]
        shape, scale = np.unravel_index(independent.argmin(), independent.shape)
        return _SHAPES[shape] * self.scales[shape, 0, scale]

    def scatter(self, series: int) -> Scatter | None:
        """The posterior; or `None` if the stated noise stands, as one of this many `series`."""
        least, stated = self.deviances.min(), self._deviance(np.ones((1, 1, 1)))[0, 0, 0]
        if self.spare < _FEWEST_SPARE or not stated - least > _EVIDENCE + 2 * np.log(series):
            return None
        chances = np.exp((least - self.deviances) / 2)
        is_serial = self.deviances[:, 0].min() - least > _SERIAL_EVIDENCE
        chances[:, 1:] *= is_serial / (len(_SERIAL) - 1)
        running = np.cumsum(chances)
        drawn = np.searchsorted(running, (np.arange(_DRAWS) + 0.5) / _DRAWS * running[-1])
        # In a fixed order of no pattern, so that the draws of two series are paired at random.
        drawn = np.random.default_rng(self._count).permutation(drawn)
        shape, serial, _ = place = np.unravel_index(drawn, chances.shape)
        return Scatter(_SHAPES[shape] * self.scales[place][:, None], _SERIAL[serial], self.peak)
