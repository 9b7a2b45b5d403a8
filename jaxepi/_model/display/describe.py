"""A model shows itself: its flow diagram, its transitions and its parameters."""

import math
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._model.display.diagram import diagram
from jaxepi._model.display.formulas import formula
from jaxepi._model.flows import Pulse, Transition
from jaxepi._model.inputs.calendar import has_dates, is_series
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.numbers import describe_domain, is_traced
from jaxepi._model.parameter import Parameter
from jaxepi._model.pytrees import as_vector, is_tree

if TYPE_CHECKING:
    from jaxepi._model.model import Model

Table = list[dict[str, str]]


@dataclass(frozen=True, repr=False)
class Description:
    """A model in words and a picture. It prints as text, and shows as HTML in a notebook.

    Attributes:
        summary: Sentences on what the model is for, its strata and its steps.
        transitions: A row for each flow: `flow`, `from`, `to`, `rate` and `unit`.
        parameters: A row for each parameter: `parameter`, `default`, `unit`, `bounds`, `valid` and `meaning`.
        svg: The flow diagram. Infections, and the compartments that drive them, are orange.
    """

    name: str
    summary: str
    transitions: Table
    parameters: Table
    svg: str

    def __repr__(self) -> str:
        tables = (_text(table) for table in (self.transitions, self.parameters) if table)
        return "\n\n".join([f"{self.name}: {self.summary}" if self.summary else self.name, *tables])

    def _repr_html_(self) -> str:
        tables = "".join(_html(table) for table in (self.transitions, self.parameters) if table)
        return (
            f"<div><p><strong>{escape(self.name)}</strong> {escape(self.summary)}</p>{self.svg}{tables}</div>"
        )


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
            "rate": formula(self, name),
            "unit": _unit(flow),
        }
        for name, flow in self.flows.items()
    ]
    parameters = [_parameter(name, declared) for name, declared in self.parameters.items()]
    return Description(self.name, _summary(self), transitions, parameters, diagram(self))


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
    if model.expects:
        sentences.append(f"Expected: {'; '.join(model.expects)}.")
    return " ".join(sentences)


def _unit(flow: Transition) -> str:
    if isinstance(flow, Pulse):
        return "share, once" if flow.is_share else "people, once"
    return "per person a day" if flow._per_person else "people a day"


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
    def row(cells: Any, tag: str) -> str:
        style = 'style="text-align:left;padding:2px 10px 2px 0"'
        return "<tr>" + "".join(f"<{tag} {style}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(each.values(), "td") for each in table)
    return f'<table style="margin-top:1em"><thead>{row(table[0], "th")}</thead><tbody>{body}</tbody></table>'
