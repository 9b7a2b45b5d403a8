"""Labelled arrays from pandas and xarray, which are read by their labels and never by position."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.bands import band
from jaxepi._model.numbers import brief

if TYPE_CHECKING:
    import pandas as pd

Axes = Mapping[str, Sequence[str]]


def sides_of(value: Any) -> list["pd.Index"]:
    """The pandas Index along each axis of a Series, DataFrame or DataArray; none for anything else."""
    if hasattr(value, "iloc"):
        return list(value.axes)
    return [value.get_index(name) for name in value.dims] if hasattr(value, "get_index") else []


def labels_of(side: "pd.Index") -> list[tuple[str, ...]]:
    return [tuple(map(str, label)) if side.nlevels > 1 else (str(label),) for label in side]


def spelled(label: str, valid: Collection[str]) -> str:
    """The one valid label that names the same age band, as '0-4' does for '[0,5)'; else `label`."""
    if label in valid or (ends := band(label)) is None:
        return label
    same = [each for each in valid if band(each) == ends]
    return same[0] if len(same) == 1 else label


def respelled(given: Sequence[tuple[str, ...]], wanted: Sequence[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """The `given` labels, with their age bands spelled as in `wanted`."""
    valid = dict.fromkeys(itertools.chain(*wanted))
    return [tuple(spelled(part, valid) for part in label) for label in given]


def is_unlabelled(side: "pd.Index") -> bool:
    """Whether an Index is 0, 1, 2 and so on, which pandas gives to whatever has no labels."""
    return side.dtype.kind in "iu" and np.array_equal(side, np.arange(len(side)))


def in_label_order(strata: Axes, value: object, what: str, own_shape: bool = False) -> object:
    """`value` with its entries, and its axes too, in the order of the strata that label them.

    Args:
        own_shape: Whether it is a matrix of `strata` by `strata`, or the years of `ageing`.
    """
    sides = sides_of(value)
    if not sides or not strata:
        return value
    array, names = np.asarray(value), list(strata)
    axes: list[list[str]] = []
    orders: dict[int, list[int]] = {}
    for number, side in enumerate(sides):
        taken = [] if own_shape else [name for own in axes for name in own]
        found = _axes_of(side, {name: strata[name] for name in names if name not in taken}, what)
        axes.append(sorted(found, key=names.index))
        if found:
            given = [tuple(label[found.index(name)] for name in axes[-1]) for label in labels_of(side)]
            wanted = list(itertools.product(*(strata[name] for name in axes[-1])))
            # Nobody ages out of the last stratum.
            wanted = wanted[:-1] if own_shape and len(sides) == 1 else wanted
            orders[number] = positions(given, wanted, what)
        elif not is_unlabelled(side):
            own = brief([", ".join(label) for label in labels_of(side)])
            raise InputError(
                f"{what} has the labels {own}, which are not those of the strata, "
                f"{brief([*itertools.chain(*strata.values())])}. Rename them, or pass .to_numpy() if they "
                "are in the order of the strata."
            )
    if own_shape and len(orders) == 1 and len(set(array.shape)) == 1:
        # If a square matrix is labelled along one axis only, the other axis has the same order.
        orders = dict.fromkeys(range(array.ndim), *orders.values())
    for number, order in orders.items():
        array = array.take(order, number)
    return array if own_shape else _along(array, axes, strata)


def _along(array: np.ndarray, axes: list[list[str]], strata: Axes) -> np.ndarray:
    """Reshape `array` to the axes of `strata`, given each dimension's axes. Unlabelled ones keep order."""
    unused = [name for name in strata if not any(name in own for own in axes)]
    if not any(axes) or (not all(axes) and axes.count([]) != len(unused)):
        return array
    sizes = [
        [len(strata[name]) for name in own] or [size] for own, size in zip(axes, array.shape, strict=True)
    ]
    order = [name for own in axes for name in own or [unused.pop(0)]] + unused
    array = array.reshape([*itertools.chain(*sizes), *[1] * len(unused)])
    return array.transpose([order.index(name) for name in strata])


def _axes_of(side: "pd.Index", strata: Axes, what: str) -> list[str]:
    """The stratification axis of each level of an Index, or an empty list if its labels are not strata."""
    found: list[str] = []
    known = dict.fromkeys(itertools.chain(*strata.values()))
    for number, name in enumerate(side.names):
        given = dict.fromkeys(spelled(str(label), known) for label in side.get_level_values(number).unique())
        free = sorted((axis for axis in strata if axis not in found), key=lambda axis: axis != name)
        if is_unlabelled(side):
            return [axis for axis in free if axis == name and given.keys() == set(strata[axis])]
        folded = {label.strip().casefold() for label in given}
        near = [axis for axis in free if not folded.isdisjoint(map(str.casefold, strata[axis]))]
        if not near:
            return []
        found.append(min(near, key=lambda axis: len(given.keys() ^ strata[axis])))
        for label in (label for label in given if label not in strata[found[-1]]):
            raise unknown_name("stratum", label, strata[found[-1]], what)
    return found


def positions(given: Sequence[tuple[str, ...]], wanted: Sequence[tuple[str, ...]], what: str) -> list[int]:
    """Where each of the `wanted` labels stands among those `given`, which must be the same ones."""
    given = respelled(given, wanted)
    places = {label: place for place, label in enumerate(given)}
    if len(places) < len(given):
        twice = next(label for place, label in enumerate(given) if places[label] != place)
        raise InputError(f"{what} has several entries for {', '.join(twice)!r}. Keep one, or sum them.")
    if places.keys() != set(wanted):
        shown = (brief([", ".join(label) for label in labels]) for labels in (given, wanted))
        raise InputError("{} is labelled {}, but it needs the labels {}.".format(what, *shown))
    return [places[label] for label in wanted]
