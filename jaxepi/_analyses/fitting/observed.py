"""A series of data, and what in the model it measures."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from jaxepi._engines.outputs import Output, trajectory
from jaxepi._engines.run import Run
from jaxepi._errors import InputError, unknown_name
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, brief

COVERS = ("day", "week", "interval", "total")


@dataclass(frozen=True, eq=False)
class Observed:
    """Data to fit, and the one thing in the model that they measure.

    Args:
        data: A pandas Series on dates or day numbers, or an array with a value for each day from day 1.
            Blanks are left out, never read as 0.
        stock: A compartment, read as each dated day ends. Strata are summed.
        flow: A flow, counted over the days that each value covers. Strata are summed.
        function: A JAX function of the `Run`, which returns a value for each saved time, like a stock,
            or for each interval between them, like a flow.
        scale: The data measure this multiple of the model's value: a number, or one for each day like `data`.
            A day with a blank scale is left out.
        covers: What a count covers: its `"day"`, the `"week"` that ends on its date, the `"interval"` since
            the row before, or `"total"` for running totals, which are fitted by their differences.
    """

    data: Any
    _: KW_ONLY
    stock: str | None = None
    flow: str | None = None
    function: Callable[[Run], Array] | None = None
    scale: Any = 1.0
    covers: str = "day"

    def __post_init__(self) -> None:
        if sum(each is not None for each in (self.stock, self.flow, self.function)) != 1:
            raise InputError("Observed needs exactly one of stock=, flow= and function=.")
        if self.function is not None and not callable(self.function):
            raise InputError(f"function= must be a function of the run, but it is {brief(self.function)}.")
        if self.covers not in COVERS:
            raise unknown_name("value of covers", self.covers, COVERS)

    def _output(self, model: Model, name: str) -> Output:
        if self.function is not None:
            return self.function
        measured = self.stock or self.flow or ""
        if model._is_flow(measured) != (self.flow is not None):
            kind, argument = ("flow", "flow") if self.flow is None else ("compartment", "stock")
            raise InputError(f"In {name!r}, {measured!r} is a {kind}. Pass it as {argument}={measured!r}.")
        return trajectory(measured)
