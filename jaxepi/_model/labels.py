"""Values given by stratum: as an array, or by label."""

from collections.abc import Mapping
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.calendar import is_date, is_series
from jaxepi._model.numbers import Array, as_floats, is_traced
from jaxepi._model.schedules import Schedule


class Layout(Protocol):
    """A model, or a draft of one."""

    @property
    def name(self) -> str: ...

    @property
    def strata(self) -> Mapping[str, tuple[str, ...]]: ...

    @property
    def _shape(self) -> tuple[int, ...]: ...


def in_label_order(model: Layout, value: Any, what: str) -> Any:
    """A pandas table with its rows and columns in the order of the strata that label them."""
    if not hasattr(value, "columns"):
        return value
    for side, labels in enumerate(value.axes):
        given = [str(label) for label in labels]
        if given == [str(number) for number in range(len(given))] or labels.nlevels > 1:
            continue
        # A row and a column for each of two axes are taken in the order of the axes.
        axes = list(model.strata.values())
        matches = [axis for axis in (*axes[side : side + 1], *axes) if sorted(axis) == sorted(given)]
        if matches:
            value = value.take([given.index(label) for label in matches[0]], axis=side)
        elif known := [label for axis in axes if set(axis) & set(given) for label in axis]:
            for label in (label for label in given if label not in known):
                raise unknown_name("stratum", label, known, what)
    return value


def select(model: Layout, labels: str | tuple[str, ...]) -> tuple[int | slice, ...]:
    """The index of the strata that carry all of `labels`: a tuple, or text such as "female, young"."""
    axes = list(model.strata.values())
    if not isinstance(labels, tuple):
        whole = any(str(labels) in axis for axis in axes)
        labels = (str(labels),) if whole else tuple(part.strip() for part in str(labels).split(","))
    index: list[int | slice] = [slice(None)] * len(axes)
    for label in map(str, labels):
        homes = [number for number, axis in enumerate(axes) if label in axis]
        if not homes:
            raise unknown_name("stratum", label, [each for axis in axes for each in axis], repr(model.name))
        if len(homes) > 1 and len(labels) < len(axes):
            raise InputError(f"{label!r} labels several axes. Give one label for each axis, in their order.")
        free = [number for number in homes if isinstance(index[number], slice)]
        if not free:
            raise InputError(f"{labels} names two strata of one axis. Give each its own entry.")
        index[free[0]] = axes[free[0]].index(label)
    return tuple(index)


def assign(array: Array, index: Any, value: Array) -> Array:
    """A copy of `array` with `value` at `index`, which stays in NumPy unless something is traced."""
    if is_traced((array, value)):
        return jnp.asarray(array).at[index].set(value)
    changed = np.array(array)
    changed[index] = value
    return changed


def _refuse_courses(value: Any, what: str) -> None:
    """Refuse a table on dates, or a mapping that gives some stratum a value that changes in time."""
    for entry in value.values() if isinstance(value, Mapping) else [value]:
        first = entry.index[0] if hasattr(entry, "iloc") and len(entry) else None
        dated = not isinstance(first, str) and (is_date(first) or hasattr(first, "start_time"))
        if dated or isinstance(entry, Schedule):
            raise InputError(
                f"{what} changes in time by stratum, so it must be one schedule with a column for each "
                "stratum, in their order: Piecewise(table.index[1:], table.to_numpy()). Or change one "
                "stratum alone with model.scale(name, series, among=label)."
            )


def per_stratum(model: Layout, value: Any, what: str, others: Any, is_count: bool = False) -> Array:
    """`value` as an array. A mapping sets the strata that it names, and the rest take `others`.

    People (`is_count`) are never spread by broadcasting: 10 might mean ten in all or ten in each.
    """
    if model.strata and not is_count:
        _refuse_courses(value, what)
    if model.strata and is_series(value):
        value = value.to_dict()
    if not (model.strata and isinstance(value, Mapping)):
        array = as_floats(in_label_order(model, value, what), what)
        if is_count and array.shape != model._shape:
            if not model.strata:
                raise InputError(f"{what} must be one number, but it has shape {array.shape}.")
            if is_traced(array) or array.shape or array != 0:
                raise InputError(
                    f"{what} must be given by stratum: an array of shape {model._shape} "
                    f"({', '.join(model.strata)}), or a mapping from labels to numbers."
                )
        return array
    has_others = isinstance(others, int | float | list | tuple | np.ndarray | jnp.ndarray)
    array = as_floats(others if has_others else np.nan, what) * as_floats(np.ones(model._shape), what)
    covered = np.zeros(model._shape, bool)
    for labels, entry in value.items():
        index, entry = select(model, labels), as_floats(entry, f"{what} for {labels!r}")
        room = covered[index].shape
        if entry.shape != room and (entry.shape or (is_count and np.prod(room) > 1)):
            raise InputError(f"{what} for {labels!r} must have shape {room}. Or name a label on every axis.")
        if covered[index].any():
            raise InputError(f"{what} sets some strata twice, the second time as {labels!r}. Set each once.")
        array, covered[index] = assign(array, index, entry), True
    if not has_others and not covered.all():
        raise InputError(f"{what} has no constant default, so it needs a value for every stratum.")
    return array
