"""A PEtab problem's noise models and priors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats

from jaxepi._errors import InputError
from jaxepi._importing.formulas import Formula, Node, apply, constant, fold
from jaxepi._model.numbers import Array
from jaxepi._model.views import Values

# What a noise formula may read beside the parameters. No id has a space.
MEAN, COVARIATE = Node("y", value="the mean"), Node("y", value="the covariate")
_BASES = {"log": 1.0, "log10": math.log(10)}


@dataclass(frozen=True)
class PetabNoise:
    """The log-density of a measurement itself, whichever scale its noise is on."""

    sigma: Formula
    transformation: str
    distribution: str

    def __call__(
        self, value: Array, mean: Array, p: Values, covariate: Array | None = None, xp: ModuleType = jnp
    ) -> Array:
        sigma = self.sigma(0.0, {MEAN.value: mean, COVARIATE.value: covariate}, p, xp)
        miss, stretch = value - mean, xp.ones_like(value)
        if base := _BASES.get(self.transformation):
            miss, stretch = xp.log(value / mean) / base, value * base
        if self.distribution == "laplace":
            return -xp.abs(miss) / sigma - xp.log(2 * sigma * stretch)
        return -((miss / sigma) ** 2) / 2 - xp.log(math.sqrt(2 * math.pi) * sigma * stretch)


def by_measurement(columns: Mapping[str, Sequence[Node]]) -> tuple[dict[str, Node], np.ndarray | None]:
    """One node for each placeholder from its node in each row, and the covariate that tells rows apart."""
    found = {name: column[0] for name, column in columns.items()}
    varying = {name: column for name, column in columns.items() if len(set(column)) > 1}
    if not varying:
        return found, None
    rows = list(zip(*varying.values(), strict=True))
    if all(len(row) == 1 and row[0].operation == "constant" for row in rows):
        return found | dict.fromkeys(varying, COVARIATE), np.array([row[0].value for row in rows])
    numbers = {row: number for number, row in enumerate(dict.fromkeys(rows))}
    for row, number in numbers.items():
        is_row = apply("equal", COVARIATE, constant(number))
        found |= {name: apply("where", is_row, x, found[name]) for name, x in zip(varying, row, strict=True)}
    return found, np.array([numbers[row] for row in rows], float)


def in_the_mean(sigma: Node, observable: Node) -> Node:
    """`sigma`, with `MEAN` wherever it repeats the observable's formula."""
    shapes: dict[tuple[object, ...], int] = {}

    def shape(node: Node, operands: list[int]) -> int:
        return shapes.setdefault((node.operation, node.value, *operands), len(shapes))

    def visit(node: Node, operands: list[tuple[int, Node]]) -> tuple[int, Node]:
        own = shape(node, [each for each, _ in operands])
        return own, MEAN if own == wanted else Node(node.operation, tuple(x for _, x in operands), node.value)

    wanted = fold(observable, shape)
    return fold(sigma, visit)[1]


def read_priors(table: pd.DataFrame, purpose: str) -> dict[str, object]:
    """The parameter table's "objective" or "initialization" priors, keyed as `fit` takes them."""
    rows = table[[f"{purpose}PriorType", f"{purpose}PriorParameters", "parameterScale"]].itertuples()
    return dict(_prior(*row) for row in rows if row[2])


def _prior(name: str, kind: str, numbers: str, scale: str) -> tuple[str, object]:
    kind = kind or "parameterScaleUniform"
    first, second = map(float, numbers.split(";"))
    if not (math.isfinite(first + second) and second > (first if kind.endswith("niform") else 0)):
        raise InputError(f"The {kind} prior of {name!r} cannot have the numbers {numbers}. Correct them.")
    if kind.startswith("parameterScale") and (base := _BASES.get(scale)):
        name, first, second = f"log({name})", first * base, second * base
    match kind.removeprefix("parameterScale").lower():
        case "uniform":
            return name, scipy.stats.uniform(first, second - first)
        case "normal":
            return name, scipy.stats.norm(first, second)
        case "laplace":
            return name, scipy.stats.laplace(first, second)
        case "lognormal":
            return name, scipy.stats.lognorm(second, scale=np.exp(first))
        case _:
            return name, scipy.stats.loglaplace(1 / second, scale=np.exp(first))
