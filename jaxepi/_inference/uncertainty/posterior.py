"""The posterior of a fit's unknowns: its density in JAX, and draws by NUTS with ArviZ's diagnostics."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import take
from jaxepi._batching.workers import Workers
from jaxepi._engines import status
from jaxepi._engines.ode.accuracy import Rung
from jaxepi._engines.reverse import with_adjoint
from jaxepi._errors import import_extra
from jaxepi._inference.problem.problem import FitProblem
from jaxepi._inference.searching.batch import stack_all
from jaxepi._inference.searching.estimate import Estimate
from jaxepi._inference.uncertainty.draws import draw_points, laplace
from jaxepi._model.numbers import Array, cast
from jaxepi._words import Printed, listed, number

if TYPE_CHECKING:
    import pandas as pd
    from numpyro.infer.hmc import HMCState

# Keeps the logit of a point on a bound finite.
_MARGIN = 1e-6
# The limits of Vehtari et al. (2021).
_MOST_R_HAT, _LEAST_DRAWS_A_CHAIN = 1.01, 100
_KEYS = "threefry2x32"
# The number of draws from the Laplace approximation that are used to whiten the sampler's coordinates.
_WHITENING_DRAWS = 1000
# The solver's steps are fixed in sampling, so some draws are checked afterwards, to a multiple of rtol.
_CHECKED, _RTOL_FACTOR = 64, 100


def log_density(
    problem: FitProblem, rung: Rung | None, values: Mapping[str, Array], tempering: float = 1.0
) -> Array:
    """The unnormalised log-posterior. It is minus infinity outside the bounds, and where the run fails.

    Args:
        rung: A sampler's fixed solver method and tolerance. With `None`, each run's error is checked.
    """
    setting = problem.setting
    objective = jax.tree.map(jnp.asarray, cast(stack_all([problem.objective])[0][0], setting.accuracy.dtype))
    if rung is None:
        simulator, accuracy = objective.simulator, setting.accuracy
        stages = accuracy.stages(simulator.plan, setting.inputs, setting.grid)
        courses, outcome = simulator.traced(accuracy, stages, objective.inputs, objective.grid, values)
    else:
        courses, outcome = objective.courses(*rung, values)
    deviance = objective.deviance(objective.observe(courses, values))
    found = objective.priors.log_density(problem.box, values) - deviance / (2 * tempering)
    return jnp.where(problem.box.contains(values, problem.bounds) & (outcome == status.OK), found, -np.inf)


def log_priors(problem: FitProblem, rows: Mapping[str, Array]) -> np.ndarray:
    """For each row, the priors and penalties that a fit adds to its log-likelihood."""
    return np.asarray(jax.vmap(priors.log_prior)(rows) if (priors := problem.objective.priors) else 0.0)


def logits_of(points: np.ndarray) -> np.ndarray:
    points = np.clip(points, _MARGIN, 1 - _MARGIN)
    return np.log(points / (1 - points))


def points_of(logits: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(logits / 2)) / 2


def _decode_logits(problem: FitProblem, logits: Array) -> tuple[dict[str, Array], Array]:
    """The values, and the logarithm of their Jacobian determinant."""
    values = problem.box.decode(jax.nn.sigmoid(logits), problem.bounds)
    of_sigmoid = (jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits)).sum()
    return values, problem.box.log_jacobian(values, problem.bounds) + of_sigmoid


def log_prior_of_logits(problem: FitProblem, logits: Array) -> Array:
    values, log_jacobian = _decode_logits(problem, logits)
    return problem.objective.priors.log_density(problem.box, values) + log_jacobian


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Printed):
    """Draws from the posterior of a fit's unknowns.

    Attributes:
        verdict: What the diagnostics say, in plain sentences.
        converged: Whether they all pass.
        summary: For each unknown its `mean`, `sd`, 95% interval from `low` to `high`, `r_hat` and `ess`.
        draws: Each unknown's draws, with all chains on the first axis.
        data: The same as ArviZ data, with the sampler's statistics and the observations.
    """

    verdict: tuple[str, ...]
    converged: bool
    summary: "pd.DataFrame"
    draws: dict[str, np.ndarray]
    data: Any

    def __repr__(self) -> str:
        return "\n".join([*self.verdict, self.summary.to_string(float_format="{:.4g}".format)])


def libraries() -> list[ModuleType]:
    """ArviZ, and NumPyro's samplers."""
    # ArviZ 0.x announces its successor on import.
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return [import_extra(name, "bayes", "Sampling") for name in ("arviz", "numpyro.infer.hmc")]


def sample_posterior(
    estimate: Estimate, count: int, warmup: int, chains: int, accept: float, seed: int, progress: bool | None
) -> Posterior:
    hmc, problem, tempering = libraries()[1].hmc, estimate.problem, estimate.sandwich.tempering
    # The sampler moves in coordinates that whiten Laplace's approximation, so it starts well tuned.
    cloud = logits_of(laplace(estimate, _WHITENING_DRAWS, np.random.default_rng(seed)))
    centre, factor = cloud.mean(0), np.linalg.cholesky(np.cov(cloud.T) + 1e-14 * np.eye(cloud.shape[1]))
    starts = np.linalg.solve(factor, (logits_of(draw_points(estimate, chains, seed, None)) - centre).T).T

    @with_adjoint
    def energy(z: Array) -> Array:
        values, log_jacobian = _decode_logits(problem, centre + jnp.asarray(factor) @ z)
        return -(log_density(problem, estimate.rung, values, tempering) + log_jacobian)

    def chain(_: object, row: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, dict[str, jax.Array]]:
        (begin, advance), key = hmc(energy, algo="NUTS"), jax.random.wrap_key_data(row[0], impl=_KEYS)
        state = begin(row[1], warmup, step_size=0.5, dense_mass=True, target_accept_prob=accept, rng_key=key)

        def step(state: "HMCState", _: None) -> tuple["HMCState", tuple[jax.Array, dict[str, jax.Array]]]:
            state = advance(state)
            statistics = {
                "diverging": state.diverging,
                "energy": state.energy,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
                "step_size": state.adapt_state.step_size,
            }
            return state, (state.z, statistics)

        return jax.tree.map(lambda rows: rows[warmup:], jax.lax.scan(step, state, length=warmup + count)[1])

    kernel = RowKernel(chain, estimate.rung.method.unfit_for_kernels, count=1)
    keys = np.asarray(jax.random.key_data(jax.random.split(jax.random.key(seed, impl=_KEYS), chains)))
    rows = keys, starts.astype(problem.setting.accuracy.dtype)
    zs, statistics = Workers(progress).map(
        lambda block, device: kernel((), take(rows, block), device), chains, 1, "Chains"
    )
    points = points_of(centre + zs @ factor.T)
    faults = _faults_of_nuts(estimate, points, statistics["diverging"])
    return build_posterior(problem, points, statistics, faults, _remarks(estimate))


def _remarks(estimate: Estimate) -> Iterator[str]:
    if estimate.weak.any():
        names = listed(np.array(estimate.problem.box.labels())[estimate.weak])
        yield f"The posterior of {names} is set by priors and bounds more than by the data."
    if (tempering := estimate.sandwich.tempering) > 1:
        yield (
            "The data do not follow the stated noise, so the log-likelihood was divided by "
            f"{number(tempering, 2)}. That widens the posterior of every unknown alike. The fit's verdict "
            "says what would do better."
        )
    elif wrong := list(estimate.sandwich.error_models):
        yield (
            f"This is the posterior under the stated noise, which the residuals of {listed(wrong)} reject, "
            "so it may be too narrow. The fit's intervals and draws allow for that."
        )


def build_posterior(
    problem: FitProblem,
    points: np.ndarray,
    statistics: dict[str, np.ndarray],
    faults: Iterable[str],
    remarks: Iterable[str],
) -> Posterior:
    """Build a `Posterior` with diagnostics. `faults` are the problems that the sampler itself reported."""
    import pandas as pd

    arviz = libraries()[0]
    values = problem.values_at(points)
    columns = np.moveaxis(problem.box.join(values), -1, 0)
    summary = pd.DataFrame(index=pd.Index(problem.box.labels(), name="unknown"))
    summary["mean"], summary["sd"] = columns.mean((1, 2)), columns.std((1, 2), ddof=1)
    summary["low"], summary["high"] = np.quantile(columns, [0.025, 0.975], axis=(1, 2))
    summary["r_hat"] = [float(arviz.rhat(each)) for each in columns]
    summary["ess"] = [float(arviz.ess(each)) for each in columns]
    found = []
    if (apart := ~(summary.r_hat <= _MOST_R_HAT)).any():
        names, worst = listed(summary.index[apart]), summary.r_hat.max()
        found.append(f"The chains disagree on {names} (R-hat up to {worst:.3f}). Draw more.")
    if (few := ~(summary.ess >= _LEAST_DRAWS_A_CHAIN * len(points))).any():
        names, worst = listed(summary.index[few]), summary.ess.min()
        found.append(f"There are too few effective draws of {names} (down to {worst:.0f}). Draw more.")
    faults = [*found, *faults]
    agreement = (
        f"The {len(points)} chains agree (R-hat at most {summary.r_hat.max():.3f}), "
        f"{'none diverged, ' * ('diverging' in statistics)}and every unknown has at least "
        f"{summary.ess.min():,.0f} effective draws."
    )
    verdict = "Do not rely on these draws." if faults else agreement, *faults, *remarks
    parts = {
        "posterior": values,
        "sample_stats": statistics,
        "observed_data": problem.by_series(problem.data),
    }
    # A slash would start a new group in ArviZ's files.
    groups = {key: {str(k).replace("/", "_"): x for k, x in part.items()} for key, part in parts.items()}
    data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    draws = {name: each.reshape(-1, *each.shape[2:]) for name, each in values.items()}
    return Posterior(verdict, not faults, summary, draws, data)


def _faults_of_nuts(estimate: Estimate, points: np.ndarray, diverging: np.ndarray) -> Iterator[str]:
    if diverging.any():
        yield (
            f"{diverging.sum()} of {diverging.size} transitions diverged, so part of the posterior may be "
            "missed. Raise target_accept, or add priors."
        )
    problem, flat = estimate.problem, points.reshape(-1, points.shape[-1])
    checked, rtol = flat[:: max(1, len(flat) // _CHECKED)], _RTOL_FACTOR * problem.setting.accuracy.rtol
    rung, member = estimate.rung, estimate.member
    is_checked = problem.setting.model._clock is None and problem.setting.accuracy.step is None
    if is_checked and estimate.batch.rung_for(checked, member, rtol, 0.95, rung) != rung:
        yield "The solver's steps are too coarse for some of the draws. Fit again with a smaller rtol."
