"""Labelled arrays from pandas and xarray, which are read by their labels and never by position."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.numbers import brief

Axes = Mapping[str, Sequence[str]]


def sides_of(value: Any) -> list[Any]:
    """The pandas Index along each axis of a Series, DataFrame or DataArray; none for anything else."""
    if hasattr(value, "iloc"):
        return list(value.axes)
    return [value.get_index(name) for name in value.dims] if hasattr(value, "get_index") else []


def labels_of(side: Any) -> list[tuple[str, ...]]:
    return [tuple(map(str, label)) if side.nlevels > 1 else (str(label),) for label in side]


def only_counts(side: Any) -> bool:
    """Whether an Index is 0, 1, 2 and so on, which pandas gives to whatever has no labels."""
    return side.dtype.kind in "iu" and np.array_equal(side, np.arange(len(side)))


def in_label_order(strata: Axes, value: Any, what: str, own_shape: bool = False) -> Any:
    """`value` with its entries, and its axes too, in the order of the strata that label them.

    Args:
        own_shape: It is a matrix whose rows and columns go over the same strata, or the years of `ageing`.
    """
    sides = sides_of(value)
    if not sides:
        return value
    array, names, homes = np.asarray(value), list(strata), []
    is_years = own_shape and len(sides) == 1
    for number, side in enumerate(sides):
        # Where several axes have the same labels, a matrix is for the newest, and other sides go in order.
        likely = names[::-1] if own_shape else [name for name in names if [name] not in homes]
        found = _axes_of(side, {name: strata[name] for name in likely}, what)
        homes.append(found or names[number : number + 1])
        if found:
            order = sorted(found, key=names.index)
            given = [tuple(label[found.index(name)] for name in order) for label in labels_of(side)]
            wanted = list(itertools.product(*(strata[name] for name in order)))
            array = array.take(positions(given, wanted[:-1] if is_years else wanted, what), number)
        elif own_shape and number and set(side) == set(sides[0]):
            array = array.take(positions(labels_of(side), labels_of(sides[0]), what), number)
    if own_shape or sorted(homes) != sorted([name] for name in names):
        return array
    return array.transpose([homes.index([name]) for name in names])


def _axes_of(side: Any, strata: Axes, what: str) -> list[str]:
    """The axis whose labels each level of an Index holds; none if they are not the model's at all."""
    found: list[str] = []
    for number, name in enumerate(side.names):
        given = dict.fromkeys(map(str, side.get_level_values(number)))
        free = sorted((axis for axis in strata if axis not in found), key=lambda axis: axis != name)
        if only_counts(side):
            return [axis for axis in free if axis == name and given.keys() == set(strata[axis])]
        near = [axis for axis in free if given.keys() & strata[axis]]
        if not near:
            return []
        found.append(min(near, key=lambda axis: len(given.keys() ^ strata[axis])))
        for label in given.keys() - strata[found[-1]]:
            raise unknown_name("stratum", label, strata[found[-1]], what)
    return found


def positions(given: Sequence[tuple[str, ...]], wanted: Sequence[tuple[str, ...]], what: str) -> list[int]:
    """Where each of the `wanted` labels stands among those `given`, which must be the same ones."""
    places = {label: place for place, label in enumerate(given)}
    if len(places) < len(given):
        twice = next(label for place, label in enumerate(given) if places[label] != place)
        raise InputError(f"{what} has several entries for {', '.join(twice)!r}. Keep one, or sum them.")
    if places.keys() != set(wanted):
        shown = (brief([", ".join(label) for label in labels]) for labels in (given, wanted))
        raise InputError("{} is labelled {}, but it needs the labels {}.".format(what, *shown))
    return [places[label] for label in wanted]
