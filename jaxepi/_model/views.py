"""The `y` and `p` that rate functions receive."""

from collections.abc import Collection, Iterable, Mapping
from functools import reduce
from operator import add
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp

from jaxepi._errors import unknown_name
from jaxepi._model.numbers import Array
from jaxepi._model.pytrees import Pytree

# The `named_scope` of a comparison that only prevents 0 / 0, so that solvers do not take it for a jump.
GUARD = "jaxepi_guard"


def total(arrays: Iterable[Array]) -> Array:
    """A sum that adds no zero to the traced program."""
    return reduce(add, arrays)


def reciprocal(people: Array) -> Array:
    """1 / people, and 0 where there is nobody, with finite gradients."""
    with jax.named_scope(GUARD):
        occupied = people > 0
    return jnp.where(occupied, 1 / jnp.where(occupied, people, 1), 0)


def with_sums(names: Collection[str], groups: Mapping[str, tuple[str, ...]]) -> list[str]:
    """`names`, and those of the `groups` that are sums of them."""
    return [*names, *(group for group, members in groups.items() if members[0] in names)]


def passed(time: str) -> str:
    """The key under which `p` holds 0 before the time that this parameter gives, and 1 from then on."""
    return f"_passed_{time}"


def triggered(measure: str) -> str:
    """The key under which `p` holds 1 while a measure's trigger is on, and 0 while it is off."""
    return f"_triggered_{measure}"


class _View:
    def __getitem__(self, name: str) -> Array:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


class Values(_View):
    """Parameters by attribute or by key. `_read` collects the names that were asked for."""

    def __init__(
        self, values: Mapping[str, Array], trees: Mapping[str, Pytree] = MappingProxyType({})
    ) -> None:
        self._values, self._trees = values, trees
        self._read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        numbers = self._numbers(name)
        return self._trees[name].rebuilt(numbers) if name in self._trees else numbers

    def _numbers(self, name: str) -> Array:
        """A parameter as it is held; for a pytree, its vector."""
        if name not in self._values:
            raise unknown_name("parameter", name, [key for key in self._values if key[0] != "_"])
        self._read.add(name)
        return self._values[name]

    def _with(self, name: str, value: Array) -> "Values":
        changed = Values({**self._values, name: value}, self._trees)
        changed._read = self._read
        return changed

    def _with_alias(self, alias: str, name: str) -> "Values":
        changed = self._with(alias, self._numbers(name))
        if name in self._trees:
            changed._trees = {**self._trees, alias: self._trees[name]}
        return changed


class State(_View):
    """Compartments by attribute or by key; `N`, their sum in each stratum; and `total`, over all strata.

    `own` holds the same people, for a rate to say that it means those of each stratum.

    Args:
        values: Each compartment.
        groups: Names that stand for a sum of compartments, such as one that was split into stages.
        size: N and its reciprocal, where the flows conserve them.
    """

    def __init__(
        self,
        values: Mapping[str, Array],
        groups: Mapping[str, tuple[str, ...]],
        size: tuple[Array, Array] | None = None,
    ) -> None:
        self._values, self._groups, self._size = values, groups, size
        self._read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        if name == "N":
            self._read.add(name)
            return total(self._values.values()) if self._size is None else self._size[0]
        if name in self._groups:
            return total(self[member] for member in self._groups[name])
        if name not in self._values:
            if name in ("total", "own"):
                return self._view(name)  # type: ignore[return-value]  # only users' rates ask for these
            raise unknown_name("compartment", name, [*self._values, "N", "total", "own"])
        self._read.add(name)
        return self._values[name]

    def _view(self, name: str) -> _View:
        return Totals(self) if name == "total" else self

    @property
    def _blank(self) -> Array:
        """Zeros with the shape and type of a compartment. Using them does not count as reading one."""
        any_one = next(iter(self._values.values()))
        return jnp.zeros(jnp.shape(any_one), jnp.result_type(any_one))

    @property
    def _per_capita(self) -> Array:
        return reciprocal(self["N"]) if self._size is None else self._size[1]


class Totals(_View):
    def __init__(self, state: State) -> None:
        self._state = state

    def __getitem__(self, name: str) -> Array:
        people = self._state[name]
        return people.sum() if jnp.ndim(people) else people


# The arguments of a rate: t, y and p.
Moment = tuple[Array, State, Values]
