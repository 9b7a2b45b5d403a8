"""Checks the unknowns and the constraints between them, and builds the unit box in which they are fitted."""

import graphlib
import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxepi._errors import InputError
from jaxepi._inference.observing.own_unknowns import OBSERVATION
from jaxepi._inference.problem.box import Bounds, Box
from jaxepi._inference.problem.priors import check_names, unknown_of, within_support
from jaxepi._inference.problem.problem import Calibration
from jaxepi._model.checks import parse_ordering
from jaxepi._model.inputs.addresses import Address, locate, substitute
from jaxepi._model.inputs.resolving import check_headcount
from jaxepi._model.numbers import Array
from jaxepi._running.ranges import Range
from jaxepi._running.setting import Setting

Shapes = tuple[tuple[int, ...], ...]


def make_box(
    setting: Setting, spans: Mapping[Address, Range], calibration: Calibration
) -> tuple[Box, Bounds]:
    """Check the unknowns, their priors and the constraints between them."""
    names, constraints = [address.name for address in spans], calibration.constraints
    priors = check_names(calibration.priors, names, "priors", "{'beta': scipy.stats.norm(2, 1)}")
    spans, by_name = dict(spans), dict(zip(names, spans, strict=True))
    for key, prior in priors.items():
        spans[by_name[unknown_of(key)]] = within_support(key, spans[by_name[unknown_of(key)]], prior)
    for key, each in check_names(
        calibration.starts_from, names, "starts_from", "{'beta': norm(2, 1)}"
    ).items():
        within_support(key, spans[by_name[unknown_of(key)]], each)
    if not spans:
        if constraints:
            raise InputError("constraints order the unknowns, but there are none. Leave them out.")
        return Box((), (), (), ()), Bounds(np.zeros(0), np.zeros(0))
    for address, span in spans.items():
        if span.distribution is not None:
            raise InputError(
                f"The unknown {address.name!r} takes bounds, (low, high). Give its distribution in priors=."
            )
        if address.part == OBSERVATION and address.key == "dispersion" and span.low <= 0:
            raise InputError(f"The range of {address.name!r} must start above 0, as in (1e-4, 10, 'log').")
    addresses, shapes = tuple(spans), tuple(_shape(setting, address) for address in spans)
    ends = np.array([(span.low, span.high) for span in spans.values()]).T
    ceilings = _order(
        setting, addresses, shapes, ends, [constraints] if isinstance(constraints, str) else constraints
    )
    _check_room(setting, shapes, ends)
    box = Box(addresses, shapes, tuple(span.log for span in spans.values()), ceilings)
    return box, Bounds(*(np.repeat(each, list(map(math.prod, shapes))) for each in ends))


def _shape(setting: Setting, address: Address) -> tuple[int, ...]:
    """A parameter that is one number for all strata is fitted as one number."""
    if address.part == "parameter":
        return () if address.index else address.get(setting.inputs).shape
    return address.shape


def _order(
    setting: Setting,
    addresses: Sequence[Address],
    shapes: Shapes,
    bounds: np.ndarray,
    constraints: Sequence[str],
) -> tuple[tuple[int, tuple[int, ...]], ...]:
    """Tighten `bounds` in place by the constraints. Returns each unknown with those that must exceed it."""
    low, high = bounds
    numbers = {address.name: number for number, address in enumerate(addresses)}
    above: dict[int, list[int]] = {number: [] for number in numbers.values()}
    for text in constraints:
        for larger, smaller in parse_ordering(text):
            if larger in numbers and smaller in numbers:
                if shapes[numbers[larger]] not in ((), shapes[numbers[smaller]]):
                    raise InputError(
                        f"The two sides of {text!r} have different shapes. Compare single values."
                    )
                if numbers[smaller] < len(setting.addresses) <= numbers[larger]:
                    raise InputError(
                        f"{text!r} bounds the model by an unknown of a series. Use bounds instead."
                    )
                above[numbers[smaller]].append(numbers[larger])
            elif larger in numbers:
                low[numbers[larger]] = max(low[numbers[larger]], _fixed(setting, smaller).max())
            elif smaller in numbers:
                high[numbers[smaller]] = min(high[numbers[smaller]], _fixed(setting, larger).min())
            else:
                _fixed(setting, larger), _fixed(setting, smaller)
                raise InputError(
                    f"The constraint {text!r} names no unknown. Remove it, or fit one of its sides."
                )
    try:
        order = list(graphlib.TopologicalSorter(above).static_order())
    except graphlib.CycleError:
        raise InputError(
            f"The constraints {list(constraints)} run in a circle. Remove one of them."
        ) from None
    for number in reversed(order):
        low[above[number]] = np.maximum(low[above[number]], low[number])
    for name, number in numbers.items():
        if low[number] >= high[number]:
            raise InputError(f"The constraints leave {name!r} no room within its bounds. Widen the bounds.")
    return tuple((number, tuple(above[number])) for number in order)


def _fixed(setting: Setting, name: str) -> np.ndarray:
    return np.asarray(locate(setting.model, setting.inputs, name).get(setting.inputs))


def _check_room(setting: Setting, shapes: Shapes, bounds: np.ndarray) -> None:
    """Check that each initial value at its upper bound fits in the population, with the others lowest."""
    least = {
        address.name: np.full(shape, high if address.part == "population" else low)
        for address, shape, low, high in zip(setting.addresses, shapes, *bounds, strict=False)
    }
    for address, shape, high in zip(setting.addresses, shapes, bounds[1], strict=False):
        if address.part == "initial":
            try:
                values = least | {address.name: np.full(shape, high)}
                check_headcount(setting.model, substitute(setting.inputs, setting.addresses, values))
            except InputError as error:
                raise InputError(f"At the upper bound of {address.name!r}: {error}") from None


def current_values(setting: Setting, spans: Mapping[Address, Range]) -> dict[str, Array]:
    """The current value of each unknown of the model: the caller's guess, or the default."""
    values = {}
    for address in setting.addresses:
        shape = _shape(setting, address)
        absent = address.part == "population" and setting.inputs.population is None
        held = np.full(shape, spans[address].high) if absent else address.get(setting.inputs)
        values[address.name] = held if np.shape(held) == shape else np.asarray(np.mean(held))
    return values
