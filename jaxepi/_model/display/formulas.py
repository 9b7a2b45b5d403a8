"""A flow's rate as text, found by calling it on symbols."""

import functools
import operator
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any

from jaxepi._model.flows import Flow, Infection, Product, Pulse, Rate
from jaxepi._model.structure.mixing import Kernel, MixedInfection
from jaxepi._model.structure.routes import DAYS_A_YEAR, Ageing, Birthday, Departures
from jaxepi._model.structure.sharing import Newborn
from jaxepi._model.structure.strains import Renamed, Susceptibility
from jaxepi._model.structure.windows import Factor, Rescaled, Window
from jaxepi._model.views import triggered

if TYPE_CHECKING:
    from jaxepi._model.model import Model

_SUM, _PRODUCT, _POWER, _ATOM = range(4)


def _operator(sign: str, binding: int, flipped: bool = False) -> Callable[["Symbol", Any], "Symbol"]:
    def apply(self: "Symbol", other: Any) -> "Symbol":
        left, right = (_symbol(other), self) if flipped else (self, _symbol(other))
        strict = sign not in (" + ", "·")
        return Symbol(
            f"{left.within(binding + (sign == '^'))}{sign}{right.within(binding + strict)}", binding
        )

    return apply


class Symbol:
    """Text that arithmetic extends. `binding` says where it needs brackets."""

    def __init__(self, text: str, binding: int = _ATOM) -> None:
        self.text, self.binding = text, binding

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    def __neg__(self) -> "Symbol":
        return Symbol(f"−{self.within(_PRODUCT)}", _SUM)

    def __bool__(self) -> bool:
        raise TypeError("A symbol has no truth value.")

    def __eq__(self, other: object) -> bool:
        raise TypeError("Symbols cannot be compared.")

    __add__, __radd__ = _operator(" + ", _SUM), _operator(" + ", _SUM, True)
    __sub__, __rsub__ = _operator(" − ", _SUM), _operator(" − ", _SUM, True)
    __mul__, __rmul__ = _operator("·", _PRODUCT), _operator("·", _PRODUCT, True)
    __truediv__, __rtruediv__ = _operator("/", _PRODUCT), _operator("/", _PRODUCT, True)
    __pow__, __rpow__ = _operator("^", _POWER), _operator("^", _POWER, True)


def _symbol(value: Any) -> Symbol:
    if isinstance(value, Real):
        return Symbol(f"{float(value):g}", _SUM if value < 0 else _ATOM)
    if not isinstance(value, Symbol):
        raise TypeError("Only numbers and symbols can be written out.")
    return value


class _Symbols:
    """Stands in for `y` and `p`."""

    def __init__(self, special: dict[str, Any]) -> None:
        self._special = special

    def __getitem__(self, name: str) -> Symbol:
        return self._special.get(name, Symbol(name))

    __getattr__ = __getitem__


class _SymbolicTotals:
    def __getitem__(self, name: str) -> Symbol:
        return Symbol(f"Σ{name}")

    __getattr__ = __getitem__


def _written(rate: Rate, opaque: Symbol, special: dict[str, Symbol]) -> Symbol:
    def inner(each: Rate) -> Symbol:
        return _written(each, opaque, special)

    match rate:
        case str():
            return _Symbols(special)[rate]
        case Product(factors):
            return Symbol("·".join(inner(factor).within(_PRODUCT) for factor in factors), _PRODUCT)
        case Window(measure, among):
            limits = [str(measure)] * bool(measure) + ["chosen strata"] * (among is not None)
            return Symbol(f"[{', '.join(limits)}]" if limits else "1")
        case Factor(size, window):
            limits_text = inner(window).text
            return Symbol(size) if limits_text == "1" else Symbol(f"{size}^{limits_text}", _POWER)
        case Rescaled(function, parameter, factor):
            return _written(function, opaque, special | {parameter: inner(factor) * inner(parameter)})
        case Renamed(function, names):
            return _written(function, opaque, special | {old: inner(new) for old, new in names.items()})
        case Susceptibility():
            return 1 - inner("cross_immunity")
        case Birthday(_, years):
            return 1 / inner(years)
        case Departures(route, each):
            return 1 / (DAYS_A_YEAR * inner(each)) if isinstance(route, Ageing) else inner(each)
        case Newborn(each):
            return Symbol(f"Σ {inner(each).within(_PRODUCT)}", _SUM)
    try:
        return _symbol(
            rate(Symbol("t"), _Symbols({"total": _SymbolicTotals(), "own": _Symbols({})}), _Symbols(special))
            if callable(rate)
            else rate
        )
    except Exception:  # Anything beyond arithmetic refuses symbols, each function in its own way.
        return opaque


def formula(model: "Model", name: str) -> str:
    """The rate of a flow. One that is more than arithmetic shows as `f(...)` of what the flow reads."""
    flow = model.flows[name]
    read = [
        key
        for key in (*model.parameters, *model.compartments, "N")
        if key in model._uses[name] | model._reads[name]
    ]

    def written(rate: Rate) -> Symbol:
        return _written(rate, Symbol(f"f({', '.join([*read, 't'] if name in model._timed else read)})"), {})

    if isinstance(flow, Pulse):
        conditions = {triggered(key): each.conditions[0].text for key, each in model._triggers.items()}
        return f"{written(flow.amount).text} at {conditions.get(flow.at, flow.at)}"
    if isinstance(flow, Flow):
        return written(flow.rate).text
    assert isinstance(flow, Infection)
    first, *others = (written(rate) * Symbol(infectious) for infectious, rate in flow.by.items())
    force, size = sum(others, first), functools.reduce(operator.add, map(Symbol, flow.per or "N"))
    if isinstance(flow, MixedInfection) and flow.pooled:
        force, size = Symbol(f"Σ({force.text})"), Symbol(f"Σ{size.within(_ATOM)}")
    if not flow.mass_action:
        force = force / size
    for mixer in flow.mixers if isinstance(flow, MixedInfection) else ():
        sign = "∗" if isinstance(mixer, Kernel) else "@"
        force = Symbol(f"{written(mixer.rate).within(_POWER)} {sign} ({force.text})", _SUM)
    return (force if flow.scale is None else written(flow.scale) * force).text
