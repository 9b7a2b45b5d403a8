"""A model shows itself: its flow diagram, its transitions with each rate written out, and its parameters."""

import functools
import itertools
import math
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._model.flows import Flow, Infection, Product, Pulse, Rate, Substituted, Transition
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.calendar import has_dates, is_series
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.numbers import describe_domain, is_traced
from jaxepi._model.parameter import Parameter, as_vector, is_tree
from jaxepi._model.structure.coupling import Ageing, Kernel, Migration, MixedInfection, Neighbours
from jaxepi._model.structure.interventions import Factor, Window
from jaxepi._model.structure.sharing import Newborn
from jaxepi._model.views import View, trigger_key
from jaxepi._words import one_unit

if TYPE_CHECKING:
    from jaxepi._model.model import Model

Table = list[dict[str, str]]
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_INK, _MUTED, _BLUE, _ORANGE = "#1c2530", "#66707c", "#0072B2", "#D55E00"
# Half a box's height, the width of a letter in a label, and the height of one lane of arrows.
_HALF, _LETTER, _LANE = 20, 6.4, 24
_BOLD = 'font-size="15" font-weight="bold"'
_OUTLINED = 'font-size="11" stroke="#fff" stroke-width="3" paint-order="stroke"'


@dataclass(frozen=True, repr=False)
class Description:
    """A model in words and a picture. It prints as text, and shows as HTML in a notebook.

    Attributes:
        summary: Sentences on what the model is for, its strata and its steps.
        transitions: A row for each flow: `flow`, `from`, `to`, `rate` and `unit`.
        parameters: A row for each parameter: `parameter`, `default`, `unit`, `bounds`, `valid` and `meaning`.
        svg: The flow diagram. Infections, and the compartments that drive them, are orange.
        equations: A row for each state's derivative and each derived quantity: `quantity` and `equals`.
    """

    name: str
    summary: str
    transitions: Table
    parameters: Table
    svg: str
    equations: Table

    @property
    def _tables(self) -> list[Table]:
        return [table for table in (self.transitions, self.equations, self.parameters) if table]

    def __repr__(self) -> str:
        heading = f"{self.name}: {self.summary}" if self.summary else self.name
        return "\n\n".join([heading, *map(_text, self._tables)])

    def _repr_html_(self) -> str:
        heading = f"<p><strong>{escape(self.name)}</strong> {escape(self.summary)}</p>"
        return f"<div>{heading}{self.svg}{''.join(map(_html, self._tables))}</div>"


def describe(self: "Model") -> Description:
    """The model's flow diagram, transition table and parameters. Print it, or let a notebook show it.

    Returns:
        The `name`, a `summary`, the diagram as `svg`, and `transitions` and `parameters` as lists of rows.
    """
    transitions = [
        {
            "flow": name,
            "from": flow.source or "outside",
            "to": flow.target or "outside",
            "rate": _formula(self, name),
            "unit": _unit(flow, one_unit(self.time_unit)),
        }
        for name, flow in self.flows.items()
    ]
    quantities = (name for name in self._formulas if name not in self.flows)
    equations = [{"quantity": name, "equals": _formula(self, name)} for name in quantities]
    parameters = [_parameter(name, declared) for name, declared in self.parameters.items()]
    svg = diagram(self) if self.flows else ""
    return Description(self.name, _summary(self), transitions, parameters, svg, equations)


def _summary(model: "Model") -> str:
    sentences = [model.doc] if model.doc else []
    for axis, labels in model.strata.items():
        shown = labels if len(labels) <= 8 else (*labels[:2], "…", labels[-1])
        sentences.append(f"By {axis}, {len(labels)} strata: {', '.join(shown)}.")
    if model._clock is not None:
        rule = "with competing risks" if model._clock.competing else "as a plain difference equation"
        sentences.append(f"It moves in {model._clock.step:g}-day steps, {rule}.")
    for name, queue in model._queues.items():
        if queue.ranks.max():
            sentences.append(f"{name} serves {queue.ranks.max() + 1} groups in order.")
    sentences += [f"The event {name} sets {', '.join(event.then)}." for name, event in model.events.items()]
    if model.expects:
        sentences.append(f"Expected: {'; '.join(model.expects)}.")
    return " ".join(sentences)


def _unit(flow: Transition, period: str) -> str:
    if isinstance(flow, Pulse):
        return "share, once" if flow._per_person else "people, once"
    each = "a day" if period == "day" else f"each {period}"
    return f"per person {each}" if flow._per_person else f"people {each}"


def _parameter(name: str, declared: Parameter) -> dict[str, str]:
    lag = f"acts {declared.lag} days late" if declared.lag else ""
    return {
        "parameter": name,
        "default": _default(declared.default),
        "unit": declared.unit,
        "bounds": "" if declared.bounds is None else "{:g} to {:g}".format(*declared.bounds),
        "valid": "not negative" if declared.domain == (0, math.inf) else describe_domain(declared.domain),
        "meaning": "; ".join(part for part in (declared.doc, lag) if part),
    }


def _default(value: Any) -> str:
    if value is None:
        return "required"
    if isinstance(value, Schedule) or is_series(value):
        return "changes in time"
    if is_tree(value):
        return f"{type(value).__name__} of {as_vector(value).size:,} values"
    if is_traced(value):
        return "traced"
    if has_dates(value):
        return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    array = np.squeeze(value)
    if array.size > 6:
        return f"{' × '.join(map(str, array.shape))} values"
    return "; ".join(", ".join(f"{entry:.4g}" for entry in row.ravel()) for row in np.atleast_2d(array))


def _text(table: Table) -> str:
    rows = [list(table[0]), *(list(row.values()) for row in table)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _html(table: Table) -> str:
    def row(cells: Iterable[str], tag: str) -> str:
        style = 'style="text-align:left;padding:2px 10px 2px 0"'
        return "<tr>" + "".join(f"<{tag} {style}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(each.values(), "td") for each in table)
    return f'<table style="margin-top:1em"><thead>{row(table[0], "th")}</thead><tbody>{body}</tbody></table>'


def _operator(sign: str, precedence: int, flipped: bool = False) -> Callable[["Symbol", object], "Symbol"]:
    def apply(self: "Symbol", other: object) -> "Symbol":
        left, right = (_symbol(other), self) if flipped else (self, _symbol(other))
        if len(left.text) + len(right.text) > 2000:
            raise TypeError("Too long to read. A formula that reuses its parts can double at every step.")
        strict = sign not in (" + ", "·")
        sides = left.within(precedence + (sign == "^")), right.within(precedence + strict)
        return Symbol(sign.join(sides), precedence)

    return apply


class Symbol:
    """A formula as text, with overloaded arithmetic. `precedence` says where it needs brackets."""

    def __init__(self, text: str, precedence: int = _ATOM) -> None:
        self.text, self.precedence = text, precedence

    def within(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"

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


def _symbol(value: object) -> Symbol:
    if isinstance(value, Real):
        return Symbol(f"{float(value):g}", _SUM if value < 0 else _ATOM)
    if not isinstance(value, Symbol):
        raise TypeError("Only numbers and symbols can be written out.")
    return value


def _as_symbol(rate: Rate, opaque: Symbol, special: dict[str, Symbol]) -> Symbol:
    def inner(each: Rate) -> Symbol:
        return _as_symbol(each, opaque, special)

    match rate:
        case str():
            return special.get(rate, Symbol(rate))
        case Product(factors):
            return Symbol("·".join(inner(factor).within(_PRODUCT) for factor in factors), _PRODUCT)
        case Window(measure, among):
            limits = [str(measure)] * bool(measure) + ["chosen strata"] * (among is not None)
            return Symbol(f"[{', '.join(limits)}]" if limits else "1")
        case Factor(size, window):
            limits_text = inner(window).text
            return Symbol(size) if limits_text == "1" else Symbol(f"{size}^{limits_text}", _POWER)
        case Substituted(function, parameter, value):
            return _as_symbol(function, opaque, special | {parameter: inner(value)})
        case Ageing(_, years, per_year):
            return 1 / (inner(years) if per_year == 1 else per_year * inner(years))
        case Migration(_, name) | Neighbours(_, name):
            return inner(name)
        case Newborn(each):
            return Symbol(f"Σ {inner(each).within(_PRODUCT)}", _SUM)
    views = {"total": View(lambda name: Symbol(f"Σ{name}")), "own": View(Symbol)}
    y = View(lambda name: views.get(name, Symbol(name)))
    try:
        return _symbol(rate(Symbol("t"), y, View(inner)) if callable(rate) else rate)
    except Exception:  # Anything beyond arithmetic refuses symbols, each function in its own way.
        return opaque


def _formula(model: "Model", name: str) -> str:
    """The rate of a flow. One that is more than arithmetic shows as `f(...)` of what the flow reads."""
    flow = model._formulas[name]
    used = model._uses[name] | model._reads[name]
    read = [key for key in (*model.parameters, *model._variables, "N") if key in used]

    def written(rate: Rate) -> Symbol:
        return _as_symbol(rate, Symbol(f"f({', '.join([*read, 't'] if name in model._timed else read)})"), {})

    if isinstance(flow, Pulse):
        conditions = {trigger_key(key): each.conditions[0].text for key, each in model._triggers.items()}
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


def _label(x: float, y: float, words: str, style: str = _OUTLINED) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {style}>{escape(words)}</text>'


def _arrow(points: Sequence[tuple[float, float]], flows: list[Transition]) -> str:
    colour = _ORANGE if any(isinstance(flow, Infection) for flow in flows) else _MUTED
    dashes = "4 3" if all(isinstance(flow, Pulse) for flow in flows) else "none"
    line = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
    (x0, y0), (x1, y1) = points[-2:]
    head = f"translate({x1:.1f} {y1:.1f}) rotate({math.degrees(math.atan2(y1 - y0, x1 - x0)):g})"
    return (
        f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-dasharray="{dashes}"/>'
        f'<path d="M1 0l-9 4v-8z" transform="{head}" fill="{colour}"/>'
    )


def diagram(model: "Model") -> str:
    """Boxes lie in one row. Arrows that skip a box run in lanes: forward ones above, backward ones below."""
    parent = {member: group for group, members in model._groups.items() for member in members}
    stages = Counter(parent.get(name, name) for name in model.compartments)
    # The flows between each two boxes, with "" for outside. Movement within a box shows only in the table.
    arrows = defaultdict(list)
    for name, flow in model.flows.items():
        source, target = (parent.get(end, end) if end else "" for end in (flow.source, flow.target))
        if source != target:
            arrows[source, target].append(name)
    labels = {ends: ", ".join(dict.fromkeys(parent.get(x, x) for x in each)) for ends, each in arrows.items()}
    widths = Counter({ends: round(len(label) * _LETTER) for ends, label in labels.items()})

    infectious = {parent.get(name, name) for name in infected_part(model).infectious}
    boxes, texts, centres, halves, right = [], [], {}, {}, 0
    for before, name in itertools.pairwise(["", *stages]):
        halves[name] = max(26, 5 * len(name) + 12, max(widths["", name], widths[name, ""]) // 2 - 16)
        left = right + (max(44, widths[before, name] + 20) if before else 24)
        centres[name], right = left + halves[name], left + 2 * halves[name]
        colour, fill = (_ORANGE, "#fbeee5") if name in infectious else (_BLUE, "#e5f1f7")
        geometry = f'x="{left}" y="{-_HALF}" width="{right - left}" height="{2 * _HALF}"'
        boxes.append(f'<rect {geometry} rx="6" fill="{fill}" stroke="{colour}"/>')
        texts.append(_label(centres[name], 5 * (stages[name] == 1), name, _BOLD))
        if stages[name] > 1:
            texts.append(_label(centres[name], 13, f"{stages[name]} stages", 'font-size="10"'))

    # Each lane has its two ends and its y. Short arrows come first, so that long ones pass round them.
    lines, lanes = [], list[tuple[float, float, int]]()
    spans = {(a, b): centres[b or a] - centres[a or b] for a, b in arrows}
    for ends in sorted(arrows, key=lambda ends: abs(spans[ends])):
        (source, target), shift = ends, 20 * np.sign(spans[ends])
        if ends in itertools.pairwise(stages):
            first, last = centres[source] + halves[source], centres[target] - halves[target]
            points, y = [(first, 0.0), (last, 0.0)], -7
        else:
            first, last = centres[source or target] + shift, centres[target or source] - shift
            side = -1 if shift > 0 or not source else 1
            middle, half = (first + last) / 2, max(abs(last - first), widths[ends]) / 2
            crossed = (side * at for low, high, at in lanes if low < middle + half and middle - half < high)
            lane = side * (max([_HALF, *crossed]) + _LANE)
            lanes.append((middle - half, middle + half, lane))
            points = [(first, side * _HALF), (first, lane), (last, lane), (last, side * _HALF)]
            points, y = points[0 if source else 1 : 4 if target else 2], lane + (13 if side > 0 else -5)
        lines.append(_arrow(points, [model.flows[name] for name in arrows[ends]]))
        texts.append(_label((first + last) / 2, y, labels[ends]))

    extents = [-_HALF, _HALF, *(lane for *_, lane in lanes)]
    width, top, height = right + 24, min(extents) - 22, max(extents) - min(extents) + 44
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" viewBox="0 {top} {width} {height}" '
        f'width="{width}" style="max-width:100%;height:auto" '
        f'font-family="sans-serif" text-anchor="middle" fill="{_INK}">'
        f"<title>Flows of {escape(model.name)}</title>"
        f'<rect y="{top}" width="{width}" height="{height}" fill="#fff"/>'
        f'<g stroke-width="1.5">{"".join(lines)}</g>{"".join(boxes)}{"".join(texts)}</svg>'
    )
