"""What to make of the sampler's last generation, and which targets stand in its way."""

from collections.abc import Iterator

import numpy as np

from jaxepi._inference.approximate.runs import TargetRuns
from jaxepi._inference.approximate.smc import Reached, Smc
from jaxepi._words import counted, listed, number

# Fewer effective draws than this give no usable interval.
_FEWEST_DRAWS = 100
# The share of an unknown's range that counts as being at its bound.
_EDGE = 0.02


def faults(runs: TargetRuns, reached: Reached, n: int) -> Iterator[str]:
    """The reasons not to rely on the draws."""
    sample, level = reached.sample, reached.level
    middle = np.quantile(sample.outputs, 0.5, axis=0, weights=sample.weights, method="inverted_cdf")
    missed = _names(runs, middle != middle.clip(*runs.wanted)) if level.is_exact else []
    if (reached.is_stalled or missed) and (said := list(_obstacles(runs))):
        yield from said
    elif (reached.is_stalled or missed) and runs.left():
        yield (
            f"Most draws miss {listed(missed or _names(runs, level.tolerances > 0))}, although a rare run "
            "meets every target. Check the priors and the targets against each other, or raise n."
        )
    elif missed or not level.is_exact or sample.ess < min(n, _FEWEST_DRAWS):
        yield f"{_ended(runs)} before enough draws met the targets. Raise max_runs, or widen the targets."
        gaps = abs(sample.outputs - sample.outputs.clip(*runs.ranges))
        never, loose = _names(runs, runs.nearest[1] > 0), _names(runs, gaps.any(0))
        yield from (f"No run has met {name}: {_nearest(runs, name)}." for name in never)
        if len(runs.targets) > 1 and not never and gaps.any(1).all():
            yield f"No draw meets {listed(loose if loose[1:] else runs.targets)} together."
        for name in loose:
            yield f"The draws miss {name} by up to {number(gaps[:, runs.owners == name].max())}."


def headline(runs: TargetRuns, reached: Reached, n: int) -> str:
    effective = reached.sample.ess
    work = f"{runs.budget - runs.left():,} runs in {counted(reached.generations, 'generation')}"
    if effective < n:
        return f"{_ended(runs)} early. The draws are exact, but only {effective:,.0f} of {n:,} are effective."
    return f"The targets are met. The posterior has {effective:,.0f} effective draws, from {work}."


def remarks(runs: TargetRuns, reached: Reached) -> Iterator[str]:
    box, sample = runs.box, reached.sample
    values = box.join(runs.values_at(sample.points))
    low, high = (box.join(box.decode(np.full(box.size, x), runs.bounds)) for x in (_EDGE, 1 - _EDGE))
    shares = np.average([values <= low, values >= high], 1, sample.weights).max(0)
    if names := np.array(box.labels())[shares > _EDGE / 2].tolist():
        yield f"The draws of {listed(names)} reach the bounds, which therefore shape the posterior too."


def _ended(runs: TargetRuns) -> str:
    return f"The budget of {counted(runs.budget, 'run')} ended"


def _names(runs: TargetRuns, columns: np.ndarray) -> list[str]:
    return list(dict.fromkeys(runs.owners[columns].tolist()))


def _nearest(runs: TargetRuns, name: str) -> str:
    column = np.argmax(runs.nearest[1] * (runs.owners == name))
    (low, high), value = runs.wanted[:, column], runs.nearest[0, column]
    if not runs.nearest[1, column]:
        return "each of its values was met, but no run met them all"
    return f"the nearest value was {number(value)}, where {number(low)} to {number(high)} is wanted"


def _obstacles(runs: TargetRuns) -> Iterator[str]:
    """The targets that cannot be met alone, then a smallest set of the others that cannot be together."""

    def is_impossible(names: list[str]) -> bool:
        if not runs.left():
            return False
        ranges = np.where(np.isin(runs.owners, names), runs.wanted, [[-np.inf], [np.inf]])
        search = Smc(lambda x: (runs(x)[0], np.zeros(len(x))), runs.left, ranges, runs.box.size, runs.random)
        return search.sampled(1, until_met=True).is_stalled

    alone = [name for name in runs.targets if is_impossible([name])]
    for name in alone:
        yield (
            f"The target {name} cannot be met within the bounds: {_nearest(runs, name)}. Widen the bounds, "
            "or check the target and the model."
        )
    rest = [name for name in runs.targets if name not in alone]
    if len(rest) > 1 and is_impossible(rest):
        for name in list(rest):
            others = [each for each in rest if each != name]
            rest = others if others[1:] and is_impossible(others) else rest
        yield (
            f"The targets {listed(rest)} cannot be met together, although each can alone. Widen or drop one "
            "of them, or free another unknown."
        )
