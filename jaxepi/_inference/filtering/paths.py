"""What a pass of the filter can keep: predictions of the data, filtered states, and whole paths."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxepi._batching.rows import joined
from jaxepi._inference.filtering.bootstrap import BootstrapFilter, Seed
from jaxepi._inference.filtering.particle import Details
from jaxepi._inference.filtering.segments import Segment
from jaxepi._inference.uncertainty.draws import reproduction_kernel
from jaxepi._inference.uncertainty.posterior import points_of
from jaxepi._running.ensemble.feasibility import require_memory

# The filters that run together keep at most this many bytes, and this many particles.
_MOST_BYTES, _MOST_PARTICLES = 200_000_000, 20_000


class ParticlePaths(NamedTuple):
    """Arrays over path and time."""

    series: dict[str, np.ndarray]
    courses: dict[str, np.ndarray]
    factors: dict[str, np.ndarray]


def draw_paths(
    system: BootstrapFilter, logits: np.ndarray, particles: int, each: int, seed: Seed
) -> ParticlePaths:
    """`each` paths for every row of `logits`, traced back from the last particles through their parents.

    The filters run a few at a time, since each must keep all its days.
    """
    model, times = system.problem.setting.model, system.problem.setting.times
    courses = (len(model._variables) + len(model.flows)) * int(np.prod(model._shape))
    require_memory(size := 8 * particles * len(times) * courses)
    together = max(1, min(_MOST_BYTES // size, _MOST_PARTICLES // particles))
    parts = [
        _traced_back(system, logits[first : first + together], particles, each, [*np.ravel(seed), first])
        for first in range(0, len(logits), together)
    ]
    return joined(parts)


def _traced_back(
    system: BootstrapFilter, logits: np.ndarray, particles: int, each: int, seed: Seed
) -> ParticlePaths:
    history: list[tuple[Segment, Details, np.ndarray]] = []
    system(logits, particles, seed, watch=lambda *seen: history.append(seen))
    spread = (np.arange(each) + 0.5) * particles // each
    chosen = (particles * np.arange(len(logits))[:, None] + spread).astype(int).ravel()
    pieces, saves = [], len(system.segments[0].grid.saves)
    for number, (segment, details, parents) in reversed(list(enumerate(history))):
        chosen, piece = parents[chosen], ParticlePaths({}, {}, {})
        for kept, part in zip(piece, details[:3], strict=True):
            for name, values in part.items():
                # A stock's first value is the last of the segment before.
                is_stock = values.shape[1] == saves
                kept[name] = np.asarray(
                    values[chosen, int(is_stock and number > 0) : segment.length + is_stock]
                )
        pieces.append(piece)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves[::-1], axis=1), *pieces)


def reproduction_along(
    system: BootstrapFilter, logits: np.ndarray, paths: ParticlePaths
) -> tuple[np.ndarray, np.ndarray]:
    """The median effective reproduction number, and that of each path. `logits` has a row for each."""
    setting, values = (
        system.problem.setting,
        system.problem.values_at(points_of(logits)) if logits.size else {},
    )
    kernel = reproduction_kernel(setting.model, setting.addresses)
    found = kernel((setting.inputs, setting.times), (values, paths.series, paths.factors))
    return np.nanmedian(found, axis=0), found


def predictions(
    system: BootstrapFilter, logits: np.ndarray, particles: int, seed: Seed, kept: int
) -> np.ndarray:
    """One-step-ahead predictions of each value, from some particles of each filter, in the data's order."""
    columns: list[list[np.ndarray]] = [[] for _ in system.problem.series]
    chosen = np.linspace(0, len(logits) * particles - 1, len(logits) * min(kept, particles)).astype(int)

    def watch(segment: Segment, details: Details, _: np.ndarray) -> None:
        for number, replicate in np.argwhere(~np.isnan(segment.data)):
            columns[number].append(np.nan_to_num(details.means[chosen, number, replicate]))

    system(logits, particles, seed, watch=watch)
    return np.column_stack([column for each in columns for column in each])


def filtered_states(
    system: BootstrapFilter, logits: np.ndarray, particles: int, seed: Seed, shares: Sequence[float]
) -> np.ndarray:
    """The filtered mean and these quantiles, by observation and compartment. Strata are summed."""
    found, names = [], system.problem.setting.model._variables

    def watch(segment: Segment, details: Details, parents: np.ndarray) -> None:
        if not np.isnan(segment.data).all():
            people = np.array(
                [details.series[x][parents, segment.length].reshape(len(parents), -1).sum(1) for x in names]
            )
            found.append(np.vstack([people.mean(1), np.quantile(people, shares, axis=1)]).T)

    system(logits, particles, seed, watch=watch)
    return np.array(found)
