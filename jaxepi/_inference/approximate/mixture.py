"""The proposal of a generation: a mixture of t distributions, fitted to the generation before."""

from typing import NamedTuple

import numpy as np
from scipy import special

# The shares of proposals with twice the spread and with that of the bounds. They limit the weights in the
# tails (Hesterberg 1995).
_WIDER, _WIDEST = 0.25, 0.05
# The share that is spread evenly over the components, so that a small mode is not lost by chance.
_EVEN = 0.5
_MOST_COMPONENTS, _EM_STEPS = 24, 5
# Components are widened by this factor, since one that is too narrow costs more than one that is too wide.
_SLACK = 1.15


class Mixture(NamedTuple):
    """Each component's share, centre, and the Cholesky factor of its scale matrix."""

    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray

    @classmethod
    def standard(cls, size: int) -> "Mixture":
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    @property
    def freedom(self) -> int:
        """The degrees of freedom. With few of them, most draws in many dimensions would be wasted."""
        return 5 + self.centres.shape[1]

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        points = random.standard_normal((count, self.centres.shape[1]))
        points *= np.sqrt(self.freedom / random.chisquare(self.freedom, (count, 1)))
        parts = np.split(points, random.multinomial(count, self.shares).cumsum()[:-1])
        return np.vstack([c + x @ root.T for x, c, root in zip(parts, self.centres, self.roots, strict=True)])

    def _log_parts(self, points: np.ndarray) -> np.ndarray:
        """For each component and point, the logarithm of its share of the density, up to a constant."""
        pairs = zip(self.centres, np.linalg.inv(self.roots), strict=True)
        squares = np.array([((inverse @ (points - centre).T) ** 2).sum(0) for centre, inverse in pairs])
        heights = np.log(self.shares) - np.log(self.roots.diagonal(0, 1, 2)).sum(1)
        return heights[:, None] - (self.freedom + points.shape[1]) / 2 * np.log1p(squares / self.freedom)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        parts = self._log_parts(points)
        return parts.max(0) + np.log(np.exp(parts - parts.max(0)).sum(0))

    def refitted(self, points: np.ndarray, weights: np.ndarray, random: np.random.Generator) -> "Mixture":
        """A mixture fitted by weighted EM (Cappé et al. 2008); or this one, if the points are too few."""
        size = points.shape[1]
        if len(points) < 2 * size + 10:
            return self
        # No weight may be so large that the others are forgotten (Ionides 2008).
        weights = np.minimum(weights / weights.sum(), len(weights) ** -0.5)
        # A component needs some more points than it has numbers.
        useful = min(len(points), 2 * weights.sum() ** 2 / (weights**2).sum())
        count = min(max(int(useful / (size**2 / 2 + 3 * size + 30)), 2), _MOST_COMPONENTS)
        members = _clusters(points, count, random)
        for _ in range(_EM_STEPS):
            fitted = _from_members(points, members * weights)
            parts = fitted._log_parts(points)
            members = np.exp(parts - parts.max(0))
            members /= members.sum(0)
        shares = (1 - _WIDER - _WIDEST) * ((1 - _EVEN) * fitted.shares + _EVEN / len(fitted.shares))
        whole = _from_members(points, weights[None])
        layers = (
            Mixture(shares, fitted.centres, _SLACK * fitted.roots),
            Mixture(np.array([_WIDER]), whole.centres, 2 * whole.roots),
            Mixture.standard(size)._replace(shares=np.array([_WIDEST])),
        )
        return Mixture(*map(np.concatenate, zip(*layers, strict=True)))


def _clusters(points: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Whether each point is nearest to each of the centres that k-means++ seeds."""
    # An axis counts by how far it is from normal, so those that the targets leave free do not hide modes.
    points = (points - points.mean(0)) / points.std(0)
    normal = special.ndtri((np.arange(len(points)) + 0.5) / len(points))
    points *= (np.sort(points.T) - normal).std(1)
    squares, nearest = [], np.ones(len(points))
    for _ in range(count):
        centre = points[np.searchsorted(nearest.cumsum(), random.random() * nearest.sum())]
        squares.append(((points - centre) ** 2).sum(1))
        nearest = np.min(squares, axis=0)
    return np.array(squares) == nearest


def _from_members(points: np.ndarray, weights: np.ndarray) -> Mixture:
    """The M step. `weights` has a row for each component. One with few points borrows the others' shape."""
    weights = weights[weights.sum(1) > 1e-12]
    masses, size = weights.sum(1), points.shape[1]
    weights = weights / masses[:, None]
    centres = weights @ points
    gaps = points.T - centres[:, :, None]
    scales = (gaps * weights[:, None]) @ gaps.mT
    counts = 1 / (weights**2).sum(1)[:, None, None]
    pooled = (counts * scales).sum(0) / counts.sum()
    scales = (counts * scales + size * pooled) / (counts + size)
    jitter = np.diag(1e-12 * pooled.diagonal() + 1e-28)
    return Mixture(masses / masses.sum(), centres, np.linalg.cholesky(scales + jitter))
