"""Reed-Frost chains: an epidemic in a small closed group, generation by generation."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from jaxepi._errors import InputError
from jaxepi._model.inputs.calendar import is_series
from jaxepi._model.numbers import Array, as_count, as_floats
from jaxepi._model.parameter import as_floats_within

# The exact distribution takes size ** 3 operations.
_LARGEST_EXACT = 1000
# Half the 95th percentile of chi-squared with one degree of freedom.
_HALF_CHI_SQUARED = 1.920729410347062


class Escape(NamedTuple):
    """The most likely `q`, its 95% likelihood-ratio interval, and the groups expected at each final size."""

    q: float
    interval: tuple[float, float]
    log_likelihood: float
    expected: np.ndarray


@dataclass(frozen=True)
class ReedFrost:
    """A group where each susceptible escapes each case with probability `q`. A case lasts one generation.

    Final sizes include the first cases, and index the arrays: `final_size(q)[3]` is P(3 cases).

    Args:
        size: The people in the group, with the first cases.
        first_cases: Those who bring the infection in.

    Examples:
        >>> import jaxepi as je
        >>> round(je.ReedFrost(3).fit({1: 34, 2: 25, 3: 275}).q, 4)
        0.2721
    """

    size: int
    first_cases: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "first_cases", as_count(self.first_cases, "first_cases"))
        object.__setattr__(self, "size", as_count(self.size, "size", self.first_cases))

    def simulate(self, q: float, *, runs: int = 1, seed: int = 0) -> np.ndarray:
        """The cases in each generation, the first cases first: a row for each run, until all have ended.

        Args:
            q: The probability of escaping one case.
            runs: How many groups to follow.
            seed: The same seed gives the same runs, however many are asked for.
        """
        escape, cases = float(_chance(q)), [np.full(as_count(runs, "runs"), self.first_cases)]
        left = self.size - cases[0]
        while cases[-1].any():
            # Each generation has its own stream, so later runs do not move the draws of earlier ones.
            generator = np.random.default_rng([as_count(seed, "seed", 0), len(cases)])
            cases.append(generator.binomial(left, 1 - escape ** cases[-1]))
            left = left - cases[-1]
        return np.stack(cases[:-1], axis=1)

    def final_size(self, q: ArrayLike) -> Array:
        """The exact probability of each final size from 0 to `size`. Works under `jit`, `vmap` and `grad`.

        Args:
            q: The probability of escaping one case.
        """
        return jnp.exp(self._log_probabilities(q))

    def log_likelihood(self, q: ArrayLike, counts: object) -> Array:
        """The sum over groups of the log-probability of their final size. It is differentiable in `q`.

        Args:
            q: The probability of escaping one case.
            counts: For each final size, the number of groups that had it, as a mapping or a Series.
        """
        groups = self._groups(counts)
        seen = np.flatnonzero(groups)
        return groups[seen] @ self._log_probabilities(q)[seen]

    def fit(self, counts: object) -> Escape:
        """Estimate `q` from final sizes.

        Args:
            counts: For each final size, the number of groups that had it, as a mapping or a Series.

        Returns:
            `q`, its 95% `interval`, the `log_likelihood`, and the groups `expected` at each final size.
        """
        from scipy import optimize

        if self.size == self.first_cases:
            raise InputError("Nobody in this group is at risk, so its final size says nothing about q.")

        def cost(q: float) -> float:
            return min(-float(self.log_likelihood(q, counts)), 1e300)

        inner = optimize.minimize_scalar(cost, bounds=(0, 1), method="bounded", options={"xatol": 1e-12}).x
        q = float(min((0.0, 1.0, inner), key=cost))
        limit = cost(q) + _HALF_CHI_SQUARED
        low, high = (
            end if cost(end) <= limit else optimize.bisect(lambda x: cost(x) - limit, q, end)
            for end in (0.0, 1.0)
        )
        return Escape(q, (low, high), -cost(q), self._groups(counts).sum() * np.asarray(self.final_size(q)))

    def _log_probabilities(self, q: ArrayLike) -> Array:
        if self.size > _LARGEST_EXACT:
            raise InputError(
                f"The exact distribution is for groups of up to {_LARGEST_EXACT:,}. Use simulate."
            )
        return _log_final_size(self.size, self.first_cases, _chance(q))

    def _groups(self, counts: object) -> np.ndarray:
        counts = dict(counts.groupby(level=0).sum(min_count=1)) if is_series(counts) else counts
        if not isinstance(counts, Mapping):
            raise InputError("counts must map each final size to its number of groups, as in {1: 34, 2: 25}.")
        groups = np.zeros(self.size + 1)
        for size, number in counts.items():
            if size not in range(self.first_cases, self.size + 1):
                raise InputError(
                    f"With the first cases, a final size is from {self.first_cases} to {self.size}, "
                    f"but counts has {size!r}."
                )
            groups[int(size)] = as_count(number, f"The number of groups of final size {size}", 0)
        if not groups.any():
            raise InputError("counts holds no groups.")
        return groups


def _chance(q: ArrayLike) -> Array:
    if as_floats(q, "q").ndim:
        raise InputError("q must be one number. For several, use jax.vmap.")
    return as_floats_within(q, "q", (0, 1))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _log_final_size(size: int, first_cases: int, q: Array) -> Array:
    """The log final-size distribution, by exposing the susceptible to one case at a time.

    Every term is positive, whereas the usual triangular system loses all its digits past about 50 people.
    """
    # A finite stand-in for log(0) keeps gradients finite.
    log_zero = -1e30
    left = np.arange(size - first_cases + 1.0)
    before, after = left[:, None], left[None, :]
    caught = np.maximum(before - after, 0)
    log_q, log_p = (jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), log_zero) for x in (q, 1 - q))
    log_choose = gammaln(before + 1) - gammaln(after + 1) - gammaln(caught + 1)
    moves = jnp.where(after <= before, log_choose + after * log_q + caught * log_p, log_zero)

    def expose(chances: jax.Array, cases: Array) -> tuple[jax.Array, jax.Array]:
        chances = jax.nn.logsumexp(chances[:, None] + moves, axis=0)
        ended = size - left == cases
        return jnp.where(ended, log_zero, chances), jnp.where(ended, chances, log_zero).max()

    start = jnp.where(left == left[-1], 0.0, log_zero)
    ending = jnp.append(log_zero, lax.scan(expose, start, np.arange(1, size + 1))[1])
    return jnp.where((q >= 0) & (q <= 1), jnp.where(ending > log_zero / 2, ending, -jnp.inf), jnp.nan)
