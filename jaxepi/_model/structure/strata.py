"""Stratifying a model. Each compartment becomes one array, so the compiled code does not grow."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._errors import InputError, unknown_name, warn
from jaxepi._model.checks import require_name
from jaxepi._model.flows import Infection
from jaxepi._model.inputs.labels import in_strata_order
from jaxepi._model.numbers import as_count, brief, broadcasts_to
from jaxepi._model.parameter import Parameter
from jaxepi._model.structure.ageing import add_ageing
from jaxepi._model.structure.defaults import at_one_time, by_stratum, reshaped
from jaxepi._model.structure.draft import Draft
from jaxepi._model.structure.invariance import require_same_meaning
from jaxepi._model.structure.mixing import Contacts, Kernel, mixed
from jaxepi._model.structure.routes import Migration, hasty_migration, movements
from jaxepi._model.structure.sharing import as_shared, padded, reshared

if TYPE_CHECKING:
    from jaxepi._model.model import Model


def stratify(
    self: "Model",
    axis: str | Mapping[str, Any],
    labels: Iterable[Any] | int | None = None,
    *,
    mixing: Any = None,
    parameters: Mapping[str, Any] | None = None,
    ageing: Any = None,
    migration: Any = None,
    moving: Sequence[str] | None = None,
    births: Sequence[str] | None = None,
    birthdays: Any = None,
) -> "Model":
    """A new model with every compartment divided by age, sex, activity or place. Repeat it for more axes.

    Args:
        axis: The name of the new axis. Or several names and their labels, to be mixed by one matrix.
        labels: The names of the strata, or their number.
        mixing: By default everyone meets everyone alike; with `"separate"` the strata never meet. A matrix C
            has a row for each group at risk, and gives the force of infection `C @ (beta * I / N)`. It
            becomes the parameter `<axis>_mixing`, and may be a schedule. Or give a function `(t, y, p)`.
        parameters: Defaults by stratum, as arrays or by label; or a `Parameter` to declare a new one.
        ageing: The years spent in each stratum but the last, in order or by label. It becomes the
            parameter `<axis>_years`.
        migration: A matrix of rates per person and day, from each row to each column. It becomes the
            parameter `<axis>_migration`, and may be a schedule.
        moving: The compartments that age or migrate; by default, all.
        births: The flows that `ageing` sends to the first stratum. By default, those from outside into an
            uninfected compartment.
        birthdays: The day, or the days, on which everyone ages by a year at once, in place of all the time.
            It becomes the parameter `<axis>_birthdays`.

    Raises:
        InputError: If a rate function would change the results even in identical strata. It must then say
            whom it means: `y.total.I`, the sum over all strata, or `y.own.I`.

    Examples:
        >>> import jaxepi as je
        >>> model = je.models.sir.stratify("age", ["young", "old"], mixing=[[0, 2], [0.5, 0]])
        >>> round(float(je.r0(model, {"beta": 0.1, "gamma": 0.05}, population=[1000, 4000])), 9)
        2.0
    """
    if isinstance(axis, Mapping) == (labels is not None):
        raise InputError(
            "Give an axis and its labels, as in stratify('age', ['young', 'old']), or a mapping of several."
        )
    added = dict(axis) if isinstance(axis, Mapping) else {axis: labels}
    draft = Draft(self)
    axes = add_axes(self, draft, added, parameters)
    name, groups = "_".join(added), math.prod(draft._shape[axes[0] :])
    if isinstance(mixing, str):
        if mixing != "separate":
            raise InputError(f"mixing must be a matrix, a function or 'separate', but it is {mixing!r}.")
    elif mixing is None:
        connect(self, draft, axes, None)
    else:
        if not callable(mixing):
            what = "contacts, with a row for each group at risk"
            mixing = draft.add_array(f"{name}_mixing", mixing, (groups, groups), what)
        connect(self, draft, (), Contacts(axes, mixing))
    if groups > 1:
        require_same_meaning(self, parameters or (), meet=not isinstance(mixing, str))
    if ageing is None and births is not None:
        raise InputError("births= says which flows enter the youngest stratum, so it needs ageing= too.")
    if ageing is None and birthdays is not None:
        raise InputError("birthdays= says when people age, so it needs ageing= too, such as ageing=1.")
    if ageing is None and migration is None:
        if moving is not None:
            raise InputError("moving= says who ages or migrates, so it needs ageing= or migration= too.")
        return draft.finish()
    if len(axes) > 1:
        raise InputError("Ageing and migration run along one axis. Add that axis in a stratify of its own.")
    movers = draft.members(self.compartments if moving is None else moving)
    if ageing is not None:
        add_ageing(self, draft, name, ageing, movers, births, birthdays)
    if migration is not None:
        what = "rates of moving, from each row to each column"
        rate = draft.add_array(f"{name}_migration", migration, (groups, groups), what, unit="per day")
        if sentence := hasty_migration(rate, draft.parameters[rate].default):
            warn(sentence)
        draft.add_flows(rate, movements(movers, Migration(axes[0], groups), rate))
    return draft.finish()


def add_axes(model: "Model", draft: Draft, added: Mapping[str, Any], parameters: Any) -> tuple[int, ...]:
    """Give the draft more axes, with its defaults and totals fitted to them. Returns their positions."""
    if not added:
        raise InputError("There is no axis to add. Name one, as in stratify('age', ['young', 'old']).")
    for axis, labels in added.items():
        taken = [*draft.strata, *draft.compartments, *draft.flows, *draft.groups, *draft.parameters]
        if require_name(axis, "an axis") in [*taken, "time", "run", "source", "ok", "status"]:
            raise InputError(f"The name {axis!r} is taken in model {draft.name!r}. Give the axis another.")
        draft.strata[axis] = _labels(axis, labels)
    rank = len(draft.strata)
    axes = tuple(range(rank - len(added), rank))
    for name, shape in ({} if model.strata else model._shapes).items():
        # An array that no rate reads yet is a default by stratum, if it can be.
        is_read = any(name in used for used in model._uses.values())
        fits = shape and broadcasts_to(shape + (1,) * (rank - len(shape)), draft._shape)
        if fits and not is_read and name not in model._trees:
            del draft.shapes[name]
    for name, declared in model.parameters.items():
        if name not in draft.shapes and np.ndim(at_one_time(declared.default)):
            default = in_strata_order(draft, declared.default, f"The default of {name!r}")
            draft.parameters[name] = replace(declared, default=reshaped(default, padded, rank))
    if parameters is not None and not isinstance(parameters, Mapping):
        raise InputError(f"parameters must map names to values by stratum, but it is {brief(parameters)}.")
    for name, value in (parameters or {}).items():
        if isinstance(value, Parameter):
            draft.add_parameter(name, value)
            value = value.default
        elif name not in model.parameters:
            raise unknown_name("parameter", name, model.parameters, f"model {model.name!r}")
        if value is not None:
            default = by_stratum(draft, name, value, draft.parameters[name].default, len(added))
            draft.parameters[name] = replace(draft.parameters[name], default=default)
    for name, flow in model.flows.items():
        if shared := as_shared(flow, model._reads[name]):
            amount = draft.parameters.get(shared.sharing.amount or "", Parameter())
            given = np.shape(at_one_time(amount.default)) or (1,) * rank
            along = tuple(axis for axis in (*shared.sharing.axes, *axes) if given[axis] == 1)
            draft.flows[name] = reshared(shared, axes=along)
    return axes


def _labels(axis: str, labels: Any) -> tuple[str, ...]:
    if isinstance(labels, str | set | frozenset):
        raise InputError(
            f"The labels of {axis!r} must be a list such as ['young', 'old'], not {brief(labels)}."
        )
    if not isinstance(labels, Iterable):
        labels = range(as_count(labels, f"The number of strata of {axis!r}"))
    names = tuple(map(str, labels))
    if not names:
        raise InputError(f"{axis!r} needs at least one stratum.")
    for label, uses in Counter(names).items():
        if uses > 1:
            raise InputError(
                f"The label {label!r} stands {uses} times in {axis!r}. Give each stratum its own."
            )
        if not label or set(label) & set("[]"):
            raise InputError(
                f"{label!r} cannot label a stratum of {axis!r}. Use text with no square bracket."
            )
    return names


def connect(model: "Model", draft: Draft, pooled: tuple[int, ...], mixer: Contacts | Kernel | None) -> None:
    """Let every infection cross the new strata."""
    infections = {name: flow for name, flow in draft.flows.items() if isinstance(flow, Infection)}
    if mixer is not None and not infections:
        raise InputError(f"Model {model.name!r} has no Infection, so nothing can mix. Declare one.")
    draft.flows |= {name: mixed(flow, pooled, mixer) for name, flow in infections.items()}
