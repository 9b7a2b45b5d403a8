"""Adjusts data that lie outside a noise model's support, and reports each adjustment."""

import datetime

import numpy as np

from jaxepi._errors import InputError
from jaxepi._inference.observing.alignment import AlignedSeries
from jaxepi._inference.observing.reporting import ObservationModel
from jaxepi._model.inputs.calendar import describe_day
from jaxepi._words import counted


def fit_for_noise(
    observation: ObservationModel, aligned: AlignedSeries, start: datetime.date | None
) -> tuple[AlignedSeries, list[str]]:
    """The values that enter the likelihood, and notes on any adjustments."""
    name, negative, notes = observation.name, aligned.data < 0, []
    if observation.is_count and len(repeated := aligned.closes[1:][np.diff(aligned.closes) == 0]):
        notes.append(
            f"{name} has several rows for {describe_day(repeated[0], start)}. Counts on one date were fitted "
            "as replicates. If they are parts of one count, sum them first."
        )
    if negative.any() and observation.noise.built_in:
        found = (
            f"{name} has {counted(int(negative.sum()), 'negative value')}, "
            f"the first on {describe_day(float(aligned.closes[negative][0]), start)}"
        )
        if observation.noise.signed:
            notes.append(f"{found}. They were fitted as they are.")
        elif observation.is_count and aligned.data.sum() >= 0:
            aligned = _pooled(aligned)
            notes.append(
                f"{found}. A count cannot be negative, so each was added to the counts before it, and their "
                "sum was fitted over the same days. The total is unchanged."
            )
        else:
            raise InputError(
                f"{found}, which {observation.noise.name} noise cannot produce. Correct them, leave them "
                "blank, or choose noise='normal'."
            )
    return aligned, [*notes, *observation.noise.remarks(name, np.asarray(aligned.data))]


def _pooled(aligned: AlignedSeries) -> AlignedSeries:
    """Join each negative count to those before it, or at the start to those after, until none is left."""
    groups: list[list[int]] = []
    for row in range(len(aligned.data)):
        groups.append([row])
        while len(groups) > 1 and min(aligned.data[group].sum() for group in groups[-2:]) < 0:
            groups[-2:] = [groups[-2] + groups[-1]]
    used = [aligned.weight[group] != 0 for group in groups]
    index = np.zeros((len(groups), max(1, *(each.sum() for each in used))), aligned.index.dtype)
    weight = np.zeros(index.shape)
    for row, (group, kept) in enumerate(zip(groups, used, strict=True)):
        index[row, : kept.sum()] = aligned.index[group][kept]
        weight[row, : kept.sum()] = aligned.weight[group][kept]
    firsts, lasts = [group[0] for group in groups], [group[-1] for group in groups]
    return AlignedSeries(
        np.add.reduceat(aligned.data, firsts), aligned.opens[firsts], aligned.closes[lasts], index, weight
    )
