"""A model is data: compartments and their flows, states and their equations, and parameters."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._errors import InputError
from jaxepi._model import checks
from jaxepi._model.describe import describe
from jaxepi._model.events import Event, Measure
from jaxepi._model.fingerprints import captured, users_functions
from jaxepi._model.flows import Derivative, Pulse, Rate, Transition
from jaxepi._model.numbers import Array, as_amount, brief, require_known
from jaxepi._model.parameter import Parameter, Pytree, as_parameter, is_tree
from jaxepi._model.structure import copies, interventions
from jaxepi._model.structure.changes import Changes
from jaxepi._model.structure.sharing import Queue
from jaxepi._model.structure.strata import on_grid, stratify
from jaxepi._model.views import Size, State, Values
from jaxepi._words import one_unit

# Below this hazard, four terms of the series of (1 - exp(-H)) / H are exact to rounding.
_SERIES_BELOW = 1e-4
DAYS = "days"
_MAPPINGS = "parameters", "flows", "states", "derived", "initial", "events"
# The attributes that operations such as `stratify` fill.
_STRUCTURE = "strata", "_groups", "_shapes", "_switches", "_measures", "_strains", "_routes", "_changes"
_PARTS = "name", "compartments", *_MAPPINGS, "expects", "doc", "time_unit", "_descriptions", "_clock"


class Clock(NamedTuple):
    """Time steps of `step` days. A cumulative hazard H moves a fraction 1 - exp(-H) if `competing`, or H."""

    step: float
    competing: bool

    def starts(self, horizon: float, most: int) -> np.ndarray:
        """The times before `horizon` at which a step begins."""
        count = math.ceil(horizon / self.step * (1 - 1e-12))
        if count > most:
            raise InputError(
                f"This run would take {count:,} steps, and the most is {most:,}. Lengthen the step."
            )
        return self.step * np.arange(count)

    def exit_factor(self, hazard: Array) -> Array:
        """The probability of leaving in a step, divided by the cumulative `hazard` of all exits over it."""
        if not self.competing:
            return 1.0  # type: ignore[return-value]  # a Python float keeps the precision of the rates
        small = jnp.abs(hazard) < _SERIES_BELOW
        safe = jnp.where(small, 1, hazard)
        series = 1 - hazard / 2 * (1 - hazard / 3 * (1 - hazard / 4))
        return jnp.where(small, series, -jnp.expm1(-safe) / safe)


class Model:
    """A model of compartments, of states or of both, checked as it is made and fixed from then on.

    Compiled code is kept for each `Model` object, so declare a model once and reuse it. For that reason
    a model equals only itself and its copies. It can be pickled if its rate functions can: a `lambda` needs
    cloudpickle. If a rate reads a variable that has changed since the last call, the model is compiled again.

    Args:
        name: Shown in messages and reports.
        compartments: Their names, or each name and its description for figures, as in `{"H": "in hospital"}`.
            `population=` fills the first with everyone not placed elsewhere.
        parameters: Each name and its `Parameter`. A bare default is short for `Parameter(default)`.
        flows: Each name and its `Flow` or `Infection`.
        states: Quantities that are not people, each with its derivative as a function `(t, y, p)`. They lie
            outside N, and may be negative. Rates read them as they read compartments.
        derived: Names for functions `(t, y, p)`, which rates, outputs and observations read like states.
        initial: The initial state, as in `simulate`. A call's own `initial` overrides it name by name.
        events: Each name and its `Event`, which sets states and compartments as a condition turns true.
        expects: Orderings such as `"alpha_E > alpha_I"`. They are not enforced; a fit reports a breach.
        doc: What the model is for.
        time_unit: What results call the unit of time, or "" if it is not known. Dates always count days.

    Raises:
        InputError: If a name is unknown, reserved or used twice, a default lies outside its domain, or a rate
            is not a pure JAX function of the right shape.

    Attributes:
        strata: The labels along each axis of a stratified model; empty otherwise.
    """

    name: str
    compartments: tuple[str, ...]
    parameters: Mapping[str, Parameter]
    flows: Mapping[str, Transition]
    states: Mapping[str, Rate]
    derived: Mapping[str, Rate]
    initial: Mapping[str, object]
    events: Mapping[str, Event]
    strata: Mapping[str, tuple[str, ...]]
    expects: tuple[str, ...]
    doc: str
    time_unit: str
    _descriptions: Mapping[str, str]
    # Names that stand for a sum of compartments, or of flows.
    _groups: Mapping[str, tuple[str, ...]]
    # Parameters with a shape of their own, such as a mixing matrix. The rest broadcast over the strata.
    _shapes: Mapping[str, tuple[int, ...]]
    # The variables that each formula and each event reads, with "N" for the sum of the compartments.
    _reads: Mapping[str, frozenset[str]]
    # The parameters that each formula and each event reads.
    _uses: Mapping[str, frozenset[str]]
    # The formulas and events that read the time itself.
    _timed: frozenset[str]
    # The derived quantities that are one number for all strata.
    _scalars: frozenset[str]
    _holds_tracers: bool
    # The fingerprint of the rates when the model was made, if any is a user's function.
    _fingerprint: str
    # Parameters that are times at which a rate switches. A date means that day's start (1) or end (0).
    _switches: Mapping[str, int]
    # The interventions that have a start or an end.
    _measures: Mapping[str, Measure]
    # The strains that `with_strains` made, each with the name of one of its infected compartments.
    _strains: Mapping[str, str]
    # For each compartment of a strain, which copy of each former compartment its people would enter.
    _routes: Mapping[str, Mapping[str, str]]
    # The parameters that scenarios change, each with its changes.
    _changes: Mapping[str, Changes]
    # The time step of a discrete-time model; `None` in continuous time.
    _clock: Clock | None

    def __init__(
        self,
        name: str,
        compartments: Sequence[str] | Mapping[str, str] = (),
        parameters: Mapping[str, object] | None = None,
        flows: Mapping[str, Transition] | None = None,
        *,
        states: Mapping[str, Rate] | None = None,
        derived: Mapping[str, Rate] | None = None,
        initial: Mapping[str, object] | None = None,
        events: Mapping[str, Event] | None = None,
        expects: Sequence[str] = (),
        doc: str = "",
        time_unit: str = DAYS,
    ) -> None:
        given = zip(_MAPPINGS, (parameters, flows, states, derived, initial, events), strict=True)
        mappings = {key: {} if each is None else each for key, each in given}
        checks.check_containers(name, compartments, mappings)
        parts = {
            "name": name,
            "compartments": [str(each) if isinstance(each, str) else each for each in compartments],
            "expects": (expects,) if isinstance(expects, str) else tuple(expects),
            "doc": doc,
            "time_unit": str(time_unit),
            "_descriptions": dict(compartments) if isinstance(compartments, Mapping) else {},
            "_clock": None,
        }
        self.__setstate__(parts | mappings | {key: {} for key in _STRUCTURE})

    def __getstate__(self) -> dict[str, object]:
        """The declaration, without what is derived from it. Pickling and `_replace` use it."""
        parts = {key: getattr(self, key) for key in (*_PARTS, *_STRUCTURE)}
        return {key: dict(part) if isinstance(part, Mapping) else part for key, part in parts.items()}

    def __setstate__(self, parts: Mapping[str, object]) -> None:
        vars(self).update(parts)
        declared = {name: as_parameter(each) for name, each in self.parameters.items()}
        vars(self).update(compartments=tuple(self.compartments), parameters=declared)
        vars(self).update({key: MappingProxyType(dict(getattr(self, key))) for key in (*_MAPPINGS, "strata")})
        self._shape = tuple(len(labels) for labels in self.strata.values())
        # The parameters that are pytrees, which are stored as flat vectors.
        self._trees = {name: Pytree(name, x.default) for name, x in declared.items() if is_tree(x.default)}
        self._shapes = {**self._shapes, **{name: tree.default.shape for name, tree in self._trees.items()}}
        # Each default, and for a pytree its vector. A parameter with a lag follows the one that holds it.
        in_order = sorted(declared, key=lambda name: declared[name].lag is not None)
        self._defaults = {name: self._trees.get(name, declared[name]).default for name in in_order}

        # The compartments, then the states: all that is integrated.
        self._variables = (*self.compartments, *self.states)
        # The flows, and each state's equation under a name such as "dW/dt".
        equations = {f"d{name}/dt": Derivative(None, name, rate) for name, rate in self.states.items()}
        self._terms = {**self.flows, **equations}
        # The flows, the equations and the derived quantities.
        self._formulas = self._terms | {name: Derivative(None, None, x) for name, x in self.derived.items()}
        defaults = [declared[name].default for name in self._trees]
        self._functions = users_functions([self._formulas, self.events, defaults])

        self._pulses = {name: flow for name, flow in self.flows.items() if isinstance(flow, Pulse)}
        self._queues = {name: flow for name, flow in self.flows.items() if isinstance(flow, Queue)}
        # The parameters that hold the doses of `vaccinate` or the cases of `import_cases`, with a flow.
        shared = ((flow._sharing, flow) for flow in self.flows.values())
        self._daily_totals = {each.amount or "": flow for each, flow in shared if each and each.is_daily}
        # The parameters that are totals, such as births or doses, with how each is shared.
        self._totals = {x._sharing.amount: x._sharing for x in self.flows.values() if x._sharing}
        self._triggers = {name: measure for name, measure in self._measures.items() if measure.conditions}
        # The outputs that count the days of each intervention, for all strata at once.
        taken = [*self._variables, *self.derived, *self.flows, *self._groups]
        self._timers = {key: x for name, x in self._measures.items() if (key := f"{name}_days") not in taken}

        # The parameters that give the times of pulses; and all that are moments in time, as in `_switches`.
        self._pulse_times = tuple(dict.fromkeys(x.at for x in self._pulses.values() if x.at in declared))
        self._instants = {**dict.fromkeys(self._pulse_times, 1), **self._switches}
        # The parameters that cannot change in the course of a run.
        lags = (each.lag for each in declared.values())
        options = (name for each in self._triggers.values() for name in each.options)
        uptakes = (each.uptake for each in self._queues.values())
        self._constants = frozenset(filter(None, (*self._instants, *lags, *options, *uptakes)))

        checks.check_names(self)
        checks.check_parameters(self)
        checks.trace_with_arrays(self)
        checks.require_one_population(self)

    stratify = stratify
    on_grid = on_grid
    split = copies.split
    with_strains = copies.with_strains
    scale = interventions.scale
    vaccinate = interventions.vaccinate
    import_cases = interventions.import_cases
    move = interventions.move
    describe = describe

    def discrete(self, step: float = 1.0, *, rule: str = "competing") -> "Model":
        """A new model that runs as a difference equation, through the same `simulate`, `sweep` and `fit`.

        Rates stay per day. They are read from the state at the start of a step, and people move at its end.

        Args:
            step: The days in one step.
            rule: With `"competing"`, exits whose rates sum to H take the share `1 - exp(-H * step)` and
                divide it by their rates: the mean of the binomial step. With `"plain"`, each takes
                `rate * step`, and a run fails if together they take more people than there are.

        Examples:
            >>> import jaxepi as je
            >>> weekly = je.models.sir.discrete(7, rule="plain")
            >>> run = je.simulate(weekly, {"beta": 0, "gamma": 0.1}, initial={"I": 100}, times=[0, 7, 14])
            >>> [round(float(people), 9) for people in run["I"]]
            [100.0, 30.0, 9.0]
        """
        require_known("rule", [rule], ["competing", "plain"])
        return self._replace(_clock=Clock(as_amount(step, "step"), rule == "competing"))

    def _repr_html_(self) -> str:
        return self.describe()._repr_html_()

    def _title(self, name: str) -> str:
        """What figures and reports call a compartment, such as "in hospital (H)". Other names stay."""
        words = self._descriptions.get(name)
        return f"{words} ({name})" if words and isinstance(words, str) else name

    def _replace(self, **changes: object) -> "Model":
        """A new, checked model with some of its `_PARTS` changed."""
        model = object.__new__(Model)
        model.__setstate__(self.__getstate__() | changes)
        return model

    def _current(self) -> "Model":
        """This model; or a copy with its own compiled code, if its functions now compute something else."""
        if not self._functions or self._holds_tracers:
            return self
        now = captured(self._functions), jax.enable_x64.value
        seen, current = vars(self).get("_last_seen", (None, self))
        if now != seen:
            if (fingerprint := checks.trace_flows(self)["_fingerprint"]) != current._fingerprint:
                current = self if fingerprint == self._fingerprint else self._replace()
            if current._holds_tracers:
                return current
            self._last_seen = now, current
        return current

    def _state(self, t: Array, values: Mapping[str, Array], p: Values, size: Size | None = None) -> State:
        """The `y` that a rate receives beside this `t` and `p`."""
        return State(self, t, values, p, size)

    def _inputs_of(self, derived: str) -> tuple[str, ...]:
        """The variables that a derived quantity, or the event with this key, reads."""
        read = self._reads[derived]
        return tuple(x for x in self._variables if x in read or ("N" in read and x not in self.states))

    def _is_used(self, parameter: str) -> bool:
        return any(parameter in used for used in self._uses.values())

    def _members(self, name: str) -> tuple[str, ...]:
        """The compartments, or the flows, that `name` stands for. Any other quantity stands for itself."""
        valid = [*self._variables, *self.derived, *self.flows, *self._groups, *self._timers]
        require_known("compartment or flow", [name], valid, f"model {self.name!r}")
        return self._groups.get(name, (name,))

    def _is_flow(self, name: str) -> bool:
        """Whether `name` is counted between saved times: a flow, or the days under an intervention."""
        return self._members(name)[0] in self.flows or name in self._timers

    def _unit(self, name: str) -> str:
        """The unit in which a figure shows a quantity. That of a state is not known."""
        is_people = self._members(name)[0] in self.compartments
        return f"people per {one_unit(self.time_unit)}" if self._is_flow(name) else "people" * is_people

    @property
    def _conserves_people(self) -> bool:
        """True if N stays the same in every stratum."""
        is_set = any(name in self.compartments for event in self.events.values() for name in event.then)
        return not is_set and all(x.source and x.target and x._route is None for x in self.flows.values())

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError("A Model cannot be changed. Declare a new one.")
        vars(self)[name] = value

    def __copy__(self) -> "Model":
        # It cannot change, and a second object would be compiled all over again.
        return self

    def __deepcopy__(self, memo: object) -> "Model":
        return self

    def __repr__(self) -> str:
        strata = "".join(f"; {len(labels)} strata of {axis}" for axis, labels in self.strata.items())
        kinds = {"compartments": self.compartments, "states": self.states}
        variables = "".join(f"{kind} {', '.join(names)}; " for kind, names in kinds.items() if names)
        return (
            f"<Model {self.name!r}: {variables}"
            f"parameters {', '.join(self.parameters) or 'none'}; {len(self.flows)} flows{strata}>"
        )


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(f"The model must be a Model, such as jaxepi.models.sir, but it is {brief(model)}.")
