"""Noise models: the distribution of observations about the model. Each is a class listed in `_FAMILIES`."""

import abc
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxepi._model.numbers import Array
from jaxepi._words import counted

# A floor on the mean, so that a prediction of zero has a finite log-density: 0 for no cases, else very low.
_TINY = 1e-12
# The squared coefficient of variation above which Wilson and Hilferty's (1931) gamma quantiles are too rough.
_MOST_SKEWED = 0.2
# The largest standard deviation of a logarithm that is drawn, so that no draw overflows.
_WIDEST_LOG = 3


def _positive(mean: Array) -> Array:
    return mean * (mean > 0) + _TINY


@dataclass(frozen=True)
class Noise(abc.ABC):
    """A family of distributions with a centre, `mean`, and perhaps a `dispersion`.

    A family needs its `name` and the three abstract methods. The defaults of the rest suit an exponential
    family with a dispersion that has no unit. Any other family must override `information`,
    `dispersion_information` and `working_residuals`.

    Attributes:
        dispersions: The lower bound, starting value and upper bound of the dispersion, if it has one.
        signed: Whether its support includes negative values.
        discrete: Whether it describes whole counts.
        pooled: Whether all such series share one standard deviation, which follows from their residuals.
        is_survey: Whether it counts the positives among `trials` people tested, as `mean` does.
        built_in: Whether it has a sampler and a variance, against which the residuals are tested.
        remedy: The advice to give if the data are overdispersed for it.
        shift: The `offset` that was chosen for the data.
    """

    name: ClassVar[str]
    dispersions: ClassVar[tuple[float, float, float] | None] = None
    signed: ClassVar[bool] = False
    discrete: ClassVar[bool] = False
    pooled: ClassVar[bool] = False
    is_survey: ClassVar[bool] = False
    built_in: ClassVar[bool] = True
    remedy: ClassVar[str] = "fit its dispersion"
    trials: Array | float = 1.0
    shift: Array | float = 0.0

    @abc.abstractmethod
    def log_density(self, data: Array, mean: Array, dispersion: Array) -> Array:
        """The log-density of each value, in JAX."""

    @abc.abstractmethod
    def variance(self, mean: Array, dispersion: Array) -> Array:
        """The variance of each value. It uses only operators, since both NumPy and JAX call it."""

    @abc.abstractmethod
    def sample(self, random: np.random.Generator, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        """An observation for each mean. The dispersion broadcasts against them."""

    def residuals(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        """How many standard deviations each value lies above the model."""
        return (data - mean) / self.variance(mean, dispersion) ** 0.5

    def is_possible(self, data: Array, mean: Array, dispersion: Array) -> Array:
        """Whether each value can occur at all. `log_density` stays finite, so that a search can go on."""
        return (mean + self.shift > 0) | (data <= 0) | self.signed

    def implied_means(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        """The data on the scale of the model: the saturated mean, which fits each value best."""
        return data

    def linearised(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> tuple[np.ndarray, ...]:
        """The variance of the working residuals if the noise is right, and those residuals."""
        variance = np.ones(mean.shape) / self.information(mean, dispersion)
        return variance, self.working_residuals(data, mean, dispersion)

    def information(self, mean: Array, dispersion: Array) -> Array:
        """The Fisher information for the mean, in plain arithmetic. Exact in an exponential family."""
        return 1 / self.variance(mean, dispersion)

    def dispersion_information(self, mean: Array, dispersion: Array) -> Array:
        """The Fisher information for the dispersion; by default, that of a normal of this variance."""
        variance, jvp = jax.jvp(lambda d: self.variance(mean, d), [dispersion], [jnp.ones_like(dispersion)])
        return (jvp / variance) ** 2 / 2

    def working_residuals(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        """The score for the mean divided by its `information`, as in iteratively reweighted least squares."""
        return data - mean

    def from_normals(self, mean: np.ndarray, deviation: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Values whose working residuals have this standard deviation, from standard `normals`."""
        if self.signed:
            return mean + deviation * normals
        from scipy import special

        # A gamma distribution, which is skewed as counts are.
        cv2, normals = np.broadcast_arrays((deviation / _positive(mean)) ** 2, normals)
        factors = np.maximum(1 - cv2 / 9 + normals * np.sqrt(cv2) / 3, 0) ** 3
        scale = cv2[skewed := cv2 > _MOST_SKEWED]
        factors[skewed] = special.gammaincinv(1 / scale, special.ndtr(normals[skewed])) * scale
        return _positive(mean) * factors

    def dispersion_unit(self, data: np.ndarray) -> float:
        """The scale by which `dispersions` are multiplied for these data."""
        return 1.0

    def inflate(self, dispersion: Array, factor: float) -> Array:
        """The dispersion that gives about `factor` times the variance."""
        return dispersion * factor**0.5

    def offset(self, data: np.ndarray) -> float | None:
        """What to add to the data and the model alike, if anything."""
        return None

    def remarks(self, series: str, data: np.ndarray) -> Iterator[str]:
        """Sentences on data that do not suit this noise."""
        if self.discrete and (abs(data - data.round()) > 1e-6).any():
            yield (
                f"{series} has values that are not whole numbers, but {self.name} noise describes counts of "
                "people. If they are rates or averages, the intervals are wrong."
            )


class Normal(Noise):
    """The dispersion is the standard deviation."""

    name, signed = "normal", True
    dispersions: ClassVar[tuple[float, float, float] | None] = (1e-7, 0.3, 10.0)

    def log_density(self, data: Array, mean: Array, dispersion: Array) -> Array:
        return -(((data - mean) / dispersion) ** 2 + math.log(2 * math.pi)) / 2 - jnp.log(dispersion)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return dispersion**2

    def sample(self, random: np.random.Generator, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        return mean + dispersion * random.standard_normal(mean.shape)

    def dispersion_unit(self, data: np.ndarray) -> float:
        return np.nanmax(np.abs(data)) or 1.0


class LeastSquares(Normal):
    name, pooled = "least_squares", True
    dispersions = None


class StudentT(Normal):
    """Student's t with 4 degrees of freedom (Lange, Little and Taylor 1989). The dispersion is its scale."""

    name = "student_t"

    def log_density(self, data: Array, mean: Array, dispersion: Array) -> Array:
        return math.log(3 / 8) - jnp.log(dispersion) - 2.5 * jnp.log1p(((data - mean) / dispersion) ** 2 / 4)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return 2 * dispersion**2

    def sample(self, random: np.random.Generator, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        return mean + dispersion * random.standard_t(4, mean.shape)

    def information(self, mean: Array, dispersion: Array) -> Array:
        return 5 / 7 / dispersion**2

    def dispersion_information(self, mean: Array, dispersion: Array) -> Array:
        return 8 / 7 / dispersion**2

    def working_residuals(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        return 7 * (data - mean) / (4 + ((data - mean) / dispersion) ** 2)


class LogNormal(Noise):
    """The model is the median, and the dispersion is the standard deviation of the logarithm."""

    name, dispersions = "lognormal", (1e-5, 1.0, 10.0)

    def _median(self, mean: Array) -> Array:
        return _positive(mean + self.shift)

    def log_density(self, data: Array, mean: Array, dispersion: Array) -> Array:
        logs = jnp.log(data + self.shift)
        return Normal().log_density(logs, jnp.log(self._median(mean)), dispersion) - logs

    def variance(self, mean: Array, dispersion: Array) -> Array:
        factor = math.e ** (dispersion**2)
        return self._median(mean) ** 2 * factor * (factor - 1)

    def sample(self, random: np.random.Generator, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        return np.exp(dispersion * random.standard_normal(mean.shape)) * self._median(mean) - self.shift

    def residuals(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        return np.log((data + self.shift) / self._median(mean)) / dispersion

    def information(self, mean: Array, dispersion: Array) -> Array:
        return 1 / (dispersion * self._median(mean)) ** 2

    def dispersion_information(self, mean: Array, dispersion: Array) -> Array:
        return 2 / dispersion**2

    def working_residuals(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        return self._median(mean) * np.log((data + self.shift) / self._median(mean))

    def from_normals(self, mean: np.ndarray, deviation: np.ndarray, normals: np.ndarray) -> np.ndarray:
        median = self._median(mean)
        return median * np.exp(np.minimum(deviation / median, _WIDEST_LOG) * normals) - self.shift

    def offset(self, data: np.ndarray) -> float:
        least = data[data > 0].min() if (data > 0).any() else 1.0
        return least / 2 if (data == 0).any() else 0.0

    def remarks(self, series: str, data: np.ndarray) -> Iterator[str]:
        if zeros := np.sum(data == 0):
            yield (
                f"{series} has {counted(zeros, 'zero')}. Zero has no logarithm, so half of the smallest "
                "positive value was added to the data and the model alike. For counts, negative_binomial "
                "noise needs no such step."
            )


class Poisson(Noise):
    name, discrete, remedy = "poisson", True, "use negative_binomial noise"

    def log_density(self, data: Array, mean: Array, dispersion: Array) -> Array:
        mean = _positive(mean)
        return data * jnp.log(mean) - mean - gammaln(data + 1)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return _positive(mean)

    def sample(self, random: np.random.Generator, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        return np.asarray(random.poisson(_positive(mean)), float)


class NegativeBinomial(Noise):
    name, discrete, dispersions = "negative_binomial", True, (1e-6, 0.5, 20.0)

    def log_density(self, data: Array, mean: Array, dispersion: Array) -> Array:
        size, excess = 1 / dispersion, dispersion * _positive(mean)
        log_choose = gammaln(data + size) - gammaln(size) - gammaln(data + 1)
        return log_choose + data * jnp.log(excess) - (data + size) * jnp.log1p(excess)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        mean = _positive(mean)
        return mean * (1 + dispersion * mean)

    def sample(self, random: np.random.Generator, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        rates = random.gamma(1 / dispersion, dispersion * _positive(mean))
        return Poisson().sample(random, rates, dispersion)

    def inflate(self, dispersion: Array, factor: float) -> Array:
        return dispersion * factor


class BinomialNoise(Noise):
    name, discrete, is_survey, remedy = "binomial", True, True, "use beta_binomial noise"

    def _chances(self, mean: Array) -> tuple[Array, Array]:
        """The probabilities of a positive test and of a negative one, both kept above 0."""
        return _positive(mean) / self.trials, _positive(self.trials - mean) / self.trials

    def _log_choose(self, data: Array) -> Array:
        return gammaln(self.trials + 1) - gammaln(data + 1) - gammaln(self.trials - data + 1)

    def log_density(self, data: Array, mean: Array, dispersion: Array) -> Array:
        p, q = self._chances(mean)
        return self._log_choose(data) + data * jnp.log(p) + (self.trials - data) * jnp.log(q)

    def is_possible(self, data: Array, mean: Array, dispersion: Array) -> Array:
        return super().is_possible(data, mean, dispersion) & ((mean < self.trials) | (data >= self.trials))

    def variance(self, mean: Array, dispersion: Array) -> Array:
        p, q = self._chances(mean)
        return p * q * self.trials

    def sample(self, random: np.random.Generator, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        trials = np.round(self.trials).astype(np.int64)
        return np.asarray(random.binomial(trials, np.clip(mean / self.trials, 0, 1)), float)

    def from_normals(self, mean: np.ndarray, deviation: np.ndarray, normals: np.ndarray) -> np.ndarray:
        is_rare = mean < self.trials / 2
        rarer = super().from_normals(np.where(is_rare, mean, self.trials - mean), deviation, normals)
        return np.clip(np.where(is_rare, rarer, self.trials - rarer), 0, self.trials)


class BetaBinomialNoise(BinomialNoise):
    """The dispersion is the intraclass correlation: that between two people in one survey."""

    name, dispersions, remedy = "beta_binomial", (1e-6, 0.05, 0.9), Noise.remedy

    def _shapes(self, mean: Array, dispersion: Array) -> tuple[Array, ...]:
        return tuple(chance * (1 / dispersion - 1) for chance in self._chances(mean))

    def log_density(self, data: Array, mean: Array, dispersion: Array) -> Array:
        a, b = self._shapes(mean, dispersion)
        rising = gammaln(a + data) - gammaln(a) + gammaln(b + self.trials - data) - gammaln(b)
        return self._log_choose(data) + rising - gammaln(a + b + self.trials) + gammaln(a + b)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return super().variance(mean, dispersion) * (1 + (self.trials - 1) * dispersion)

    def sample(self, random: np.random.Generator, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        chances = random.beta(*self._shapes(mean, dispersion))
        return super().sample(random, np.multiply(self.trials, chances), dispersion)

    def working_residuals(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        from scipy.special import digamma

        a, b = self._shapes(mean, dispersion)
        score = digamma(a + data) - digamma(a) - digamma(b + self.trials - data) + digamma(b)
        return score * (a + b) / self.trials * self.variance(mean, dispersion)

    def inflate(self, dispersion: Array, factor: float) -> Array:
        return np.minimum(dispersion * factor, 0.99)


_CONTINUOUS = LeastSquares, Normal, StudentT, LogNormal
_FAMILIES = *_CONTINUOUS, Poisson, NegativeBinomial, BinomialNoise, BetaBinomialNoise
NOISES: dict[str, Noise] = {family.name: family() for family in _FAMILIES}
