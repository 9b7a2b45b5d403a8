"""The declaration of a multi-agent model, and the compartment model that names its ledger."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxepi._engines.agents.attributes import Attributes
from jaxepi._errors import InputError, unknown_name
from jaxepi._model.flows import Flow, Infection, Transition, require_rate
from jaxepi._model.inputs.frames import in_label_order, sides_of
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, as_floats, brief
from jaxepi._model.parameter import Parameter, require_within
from jaxepi._model.plain import Plain
from jaxepi._model.views import Values

STATES = ("susceptible", "infected", "carrier", "immune")
INFECTIOUS = STATES[1:3]
Trait = str | float | Callable[[Any, Any, Any], Array]

_RULES = {"anyone": None, "opposite sex": 1 - np.eye(2), "same sex": np.eye(2)}


def _share(doc: str, default: float = 0.0) -> Parameter:
    return Parameter(default, bounds=(0, 1), domain=(0, 1), doc=doc)


_PARAMETERS = {
    "births": Parameter(0.0, unit="per step", doc="births for each agent"),
    "arrivals": Parameter(0.0, unit="per step", doc="migrants who arrive"),
    "arriving_infected": _share("share of arrivals who are infected or carriers"),
    "departures": _share("chance that an agent leaves in a step"),
    "carrier_share": _share("share of infections that make a carrier"),
    "carrier_infectiousness": _share("a carrier's infectiousness, against an infected agent's", 1.0),
    "recovery": _share("chance that an infected agent recovers in a step"),
    "carrier_recovery": _share("chance that a carrier recovers in a step"),
    "immune_share": _share("share of recoveries that give immunity", 1.0),
    "waning": _share("chance that immunity is lost in a step"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Route(Plain):
    """One way in which agents meet and pass on the infection.

    Args:
        contacts: An agent's expected contacts in a step, whoever begins them. It is a number, the name of an
            attribute or parameter, or a JAX function `(t, agent, p)` that reads `agent.age` and `p.name`.
        chance: The chance that the susceptible agent is infected at a contact, given in the same ways.
        partners: `"anyone"`, `"opposite sex"`, `"same sex"`, or `(attribute, matrix)`. Row g of the
            matrix says how much group g prefers each group. The attribute numbers the groups from 0, or names
            them: a DataFrame is then matched by label, and an array goes by the order of the attribute's
            categories, or else the alphabet.
    """

    contacts: Trait = "contacts"
    chance: Trait = "chance"
    partners: str | tuple[str, Any] = "anyone"

    def __post_init__(self) -> None:
        require_rate(self.contacts, "The contacts of a Route")
        require_rate(self.chance, "The chance of a Route")
        if not isinstance(self.chance, str) and not callable(self.chance) and self.chance > 1:
            raise InputError(f"The chance of a Route must be from 0 to 1, but it is {self.chance:g}.")
        self._mixing()

    def _mixing(self) -> tuple[str, np.ndarray | None]:
        if isinstance(self.partners, str):
            if self.partners not in _RULES:
                raise unknown_name("rule for partners", self.partners, _RULES)
            return "sex", _RULES[self.partners]
        if not isinstance(self.partners, tuple | list) or len(self.partners) != 2:
            raise InputError(
                f"partners must be a rule's name or (attribute, matrix), not {brief(self.partners)}."
            )
        matrix = as_floats(self.partners[1], "The matrix of partners")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"The matrix of partners must be square, but it has shape {matrix.shape}.")
        require_within(matrix, (0, np.inf), "The matrix of partners")
        return self.partners[0], matrix

    def _for(self, labels: Mapping[str, list[str]]) -> "Route":
        """This route with its matrix of partners in the order in which the groups are coded."""
        name, matrix = self._mixing()
        if isinstance(self.partners, str) or matrix is None:
            return self
        groups = labels.get(name) or [str(number) for number in range(len(matrix))]
        if len(groups) != len(matrix):
            raise InputError(
                f"The matrix of partners has {len(matrix)} rows, but {name!r} has the groups "
                f"{', '.join(groups)}. Give it a row and a column for each."
            )
        if not sides_of(self.partners[1]):
            return self
        ordered = in_label_order({name: groups}, self.partners[1], "The matrix of partners", own_shape=True)
        return replace(self, partners=(name, ordered))


class Agent(Values):
    """The `agent` that a route's functions receive: each attribute, for all agents at once."""

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            raise unknown_name("attribute", name, self._values)
        return self._values[name]


def read(trait: Trait, t: Array, agent: Agent, p: Values) -> Array:
    if isinstance(trait, str):
        if trait not in agent._values and trait not in p._values:
            raise unknown_name("attribute or parameter", trait, [*agent._values, *p._values])
        return agent[trait] if trait in agent._values else p[trait]
    return trait(t, agent, p) if callable(trait) else trait


class Agents:
    """A population of individuals, each susceptible, infected, a carrier or immune. `ensemble` runs it.

    Time moves in steps of one, and ages are in steps. Compiled code is kept for each `Agents` object.

    Args:
        attributes: For each name a number, a SciPy distribution or a column; or a DataFrame. The engine reads
            `age`, `greatest_age`, `lifespan` (once infected) and `sex` (0 or 1); routes read `contacts` and
            `chance` unless told otherwise, and any others. Newborns and migrants are drawn in the same way.
        routes: Each name and its `Route`. By default there is one, `"contact"`.
        parameters: Defaults for `births`, `arrivals`, `arriving_infected`, `departures`, `carrier_share`,
            `carrier_infectiousness`, `recovery`, `carrier_recovery`, `immune_share` and `waning`, and any
            parameters that the routes read. Each can be swept or given a schedule.
        name: Shown in messages and reports.

    Examples:
        >>> import jaxepi as je
        >>> town = je.Agents({"contacts": 6, "chance": 0.05}, parameters={"recovery": 0.1})
        >>> je.ensemble(town, initial={"infected": 5}, population=500, days=50, runs=4)["infected"].shape
        (4, 51)
    """

    def __init__(
        self,
        attributes: Any,
        routes: Mapping[str, Route] | None = None,
        parameters: Mapping[str, Any] | None = None,
        *,
        name: str = "agents",
    ) -> None:
        routes = {"contact": Route()} if routes is None else routes
        if (
            not isinstance(routes, Mapping)
            or not routes
            or not all(isinstance(r, Route) for r in routes.values())
        ):
            raise InputError("routes must map each name to a Route, as in {'needles': Route(contacts=0.2)}.")
        if not isinstance(parameters, Mapping | None):
            raise InputError("parameters must map names to values, as in {'recovery': 0.1}.")
        self._attributes = Attributes(attributes)
        self._routes = {key: route._for(self._attributes.labels) for key, route in routes.items()}
        self._model = _ledger_model(name, tuple(routes), dict(parameters or {}))
        for both in set(self._attributes.names) & set(self._model.parameters):
            raise InputError(
                f"{both!r} is a parameter, so it cannot be an attribute too. Give it in parameters."
            )
        self._check_routes(set(parameters or ()) - set(_PARAMETERS))

    def _check_routes(self, own: set[str]) -> None:
        read_parameters: set[str] = set()

        def trace(route: Route, t: Array, attributes: dict[str, Array], parameters: dict[str, Array]) -> None:
            agent, p = Agent(attributes), Values(parameters, self._model._trees)
            agent[route._mixing()[0]]
            for trait in (route.contacts, route.chance):
                if (shape := np.shape(read(trait, t, agent, p))) not in ((), (2,)):
                    raise InputError(f"A function must give one number for each agent, not shape {shape}.")
            read_parameters.update(p._read)

        blanks = (
            0.0,
            dict.fromkeys(self._attributes.names, np.ones(2)),
            dict.fromkeys(self._model.parameters, 0.0)
            | {k: x.default for k, x in self._model._trees.items()},
        )
        for name, route in self._routes.items():
            try:
                jax.eval_shape(functools.partial(trace, route), *blanks)
            except InputError as error:
                raise InputError(f"In route {name!r}: {error}") from None
            except Exception as error:
                raise InputError(
                    f"Route {name!r} needs pure JAX functions of (t, agent, p), but calling one raised "
                    f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
                ) from error
        for unread in sorted(own - read_parameters):
            raise unknown_name("parameter", unread, _PARAMETERS, "the agent model, and no route reads it")

    def __repr__(self) -> str:
        names = ", ".join(self._attributes.names)
        return f"<Agents {self._model.name!r}: attributes {names}; routes {', '.join(self._routes)}>"


def _ledger_model(name: str, routes: tuple[str, ...], given: dict[str, Any]) -> Model:
    """A model with a flow for each line of the ledger. It gives inputs and outputs their usual meaning."""
    flows: dict[str, Transition] = {"births": Flow(None, "susceptible", 0.0)}
    groups: dict[str, tuple[str, ...]] = {}

    def add(group: str, lines: Mapping[str, Transition]) -> None:
        flows.update({f"{group}_{key}": flow for key, flow in lines.items()})
        groups[group] = tuple(f"{group}_{key}" for key in lines)

    add("arrivals", {state: Flow(None, state, 0.0) for state in STATES[:3]})
    for group in ("deaths", "departures"):
        add(group, {state: Flow(state, None, 0.0) for state in STATES})
    by = dict.fromkeys(INFECTIOUS, 0.0)
    for route in routes:
        add(f"infections_{route}", {state: Infection("susceptible", state, by) for state in INFECTIOUS})
    groups["infections"] = tuple(line for route in routes for line in groups[f"infections_{route}"])
    add("recoveries", {f"{a}_to_{b}": Flow(a, b, 0.0) for a in INFECTIOUS for b in ("susceptible", "immune")})
    flows["waning"] = Flow("immune", "susceptible", 0.0)
    parameters = _PARAMETERS | {
        key: replace(_PARAMETERS[key], default=value)
        if key in _PARAMETERS and not isinstance(value, Parameter)
        else value
        for key, value in given.items()
    }
    return Model(name, STATES, parameters, flows)._replace(groups=groups)
