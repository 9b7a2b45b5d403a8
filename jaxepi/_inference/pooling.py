"""Regions that share some unknowns and pool others partly, by Laplace propagation (Smola et al. 2003).

Each region is fitted with a normal prior that summarises the data of all the others, and this is repeated
until they agree. Shared values are then those of the joint maximum, and every region's fit is an ordinary
one. A pooled unknown is a normal random effect across regions, on the scale on which it is searched.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxepi._errors import InputError, unknown_name, warn
from jaxepi._inference.problem.priors import Priors, unknown_of
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.searching.search import search
from jaxepi._inference.uncertainty.sandwich import VAGUE
from jaxepi._model.numbers import as_amount, brief, cast
from jaxepi._words import listed, number

# The largest number of multi-start searches, and of rounds of updates after each.
_MOST_SEARCHES, _MOST_ROUNDS = 3, 60
# The weight of the old likelihood in a damped update. It rises by `_DAMPING` every `_ROUNDS_A_DAMPING`.
_DAMPING, _ROUNDS_A_DAMPING = 0.3, 20
# The convergence tolerance on a round's move, in standard deviations. It is tenfold once the damping rises.
_TOLERANCE = 2e-3
# The grid of between-region standard deviations, as fractions of an unknown's range.
_SPREADS = np.geomspace(1e-4, 0.5, 160)
# The precision of a flat prior, which keeps the matrices invertible.
_FLAT = 1e-6
# The p-value below which the regions are said to disagree about a shared unknown.
_DISAGREEMENT = 1e-3


class Evidence(NamedTuple):
    """Each region's normal approximation to the likelihood of the common unknowns, scaled by their ranges.

    Attributes:
        score: The score at 0, which is the precision times the mean.
        excess: What overdispersion of the data adds to the variance of the score.
    """

    precision: np.ndarray
    score: np.ndarray
    excess: np.ndarray

    def convolved(self, spreads: np.ndarray) -> "Evidence":
        """The likelihood after convolution with normal random effects of standard deviations `spreads`."""
        kept = np.linalg.inv(np.eye(len(spreads)) + self.precision * spreads**2)
        return Evidence(kept @ self.precision, _matvec(kept, self.score), kept @ self.excess @ kept.mT)

    def cavity(self, spreads: np.ndarray) -> "Evidence":
        """The cavity distribution of each region: the prior that all the others imply for its values."""
        return Evidence(*(each.sum(0) - each for each in self.convolved(spreads))).convolved(spreads)

    def centre(self) -> np.ndarray:
        return np.linalg.solve(self.precision.sum(0) + _FLAT * np.eye(self.score.shape[1]), self.score.sum(0))


def _matvec(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


class Pool:
    """The common unknowns of some regions.

    Attributes:
        spreads: Each element's between-region standard deviation: 0 if shared, or NaN to estimate it.
    """

    def __init__(self, problems: Mapping[str, FitProblem], shared: object, pooled: object) -> None:
        self.shared, asked = _names(shared, "shared"), _names(pooled, "pooled")
        given = {
            name: np.nan if each is None else as_amount(each, f"The spread of {name!r}")
            for name, each in (pooled if isinstance(pooled, Mapping) else dict.fromkeys(asked)).items()
        }
        for name in set(self.shared) & set(given):
            raise InputError(f"{name!r} is both shared and pooled. Keep it in one.")
        if len(problems) < (3 if np.isnan([*given.values()]).any() else 2):
            raise InputError(
                "Sharing takes two regions or more, and learning how much they differ takes three. With two, "
                "give the spread, as in pooled={'beta': 0.1}."
            )
        self.names: list[str] = [*self.shared, *given]
        scales: dict[str, np.ndarray] = {}
        for region, problem in problems.items():
            for name in self.names:
                scale = _scale(problem, name, region)
                if not np.array_equal(scale, scales.setdefault(name, scale)):
                    raise InputError(
                        f"{name!r} has a different range or shape in {region}, so the regions cannot have it "
                        "in common. Give it once, in the common unknowns."
                    )
        self.logs, self.low, self.width = np.concatenate([scales[name] for name in self.names], axis=1)
        self.owners = np.repeat(self.names, [scales[name].shape[1] for name in self.names])
        self.spreads = np.array([given.get(name, 0.0) for name in self.owners]) / self.width
        self.problems = problems

    def _priors(self, base: Priors, whitening: tuple[np.ndarray, ...]) -> Priors:
        """Add a prior from the other regions. A shared unknown's own prior is divided among its holders."""
        every = [each.objective.priors for each in self.problems.values()]
        priors = Counter(name for x in every for name in {unknown_of(key) for key, _ in x.families})
        walks = Counter(name for x in every for name in x.roughness)
        unknowns = (unknown_of(key) for key, _ in base.families)
        weights = [np.array(1 / priors[name] if name in self.shared else 1.0) for name in unknowns]
        sds = [np.array(x * walks[k] ** 0.5 if k in self.shared else x) for k, x in base.roughness.items()]
        common = tuple((name, bool(self.logs[self.owners == name][0])) for name in self.names)
        return replace(base, weights=(*weights,), walk_sds=(*sds,), hierarchical=common, whitening=whitening)

    def _search(
        self, others: Evidence, earlier: Sequence[Estimate] = (), is_near: bool = False
    ) -> list[Estimate]:
        """Fit each region with the prior `others`, from its earlier estimate and, unless `is_near`, anew."""
        posed = {}
        for n, (region, problem) in enumerate(self.problems.items()):
            strengths, axes = np.linalg.eigh(others.precision[n])
            sizes = np.sqrt(np.maximum(strengths, _FLAT))
            matrix = (axes * sizes).T / self.width
            target = axes.T @ others.score[n] / sizes * (strengths > _FLAT) + matrix @ self.low
            whitening = cast((matrix, target), problem.setting.accuracy.dtype)
            problem = problem.changed(priors=self._priors(problem.objective.priors, whitening))
            guess = earlier[n].point if earlier else problem.guess
            posed[f"the fit of {region}"] = replace(problem, guess=guess)
        return search(posed, earlier if is_near else ())

    def _common_values(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """The common unknowns as fractions of their ranges, and their Jacobian with respect to the box."""
        box = estimate.problem.box
        rows = np.concatenate([box.axes[name].ravel() for name in self.names])
        values = estimate.vector[rows].astype(float)
        positive = np.where(self.logs, values, 1)
        scaled = (np.where(self.logs, np.log(positive), values) - self.low) / self.width
        return scaled, estimate.jacobian[rows] / (positive * self.width)[:, None]

    def _evidence(self, estimates: Sequence[Estimate], others: Evidence, scatter: bool = False) -> Evidence:
        """Each region's approximate likelihood: its Laplace posterior, divided by the prior it was given."""
        found = []
        for estimate, prior, prior_score, _ in zip(estimates, *others, strict=True):
            (scaled, jacobian), at = self._common_values(estimate), estimate.found
            is_local, gradient = ~jacobian.any(axis=0), at.gradient.astype(float) / 2
            # A region's own unknown is held fixed if its bound is active.
            held = np.where(is_local, VAGUE + 1e6 * (gradient * estimate.on_bound) ** 2, _FLAT)
            moves = jacobian @ np.linalg.inv(at.curvature / 2 + np.diag(held))
            precision = np.linalg.inv(moves @ jacobian.T)
            score = precision @ (scaled - moves @ gradient) - prior_score
            excess = np.zeros_like(precision)
            if scatter:
                precisions = estimate.sandwich.precision, estimate.precision
                real, stated = (jacobian @ np.linalg.solve(each, jacobian.T) for each in precisions)
                excess = np.linalg.solve(stated, np.linalg.solve(stated, real - stated).T)
            found.append((precision - prior, score, excess))
        return Evidence(*map(np.array, zip(*found, strict=True)))

    def _estimate_spreads(self, evidence: Evidence, spreads: np.ndarray) -> np.ndarray:
        """Set each unknown standard deviation in turn to its posterior median under a flat prior."""
        spreads, identity = spreads.copy(), np.eye(len(spreads))

        def log_evidence(spreads: np.ndarray) -> float:
            wider, convolved = identity + evidence.precision * spreads**2, evidence.convolved(spreads)
            within = np.sum(evidence.score * spreads**2 * convolved.score) - np.linalg.slogdet(wider)[1].sum()
            total = convolved.precision.sum(0) + _FLAT * identity
            return (within + convolved.score.sum(0) @ convolved.centre() - np.linalg.slogdet(total)[1]) / 2

        for name in dict.fromkeys(self.owners[np.isnan(self.spreads)]):
            logs = np.array([log_evidence(np.where(self.owners == name, each, spreads)) for each in _SPREADS])
            masses = np.exp(logs - logs.max()) * _SPREADS
            below = (masses.cumsum() - masses / 2) / masses.sum()
            spreads[self.owners == name] = np.interp(0.5, below, _SPREADS)
        return spreads

    def fit(self) -> list[Estimate]:
        count, size = len(self.problems), len(self.spreads)
        zeros = np.zeros((count, size, size))
        others = Evidence(zeros, zeros[:, 0], zeros)
        estimates, spreads = self._search(others), np.nan_to_num(self.spreads, nan=0.1)
        for _ in range(_MOST_SEARCHES):
            evidence = self._evidence(estimates, others)
            for turn in range(_MOST_ROUNDS):
                spreads = self._estimate_spreads(evidence, spreads)
                others = evidence.cavity(spreads)
                before, estimates = estimates, self._search(others, estimates, is_near=True)
                new, damping = self._evidence(estimates, others), _DAMPING * (1 + turn // _ROUNDS_A_DAMPING)
                evidence = Evidence(*(x + damping * (old - x) for old, x in zip(evidence, new, strict=True)))
                moved = self._max_gap(before, estimates, new.precision + others.precision)
                if converged := moved < _TOLERANCE * (1 if turn < _ROUNDS_A_DAMPING else 10):
                    break
            # With the prior from the others, a region may have a better minimum elsewhere.
            before, estimates = estimates, self._search(others, estimates)
            if all(new.loss > old.loss - 0.1 for old, new in zip(before, estimates, strict=True)):
                return self._finalise(estimates, others, spreads, converged)
        return self._finalise(estimates, others, spreads, converged=False)

    def _max_gap(self, before: Sequence[Estimate], after: Sequence[Estimate], precision: np.ndarray) -> float:
        """The largest Mahalanobis distance of a region's last move, or from the mean of the shared values."""
        old, new = (np.array([self._common_values(each)[0] for each in which]) for which in (before, after))
        gaps = np.array([new - old, (new - new.mean(0)) * (self.spreads == 0)])
        return float(np.sqrt(abs(np.sum(gaps * _matvec(precision, gaps), axis=-1)).max()))

    def _finalise(
        self, estimates: list[Estimate], others: Evidence, spreads: np.ndarray, converged: bool
    ) -> list[Estimate]:
        evidence = self._evidence(estimates, others, scatter=True)
        doubts = [*self._doubts(evidence.convolved(spreads), converged)]
        for doubt in doubts:
            warn(doubt)
        remarks, found = (*self._remarks(evidence.convolved(spreads).centre(), spreads), *doubts), []
        shared = {name: np.mean([each.values[name] for each in estimates], 0) for name in self.shared}
        for estimate, excess in zip(estimates, evidence.cavity(spreads).excess, strict=True):
            problem, jacobian = estimate.problem, self._common_values(estimate)[1]
            excess = jacobian.T @ excess @ jacobian if excess.any() else None
            problem = replace(problem, remarks=(*remarks, *problem.remarks), pooled_excess=excess)
            agreed = problem.box.encode(estimate.values | shared, problem.bounds)
            minima = estimate.minima._replace(converged=estimate.minima.converged & converged)
            estimate = replace(estimate, problem=problem, minima=minima)
            found.append(estimate.moved_to(agreed if converged else estimate.point))
        return found

    def _remarks(self, centre: np.ndarray, spreads: np.ndarray) -> Iterator[str]:
        if self.shared:
            yield f"All {len(self.problems)} regions share {listed(self.shared)}, fitted to all data."
        for name in self.names[len(self.shared) :]:
            rows = self.owners == name
            middle, spread = (self.low + self.width * centre)[rows], (self.width * spreads)[rows][0]
            is_log = self.logs[rows][0]
            typical = listed(map(number, np.exp(middle) if is_log else middle))
            yield (
                f"{name} is pooled with the other regions: typically {typical}, with a spread of "
                f"{number(spread, 2)}{' in its logarithm' * bool(is_log)}."
            )

    def _doubts(self, local: Evidence, converged: bool) -> Iterator[str]:
        from scipy import special

        if not converged:
            yield f"The regions did not agree on {listed(self.names)}. Narrow the bounds, or share less."
        elif self.shared:
            # Cochran's Q test, in the directions that each region's data identify.
            strengths, axes = np.linalg.eigh(local.precision + local.excess)
            errors, seen = _matvec(axes.mT, local.score - local.precision @ local.centre()), strengths > VAGUE
            dof = seen.sum() - len(self.spreads)
            if dof > 0 and special.chdtrc(dof, np.sum(errors[seen] ** 2 / strengths[seen])) < _DISAGREEMENT:
                yield (
                    f"The regions' data disagree about {listed(self.shared)} by more than chance explains, "
                    "so the intervals are too narrow. Pool what differs, in place of sharing it."
                )


def _names(given: object, what: str) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given or ()
    if not isinstance(names, list | tuple | Mapping) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must list unknowns, as in ['gamma'], but it is {brief(given)}.")
    return tuple(dict.fromkeys(names))


def _scale(problem: FitProblem, name: str, region: str) -> np.ndarray:
    """For each element: whether its scale is logarithmic, and on that scale its lowest value and range."""
    if name not in (axes := problem.box.axes):
        raise unknown_name("unknown", name, axes, f"region {region}, to share or pool")
    ends, is_log = np.array(problem.bounds)[:, axes[name].ravel()], problem.box.is_log(name)
    low, high = np.log(ends) if is_log else ends
    return np.array([np.full(len(low), is_log), low, high - low], float)
