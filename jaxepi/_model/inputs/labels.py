"""Values given by stratum. Mappings, and tables of pandas and xarray, are read by label."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeGuard, Union

import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._model import band
from jaxepi._model.inputs.calendar import indexes_of, is_date, is_series, is_unlabelled
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.numbers import Array, as_floats, brief, is_traced, require_known, require_shape

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi._model.model import Model
    from jaxepi._model.structure.draft import Draft

Layout = Union["Model", "Draft"]
Axes = Mapping[str, Sequence[str]]


def labels_of(index: "pd.Index") -> list[tuple[str, ...]]:
    return [tuple(map(str, label)) if index.nlevels > 1 else (str(label),) for label in index]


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


def in_label_order(strata: Axes, value: object, what: str, own_shape: bool = False) -> object:
    """`value` with its entries, and its axes too, in the order of the strata that label them.

    Args:
        own_shape: Whether it is a matrix of `strata` by `strata`, or the years of `ageing`.
    """
    indexes = indexes_of(value)
    if not indexes or not strata:
        return value
    array, names = np.asarray(value), list(strata)
    axes: list[list[str]] = []
    orders: dict[int, list[int]] = {}
    for number, index in enumerate(indexes):
        taken = [] if own_shape else [name for level in axes for name in level]
        found = _axes_of(index, {name: strata[name] for name in names if name not in taken}, what)
        axes.append(sorted(found, key=names.index))
        if found:
            given = [tuple(label[found.index(name)] for name in axes[-1]) for label in labels_of(index)]
            wanted = list(itertools.product(*(strata[name] for name in axes[-1])))
            # Nobody ages out of the last stratum.
            wanted = wanted[:-1] if own_shape and len(indexes) == 1 else wanted
            orders[number] = positions(given, wanted, what)
        elif not is_unlabelled(index):
            level = brief([", ".join(label) for label in labels_of(index)])
            raise InputError(
                f"{what} has the labels {level}, which are not those of the strata, "
                f"{brief([*itertools.chain(*strata.values())])}. Rename them, or pass .to_numpy() if they "
                "are in the order of the strata."
            )
    if own_shape and len(orders) == 1 and len(set(array.shape)) == 1:
        # If a square matrix is labelled along one axis only, the other axis has the same order.
        orders = dict.fromkeys(range(array.ndim), *orders.values())
    for number, order in orders.items():
        array = array.take(order, number)
    return array if own_shape else _to_axes(array, axes, strata)


def _to_axes(array: np.ndarray, axes: list[list[str]], strata: Axes) -> np.ndarray:
    """Reshape `array` to the axes of `strata`, given each dimension's axes. Unlabelled ones keep order."""
    unused = [name for name in strata if not any(name in level for level in axes)]
    if not any(axes) or (not all(axes) and axes.count([]) != len(unused)):
        return array
    sizes = [
        [len(strata[name]) for name in level] or [size] for level, size in zip(axes, array.shape, strict=True)
    ]
    order = [name for level in axes for name in level or [unused.pop(0)]] + unused
    array = array.reshape([*itertools.chain(*sizes), *[1] * len(unused)])
    return array.transpose([order.index(name) for name in strata])


def _axes_of(index: "pd.Index", strata: Axes, what: str) -> list[str]:
    """The stratification axis of each level of an Index, or an empty list if its labels are not strata."""
    found: list[str] = []
    known = dict.fromkeys(itertools.chain(*strata.values()))
    for number, name in enumerate(index.names):
        given = dict.fromkeys(spelled(str(label), known) for label in index.get_level_values(number).unique())
        free = sorted((axis for axis in strata if axis not in found), key=lambda axis: axis != name)
        if is_unlabelled(index):
            return [axis for axis in free if axis == name and given.keys() == set(strata[axis])]
        folded = {label.strip().casefold() for label in given}
        near = [axis for axis in free if not folded.isdisjoint(map(str.casefold, strata[axis]))]
        if not near:
            return []
        found.append(min(near, key=lambda axis: len(given.keys() ^ strata[axis])))
        require_known("stratum", given, dict.fromkeys(strata[found[-1]]), what)
    return found


def positions(given: Sequence[tuple[str, ...]], wanted: Sequence[tuple[str, ...]], what: str) -> list[int]:
    """Where each of the `wanted` labels stands among those `given`, which must be the same ones."""
    given = respelled(given, wanted)
    indices = {label: index for index, label in enumerate(given)}
    if len(indices) < len(given):
        twice = next(label for index, label in enumerate(given) if indices[label] != index)
        raise InputError(f"{what} has several entries for {', '.join(twice)!r}. Keep one, or sum them.")
    if indices.keys() != set(wanted):
        shown = (brief([", ".join(label) for label in labels]) for labels in (given, wanted))
        raise InputError("{} is labelled {}, but it needs the labels {}.".format(what, *shown))
    return [indices[label] for label in wanted]


def as_mapping(value: object, what: str, example: str) -> Mapping[str, Any]:
    if type(value) is dict:
        return value
    if is_series(value):
        if value.index.has_duplicates:
            raise InputError(f"{what} gives {value.index[value.index.duplicated()][0]!r} twice. Keep one.")
        return value.to_dict()
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{what} must map names to values, as in {example}, but it is {brief(value)}.")
    return value or {}


def is_time_series(model: Layout, value: object, what: str) -> bool:
    """Whether `value` is a Series over time, as opposed to one over strata or no Series at all."""
    if not is_series(value) or not model.strata or not len(value):
        return is_series(value)
    index = value.index
    if index.dtype.kind not in "iuf":
        known = {label for axis in model.strata.values() for label in axis}
        return _is_time(index[0]) and str(index[0]) not in known
    given = set(map(str, index))
    for axis, labels in model.strata.items():
        if given == set(labels) or (len(index) == len(labels) and is_unlabelled(index)):
            if index.name == axis:
                return False
            raise InputError(
                f"{what} is a Series whose index could be days or the strata of {axis!r}. For strata, pass "
                "series.to_dict() or series.to_numpy(); for days, use Daily or Piecewise."
            )
    return True


def _is_time(label: object) -> bool:
    return is_date(label) or hasattr(label, "start_time")


def in_strata_order(model: Layout, value: object, what: str, shaped: str | None = None) -> Any:
    """An array, or a schedule of arrays, with whatever was labelled put in the order of the strata.

    Args:
        shaped: The parameter's name, if it has a shape of its own.
    """
    strata = model.strata if shaped is None else _axes_named_in(model, shaped)
    if not isinstance(value, Schedule):
        return as_floats(in_label_order(strata, value, what, shaped is not None), what)
    if not value._labelled:
        return value
    rows = [in_label_order(strata, row, what, shaped is not None) for row in value._labelled]
    return value._of(value.times, as_floats(rows, what))


def _axes_named_in(model: Layout, parameter: str) -> dict[str, tuple[str, ...]]:
    """The axes over which a parameter such as `sex_age_mixing` or `age_years` goes."""
    names = list(model.strata)
    for first, last in itertools.combinations(range(len(names) + 1), 2):
        if "_".join(names[first:last]) == parameter.rpartition("_")[0]:
            return {name: model.strata[name] for name in names[first:last]}
    return {}


def _as_labels(model: Layout, key: object) -> tuple[str, ...]:
    known = dict.fromkeys(itertools.chain(*model.strata.values()))
    if not isinstance(key, tuple):
        is_label = spelled(str(key), known) in known
        key = (key,) if is_label else tuple(part.strip() for part in str(key).split(","))
    return tuple(spelled(str(label), known) for label in key)


def select(model: Layout, labels: str | tuple[str, ...]) -> tuple[int | slice, ...]:
    """The index of the strata that carry all of `labels`: a tuple, or text such as "female, young"."""
    axes = list(model.strata.values())
    labels = _as_labels(model, labels)
    index: list[int | slice] = [slice(None)] * len(axes)
    for label in labels:
        candidates = [number for number, axis in enumerate(axes) if label in axis]
        if not candidates:
            raise unknown_name("stratum", label, [each for axis in axes for each in axis], repr(model.name))
        if len(candidates) > 1 and len(labels) < len(axes):
            raise InputError(f"{label!r} labels several axes. Give one label for each axis, in their order.")
        free = [number for number in candidates if isinstance(index[number], slice)]
        if not free:
            raise InputError(f"{labels} names two strata of one axis. Give each its own entry.")
        index[free[0]] = axes[free[0]].index(label)
    return tuple(index)


def assign(array: Array, index: tuple[int | slice, ...], value: Array) -> Array:
    """A copy of `array` with `value` at `index`, which stays in NumPy unless something is traced."""
    if is_traced((array, value)):
        return jnp.asarray(array).at[index].set(value)
    changed = np.array(array)
    changed[index] = value
    return changed


def _refuse_time_series(value: Any, what: str) -> None:
    """Refuse a table on dates, or a mapping that gives some stratum a value that changes in time."""
    for entry in value.values() if isinstance(value, Mapping) else [value]:
        first = entry.index[0] if hasattr(entry, "iloc") and len(entry) else None
        if (not isinstance(first, str) and _is_time(first)) or isinstance(entry, Schedule):
            raise InputError(
                f"{what} changes in time by stratum, so it must be one schedule with a column for each "
                "stratum: Piecewise(table.index[1:], table). Or change one stratum alone with "
                "model.scale(name, series, among=label)."
            )


def _is_by_label(value: object, model: Layout) -> TypeGuard["Mapping[object, object] | pd.Series"]:
    return bool(model.strata) and (isinstance(value, Mapping) or is_series(value))


def _entries(
    model: Layout, value: "Mapping[object, object] | pd.Series"
) -> Iterator[tuple[tuple[str, ...], object]]:
    """Each entry of a mapping or a Series, however deeply nested, with all the labels that lead to it."""
    for key, entry in value.items():
        labels = _as_labels(model, key)
        if isinstance(entry, Mapping) or (is_series(entry) and not is_unlabelled(entry.index)):
            yield from (((*labels, *inner), each) for inner, each in _entries(model, entry))
        else:
            yield labels, entry


def named_strata(model: Layout, value: object) -> np.ndarray:
    """Which strata a value sets: all, unless it is given by label and leaves some out."""
    if not _is_by_label(value, model):
        return np.ones(model._shape, bool)
    named = np.zeros(model._shape, bool)
    for labels, _ in _entries(model, value):
        named[select(model, labels)] = True
    return named


def is_partial(model: "Model", name: str, value: object) -> bool:
    """Whether a value of this parameter is given by label, and leaves some strata out."""
    if name not in model.parameters or name in (*model._shapes, *model._trees):
        return False
    return not (is_time_series(model, value, f"Parameter {name!r}") or named_strata(model, value).all())


def as_addresses(model: "Model", name: str, value: "Mapping[object, object]") -> dict[str, object]:
    """The entries of a value that is given by label, under names such as `beta[old]`."""
    _refuse_time_series(value, f"Parameter {name!r}")
    if name in model._totals:
        require_single_strata(model, name, value)
    return {f"{name}[{','.join(labels)}]": entry for labels, entry in _entries(model, value)}


def require_single_strata(model: Layout, total: str, value: object) -> None:
    """Refuse a number of people under a label of several strata. It could be for each, or for all."""
    if _is_by_label(value, model) and not is_time_series(model, value, f"Parameter {total!r}"):
        for labels, entry in _entries(model, value):
            count = np.ones(model._shape)[select(model, labels)].size
            if count > 1 and isinstance(entry, Real) and entry:
                raise InputError(
                    f"{total!r} counts people, and {', '.join(labels)!r} names {count} strata. Name a label "
                    "on every axis. For strata to share one number, give the intervention among=."
                )


def require_every_stratum(model: Layout, values: Sequence[object], problem: str, remedy: str) -> None:
    """Refuse values by label that between them leave a stratum out."""
    named = np.any([named_strata(model, value) for value in values], axis=0)
    if not named.all():
        left = list(itertools.compress(itertools.product(*model.strata.values()), ~named.ravel()))
        more = f" and {len(left) - 1:,} more" if len(left) > 1 else ""
        raise InputError(f"{problem} leaves out the stratum {', '.join(left[0])!r}{more}. {remedy}")


def per_stratum(model: Layout, value: object, what: str, others: object, is_count: bool = False) -> Array:
    """`value` as an array. A mapping sets the strata that it names, and the rest take `others`.

    Counts of people (`is_count`) are never broadcast: 10 might mean ten in all or ten in each.
    """
    if model.strata and not is_count:
        _refuse_time_series(value, what)
    if not _is_by_label(value, model):
        array = as_floats(in_label_order(model.strata, value, what), what)
        if is_count and not model.strata:
            require_shape(array.shape, (), what)
        elif is_count and array.shape != model._shape and (is_traced(array) or array.shape or array != 0):
            raise InputError(
                f"{what} must be given by stratum: an array of shape {model._shape} "
                f"({', '.join(model.strata)}), or a mapping from labels to numbers."
            )
        return array
    if is_series(value) and all(name in model.strata for name in value.index.names):
        # The names of the levels tell axes with the same labels apart.
        order = [axis for axis in model.strata if axis in value.index.names]
        value = value.reorder_levels(order) if len(order) > 1 else value
    if not isinstance(others, int | float | list | tuple | np.ndarray | jnp.ndarray):
        require_every_stratum(model, [value], what, "It has no constant default, so give each a value.")
        others = 0.0
    array = as_floats(others, what) * as_floats(np.ones(model._shape), what)
    covered = np.zeros(model._shape, bool)
    for labels, entry in _entries(model, value):
        shown = repr(", ".join(labels))
        index, entry = select(model, labels), as_floats(entry, f"{what} for {shown}")
        wanted = covered[index].shape
        if entry.shape or (is_count and np.prod(wanted) > 1):
            require_shape(entry.shape, wanted, f"{what} for {shown}", "Or name a label on every axis.")
        if covered[index].any():
            raise InputError(f"{what} sets some strata twice, the second time as {shown}. Set each once.")
        array, covered[index] = assign(array, index, entry), True
    return array
