"""Rankings from samples of the ranges: Sobol indices, elementary effects and partial rank correlation."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax.typing import DTypeLike

from jaxepi._batching.rows import Drawn, take
from jaxepi._batching.workers import Workers
from jaxepi._errors import InputError, unknown_name, warn
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.numbers import Array, as_count, as_share, brief
from jaxepi._running.fitted import Given
from jaxepi._running.ranges import CorrelatedRanges, Ranges, parse_ranges, sobol_points
from jaxepi._running.runner import Rows
from jaxepi._running.scenarios import Scenarios
from jaxepi._running.setting import Integration, Span
from jaxepi._sensitivity.sampling import (
    SCRAMBLES,
    Analysed,
    NamedOutputs,
    Replicates,
    Sampler,
    per_variance,
    setting_of,
)

if TYPE_CHECKING:
    import xarray as xr

# Random samples are split into this many groups, for the jackknife.
_GROUPS = 20


def sobol(
    model: Analysed,
    parameters: Mapping[str, object] | None = None,
    *,
    ranges: CorrelatedRanges,
    outputs: NamedOutputs = None,
    scenarios: Scenarios | None = None,
    second_order: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    tolerance: float | None = None,
    max_n: int = 1 << 18,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: object = None,
    n: int = 4096,
    seed: int = 0,
    level: float = 0.95,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> "xr.Dataset":
    """Sobol indices: the fraction of each output's variance that is due to each input, with intervals.

    It takes n (d + 2) runs for d inputs or groups, and n (2d + 2) with `second_order`. The estimators are
    those of Saltelli et al. (2010) for the first order and Jansen (1999) for the total, on eight scrambled
    Sobol sequences, whose differences give the intervals.
    The arguments that it shares with `sweep` mean the same here. Outputs that read no trajectory, such as
    `r0`, need no `days`.

    Args:
        model: A `Model` or a `Fit`; or a JAX function that takes the inputs as keywords, as one mapping or
            as one vector, and returns an array or a dict of arrays.
        parameters: The values of inputs that stay fixed.
        ranges: Names, which take their declared bounds; or for each name `(low, high)`,
            `(low, high, "log")` or a SciPy distribution. Inputs are independent, but for those in one of
            the `groups`, which can have a correlation as in `quasirandom`.
        outputs: As in `sweep`. A function needs none.
        scenarios: As in `sweep`. The outputs are then the changes that each scenario makes, such as
            `"change in deaths under masks"`: its value less that of "unchanged", at the same inputs.
        n: The number of samples. A power of two converges fastest.
        seed: Sets the sample.
        second_order: Also estimate `S2`, the variance fraction due to each pair's interaction.
        groups: Inputs that are ranked together, under one name. The rest stay apart.
        level: The probability of each interval.
        tolerance: Double `n`, keeping the runs made so far, until every interval is at most twice this wide.
        max_n: Where the doubling stops, with a warning.

    Returns:
        `S1` and `ST` over `output` and `parameter`, each with `_low` and `_high`; `S2` over `partner` too.
        If any output is a time course, all have a `time` axis. Where an output is `constant`, its indices
        are 0. The attribute `summary` says in words what matters and what can be fixed.

    Raises:
        SolverError: If any run fails. It says how many did, and where they lie.

    Examples:
        >>> import jaxepi as je
        >>> indices = je.sobol(lambda a, b: a + 2 * b, ranges={"a": (0, 1), "b": (0, 1)})
        >>> indices["ST"].sel(output="y").values.round(2)
        array([0.2, 0.8])
    """
    most = n = as_count(n, "n", 32)
    if tolerance is not None:
        tolerance, most = as_share(tolerance, "tolerance"), max(n, as_count(max_n, "max_n"))
    given, span = Given(model, parameters, initial, population, start), Span(days, end, times)
    setting = setting_of(given, span, Integration(rtol, step, solver, dtype), Workers(progress, cluster))
    sampler = Sampler(setting, ranges, outputs, scenarios, seed)
    factors = _factors(sampler.names, groups)
    for pair in sampler.joint.correlations:
        if not any(set(pair) <= set(group) for group in factors.values()):
            raise InputError(
                f"Sobol indices take their inputs as independent, but {pair} are correlated. Rank them as "
                f"one, by groups={{'both': {list(pair)}}}, or use prcc."
            )
    if second_order and len(factors) < 2:
        raise InputError("second_order needs at least two inputs or groups.")
    members = np.array([[name in group for name in sampler.names] for group in factors.values()])
    # Each run of a sample takes the marked inputs from the point B, and the others from the point A.
    from_b = np.vstack([np.zeros_like(members[0]), np.ones_like(members[0]), members])
    from_b = np.vstack([from_b, ~members]) if second_order else from_b
    tables = sampler.scrambled_tables(2 * len(sampler.names), most), from_b

    def rows_of(block: range) -> Rows | Drawn:
        samples = np.tile(np.arange(block.start, block.stop), len(from_b))
        kinds = np.repeat(np.arange(len(from_b), dtype=np.int32), len(block))
        return sampler.joint.drawn(_mixed_points, tables, (samples, kinds))

    sums = Replicates(level)
    while True:
        for _, (values,) in sampler.blocks(rows_of, range(sums.n, n), len(from_b)):
            runs = sums.scaled(values)
            sums.add(runs[:2], *_terms(runs, len(factors)))
        result = sampler.result("sobol", _indices(sums, len(factors)), sums, list(factors))
        half_width, where = _widest(result)
        if tolerance is None or half_width <= tolerance:
            return result
        if 2 * n > most:
            warn(
                f"At n = {n:,} the interval of {where} is still ±{half_width:.2g}, more than "
                f"tolerance={tolerance:g}. Raise max_n, or analyse the logarithm of a skewed output."
            )
            return result
        n *= 2


def _factors(names: Sequence[str], groups: object) -> dict[str, list[str]]:
    """Each group or lone input, and its members, in the order of `names`."""
    if groups is not None and not isinstance(groups, Mapping):
        raise InputError(f"groups must map each group's name to a list of inputs, but it is {brief(groups)}.")
    owners: dict[str, str] = {}
    for group, members in (groups or {}).items():
        members = [members] if isinstance(members, str) else members
        if not isinstance(members, list | tuple | set) or not members:
            raise InputError(f"Group {group!r} must list at least one input, but it is {brief(members)}.")
        if group in names and group not in members:
            raise InputError(f"Group {group!r} has the name of an input that is not in it. Rename the group.")
        for name in members:
            if name not in names:
                raise unknown_name("input", name, names, f"group {group!r}")
            if owners.setdefault(name, str(group)) != str(group):
                raise InputError(f"{name!r} is in both {owners[name]!r} and {group!r}. Keep it in one.")
    factors: dict[str, list[str]] = {}
    for name in names:
        factors.setdefault(owners.get(name, name), []).append(name)
    return factors


def _mixed_points(tables: tuple[Array, Array], runs: Iterable[Array]) -> list[Array]:
    """The point of each run, from the number of its sample and its row of `from_b`."""
    (sequences, from_b), (samples, kinds) = tables, runs
    # An input's two draws take neighbouring dimensions of the sequence, whose projection is most uniform.
    units, xp = sobol_points(sequences, samples, SCRAMBLES), samples.__array_namespace__()
    return [
        xp.where(use_b[kinds], b, a) for use_b, a, b in zip(from_b.T, units[::2], units[1::2], strict=True)
    ]


def _terms(runs: np.ndarray, count: int) -> list[np.ndarray]:
    """What each sample adds to the means that `_indices` reads."""
    a, b = runs[:1], runs[1:2]
    to_b = runs[2 : 2 + count] - a
    if len(runs) == 2 + count:
        return [to_b, b * to_b, to_b**2 / 2]
    # The mirrored runs give a second estimate of each index. The product of two factors' changes has the
    # variance of their interaction as its mean, so nothing large need be subtracted from it.
    to_a = runs[2 + count :] - b
    one, other = np.triu_indices(count, 1)
    pairs = (to_b[one] * to_a[other] + to_b[other] * to_a[one]) / 2
    return [(to_b + to_a) / 2, (b * to_b + a * to_a) / 2, (to_b**2 + to_a**2) / 4, pairs]


def _indices(sums: Replicates, count: int) -> dict[str, np.ndarray]:
    means = sums.resamples
    change, product, square, pairs = np.split(means[:, 2:], count * np.arange(1, 4), axis=1)
    indices = sums.interval("S1", per_variance(product - means[:, :1] * change, means))
    indices |= sums.interval("ST", per_variance(square, means), least=0)
    if pairs.size:
        one, other = np.triu_indices(count, 1)
        second = np.zeros((len(means), count, count, means.shape[-1]))
        second[:, one, other] = second[:, other, one] = per_variance(pairs, means)
        indices |= sums.interval("S2", second)
    return indices


def _widest(result: "xr.Dataset") -> tuple[float, str]:
    """The half-width of the widest interval, and the name of the index that has it."""
    found = []
    for name in ("S1", "ST", "S2"):
        if name in result:
            half_width = (result[f"{name}_high"].values - result[f"{name}_low"].values) / 2
            output, factor, *_ = np.unravel_index(half_width.argmax(), half_width.shape)
            whose = f"{name} of {result['parameter'].values[factor]} for {result['output'].values[output]}"
            found.append((float(half_width.max()), whose))
    return max(found)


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
    cells = np.stack([first, (first + grid_points // 2) % grid_points])
    sliced = np.array([[span.distribution is not None] for span in sampler.joint.ranges.values()])
    before, after = np.where(sliced, (cells + 0.5) / grid_points, cells / (grid_points - 1))
    turns = random.permuted(np.tile(np.arange(count)[:, None], n), axis=0)

    def rows_of(block: range) -> Rows:
        moved = turns[:, None, block] < np.arange(count + 1)[:, None]
        units = np.where(moved, after[:, None, block], before[:, None, block])
        return sampler.joint.rows(units.reshape(count, -1))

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
    runs = np.hstack([x for _, (x,) in sampler.blocks(lambda block: take(rows, block), range(n), 1)])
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
