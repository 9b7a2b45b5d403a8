"""Results that are gathered in memory: whether they fit, and what is left of them after Ctrl-C."""

import functools
import sys

import numpy as np

from jaxepi._engines import status


@functools.cache
def memory_bytes() -> int:
    """The memory that this process may use: that of its container or job, or else the machine's."""
    import proclimits

    budget = proclimits.get_memory_budget()
    return budget.limit if budget else proclimits.get_machine_memory_bytes() or sys.maxsize


def interrupted(partial: object, statuses: np.ndarray) -> KeyboardInterrupt:
    """Ctrl-C with the finished runs attached. It is raised, so that no script goes on with half a result."""
    stop = KeyboardInterrupt(
        f"{np.count_nonzero(statuses != status.NOT_RUN):,} of {statuses.size:,} runs are done. "
        "They are this exception's `partial`: in a notebook, sys.last_value.partial."
    )
    stop.partial = partial  # type: ignore[attr-defined]
    return stop
