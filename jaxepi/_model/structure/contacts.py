"""Building mixing matrices. Each has a row for each group at risk, and can be traced.

Arguments from pandas are matched by label, and the result then carries those labels on to `stratify`.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.inputs.calendar import indexes_of, is_unlabelled
from jaxepi._model.inputs.labels import labels_of, positions, respelled
from jaxepi._model.numbers import Array, is_traced
from jaxepi._model.parameter import as_floats_within

if TYPE_CHECKING:
    import pandas as pd


_AMOUNT = (0, np.inf)


def _aligned(**arguments: Any) -> tuple[list[Array], list["pd.Index"]]:
    """The arguments with their entries in one order, and the labels in it: an Index for each kind of axis."""
    known = list["pd.Index"]()
    matched = []
    for name, value in arguments.items():
        if isinstance(value, Mapping):
            import pandas as pd

            value = pd.Series(value)
        indexes, new = indexes_of(value), not known
        value = np.asarray(value) if indexes else value
        for number, index in enumerate(indexes):
            if is_unlabelled(index):
                continue
            same = next((each for each in known if _share_labels(index, each)), None)
            # A table by sex and class has two kinds of axis, and a matrix has one.
            if same is None and new and not (known and name == "matrix"):
                known.append(index)
            else:
                wanted = labels_of(known[0] if same is None else same)
                value = value.take(positions(labels_of(index), wanted, name), number)
        matched.append(value)
    return matched, known


def _share_labels(index: "pd.Index", other: "pd.Index") -> bool:
    return not set(labels_of(other)).isdisjoint(respelled(labels_of(index), labels_of(other)))


def _labelled(array: Array, indexes: list[Any]) -> "Array | pd.DataFrame | pd.Series":
    """A vector or a square matrix, under the combinations of these labels if they cover it."""
    if not indexes or math.prod(map(len, indexes)) != len(array) or is_traced(array):
        return array
    import pandas as pd

    labels = pd.MultiIndex.from_product(indexes) if len(indexes) > 1 else indexes[0]
    return pd.DataFrame(array, labels, labels) if array.ndim == 2 else pd.Series(array, labels)


def _sizes(sizes: object) -> Array:
    sizes = as_floats_within(sizes, "sizes", _AMOUNT)
    if sizes.ndim != 1:
        raise InputError(f"sizes must list the people in each group, but it has shape {sizes.shape}.")
    return sizes


def _per_person(amount: Array, people: Array) -> Array:
    """`amount / people`, and 0 where there is nobody."""
    return amount * (people > 0) / (people + (people <= 0))


def reciprocal_contacts(matrix: object, sizes: object) -> Array:
    """A contact matrix in which group i has as many contacts with j, in all, as j has with i.

    The two totals are replaced by their mean.

    Args:
        matrix: The contacts that one person of each row's group has with each column's group.
        sizes: The people in each group.

    Returns:
        The balanced matrix: a DataFrame if an argument had labels, and else an array.

    Examples:
        >>> import jaxepi as je
        >>> je.reciprocal_contacts([[1, 3], [0.25, 1]], [1000, 4000]).tolist()
        [[1.0, 2.0], [0.5, 1.0]]
    """
    (matrix, sizes), labels = _aligned(matrix=matrix, sizes=sizes)
    sizes = _sizes(sizes)[:, None]
    contacts = sizes * as_floats_within(matrix, "The contact matrix", _AMOUNT, (len(sizes),) * 2)
    return _labelled(_per_person((contacts + contacts.T) / 2, sizes), labels)


def regroup_contacts(matrix: object, sizes: object, groups: object) -> tuple[Array, Array]:
    """A contact matrix and the sizes for wider groups, with every contact kept.

    Args:
        matrix: The contacts that one person of each row's group has with each column's group.
        sizes: The people in each group.
        groups: For each group, the label of the wider one that it joins. They keep their first order.

    Returns:
        The matrix and the sizes: a DataFrame and a Series if an argument had labels, and else arrays.

    Examples:
        >>> import jaxepi as je
        >>> matrix, sizes = je.regroup_contacts([[1, 1, 2], [1, 3, 0], [2, 0, 1]], [5, 5, 5], ["a", "a", "b"])
        >>> matrix.tolist(), sizes.tolist()
        ([[3.0, 1.0], [2.0, 1.0]], [10.0, 5.0])
    """
    (matrix, sizes, groups), labels = _aligned(matrix=matrix, sizes=sizes, groups=groups)
    sizes = _sizes(sizes)
    contacts = sizes[:, None] * as_floats_within(matrix, "The contact matrix", _AMOUNT, (len(sizes),) * 2)
    if np.shape(groups) != sizes.shape:
        raise InputError(f"groups must give a label for each of the {len(sizes)} groups.")
    joins = np.array([[old == new for old in groups] for new in dict.fromkeys(groups)], sizes.dtype)
    wider, names = joins @ sizes, [list(dict.fromkeys(groups))] if labels else []
    return _labelled(_per_person(joins @ contacts @ joins.T, wider[:, None]), names), _labelled(wider, names)


def _preferences(demand: Array, assortativity: Array) -> Array:
    """The fraction of each class's partnerships that it seeks in each class, given each class's total."""
    within = assortativity * np.eye(len(demand), dtype=demand.dtype)
    return within + (1 - assortativity) * _per_person(demand, demand.sum())[None]


def assortative_mixing(activity: object, sizes: object, assortativity: object = 0.0) -> Array:
    """Contacts between activity classes, from proportionate (0) to wholly within each class (1).

    Args:
        activity: The contacts or new partners that one person of each class has a day. Each row sums to this.
        sizes: The people in each class.
        assortativity: The fraction of contacts reserved for the own class. The rest mix proportionately.

    Returns:
        The matrix for `stratify(..., mixing=)`: a DataFrame if an argument had labels, and else an array.
    """
    (activity, sizes), labels = _aligned(activity=activity, sizes=sizes)
    sizes = _sizes(sizes)
    activity = as_floats_within(activity, "activity", _AMOUNT, sizes.shape)
    choices = _preferences(activity * sizes, as_floats_within(assortativity, "assortativity", (0, 1), ()))
    return _labelled(activity[:, None] * choices, labels)


def two_sex_mixing(
    activity: object, sizes: object, assortativity: object = 0.0, compromise: object = 0.5
) -> Array:
    """Partnerships between the activity classes of two sexes, with totals that balance.

    Where the sexes seek different numbers of partnerships between two classes, they form a weighted geometric
    mean of the two.

    Args:
        activity: The new partners that one person seeks a day, with a row for each sex and a column for each
            class.
        sizes: The people in each sex and class.
        assortativity: The fraction of partners sought in the matching class.
        compromise: The weight of the first sex. At 1 it gets what it seeks, and the second adapts.

    Returns:
        A matrix over the first sex's classes, then the second's, for `stratify({"sex": ..., "class": ...})`.
        It is a DataFrame if an argument was one, and else an array.
    """
    (activity, sizes), labels = _aligned(activity=activity, sizes=sizes)
    sizes = as_floats_within(sizes, "sizes", _AMOUNT)
    if sizes.ndim != 2 or len(sizes) != 2:
        raise InputError(f"sizes must have a row for each of two sexes, but it has shape {sizes.shape}.")
    demand = sizes * as_floats_within(activity, "activity", _AMOUNT, sizes.shape)
    within = as_floats_within(assortativity, "assortativity", (0, 1), ())
    weight = as_floats_within(compromise, "compromise", (0, 1), ())
    xp = jnp if is_traced((demand, within, weight)) else np
    first, second = (demand[sex][:, None] * _preferences(demand[1 - sex], within) for sex in (0, 1))
    both = (first > 0) & (second.T > 0)
    # The 1 keeps the gradient finite where nobody is sought.
    mean = xp.where(both, first, 1) ** weight * xp.where(both, second.T, 1) ** (1 - weight)
    formed = xp.where(both, mean, 0)
    none = xp.zeros_like(formed)
    return _labelled(_per_person(xp.block([[none, formed], [formed.T, none]]), sizes.reshape(-1, 1)), labels)
