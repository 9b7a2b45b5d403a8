"""A noise that the user gives as a log-density: `noise=lambda value, mean, p: ...`.

The search and the intervals need its Fisher information, which is an expectation over all possible values. In
an exponential family the second derivative is linear in the score, and the score has mean 0, so two trial
values give that expectation exactly. A third tells whether the family is one. For any other, the observed
information is used.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._errors import InputError
from jaxepi._inference.observing.noise import Noise
from jaxepi._model.fingerprints import fingerprint
from jaxepi._model.inputs.addresses import Address, substitute
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import Array, blank, is_traced
from jaxepi._model.parameter import Pytree
from jaxepi._model.views import Values

LogDensity = Callable[..., Array]

# Replaces a mean of exactly 0, so that `value * log(mean)` and its derivatives are finite.
_TINY = 1e-30
# Two derivatives count as equal within this relative difference.
_EQUAL = 1e-3
# The relative distances from a prediction at which the saturated (best-fitting) mean of a value is sought.
_DISTANCES = np.outer([-1, 1], np.geomspace(1e-5, 50, 128)).ravel()


def _is_close(a: Array, b: Array) -> Array:
    return jnp.abs(a - b) <= _EQUAL * jnp.abs(a)


def _expected(scores: Array, seconds: Array) -> Array:
    """The expected information if the Hessian is linear in the score at three values; else the observed."""
    one, other = (seconds[0] * scores[1:] - seconds[1:] * scores[0]) / (scores[0] - scores[1:])
    return jnp.where(_is_close(one, other) & jnp.isfinite(one), one, -seconds[0])


def with_covariate(dispersion: Array, covariate: Array | None) -> Array:
    """A custom noise's dispersion for each value, which ends with that value's covariate."""
    if covariate is None:
        return dispersion
    xp, count = jnp if is_traced((dispersion, covariate)) else np, dispersion.shape[-1]
    return xp.where(np.arange(count) == count - 1, covariate[..., None], dispersion)


@dataclass(frozen=True)
class CustomNoise(Noise):
    """Its `dispersion` packs into one vector the unknowns and parameters that it reads, and a covariate.

    Attributes:
        reads: The name and shape of each of those parameters.
        fitted: The address and shape of each of those unknowns.
        fingerprint: The function's fingerprint. Functions that compute the same share their compiled code.
    """

    name, signed, built_in = "custom", True, False
    function: LogDensity = field(compare=False, kw_only=True)
    trees: Mapping[str, Pytree] = field(compare=False, default_factory=dict)
    reads: tuple[tuple[str, tuple[int, ...]], ...] = ()
    fitted: tuple[tuple[Address, tuple[int, ...]], ...] = ()
    fingerprint: str = ""
    has_covariate: bool = False

    def checked(
        self, series: str, inputs: Inputs, addresses: tuple[Address, ...], trees: Mapping[str, Pytree]
    ) -> "CustomNoise":
        """Trace the function, to find what it reads. `inputs` hold a value of each unknown."""
        what, read = f"The noise of {series!r}", set[str]()

        def traced(value: Array, mean: Array, parameters: dict[str, Array], covariate: Array) -> Array:
            p = Values(parameters, trees)
            p._read = read
            return self._call(value, mean, p, covariate)

        try:
            program = jax.make_jaxpr(traced)(blank(()), blank(()), inputs.parameters, blank(()))
        except InputError as error:
            if not any(isinstance(inputs.parameters[name], Schedule) for name in read):
                raise InputError(f"{what}: {error}") from None
        except Exception as error:
            raise InputError(
                f"{what} must be a pure JAX function, noise(value, mean, p"
                f"{', covariate' * self.has_covariate}), but calling it raised "
                f"{type(error).__name__}: {str(error).partition(chr(10))[0]} Use jax.numpy and "
                "jax.scipy.stats in place of NumPy and SciPy, and jnp.where in place of `if`."
            ) from error
        for name in (name for name in read if isinstance(inputs.parameters[name], Schedule)):
            raise InputError(
                f"{what} reads {name!r}, which changes in time. Give each period a series and a parameter."
            )
        if shape := program.out_avals[0].shape:
            raise InputError(
                f"{what} must return one number, the log-density of one value, but it returns shape {shape}. "
                "Select one element of a parameter that is an array."
            )
        reads = tuple((name, np.shape(inputs.parameters[name])) for name in sorted(read))
        unknown = (each for each in addresses if each.part == "parameter" and each.key in read)
        fitted = tuple((each, () if each.index else np.shape(each.get(inputs))) for each in unknown)
        return replace(self, trees=trees, reads=reads, fitted=fitted, fingerprint=fingerprint(program))

    @property
    def size(self) -> int:
        """How many numbers of the dispersion are fitted."""
        return sum(math.prod(shape) for _, shape in self.fitted)

    def numbers(self, inputs: Inputs) -> np.ndarray:
        """The initial `dispersion` vector, with zeros in the slots of the unknowns and of the covariate."""
        parameters = (np.ravel(inputs.parameters[name]) for name, _ in self.reads)
        return np.concatenate([np.zeros(self.size), *parameters, [0.0]])

    def filled(self, dispersion: Array, values: Mapping[str, Array]) -> Array:
        """`dispersion` at these values of the unknowns. Either may have leading axes."""
        xp, parts = jnp if is_traced((dispersion, values)) else np, [dispersion[..., self.size :]]
        for address, shape in self.fitted:
            value = values[address.name]
            parts.insert(-1, value.reshape(*value.shape[: value.ndim - len(shape)], -1))
        rows = np.broadcast_shapes(*(each.shape[:-1] for each in parts))
        return xp.concatenate([xp.broadcast_to(each, (*rows, each.shape[-1])) for each in parts], axis=-1)

    def _logpdf(self, value: Array, mean: Array, dispersion: Array) -> Array:
        named = [*((address.name, shape) for address, shape in self.fitted), *self.reads]
        pieces = jnp.split(dispersion, np.cumsum([math.prod(shape) for _, shape in named], dtype=int))
        shaped = [(name, piece.reshape(shape)) for (name, shape), piece in zip(named, pieces, strict=False)]
        unknowns, read = dict(shaped[: len(self.fitted)]), dict(shaped[len(self.fitted) :])
        parameters = substitute(Inputs(read, {}, None), dict(self.fitted), unknowns).parameters
        return self._call(value, mean, Values(parameters, self.trees), dispersion[-1])

    def _call(self, value: Array, mean: Array, p: Values, covariate: Array) -> Array:
        return jnp.asarray(self.function(value, mean, p, *[covariate] * self.has_covariate), mean.dtype)

    def log_density(self, data: Array, mean: Array, dispersion: Array) -> Array:
        each_value = jnp.vectorize(self._logpdf, signature="(),(),(k)->()")
        return each_value(data, jnp.where(mean == 0, mean + _TINY, mean), dispersion)

    def is_possible(self, data: Array, mean: Array, dispersion: Array) -> Array:
        return jnp.vectorize(self._logpdf, signature="(),(),(k)->()")(data, mean, dispersion) != -np.inf

    def curvatures(
        self, known: Array, data: Array, mean: Array, dispersion: Array, searching: Array | bool
    ) -> tuple[Array, Array, Array]:
        """Each value's information about its mean, and two vectors over the fitted parameters.

        A parameter that acts only through the mean, such as a scale, has its equivalent shift of the mean in
        the first. Any other, such as a standard deviation, has its score in the second, scaled so that the
        squares sum to its information. While `searching`, a kink has the weights of reweighted least squares.
        """
        one = functools.partial(self._curvature, searching=searching)
        each_value = jnp.vectorize(one, signature="(),(),(k)->(),(n),(n),(n)")
        information, *found = each_value(data, mean, dispersion)
        shifts, scores, spreads = (jnp.where(known[..., None], each, 0) for each in found)
        ratios = jnp.abs(spreads.sum(-2, keepdims=True)) / ((scores**2).sum(-2, keepdims=True) + _TINY)
        return information, shifts, scores * jnp.sqrt(ratios)

    def _curvature(
        self, value: Array, mean: Array, dispersion: Array, searching: Array | bool
    ) -> tuple[Array, ...]:
        def derivatives(function: Callable[[Array], Array], at: Array, along: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: jax.jvp(function, [x], [along])[1], [at], [along])

        # Whole multiples stay in the support of counts. The last two values lie on either side of the mean.
        unit, near = jnp.where(value == 0, 1, value), _EQUAL * (value - mean)
        trials = jnp.stack([value, value + unit, value + 2 * unit, mean + near, mean - near])
        scores, seconds = derivatives(lambda m: self.log_density(trials, m, dispersion), mean, mean * 0 + 1)
        # The score of Laplace's distribution has a constant magnitude, so its square is the information.
        is_kinked = _is_close(jnp.abs(scores[0]), jnp.abs(scores[1:3])).all() & (scores[0] != 0)
        is_kinked &= _is_close(jnp.abs(scores[0]), jnp.abs(scores[4]))
        weight = jnp.where(is_kinked, scores[0] ** 2, jnp.abs(_expected(scores[:3], seconds[:3])))
        reweighted = is_kinked & searching & (scores[3] * scores[4] < 0)
        weight = jnp.where(reweighted, weight / jnp.maximum(scores[0] * (value - mean), 1e-9), weight)

        def by_number(along: Array) -> tuple[Array, ...]:
            direct, second = derivatives(lambda d: self.log_density(trials[:3], mean, d), dispersion, along)
            shift = direct @ scores[:3] / (scores[:3] @ scores[:3])
            is_shift = _is_close(direct, shift * scores[:3]).all()
            spread = jnp.stack([direct[0], _expected(direct, second)])
            return jnp.where(is_shift, shift, 0), *jnp.where(is_shift, 0, spread)

        found = jax.vmap(by_number)(jnp.eye(max(self.size, 1), len(dispersion), dtype=mean.dtype))
        return tuple(jnp.where(jnp.isfinite(each), each, 0) for each in (weight, *found))

    def _summary(self, _: object, row: tuple[jax.Array, ...]) -> tuple[Array, Array, Array]:
        """One value's information, its nearest saturated mean, and its deviance residual."""
        value, mean, dispersion = row
        moved = mean * np.exp(_DISTANCES), mean + (abs(mean) + abs(value)) * _DISTANCES
        nearby = value * np.array([1, 1 - _EQUAL, 1 + _EQUAL])
        means = jnp.concatenate([mean[None], nearby, *moved]).astype(mean.dtype)
        logs = self.log_density(value, means, dispersion)
        # The probability of a count can exceed 1 at a mean that is not valid, such as a negative one.
        highest = jnp.where((logs[1] > logs[2:4]).all(), jnp.maximum(logs[1], 0), 0)
        is_valid = jnp.isfinite(logs) & ((logs <= highest) | (logs[0] > highest) | (value % 1 != 0))
        most = jnp.where(is_valid, logs, -np.inf).max()
        best = means[jnp.where(jnp.abs(most - logs) < 1e-5, jnp.abs(means - mean), np.inf).argmin()]
        residual = jnp.sign(best - mean) * jnp.sqrt(2 * (most - logs[0]))
        return self._curvature(value, mean, dispersion, False)[0], best, residual

    def _summaries(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> list[np.ndarray]:
        data, mean = np.broadcast_arrays(data.astype(dispersion.dtype), mean.astype(dispersion.dtype))
        numbers = np.broadcast_to(dispersion, (*data.shape, dispersion.shape[-1]))
        rows = data.ravel(), mean.ravel(), numbers.reshape(data.size, -1).copy()
        return [each.reshape(data.shape) for each in _summary_kernel(self)((), rows)]

    def residuals(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        return self._summaries(data, mean, dispersion)[2]

    def implied_means(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        return self._summaries(data, mean, dispersion)[1]

    def linearised(self, data: np.ndarray, mean: np.ndarray, dispersion: Array) -> tuple[np.ndarray, ...]:
        information, _, residuals = self._summaries(data, mean, dispersion)
        variance = 1 / np.maximum(information, _TINY)
        return variance, residuals * np.sqrt(variance)

    def variance(self, mean: Array, dispersion: Array) -> Array:
        return mean * np.nan

    def sample(self, random: np.random.Generator, mean: np.ndarray, dispersion: Array) -> np.ndarray:
        """NaN, since a log-density gives no sampler. The calls that need one say so."""
        return mean * np.nan


@shared_by_threads
def _summary_kernel(noise: CustomNoise) -> RowKernel:
    return RowKernel(noise._summary)
