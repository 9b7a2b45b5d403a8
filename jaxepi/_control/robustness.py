"""Out-of-sample risk: how often a schedule that is feasible in its draws violates a limit in others."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from jaxepi._control.policy import TOLERANCE
from jaxepi._control.problem import ControlProblem
from jaxepi._running.designs import Design, Quasirandom
from jaxepi._running.fitted import StoredDraws
from jaxepi._running.planning import planned
from jaxepi._running.runner import Rows
from jaxepi._running.setting import Setting

HOLDS = "It keeps to them in all of"
# Enough draws to see a risk of about one percent.
_FRESH = 500
# Fewer values than this are taken as chosen cases, rather than a random sample.
_FEWEST = 10


def fresh_rows(
    setting: Setting, over: Mapping[str, object] | Design | None, draws: int | None, seed: int
) -> Callable[[], Rows] | None:
    """A function that draws new rows from the same distribution, if that is known."""
    count = draws and _FRESH
    if draws and setting.fitted and isinstance(stored := setting.fitted.draw, StoredDraws):
        # A folder has no fresh draws but those after the ones in use.
        rest = StoredDraws({name: each[draws:] for name, each in stored.rows.items()}, stored.size - draws)
        setting, count = replace(setting, fitted=replace(setting.fitted, draw=rest)), min(_FRESH, rest.size)
        if not count:
            return None

    def rows() -> Rows:
        other = over
        if isinstance(over, Quasirandom):
            other = Quasirandom(over._ranges, _FRESH if draws is None else len(over), over._seed + 1)
        design = planned(setting, other, count, seed + 1)[1]
        assert design is not None
        return design._rows(range(len(design)))

    return rows if draws is not None or isinstance(over, Quasirandom) else None


def out_of_sample(problem: ControlProblem, schedule: Rows, fresh: Rows | None) -> str:
    remedy = " More draws, or a limit with some room to spare, lower that share."
    if fresh and len(next(iter(fresh.values()))) >= _FEWEST * 5:
        excess = problem.limits.excess(problem.checked(schedule, fresh))[0].max(axis=-1)
        broken = excess > TOLERANCE
        if not broken.any():
            return f"{HOLDS} {len(excess):,} fresh draws too."
        return (
            f"It breaks a limit in {broken.mean():.1%} of {len(excess):,} fresh draws, by at most "
            f"{excess.max():.1%}.{remedy}"
        )
    if problem.count < _FEWEST:
        return ""
    # Each binding draw would violate a limit in a schedule optimised without it (Calafiore and Campi 2005).
    binding = np.sum(problem.limits.excess(problem.checked(schedule))[0].max(axis=-1) > -TOLERANCE)
    return (
        f"It meets a limit in {binding} of the draws. If they are a random sample, expect it to break one in "
        f"about {binding / (problem.count + 1):.0%} of fresh draws.{remedy * bool(binding)}"
    )
