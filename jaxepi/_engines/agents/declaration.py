"""The declaration of a multi-agent model: its agents' attributes, and the routes on which they meet.

Its *ledger* counts every kind of event in each step. A compartment model names the lines of that ledger.
"""

import difflib
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxepi._errors import InputError, unknown_name
from jaxepi._model.flows import Flow, Infection, Rate, Transition, require_rate
from jaxepi._model.inputs.calendar import is_series
from jaxepi._model.inputs.labels import in_label_order, indexes_of, labels_of, positions
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, Plain, as_floats, brief
from jaxepi._model.parameter import Parameter, as_floats_within, fraction, require_within
from jaxepi._model.views import Values

_DEFAULTS = {"age": 0.0, "greatest_age": math.inf, "lifespan": math.inf}
_DOMAINS = dict.fromkeys([*_DEFAULTS, "contacts"], (0.0, math.inf)) | {"chance": (0.0, 1.0)}
# A name with this difflib ratio to one that the engine reads is taken for a misspelling.
_SIMILARITY = 0.9
STATES = ("susceptible", "infected", "carrier", "immune")
INFECTIOUS = STATES[1:3]

_RULES = {"anyone": None, "opposite sex": 1 - np.eye(2), "same sex": np.eye(2)}


class Attributes:
    """Numbers shared by all, distributions, and the columns of one table.

    Attributes:
        labels: For each column of text, the label of each code: in its categories' order, or else sorted.
    """

    def __init__(self, given: Any) -> None:
        if hasattr(given, "columns"):
            given = {name: given[name] for name in given.columns}
        if not isinstance(given, Mapping):
            raise InputError(
                f"attributes must be a DataFrame, or map names to numbers, distributions or columns, "
                f"not {brief(given)}."
            )
        self.shared: dict[str, np.ndarray] = {}
        self.distributions: dict[str, Any] = {}
        self.columns: dict[str, np.ndarray] = {}
        self.labels: dict[str, list[str]] = {}
        for name, value in (_DEFAULTS | _align_series(given)).items():
            if not isinstance(name, str) or name.startswith("_"):
                raise InputError(f"{brief(name)} cannot name an attribute. Use text with no leading '_'.")
            meant = difflib.get_close_matches(name.lower(), _DEFAULTS, 1, _SIMILARITY)
            if meant and name not in _DEFAULTS:
                raise InputError(
                    f"The engine would ignore the attribute {name!r}. Did you mean {meant[0]!r}?"
                )
            if hasattr(value, "rvs") or hasattr(value, "icdf"):
                self.distributions[name] = value
            else:
                values, self.labels[name] = _encode_labels(name, value)
                values = _checked(name, values)
                (self.columns if values.ndim else self.shared)[name] = values
        lengths = {name: len(column) for name, column in self.columns.items()}
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(f"The columns form one table, so they need one length above 0, but {found}.")
        self.rows = max(lengths.values(), default=None)
        self.names = tuple(dict.fromkeys(["sex", *_DEFAULTS, *given]))

    def draw(self, count: int, generator: np.random.Generator, founders: bool = False) -> dict[str, Array]:
        """Draw the attributes that vary. A table with a row for each founder is used as it is."""
        drawn: dict[str, Array] = dict(self.columns)
        if self.rows is not None and not (founders and count == self.rows):
            rows = generator.integers(self.rows, size=count)
            drawn = {name: column[rows] for name, column in drawn.items()}
        for name, distribution in self.distributions.items():
            if hasattr(distribution, "rvs"):
                values = distribution.rvs(size=count, random_state=generator)
            else:
                values = distribution.sample(count, rng=generator)
            drawn[name] = _checked(name, np.asarray(as_floats(values, f"The attribute {name!r}")))
        if "sex" not in drawn and "sex" not in self.shared:
            drawn["sex"] = generator.integers(2, size=count, dtype=np.int8)
        return drawn


def _align_series(given: Mapping[str, Any]) -> dict[str, Any]:
    """Series on the same index are matched by it, as they would be in a DataFrame."""
    ordered = dict(given)
    indexes = {name: value.index for name, value in given.items() if is_series(value)}
    first = next(iter(indexes.values()), None)
    for name, index in indexes.items():
        if not index.equals(first):
            order = positions(labels_of(index), labels_of(first), f"The attribute {name!r}")
            ordered[name] = given[name].iloc[order]
    return ordered


def _encode_labels(name: str, value: object) -> tuple[np.ndarray, list[str]]:
    values, labels = np.asarray(value), []
    if values.ndim == 1 and values.dtype.kind in "OUS" and any(isinstance(each, str) for each in values):
        if not all(isinstance(each, str) and each.strip() for each in values):
            raise InputError(
                f"The attribute {name!r} mixes text with blanks or numbers. Fill or drop those rows."
            )
        if name not in _DOMAINS:
            found, codes = np.unique(values.astype(str), return_inverse=True)
            categories = getattr(getattr(value, "dtype", None), "categories", found)
            labels = [str(each) for each in categories if name != "sex" or each in found]
            value = np.array([labels.index(each) for each in found])[codes]
    return np.asarray(as_floats(value, f"The attribute {name!r}")), labels


def _checked(name: str, values: np.ndarray) -> np.ndarray:
    what = f"The attribute {name!r}"
    if values.ndim > 1:
        raise InputError(f"{what} must be one number for each agent, but it has shape {values.shape}.")
    if name == "sex" and not np.isin(values, (0, 1)).all():
        raise InputError(
            f"{what} must be 0 or 1, or one of two labels. Keep other groupings under another name."
        )
    finite = values[values != math.inf] if _DEFAULTS.get(name) == math.inf else values
    require_within(finite, _DOMAINS.get(name, (-math.inf, math.inf)), what)
    return values


_PARAMETERS = {
    "births": Parameter(0.0, unit="per step", doc="births for each agent"),
    "arrivals": Parameter(0.0, unit="per step", doc="migrants who arrive"),
    "arriving_infected": fraction("share of arrivals who are infected or carriers", 0.0),
    "departures": fraction("chance that an agent leaves in a step", 0.0),
    "carrier_share": fraction("share of infections that make a carrier", 0.0),
    "carrier_infectiousness": fraction("a carrier's infectiousness, against an infected agent's", 1.0),
    "recovery": fraction("chance that an infected agent recovers in a step", 0.0),
    "carrier_recovery": fraction("chance that a carrier recovers in a step", 0.0),
    "immune_share": fraction("share of recoveries that give immunity", 1.0),
    "waning": fraction("chance that immunity is lost in a step", 0.0),
}


@dataclass(frozen=True, eq=False, repr=False)
class Route(Plain):
    """One way in which agents meet and pass on the infection.

    Args:
        contacts: An agent's expected contacts in a step, whoever begins them. It is a number, the name of an
            attribute or parameter, or a JAX function `(t, agent, p)` that reads `agent.age` and `p.name`.
        chance: The probability that the susceptible agent is infected at a contact, given in the same ways.
        partners: `"anyone"`, `"opposite sex"`, `"same sex"`, or `(attribute, matrix)`. Row g of the
            matrix says how much group g prefers each group. The attribute numbers the groups from 0, or names
            them: a DataFrame is then matched by label, and an array goes by the order of the attribute's
            categories, or else the alphabet.
    """

    contacts: Rate = "contacts"
    chance: Rate = "chance"
    partners: str | tuple[str, object] = "anyone"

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
        matrix = np.asarray(as_floats_within(self.partners[1], "The matrix of partners", (0, np.inf)))
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"The matrix of partners must be square, but it has shape {matrix.shape}.")
        return self.partners[0], matrix

    def _in_code_order(self, labels: Mapping[str, list[str]]) -> "Route":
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
        if not indexes_of(self.partners[1]):
            return self
        ordered = in_label_order({name: groups}, self.partners[1], "The matrix of partners", own_shape=True)
        return replace(self, partners=(name, ordered))


class Agent(Values):
    """The `agent` that a route's functions receive: each attribute, for all agents at once."""

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            raise unknown_name("attribute", name, self._values)
        return self._values[name]


def read(trait: Rate, t: Array, agent: Agent, p: Values) -> Array | float:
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
        attributes: object,
        routes: Mapping[str, Route] | None = None,
        parameters: Mapping[str, object] | None = None,
        *,
        name: str = "agents",
    ) -> None:
        routes = {"contact": Route()} if routes is None else routes
        listed = routes.values() if isinstance(routes, Mapping) else ()
        if not listed or not all(isinstance(each, Route) for each in listed):
            raise InputError("routes must map each name to a Route, as in {'needles': Route(contacts=0.2)}.")
        if not isinstance(parameters, Mapping | None):
            raise InputError("parameters must map names to values, as in {'recovery': 0.1}.")
        self._attributes = Attributes(attributes)
        self._routes = {key: route._in_code_order(self._attributes.labels) for key, route in routes.items()}
        self._model = _ledger_model(name, tuple(routes), dict(parameters or {}))
        for both in set(self._attributes.names) & set(self._model.parameters):
            raise InputError(
                f"{both!r} is a parameter, so it cannot be an attribute too. Give it in parameters."
            )
        self._check_routes(set(parameters or ()) - set(_PARAMETERS))

    def _check_routes(self, extra: set[str]) -> None:
        read_parameters: set[str] = set()

        def trace(route: Route, t: Array, attributes: dict[str, Array], parameters: dict[str, Array]) -> None:
            agent, p = Agent(attributes), Values(parameters, self._model._trees)
            agent[route._mixing()[0]]
            for trait in (route.contacts, route.chance):
                if (shape := np.shape(read(trait, t, agent, p))) not in ((), (2,)):
                    raise InputError(f"A function must give one number for each agent, not shape {shape}.")
            read_parameters.update(p._read)

        attributes, model = dict.fromkeys(self._attributes.names, np.ones(2)), self._model
        parameters = dict.fromkeys(model.parameters, 0.0) | {k: x.default for k, x in model._trees.items()}
        for name, route in self._routes.items():
            try:
                jax.eval_shape(functools.partial(trace, route), 0.0, attributes, parameters)
            except InputError as error:
                raise InputError(f"In route {name!r}: {error}") from None
            except Exception as error:
                raise InputError(
                    f"Route {name!r} needs pure JAX functions of (t, agent, p), but calling one raised "
                    f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
                ) from error
        for unread in sorted(extra - read_parameters):
            raise unknown_name("parameter", unread, _PARAMETERS, "the agent model, and no route reads it")

    def __repr__(self) -> str:
        names = ", ".join(self._attributes.names)
        return f"<Agents {self._model.name!r}: attributes {names}; routes {', '.join(self._routes)}>"


def _ledger_model(name: str, routes: tuple[str, ...], given: dict[str, object]) -> Model:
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
    return Model(name, STATES, parameters, flows)._replace(_groups=groups)
