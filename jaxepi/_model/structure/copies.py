"""Replacing a compartment by copies: a chain of stages, or one for each strain and history of infection."""

import functools
import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.checks import near_defaults, parse_ordering, probe, require_name, uniform_state
from jaxepi._model.flows import Flow, Infection, Product, Transition, substituted
from jaxepi._model.infected import infected_part, moves, reachable
from jaxepi._model.inputs.labels import as_mapping, in_label_order
from jaxepi._model.numbers import Array, as_count, as_floats, brief, is_traced, require_known
from jaxepi._model.parameter import Parameter, fraction
from jaxepi._model.structure.draft import Draft
from jaxepi._model.structure.sharing import with_sharing
from jaxepi._model.views import State, Values

if TYPE_CHECKING:
    from jaxepi._model.model import Model

# Each infected compartment is copied for every strain and every history: 32 times with four strains.
_MOST_STRAINS = 4
_CROSS = "cross_immunity"
# A flow of deaths can be recognised only by its name.
_DEATH = re.compile(
    r"(?<![a-z])(deaths?|dead|die[sd]?|dying|mortality|fatality|burials?|buried)(?![a-z])", re.I
)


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
        exits = _default_exits(self, compartment, timed) if count > 1 else timed
    ending = draft.members(exits, of="flow")
    if wrong := sorted(set(ending) - set(timed)):
        raise InputError(
            f"{wrong[0]!r} cannot end the stay: it is not a per-person Flow out of {compartment}."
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
        if flow._sharing and compartment in flow._sharing.stages:
            raise InputError(f"{compartment} is already a stage. Split the model that it came from.")
    for name, flow in leaving.items():
        if name in ending and isinstance(flow, Flow):
            rate = Product((count, flow.rate))
            draft.flows[name] = replace(flow, source=chain[-1], rate=rate)
            for stage, following in pairwise(chain):
                draft.add_flows(f"{name}_{stage}", {stage: Progression(stage, following, rate, exit=name)})
            continue
        flow = with_sharing(flow, stages=chain)
        ends = {stage: stage if flow.target == compartment else flow.target for stage in chain}
        draft.divide_flow(name, {stage: flow._between(stage, end) for stage, end in ends.items()})
    return draft.finish()


def _default_exits(model: "Model", compartment: str, timed: list[str]) -> list[str]:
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
    flow, moment = model.flows[name], uniform_state(model, 1.0, near_defaults(model))
    rate = probe(flow._rate, *moment)
    uninfected = {model.compartments[0], *infected_part(model).origins.values()}
    others = set(model.compartments) if flow.source in uninfected else uninfected
    return any(
        other._rates == flow._rates or np.allclose(probe(other._rate, *moment), rate, atol=0)
        for other in model.flows.values()
        if type(other) is Flow and other.target is None and other.source in others - {flow.source}
    )


def with_strains(
    self: "Model",
    names: Sequence[str],
    *,
    cross_immunity: object,
    parameters: Mapping[str, object] | None = None,
    arrivals: Mapping[str, object] | None = None,
    cases: object = 10,
    immune: str | None = None,
) -> "Model":
    """A new model with several strains. People have one at a time, and each once while their immunity lasts.

    `I` stays as the name of the sum over all strains, and `I_delta` names one. Flows are named alike.
    An initial value of `I` or `R` belongs to the first strain.

    Args:
        names: Two to four strains.
        cross_immunity: The relative fall in the risk of one strain after another: a number, or a matrix with
            a row for each strain had and a column for each strain met. Of several, the strongest counts.
        parameters: For each that differs, a value for each strain, in order or by name. `beta` then makes way
            for `beta_wild`, `beta_delta` and so on.
        arrivals: When later strains arrive, in days or as dates. Each becomes `<strain>_arrival_at`.
        cases: The susceptible people whom a strain infects as it arrives, or `<strain>_arrival_people`.
        immune: The compartment of the recovered; by default `R`, if there is one. It must not hold the dead.

    Examples:
        >>> import jaxepi as je
        >>> model = je.models.sir.with_strains(
        ...     ["wild", "delta"], cross_immunity=0.6,
        ...     parameters={"beta": [0.2, 0.4]}, arrivals={"delta": 150},
        ... )
        >>> numbers = je.r0(model, {"gamma": 0.1}, population=1e6, by="strain")
        >>> {strain: round(float(number), 9) for strain, number in numbers.items()}
        {'wild': 2.0, 'delta': 4.0}
    """
    if isinstance(names, str) or not isinstance(names, Sequence) or len(set(names)) != len(names):
        raise InputError(f"Name each strain once, as in ['wild', 'delta'], not as {brief(names)}.")
    if not 2 <= len(names) <= _MOST_STRAINS or self._strains:
        raise InputError(f"Give all strains in one call: from 2 to {_MOST_STRAINS} of them.")
    strains = tuple(require_name(name, "a strain") for name in names)
    stages = (flow for flow in self.flows.values() if isinstance(flow, Progression))
    if (immune or "R") in self._groups or any(immune in (x.source, x.target) for x in stages):
        raise InputError(
            f"with_strains needs the recovered in one compartment, but {immune or 'R'} is split into stages. "
            "Leave it whole."
        )
    copier = _Copier(self, strains, "R" if immune is None and "R" in self.compartments else immune)
    copier.add_parameters(cross_immunity, as_mapping(parameters, "parameters", "{'beta': [0.2, 0.4]}"))
    model = copier.finish()
    for strain, time in as_mapping(arrivals, "arrivals", "{'delta': 150}").items():
        require_known("strain", [strain], strains, "arrivals")
        entry = f"{copier.first.target}_{strain}"
        model = model.move(copier.first.source, entry, at=time, people=cases, name=f"{strain}_arrival")
    return model


class Exposure(NamedTuple):
    """The strain that a person has, if any, and those that came before."""

    strain: str | None
    past: tuple[str, ...]


def _susceptibility(past: tuple[int, ...], strain: int, t: Array, y: State, p: Values) -> Array:
    """The relative susceptibility to `strain` after the strains in `past`, each given by its number."""
    if not np.ndim(cross := p[_CROSS]):
        return 1 - cross
    return 1 - functools.reduce(jnp.maximum, (cross[each, strain] for each in past))


class _Copier:
    """Copies each infected compartment, and its flows, for every strain and history of infection."""

    def __init__(self, model: "Model", strains: tuple[str, ...], immune: str | None) -> None:
        self.model, self.draft, self.strains, self.immune = model, Draft(model), strains, immune
        part = infected_part(model)
        if model.states.keys() & set(part.compartments) or model.derived:
            raise InputError(
                "with_strains cannot tell which strain a state or a derived quantity belongs to. Declare "
                "each strain's compartments and states in the model itself."
            )
        self.infections = {
            name: x for name in part.transmissions if isinstance(x := model.flows[name], Infection)
        }
        self._require_simple(part.compartments, part.transmissions)
        # The infection of the fully susceptible, whatever the order of the flows.
        of_hosts, rank = (
            (x for x in self.infections.values() if x.source in part.hosts),
            model.compartments.index,
        )
        self.first = min(of_hosts, key=lambda flow: (rank(flow.source), rank(flow.target)))
        edges, sources = moves(model, self.infections), [x.source for x in self.infections.values()]
        apart = reachable(sources, edges, avoiding={*part.compartments, immune or ""}) | {immune or ""}
        entries = [(flow.source, flow.target) for flow in self.infections.values()]
        ill = reachable([target for _, target in entries], edges, avoiding=apart)
        again = reachable([b for a, b in entries if a == self.first.source], edges, avoiding=apart)
        sizes = range(len(strains) + 1 if immune else 1)
        pasts = [past for size in sizes for past in itertools.combinations(strains, size)]
        exposures = [Exposure(strain, past) for strain in strains for past in pasts if strain not in past]
        # Only the hosts can be infected again, so only their compartments have a copy for each past.
        self.histories = {name: [x for x in exposures if name in again or not x.past] for name in ill}
        self.histories |= {immune: [Exposure(None, past) for past in pasts[1:]]} if immune else {}
        self.varied: list[str] = []
        self.deaths = [
            name
            for name, flow in model.flows.items()
            if _DEATH.search(name) and flow.source in ill
            if immune in reachable([flow.target or ""], edges, avoiding=apart - {immune or ""})
        ]

    def _require_simple(self, infected: tuple[str, ...], transmissions: Collection[str]) -> None:
        model = self.model
        if self.immune is not None:
            require_known("uninfected compartment", [self.immune], set(model.compartments) - set(infected))
        if not transmissions:
            raise InputError(f"Model {model.name!r} has no Infection, so it can have no strains.")
        for name, flow in model.flows.items():
            if name in transmissions:
                refused = not isinstance(flow, Infection) or flow.source in (*infected, self.immune)
            else:
                reads_infected = not model._reads[name].isdisjoint(infected)
                refused = not flow.source and flow.target in infected and reads_infected
            if refused:
                raise InputError(
                    f"Flow {name!r} passes the infection on, but is not an Infection of people who never "
                    "had it. Write such a model's strains by hand; the thresholds will find them."
                )

    def add_parameters(self, cross_immunity: object, given: Mapping[str, Any]) -> None:
        draft, count = self.draft, len(self.strains)
        cross = as_floats(in_label_order({"strain": self.strains}, cross_immunity, _CROSS, True), _CROSS)
        if cross.shape not in ((), (count, count)):
            raise InputError(
                f"{_CROSS} must be one number or a {count} × {count} matrix, not {brief(cross)}."
            )
        if cross.ndim and not is_traced(cross) and (cross.diagonal() != 1).any():
            raise InputError(f"{_CROSS} must have 1 on its diagonal. For reinfection, let immunity wane.")
        if self.immune:
            draft.add_parameter(_CROSS, self._declared(cross[()]), cross.shape)
        elif np.any(cross * (1 - np.eye(count))):
            raise InputError(f"Nobody is immune in {draft.name!r}. Give immune=, or {_CROSS}=0.")
        require_known("parameter", given, self.model.parameters.keys() - self.model._constants)
        for name, values in given.items():
            declared = self.model.parameters[name]
            if hasattr(values, "keys"):
                require_known("strain", values.keys(), self.strains, f"the values of {name!r}")
                values = [values.get(strain, declared.default) for strain in self.strains]
            if not hasattr(values, "__len__") or len(values) != count:
                raise InputError(
                    f"{name!r} needs a value for each of the {count} strains, not {brief(values)}."
                )
            for strain, value in zip(self.strains, values, strict=True):
                key, shape = f"{name}_{strain}", draft.shapes.get(name)
                if shape is None and value is not declared.default:
                    value = draft.by_stratum(key, value, declared.default, len(draft.strata))
                copy = replace(declared, default=value, doc=f"{declared.doc} ({strain})")
                draft.add_parameter(key, copy, shape)
            del draft.parameters[name]
            self.varied.append(name)

    def _declared(self, cross: Array) -> Parameter:
        """The parameter of cross-immunity. If the immune compartment holds the dead, it must be complete."""
        doc = "fall in the risk of a strain after another"
        if not self.deaths:
            return fraction(doc, cross)
        if not is_traced(cross) and (cross == 1).all():
            return Parameter(cross, domain=(1 - 1e-15, 1), doc=doc)
        name = next((x for x in self.deaths if self.model.flows[x].target == self.immune), self.deaths[0])
        moved = self.model.flows[name]._between(self.model.flows[name].source, "D")
        raise InputError(
            f"Flow {name!r} brings the dead to {self.immune}, where another strain would infect them again. "
            "Give them a compartment of their own, as in Model(model.name, [*model.compartments, 'D'], "
            f"model.parameters, model.flows | {{{name!r}: {moved!r}}}). "
            "If that flow carries the living, rename it."
        )

    def _label(self, history: Exposure, among: list[Exposure]) -> str:
        strain, past = history
        if strain is None or len(among) == len(self.strains):
            return strain or "_".join(past)
        return f"{strain}_after_{'_'.join(past)}" if past else f"{strain}_first"

    def _place(self, name: str | None, history: Exposure | None) -> str | None:
        """Where someone with that history is, on entering a compartment. The first copy takes newcomers."""
        if name not in self.histories:
            is_cured = history and history.strain and history.past and name == self.first.source
            return f"{self.immune}_{'_'.join(history.past)}" if history and is_cured else name
        copies = self.histories[name or ""]
        if history and name == self.immune:
            history = Exposure(None, tuple(x for x in self.strains if x in (history.strain, *history.past)))
        return f"{name}_{self._label(history if history in copies else copies[0], copies)}"

    def _copy(self, name: str, flow: Transition, history: Exposure, label: str) -> Transition:
        for key in (key for key in self.varied if key in self.model._uses[name]):
            flow = flow._with_rates(functools.partial(substituted, key, f"{key}_{history.strain}"))
        source, target = self._place(flow.source, history), self._place(flow.target, history)
        if isinstance(flow, Infection) and name in self.infections:
            flow = replace(flow, by={f"{key}_{history.strain}": rate for key, rate in flow.by.items()})
            if history.strain and history.past:
                numbers = tuple(map(self.strains.index, history.past)), self.strains.index(history.strain)
                flow = flow._times(functools.partial(_susceptibility, *numbers))
        elif isinstance(flow, Progression):
            flow = replace(flow, exit=f"{flow.exit}_{label}")
        return flow._between(source, target)

    def finish(self) -> "Model":
        model, draft, of_strain = self.model, self.draft, dict[str, str | None]()
        for name in filter(self.histories.__contains__, model.compartments):
            copies = {self._place(name, each) or "": each.strain for each in self.histories[name]}
            draft.divide_compartment(name, tuple(copies))
            of_strain |= copies
        for name, flow in model.flows.items():
            copied = flow.target if name in self.infections else flow.source
            histories = self.histories.get(copied or "", [])
            if name in self.infections and flow.source != self.first.source:
                histories = [each for each in histories if not each.past]
            if (common := set(self.varied) & model._uses[name]) and not (histories and histories[0].strain):
                raise InputError(f"{min(common)!r} cannot differ by strain: flow {name!r} belongs to none.")
            if histories:
                labelled = {self._label(each, histories): each for each in histories}
                # All copies of a total draw on one stock, and so do any other sources that it has.
                others = [x for x in flow._sharing.stages if x != flow.source] if flow._sharing else []
                flow = with_sharing(flow, stages=(*others, *(self._place(flow.source, x) for x in histories)))
                draft.divide_flow(name, {key: self._copy(name, flow, x, key) for key, x in labelled.items()})
                of_strain |= {f"{name}_{key}": each.strain for key, each in labelled.items()}
            elif flow.target in self.histories:
                draft.flows[name] = flow._between(flow.source, self._place(flow.target, None))
        for (name, members), strain in itertools.product(list(draft.groups.items()), self.strains):
            subset = tuple(each for each in members if of_strain.get(each) == strain)
            if subset and subset != (f"{name}_{strain}",):
                draft.groups[f"{name}_{strain}"] = subset
        kept = [x for x in model.expects if not set(self.varied) & set(itertools.chain(*parse_ordering(x)))]
        routes = {
            self._place(name, each): {x: self._place(x, each) for x in (*self.histories, self.first.source)}
            for name, histories in self.histories.items()
            for each in histories
        }
        strains = {x: f"{self.first.target}_{x}" for x in self.strains}
        return draft.finish(expects=tuple(kept), _strains=strains, _routes=routes)
