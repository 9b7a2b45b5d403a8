"""Cheaper rankings: Morris's elementary effects, and partial rank correlation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import DTypeLike

from jaxepi._batching.rows import take
from jaxepi._batching.workers import Workers
from jaxepi._errors import InputError
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.numbers import as_count
from jaxepi._running.fitted import Given
from jaxepi._running.ranges import CorrelatedRanges, Ranges, parse_ranges
from jaxepi._running.runner import Rows
from jaxepi._running.scenarios import Scenarios
from jaxepi._running.setting import Integration, Span
from jaxepi._sensitivity.sampling import Replicates, Sampler
from jaxepi._sensitivity.subject import Analysed, NamedOutputs, setting_of

if TYPE_CHECKING:
    import xarray as xr

# Random samples are dealt into this many groups, for the jackknife.
_GROUPS = 20


def morris(
    model: Analysed,
    parameters: Mapping[str, object] | None = None,
    *,
    ranges: Ranges,
    outputs: NamedOutputs = None,
    scenarios: Scenarios | None = None,
    grid_points: int = 4,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: object = None,
    n: int = 64,
    seed: int = 0,
    level: float = 0.95,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> "xr.Dataset":
    """Screen many inputs with n (d + 1) runs, by the elementary effects of Morris (1991).

    An effect is the change in an output for a step of one input, divided by the share of its range that the
    step covers. The arguments that it shares with `sobol` mean the same here.

    Args:
        n: The number of paths. Each moves every input once.
        grid_points: An even number of values for each input: evenly spaced from end to end of its range, or
            for a SciPy distribution the middles of equally likely slices.

    Returns:
        Over `output` and `parameter`: `mu_star`, the mean absolute effect, with `_low` and `_high`; `mu`,
        the mean effect; and `sigma`, their standard deviation, which shows curvature or interaction.
    """
    n, grid_points = as_count(n, "n", 4), as_count(grid_points, "grid_points", 2)
    if grid_points % 2:
        raise InputError(f"grid_points must be even, to visit each equally often, but it is {grid_points}.")
    given, span = Given(model, parameters, initial, population, start), Span(days, end, times)
    setting = setting_of(given, span, Integration(rtol, step, solver, dtype), Workers(progress, cluster))
    sampler = Sampler(setting, parse_ranges(ranges), outputs, scenarios, seed)
    count, random = len(sampler.names), np.random.default_rng(sampler.seed)
    levels = np.arange(n + -n % grid_points) % grid_points
    first = random.permuted(np.tile(levels, (count, 1)), axis=1)[:, :n]
    places = np.stack([first, (first + grid_points // 2) % grid_points])
    sliced = np.array([[span.distribution is not None] for span in sampler.joint.ranges.values()])
    before, after = np.where(sliced, (places + 0.5) / grid_points, places / (grid_points - 1))
    turns = random.permuted(np.tile(np.arange(count)[:, None], n), axis=0)

    def rows_of(block: range) -> Rows:
        moved = turns[:, None, block] < np.arange(count + 1)[:, None]
        shares = np.where(moved, after[:, None, block], before[:, None, block])
        return sampler.joint.rows(shares.reshape(count, -1))

    sums = Replicates(level, min(n, _GROUPS))
    for block, (values,) in sampler.blocks(rows_of, range(n), count + 1):
        changes = np.take_along_axis(np.diff(runs := sums.scaled(values), axis=0), turns[:, block, None], 0)
        effects = changes / (after - before)[:, block, None]
        sums.add(runs, effects, effects**2, abs(effects))
    mean, square, _ = np.split(sums.means[2:], 3)
    indices = sums.interval("mu_star", sums.resamples[:, -count:], least=0)
    indices |= {"mu": mean, "sigma": np.sqrt(np.maximum(square - mean**2, 0) * n / (n - 1))}
    return sampler.result("morris", {name: each * sums.unit for name, each in indices.items()}, sums)


def prcc(
    model: Analysed,
    parameters: Mapping[str, object] | None = None,
    *,
    ranges: CorrelatedRanges,
    outputs: NamedOutputs = None,
    scenarios: Scenarios | None = None,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: object = None,
    n: int = 1024,
    seed: int = 0,
    level: float = 0.95,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> "xr.Dataset":
    """Partial rank correlation of each input with each output, on a Latin hypercube of `n` runs.

    It shows the direction of an effect, and detects only effects that are monotonic. The arguments that
    it shares with `sobol` mean the same here, but any inputs can be correlated, as in `quasirandom`.

    Returns:
        `prcc` over `output` and `parameter`, with `_low` and `_high` by the jackknife, and the
        `p_value` of a t test against 0.
    """
    from scipy import stats

    given, span = Given(model, parameters, initial, population, start), Span(days, end, times)
    setting = setting_of(given, span, Integration(rtol, step, solver, dtype), Workers(progress, cluster))
    sampler = Sampler(setting, ranges, outputs, scenarios, seed)
    n = as_count(n, "n", len(sampler.names) + 10)
    rows = sampler.joint.rows(stats.qmc.LatinHypercube(len(sampler.names), rng=sampler.seed).random(n).T)
    for name in (name for name, drawn in rows.items() if not np.ptp(drawn)):
        raise InputError(f"{name!r} took the same value in all {n} samples. Raise n, or widen its range.")
    sums, groups = Replicates(level, min(n, _GROUPS)), np.arange(n) % min(n, _GROUPS)
    runs = np.hstack(
        [values for _, (values,) in sampler.blocks(lambda block: take(rows, block), range(n), 1)]
    )
    sums.add(sums.scaled(runs))
    both = np.column_stack(list(rows.values())), runs[0]
    resampled = [
        _partial_correlation(*(stats.rankdata(each[groups != left_out], axis=0) for each in both))
        for left_out in range(-1, groups.max() + 1)
    ]
    # The interval is that of Fisher's transformation.
    fisher = sums.interval("prcc", np.arctanh(np.clip(resampled, -1 + 1e-15, 1 - 1e-15)))
    indices, dof = {name: np.tanh(each) for name, each in fisher.items()}, n - len(rows) - 1
    indices["p_value"] = 2 * stats.t.sf(abs(np.sinh(fisher["prcc"])) * np.sqrt(dof), dof)
    return sampler.result("prcc", indices, sums)


def _partial_correlation(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The partial correlation of each column of `x` with each of `y`, given the other columns of `x`."""
    x, y = x - x.mean(axis=0), y - y.mean(axis=0)
    precision = np.linalg.inv(x.T @ x)
    coefficients = precision @ (x.T @ y)
    explained = coefficients**2 / np.diag(precision)[:, None]
    remaining = explained + ((y - x @ coefficients) ** 2).sum(axis=0)
    # Where the other inputs explain everything, only rounding is left to correlate with.
    remaining = np.where(remaining > 1e-18 * (y**2).sum(axis=0), remaining, np.inf)
    return np.sign(coefficients) * np.sqrt(explained / remaining)
