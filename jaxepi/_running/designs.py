"""Which runs a sweep makes. A design gives any block of its rows without building the others."""

import copy
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import MappingProxyType
from typing import Any

import numpy as np

from jaxepi._batching.blocks import cores
from jaxepi._batching.rows import Drawn, on_host
from jaxepi._errors import InputError
from jaxepi._model.inputs.addresses import Address
from jaxepi._model.inputs.labels import in_strata_order
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, as_count, as_floats, brief, is_traced
from jaxepi._model.parameter import require_within
from jaxepi._running.driver import Partial
from jaxepi._running.ranges import CorrelatedRanges, JointRanges, sobol_points, sobol_tables

_NUMBERS_FOR_THREADS = 1 << 20


class Design:
    """The inputs of many runs. Made by `grid` and `quasirandom`, and passed as `over=`.

    The product of two designs has every combination of their runs.
    """

    # The defaults describe a single run in which nothing varies.
    _names: tuple[str, ...] = ()
    # The axes of the result, and their lengths.
    _sizes: Mapping[str, int] = MappingProxyType({})
    # The inputs that are axes themselves, with their values. The others become variables, unless hidden.
    _axes: Mapping[str, np.ndarray] = MappingProxyType({})
    _hidden: tuple[str, ...] = ()
    _labels: Mapping[str, list[str]] = MappingProxyType({})

    def __len__(self) -> int:
        return math.prod(self._sizes.values())

    def __mul__(self, other: "Design") -> "Design":
        if not isinstance(other, Design):
            return NotImplemented
        for name in set(self._names) & set(other._names):
            raise InputError(f"Both designs vary {name!r}. Keep it in one.")
        return CrossedDesigns([self, other])

    def _at(self, addresses: tuple[Address, ...]) -> "Design":
        """This design, checked against the inputs that it varies."""
        return self

    def _drawn(self, block: range) -> dict[str, np.ndarray] | Drawn:
        """The values of each input in these runs, or a `Drawn` from which a device computes them."""
        return {}

    def _rows(self, block: range) -> dict[str, np.ndarray]:
        return on_host(self._drawn(block))

    def _describe(self) -> dict[str, object]:
        """Plain data that identify the design. Stores save them, so the keys and wording are fixed."""
        return {}

    def __repr__(self) -> str:
        return f"<design of {len(self):,} runs over {', '.join(self._names)}>"


class Listed(Design):
    """Values listed for each input: one for each run."""

    def __init__(self, values: Any) -> None:
        if hasattr(values, "columns"):
            values = {name: values[name] for name in values.columns}
        if not isinstance(values, Mapping) or not values:
            raise InputError(
                f"Give the values of each input, as in {{'beta': [0.2, 0.3]}}, not {brief(values)}."
            )
        if is_traced(dict(values)):
            raise InputError("sweep cannot be traced. Inside jit, vmap or grad, use jax.vmap of simulate.")
        self._values = {
            name: np.asarray(as_floats(listed, f"The values of {name!r}", copy=False))
            for name, listed in values.items()
        }
        self._names = tuple(self._values)
        self._tables = {name: listed for name, listed in values.items() if hasattr(listed, "iterrows")}
        for name, listed in self._values.items():
            if listed.ndim == 0 or not len(listed):
                raise InputError(
                    f"{name!r} needs a list of at least one value. A fixed value goes in parameters."
                )
        self._sizes = self._axis_sizes({name: len(listed) for name, listed in self._values.items()})

    def _axis_sizes(self, lengths: dict[str, int]) -> dict[str, int]:
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(
                f"Each input needs one value for each run, but {found}. To cross them, use grid."
            )
        return {"run": max(lengths.values())}

    def _at(self, addresses: tuple[Address, ...]) -> Design:
        """The result holds copies of the caller's arrays. Long lists are copied and read on several cores."""

        def checked(address: Address) -> tuple[str, np.ndarray]:
            listed = self._values[address.name].copy()
            ends = np.array([each.reduce(listed, axis=None, initial=np.nan) for each in (np.fmin, np.fmax)])
            # NaN marks one run as failed. A wrong number is a mistake in the design, found before any work.
            require_within(ends[~np.isnan(ends)], address.domain, f"Each value of {address.name!r}")
            return address.name, listed

        design, is_long = copy.copy(self), sum(map(np.size, self._values.values())) > _NUMBERS_FOR_THREADS
        with ThreadPoolExecutor(cores()) as pool:
            design._values = self._values | dict(
                pool.map(checked, addresses) if is_long else map(checked, addresses)
            )
        return design

    def _drawn(self, block: range) -> dict[str, np.ndarray] | Drawn:
        return {name: listed[block.start : block.stop] for name, listed in self._values.items()}

    def _describe(self) -> dict[str, object]:
        axes = " × ".join(f"{size} {axis}" for axis, size in self._sizes.items())
        values = {f"the design of {name!r}": listed for name, listed in self._values.items()}
        return {"the design": f"listed, {axes}", **values}


class Crossed(Listed):
    """Every combination of the listed values, the last input changing fastest."""

    def _axis_sizes(self, lengths: dict[str, int]) -> dict[str, int]:
        self._axes = self._values = {name: listed.copy() for name, listed in self._values.items()}
        return lengths

    def _drawn(self, block: range) -> Drawn:
        return Drawn(Partial(_combinations, (self._names,)), self._values, np.arange(block.start, block.stop))


def _combinations(names: tuple[str, ...], values: Mapping[str, Array], numbers: Array) -> dict[str, Array]:
    indices = numbers.__array_namespace__().unravel_index(numbers, [len(values[name]) for name in names])
    return {name: values[name][index] for name, index in zip(names, indices, strict=True)}


class Axis(Listed):
    """Draws or scenarios: rows along an axis of that name."""

    def __init__(self, name: str, size: int, rows: Mapping[str, np.ndarray]) -> None:
        self._values, self._names, self._sizes, self._tables = dict(rows), tuple(rows), {name: size}, {}

    def _describe(self) -> dict[str, object]:
        ((axis, size),) = self._sizes.items()
        values = {f"the {axis}s of {name!r}": listed for name, listed in self._values.items()}
        return {f"the {axis}s": self._labels.get(axis, size), **values}


class CrossedDesigns(Design):
    """Every combination of the rows of some designs. Of two that set an input, the first wins unless NaN."""

    def __init__(self, parts: Sequence[Design]) -> None:
        self._parts: list[Design] = [each for part in parts for each in getattr(part, "_parts", [part])]
        self._names = tuple(dict.fromkeys(name for part in parts for name in part._names))
        self._sizes = {axis: size for part in parts for axis, size in part._sizes.items()}
        self._axes = {name: values for part in parts for name, values in part._axes.items()}
        self._labels = {axis: labels for part in parts for axis, labels in part._labels.items()}
        self._hidden = tuple(name for part in parts for name in part._hidden)
        if len(self._sizes) < sum(len(part._sizes) for part in parts):
            raise InputError(
                "Two axes have one name. Of designs that are crossed, only one can have the axis 'run', as "
                "quasirandom does, and no input of a grid can be named 'run', 'draw' or 'scenario'."
            )

    def _at(self, addresses: tuple[Address, ...]) -> Design:
        return CrossedDesigns([p._at(tuple(a for a in addresses if a.name in p._names)) for p in self._parts])

    def _drawn(self, block: range) -> dict[str, np.ndarray]:
        indices = np.unravel_index(np.arange(block.start, block.stop), tuple(map(len, self._parts)))
        rows: dict[str, np.ndarray] = {}
        for part, index in zip(self._parts, indices, strict=True):
            for name, values in part._rows(range(index.min(), index.max() + 1)).items():
                column = values[index - index.min()]
                rows[name] = np.where(np.isnan(rows[name]), column, rows[name]) if name in rows else column
        return rows

    def _describe(self) -> dict[str, object]:
        every = [part._describe() for part in self._parts]
        kinds = " by ".join(str(each["the design"]) for each in every if "the design" in each)
        return {key: kinds if key == "the design" else x for each in every for key, x in each.items()}


class Quasirandom(Design):
    def __init__(self, ranges: JointRanges, n: int, seed: int) -> None:
        self._ranges, self._seed, self._names, self._sizes = ranges, seed, tuple(ranges.given), {"run": n}
        self._points = sobol_tables(len(self._names), n, seed)

    def _at(self, addresses: tuple[Address, ...]) -> Design:
        design = copy.copy(self)
        design._ranges = self._ranges.at(addresses)
        return design

    def _drawn(self, block: range) -> dict[str, np.ndarray] | Drawn:
        return self._ranges.drawn(sobol_points, self._points, np.arange(block.start, block.stop))

    def _describe(self) -> dict[str, object]:
        ranges = {f"the design of {name!r}": span.describe() for name, span in self._ranges.ranges.items()}
        pairs = {f"the correlation of {pair}": f"{x:.12g}" for pair, x in self._ranges.correlations.items()}
        kind = f"quasirandom, {len(self)} runs over {', '.join(self._names)}"
        return {"the design": kind, "the seed": self._seed, **ranges, **pairs}


def grid(values: Mapping[str, object]) -> Design:
    """Every combination of the listed values. The sweep's result has an axis for each input.

    `grid(...) * quasirandom(...)` makes the same quasi-random runs at each point of the grid.

    Examples:
        >>> import jaxepi as je
        >>> len(je.grid({"beta": [0.2, 0.3, 0.4], "initial.I": [1, 10]}))
        6
    """
    return Crossed(values)


def quasirandom(ranges: CorrelatedRanges, n: int, *, seed: int = 0) -> Design:
    """`n` runs spread evenly over the ranges, by a scrambled Sobol sequence.

    Args:
        ranges: Names, which take their declared bounds; or for each name `(low, high)`,
            `(low, high, "log")`, a SciPy distribution, or `None` for the declared bounds. A pair of names,
            as in `("beta", "gamma"): 0.6`, gives their rank correlation, by a Gaussian copula.
        n: The number of runs. A power of two spreads best.
        seed: The same seed gives the same runs, and a larger `n` keeps them as its first.
    """
    return Quasirandom(JointRanges.of(ranges), as_count(n, "n"), as_count(seed, "seed", 0))


def as_design(over: Any, model: Model | None = None) -> Design:
    """`over` as a design. Given the model, a table whose columns name strata is read by those names."""
    if isinstance(over, CrossedDesigns):
        return CrossedDesigns([as_design(part, model) for part in over._parts])
    if isinstance(over, Mapping) and isinstance(model, Model):
        listed = (name for name in model._trees if type(over.get(name)) is list)
        over = {**over, **{name: list(map(model._trees[name].vector, over[name])) for name in listed}}
    design = over if isinstance(over, Design) else Listed(over)
    if not (isinstance(design, Listed) and design._tables and isinstance(model, Model) and model.strata):
        return design
    ordered = {
        name: [in_strata_order(model, row, f"The values of {name!r}") for _, row in table.iterrows()]
        for name, table in design._tables.items()
        if name.removeprefix("initial.") in (*model.parameters, *model._variables, "population")
        and name not in model._shapes
    }
    return type(design)(design._values | ordered)
