"""The `y` and `p` that rate functions receive."""

from collections.abc import Callable, Collection, Iterable, Mapping
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.numbers import Array
from jaxepi._model.parameter import Pytree

if TYPE_CHECKING:
    from jaxepi._model.model import Model

# The `named_scope` of a comparison that only prevents 0 / 0, so that solvers do not take it for a jump.
GUARD = "jaxepi_guard"
Size = tuple[Array, Array]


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


def switch_key(time: str) -> str:
    """The key under which `p` holds 0 before the time that this parameter gives, and 1 from then on."""
    return f"_passed_{time}"


def trigger_key(measure: str) -> str:
    """The key under which `p` holds 1 while a measure's trigger is on, and 0 while it is off."""
    return f"_triggered_{measure}"


class View:
    """Gives what `find` gives for a name, by key or by attribute."""

    def __init__(self, find: Callable[[str], Any]) -> None:
        self._find = find

    def __getitem__(self, name: str) -> Array:
        return self._find(name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


class Values(View):
    """Parameters by attribute or by key. `_read` collects the names that were asked for.

    Args:
        values: Each parameter; for one of the `trees`, its vector.
    """

    def __init__(self, values: Mapping[str, Array], trees: Mapping[str, Pytree] | None = None) -> None:
        self._values, self._trees = values, trees or {}
        self._read: set[str] = set()

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            raise unknown_name("parameter", name, [key for key in self._values if key[0] != "_"])
        self._read.add(name)
        return self._trees[name].rebuilt(self._values[name]) if name in self._trees else self._values[name]

    def _with(self, name: str, value: Array) -> "Values":
        return self._seen_as({**self._values, name: value}, self._trees)

    def _seen_as(self, values: Mapping[str, Array], trees: Mapping[str, Pytree]) -> "Values":
        """Other values, whose reading counts as a reading of these."""
        other = Values(values, trees)
        other._read = self._read
        return other


class State(View):
    """Compartments, states, their named sums and derived quantities, by attribute or by key.

    `N` is the sum of the compartments in each stratum, and `total` has sums over all strata. `own` is this
    same view, for a rate to say that it means the people of each stratum. `size` is N and its reciprocal,
    where the flows conserve them.
    """

    def __init__(
        self, model: "Model", t: Array, values: Mapping[str, Array], p: Values, size: Size | None = None
    ) -> None:
        self._model, self._t, self._values, self._p, self._size = model, t, values, p, size
        self._read: set[str] = set()
        self._cache: dict[str, tuple[object, Array] | None] = {}

    def __getitem__(self, name: str) -> Array:
        model = self._model
        if name in self._values:
            self._read.add(name)
            return self._values[name]
        if name in model.derived:
            return self._derived(name)
        if name in model._groups:
            return total(self[member] for member in model._groups[name])
        if name in ("total", "own"):
            return self if name == "own" else View(self._total)  # type: ignore[return-value]  # for users
        people = [each for key, each in self._values.items() if key not in model.states]
        if name != "N" or not (people or self._size):
            valid = [*self._values, *model.derived, *["N"] * bool(people), "total", "own"]
            raise unknown_name("compartment or state" if model.states else "compartment", name, valid)
        self._read.add(name)
        return total(people) if self._size is None else self._size[0]

    def _total(self, name: str) -> Array:
        return people.sum() if jnp.ndim(people := self[name]) else people

    def _derived(self, name: str) -> Array:
        """A derived quantity, computed once in each trace: a value from within `lax.cond` cannot leave it."""
        trace, known = get_opaque_trace_state(), self._cache.get(name, (None, np.zeros(())))
        if known is None:
            raise InputError(f"The derived {name!r} depends on itself. Declare it as a state instead.")
        if known[0] is None or known[0] != trace:
            self._cache[name] = None
            self._cache[name] = known = trace, self._model._formulas[name]._rate(self._t, self, self._p)
        return known[1]

    @property
    def _zeros(self) -> Array:
        """Zeros with the shape and type of a compartment. Using them does not count as reading one."""
        any_one = next(iter(self._values.values()))
        return jnp.zeros(jnp.shape(any_one), jnp.result_type(any_one))

    @property
    def _per_capita(self) -> Array:
        return reciprocal(self["N"]) if self._size is None else self._size[1]


# The arguments of a rate: t, y and p.
Moment = tuple[Array, State, Values]
