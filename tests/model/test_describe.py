"""A model shows itself."""

from xml.etree import ElementTree

import jax.numpy as jnp
import pytest

from jaxepi import Flow, Model, Parameter, models

CATALOGUE = [name for name in models.__all__ if isinstance(getattr(models, name), Model)]


def words(svg):
    return {word for text in ElementTree.fromstring(svg).itertext() for word in text.split(", ")}


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_model_is_shown_whole(name):
    model = getattr(models, name)
    shown = model.describe()
    assert [row["flow"] for row in shown.transitions] == list(model.flows)
    assert [row["parameter"] for row in shown.parameters] == list(model.parameters)
    drawn = {key for key, flow in model.flows.items() if flow.source != flow.target}
    assert not model.flows or words(shown.svg) >= {*model.compartments, *drawn}
    assert [row["quantity"] for row in shown.equations] == [f"d{name}/dt" for name in model.states]
    assert shown.svg in model._repr_html_()


@pytest.mark.parametrize(
    ("rate", "text"),
    [
        (lambda t, y, p: p.a - (p.b - 1), "a − (b − 1)"),
        (lambda t, y, p: p.a / (p.b * y.N), "a/(b·N)"),
        (lambda t, y, p: (p.a + t) ** -2 * -y["A"], "(a + t)^(-2)·(−A)"),
        (lambda t, y, p: (p.a**p.b) ** 2, "(a^b)^2"),
        (lambda t, y, p: jnp.exp(p.b * y.A), "f(b, A)"),
        (lambda t, y, p: p.a * jnp.cos(t), "f(a, t)"),
        (lambda t, y, p: (p.a == 1) * 2.0, "f(a)"),
    ],
)
def test_rates_are_written_out(rate, text):
    model = Model("m", ["A"], {"a": 1, "b": 2}, {"out": Flow("A", None, rate)})
    assert model.describe().transitions[0]["rate"] == text


def test_units_and_bounds_are_printed():
    row = next(line for line in repr(models.seir_hcd.describe()).splitlines() if line.startswith("mu "))
    assert "per day" in row and "0.0001 to 0.1" in row


def test_names_are_escaped():
    model = Model("<b>", ["A&B", "<5"], {"k": Parameter(doc="<i>")}, {"a<b": Flow("A&B", "<5", "k")})
    assert words(model.describe().svg) >= {"A&B", "<5", "a<b"}
    assert "<b>" not in model._repr_html_() and "<i>" not in model._repr_html_()
