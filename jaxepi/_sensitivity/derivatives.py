"""Methods that differentiate: at one point, and averaged over the ranges."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._engines.outputs import Output
from jaxepi._errors import InputError, SolverError, warn
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.numbers import as_count, as_share
from jaxepi._running.jumps import warn_of_jumps
from jaxepi._running.ranges import Range, Ranges
from jaxepi._running.runner import Rows
from jaxepi._running.sobol_sequence import sobol_points
from jaxepi._sensitivity.point import point_of
from jaxepi._sensitivity.replicates import SCRAMBLES, Moments, Replicates, per_variance, scrambled_tables
from jaxepi._sensitivity.results import broken_bounds, global_result, with_summary
from jaxepi._sensitivity.sampling import SampleBlock, Sampler, batch_of, describe_causes, sample_size
from jaxepi._sensitivity.subject import Analysed, Simulated, Subject, setting_of, subject_of

if TYPE_CHECKING:
    import xarray as xr


def elasticities(
    model: Analysed,
    parameters: Mapping[str, Any] | None = None,
    *,
    names: Sequence[str] | None = None,
    outputs: Mapping[str, Output] | None = None,
    initial: Mapping[str, Any] | str | None = None,
    population: Any = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: Any = None,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: Any = None,
    dtype: Any = None,
) -> "xr.Dataset":
    """Exact derivatives and elasticities of the outputs at the given parameters, held to `rtol`.

    An elasticity is the percent change in an output for one percent more of an input. The arguments that
    it shares with `sobol` mean the same here.

    Args:
        names: What to differentiate by, such as `"beta"`, `"initial.I"` or `"a.times[0]"`. An array stands
            for each of its elements. By default, every parameter but schedules and matrices.

    Returns:
        `derivative` and `elasticity` over `output`, `parameter` and any `time`, and each output's `value`.
        Where an output is 0 and yet responds, its elasticity is NaN.

    Examples:
        >>> import jaxepi as je
        >>> local = je.elasticities(lambda beta, gamma: beta / gamma, {"beta": 0.3, "gamma": 0.1})
        >>> local["elasticity"].values.round(6)
        array([[ 1., -1.]])
    """
    setting = setting_of(locals())
    point = point_of(setting, names)
    subject = subject_of(setting, tuple(point), outputs)
    rows, at = (
        {name: np.array([value]) for name, value in point.items()},
        np.array([*point.values()])[:, None],
    )
    if isinstance(subject, Simulated):
        subject.preview(rows)
        warn_of_jumps(subject.setting.model, point)
    scales = np.where(at == 0, 1, at)
    (values, slopes), _, (_, outcome, columns) = _along_each(subject, rows, scales, None)
    if len(outcome):
        causes = describe_causes(subject, outcome, columns)
        raise SolverError(f"{len(outcome)} of {len(point)} derivatives could not be found: {causes}.")
    value, response = values[0], slopes * (at != 0)
    elasticity = np.where(response == 0, 0, response / np.where(value == 0, np.nan, value))
    variables = {"elasticity": elasticity, "derivative": slopes / scales, "value": value}
    variables["constant"] = ~slopes.any(axis=0)
    result = subject.layout.dataset(list(point), variables, **subject.attrs, method="elasticities")
    return with_summary(result.assign_coords(parameter_value=("parameter", at[:, 0])))


def _along_each(subject: Subject, rows: Rows, scales: np.ndarray, device: Any) -> SampleBlock:
    """Every row once for each input, with the derivative by that input times its entry of `scales`."""
    count = len(rows)
    repeated = {name: np.tile(values, count) for name, values in rows.items()}
    directions = {name: np.outer(np.eye(count)[at], scales[at]).ravel() for at, name in enumerate(rows)}
    values, slopes, outcome = subject.slopes(repeated, directions, device)
    return batch_of(repeated, outcome, values, slopes)


def dgsm(
    model: Analysed,
    parameters: Mapping[str, Any] | None = None,
    *,
    ranges: Ranges,
    outputs: Mapping[str, Output] | None = None,
    initial: Mapping[str, Any] | str | None = None,
    population: Any = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: Any = None,
    n: int = 256,
    seed: int = 0,
    level: float = 0.95,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: Any = None,
    dtype: Any = None,
    progress: bool | None = None,
    cluster: str | None = None,
) -> "xr.Dataset":
    """An upper bound on each total index, from exact derivatives at `n` points (Sobol and Kucherenko 2009).

    A small bound shows that an input can be fixed; a large one proves nothing. It holds for outputs that do
    not jump. The arguments that it shares with `sobol` mean the same here.

    Returns:
        Over `output` and `parameter`: `bound`, with `_low` and `_high`, and `nu`, the mean squared
        derivative.
    """
    n, seed = sample_size(n, 16, "dgsm"), as_count(seed, "seed", 0)
    level = as_share(level, "level")
    sampler = Sampler(setting_of(locals()), ranges, outputs)
    if isinstance(sampler.subject, Simulated):
        warn_of_jumps(sampler.subject.setting.model, sampler.names)
    count = len(sampler.names)
    shares = np.array(sobol_points(scrambled_tables(count, n, seed), np.arange(n), SCRAMBLES))
    scales = np.array(
        [_scale(*named, row) for named, row in zip(sampler.ranges.items(), shares, strict=True)]
    )
    job = functools.partial(_differentiate, sampler, shares, scales)
    replicates, moments, nu = Replicates(), None, np.zeros((count, sampler.layout.width))
    for block, (values, slopes) in sampler.batches(job, range(n), count, "Derivatives"):
        values, slopes = values[: len(block)], slopes.reshape(count, len(block), -1)
        moments = moments or Moments(values)
        sizes = moments.scaled(values)[None]
        replicates.add(block, np.concatenate([sizes, sizes**2, (slopes / moments.unit) ** 2]))
        nu += ((slopes / scales[:, block, None]) ** 2).sum(axis=1) / n
    assert moments is not None
    indices = replicates.estimate(lambda means: {"bound": per_variance(means[:, 2:], means)}, level, "bound")
    attrs = {"method": "dgsm", "n": n, "runs": n * count, "seed": seed, "level": level}
    size = moments.mean_and_spread(replicates.means)
    result = global_result(sampler, sampler.names, indices | {"nu": nu}, size, attrs)
    if doubt := broken_bounds(result):
        warn(doubt)
    return result


def _differentiate(
    sampler: Sampler, shares: np.ndarray, scales: np.ndarray, block: range, device: Any
) -> SampleBlock:
    return _along_each(sampler.subject, sampler.rows(shares[:, block]), scales[:, block], device)


def _scale(name: str, span: Range, shares: np.ndarray) -> np.ndarray:
    """The factor on a derivative whose mean square then bounds the variance that the input causes.

    This is Poincaré's inequality: for a uniform share with the constant 1/π², and for a distribution, which
    may have no ends, in its normal score with the constant 1.
    """
    if span.distribution is None:
        width = span.quantile(shares) * np.log(span.high / span.low) if span.log else span.high - span.low
        return np.broadcast_to(width / np.pi, shares.shape)
    from scipy.stats import norm

    density = span.distribution.pdf(span.quantile(shares)) if hasattr(span.distribution, "pdf") else np.inf
    if not np.isfinite(density).all():
        raise InputError(
            f"dgsm needs a distribution with a finite density for {name!r}. Use sobol or morris."
        )
    return norm.pdf(norm.ppf(shares)) / density
