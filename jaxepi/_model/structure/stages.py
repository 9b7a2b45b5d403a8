"""Durations that are not exponential: a compartment as a chain of stages."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.flows import Flow, Product
from jaxepi._model.infected import infected_part
from jaxepi._model.numbers import as_count
from jaxepi._model.structure.draft import Draft
from jaxepi._model.structure.invariance import everywhere, near_defaults, probe
from jaxepi._model.structure.sharing import as_shared, reshared
from jaxepi._model.views import Values

if TYPE_CHECKING:
    from jaxepi._model.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Progression(Flow):
    """A flow to the next stage, at the rate of the flow `exit`. What scales that flow scales this one too."""

    _: KW_ONLY
    exit: str


def split(self: "Model", compartment: str, stages: int, *, exits: Sequence[str] | None = None) -> "Model":
    """A new model in which the stay in a compartment has an Erlang distribution with the same mean.

    The stages are `I_1`, `I_2` and so on, and `I` stays as the name of their sum. People enter, and an
    initial value fills, the first.

    Args:
        compartment: The one to split.
        stages: How many. The stay's variance is its squared mean over this number.
        exits: The flows that end the stay. They leave the last stage, and share those who leave as before.
            Other flows leave every stage at their own rate. By default they are the per-person `Flow`s to
            other compartments; if there is none, those out of the model. With both kinds it must be given,
            unless the uninfected leave the model at the same rate.

    Examples:
        >>> import jaxepi as je
        >>> je.models.seir.split("E", 3).compartments
        ('S', 'E_1', 'E_2', 'E_3', 'I', 'R')
    """
    draft, count = Draft(self), as_count(stages, "The number of stages")
    if draft.members([compartment]) != [compartment]:
        raise InputError(f"{compartment} is already split. Split the model that it came from.")
    leaving = {name: flow for name, flow in self.flows.items() if flow.source == compartment}
    timed = [name for name, flow in leaving.items() if type(flow) is Flow and flow._per_person]
    if exits is None:
        exits = _usual_exits(self, compartment, timed) if count > 1 else timed
    ending = draft.members(exits, of="flow")
    for name in set(ending) - set(timed):
        raise InputError(
            f"{name!r} cannot end the stay in {compartment}: it is not a per-person Flow out of it."
        )
    if not ending:
        raise InputError(
            f"No per-person Flow leaves {compartment}, so it has no duration to split into stages."
        )
    if count == 1:
        return self
    chain = tuple(f"{compartment}_{number}" for number in range(1, count + 1))
    draft.divide_compartment(compartment, chain)
    for name, flow in self.flows.items():
        if flow.target == compartment and name not in leaving:
            draft.flows[name] = flow._between(flow.source, chain[0])
        if compartment in getattr(getattr(flow, "sharing", None), "stages", ()):
            raise InputError(f"{compartment} is already a stage. Split the model that it came from.")
    for name, flow in leaving.items():
        if name in ending and isinstance(flow, Flow):
            rate = Product((count, flow.rate))
            draft.flows[name] = replace(flow, source=chain[-1], rate=rate)
            for stage, following in pairwise(chain):
                draft.add_flows(f"{name}_{stage}", {stage: Progression(stage, following, rate, exit=name)})
            continue
        if not flow._per_person and (shared := as_shared(flow, frozenset())):
            flow = reshared(shared, stages=chain)
        ends = {stage: stage if flow.target == compartment else flow.target for stage in chain}
        draft.divide_flow(name, {stage: flow._between(stage, end) for stage, end in ends.items()})
    return draft.finish()


def _usual_exits(model: "Model", compartment: str, timed: list[str]) -> list[str]:
    onward = [name for name in timed if model.flows[name].target]
    unclear = [name for name in timed if name not in onward and not _is_background(model, name)]
    if onward and unclear:
        raise InputError(
            f"{unclear[0]!r} takes people from {compartment} out of the model. If it ends the stay, as "
            f"death from the disease does, pass exits={[*onward, *unclear]}, which keeps the share who leave "
            f"by it. If it acts all through the stay, as death from other causes does, pass exits={onward}."
        )
    return onward or timed


def _is_background(model: "Model", name: str) -> bool:
    """Whether the uninfected also leave the model at this flow's rate, as with background mortality."""
    flow, p = model.flows[name], Values(near_defaults(model), model._trees)
    y = everywhere(model, 1.0, p)
    rate = probe(flow._rate, 0.0, y, p)
    uninfected = {model.compartments[0], *infected_part(model).homes.values()}
    others = set(model.compartments) if flow.source in uninfected else uninfected
    return any(
        other._held == flow._held or np.allclose(probe(other._rate, 0.0, y, p), rate, atol=0)
        for other in model.flows.values()
        if type(other) is Flow and other.target is None and other.source in others - {flow.source}
    )
