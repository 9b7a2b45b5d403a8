"""The checks of a declaration, and the tracing and probing of its rates to find what each one reads."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxepi._errors import InputError
from jaxepi._model.events import Event, event_key, traced_event
from jaxepi._model.fingerprints import fingerprint
from jaxepi._model.flows import Flow, Infection, Rate, Transition, evaluate, require_rate
from jaxepi._model.inputs.calendar import has_dates, is_series
from jaxepi._model.inputs.schedules import Schedule, at_one_time
from jaxepi._model.numbers import Array, as_floats, blank, brief, broadcasts_to, is_traced, require_known
from jaxepi._model.parameter import require_within
from jaxepi._model.views import Moment, State, Values, switch_key, trigger_key, with_sums
from jaxepi._words import listed

if TYPE_CHECKING:
    from jaxepi._model.model import Model

# An arbitrary value at which to evaluate a rate. Unlike 0 or 1, it makes no term vanish.
PROBE = 0.3
_COLUMNS = {"time", "run", "ok", "status"}
_EXAMPLES = {
    "parameters": "a Parameter, as in {'beta': Parameter(0.3)}",
    "flows": "a flow, as in {'recovery': Flow('I', 'R', 'gamma')}",
    "states": "its derivative, as in {'W': lambda t, y, p: p.shedding * y.I - p.decay * y.W}",
    "derived": "a function, as in {'prevalence': lambda t, y, p: y.I / y.N}",
    "events": "an Event, as in {'dose': Event(when=lambda t, y, p: t >= 5, then={'C': 1})}",
    "initial": "a number or a function of the parameters, as in {'I': 10}",
}


def require_name(name: object, kind: str) -> str:
    """Check a name. `kind` is what it names, such as "a flow"."""
    if not isinstance(name, str) or not name or name[0] == "_" or set(name) & set(".[]"):
        raise InputError(f"{brief(name)} cannot name {kind}. Use text with no dot, bracket or leading '_'.")
    return name


def check_containers(name: object, compartments: object, mappings: Mapping[str, Any]) -> None:
    if not isinstance(name, str) or not name:
        raise InputError(f"A model's first argument is its name, but it is {brief(name)}.")
    for key, each in mappings.items():
        kind = Event if key == "events" else object
        if not isinstance(each, Mapping) or not all(isinstance(x, kind) for x in each.values()):
            raise InputError(f"{key} must map each name to {_EXAMPLES[key]}.")
    has_equations = bool(mappings["states"] or mappings["derived"])
    # The order matters, so a set will not do.
    unordered = isinstance(compartments, str | set | frozenset)
    if unordered or not isinstance(compartments, Collection) or not (len(compartments) or has_equations):
        raise InputError(
            f"compartments must be a list of names such as ['S', 'I'], not {brief(compartments)}."
        )
    if not (mappings["flows"] or has_equations):
        raise InputError(f"flows must map each name to {_EXAMPLES['flows']}.")
    for key, flow in mappings["flows"].items():
        if not isinstance(flow, Transition):
            raise InputError(f"Flow {key!r} must be a Flow or an Infection, but it is {brief(flow)}.")
    for part, called in (("states", "The derivative of"), ("derived", "The derived")):
        for key, rate in mappings[part].items():
            require_rate(rate, f"{called} {key!r}", signed=True)


def check_names(model: "Model") -> None:
    # N is free as a name where no flow needs it for the sum of the compartments.
    needs_sum = any(type(x) is not Flow and not getattr(x, "mass_action", 0) for x in model.flows.values())
    for kind, names, reserved in (
        ("compartment", model.compartments, {"N", *_COLUMNS}),
        ("flow", model.flows, {"N", *_COLUMNS}),
        ("state", model.states, {*["N"] * needs_sum, *_COLUMNS}),
        ("derived quantity", model.derived, {*["N"] * needs_sum, *_COLUMNS}),
        ("parameter", model.parameters, {"population", "initial"}),
    ):
        for name in names:
            if require_name(name, f"a {kind}") in reserved:
                raise InputError(f"{name!r} is reserved, so it cannot name a {kind}. Choose another name.")
    equations = (f"d{name}/dt" for name in model.states)
    uses_of = Counter([*model._variables, *model.derived, *model.flows, *model._groups, *equations])
    for name, uses in uses_of.items():
        if uses > 1:
            raise InputError(
                f"{name!r} names more than one compartment, state or flow. Give each its own name."
            )
    valid = with_sums(model._variables, model._groups)
    require_known("compartment or state", model.initial.keys() - {"endemic"}, valid, "initial")
    for name, event in model.events.items():
        require_name(name, "an event")
        if model.strata or model._strains or model._clock or event.then.keys() & model._groups.keys():
            raise InputError(
                f"Event {name!r} cannot be carried into strata, strains, whole steps, or stages of what it "
                "sets. Declare it as an intervention instead, such as scale(start=) or move(at=)."
            )
        require_known("compartment or state", event.then, model._variables, f"event {name!r}")
    for name in model._triggers:
        if f"{name}_days" not in model._timers:
            raise InputError(f"'{name}_days' counts the days under {name!r}. Give one of them another name.")
    for name, flow in model.flows.items():
        ends = [end for end in (flow.source, flow.target) if end is not None]
        if state := next((end for end in ends if end in model.states), None):
            raise InputError(f"Flow {name!r} moves people, but {state} is a state. Put this in its equation.")
        require_known("compartment", ends, model.compartments, f"flow {name!r}")
        if isinstance(flow, Infection):
            require_known("compartment", [*flow.by, *{*(flow.per or ())} - {"N"}], valid, f"flow {name!r}")
        if not ends:
            raise InputError(f"Flow {name!r} has neither a source nor a target. Give it one, or both.")
        if flow.source == flow.target and flow._route is None:
            raise InputError(f"Flow {name!r} goes from {flow.source} to itself. Give it two different ends.")


def parse_ordering(text: object) -> list[tuple[str, str]]:
    """The (larger, smaller) pairs of names in a chain such as "a > b > c" or "b < a"."""
    parts = re.split(r"([<>])=?", text) if isinstance(text, str) else []
    names = [name.strip() for name in parts[::2]]
    if len(names) < 2 or not all(names):
        raise InputError(f"An ordering compares names, as in 'alpha_E > alpha_I', but got {brief(text)}.")
    pairs = zip(names, parts[1::2], names[1:], strict=False)
    return [(left, right) if sign == ">" else (right, left) for left, sign, right in pairs]


def check_parameters(model: "Model") -> None:
    for text in model.expects:
        require_known("parameter", itertools.chain(*parse_ordering(text)), model.parameters, "expects")
    for name, parameter in model.parameters.items():
        if parameter.lag is not None:
            require_known("parameter", [parameter.lag], model.parameters, f"the lag of {name!r}")
        if parameter.lag == name:
            raise InputError(f"{name!r} cannot be its own lag. Declare the lag as another parameter.")
        default = model._defaults[name]
        if default is None or is_series(default) or has_dates(default):
            continue
        what = f"The default of {name!r}"
        values = default.values if isinstance(default, Schedule) else as_floats(default, what)
        require_within(values, parameter.domain, what)


def parameter_shapes(model: "Model") -> dict[str, tuple[int, ...]]:
    """Everything that `p` holds, at its smallest shape."""
    names = *model.parameters, *map(switch_key, model._switches), *map(trigger_key, model._triggers)
    waiting = {queue.waiting: model._shape for queue in model._queues.values()}
    return {name: model._shapes.get(name, ()) for name in names} | waiting


def trace_with_arrays(model: "Model") -> None:
    """Set what `trace_flows` finds, and the `_shapes` of the arrays that rates take whole, such as weights.

    An array that makes the trace fail is taken as a default for strata that are yet to be added.
    """
    direct = {rate for flow in model._terms.values() for rate in flow._rates if isinstance(rate, str)}
    if trees := direct & model._trees.keys():
        raise InputError(
            f"Parameter {min(trees)!r} is a pytree, so it cannot be a rate itself. Read it in a function of "
            "t, y and p; or give defaults by stratum in stratify(parameters=)."
        )
    known, errors = model._shapes, []
    skipped = direct | known.keys()
    others = [] if model.strata else [name for name in model.parameters if name not in skipped]
    shapes = {name: as_floats(at_one_time(model._defaults[name]), name).shape for name in others}
    arrays = [name for name in others if shapes[name]]
    # Try all arrays whole, then all but one, and then none.
    for left_out in dict.fromkeys([(), *((name,) for name in arrays), tuple(arrays)]):
        model._shapes = {**known, **{name: shapes[name] for name in arrays if name not in left_out}}
        try:
            return vars(model).update(trace_flows(model))
        except InputError as error:
            errors.append(error)
    raise errors[0]


def trace_flows(model: "Model") -> dict[str, object]:
    """Trace each rate once: what it reads, and whether any holds a tracer, as attributes of `Model`."""
    reads: dict[str, frozenset[str]] = {}
    uses: dict[str, frozenset[str]] = {}
    names = *model._formulas, *map(event_key, model.events)

    def rates(times: list[Array], state: dict[str, Array], parameters: dict[str, Array]) -> list[Array]:
        traced = []
        for t, name in zip(times, names, strict=True):
            p = Values(parameters, model._trees)
            y = model._state(t, {key: state[key] for key in model._variables}, p)
            traced.append(_trace_rate(model, name, (t, y, p)))
            reads[name], uses[name] = frozenset(y._read), frozenset(p._read)
        return traced

    program = jax.make_jaxpr(rates)(
        [blank(())] * len(names),
        {name: blank(model._shape) for name in model._variables},
        {name: blank(shape) for name, shape in parameter_shapes(model).items()},
    )
    for name, trigger in itertools.product(model.derived, model._triggers):
        if trigger_key(trigger) in uses[name]:
            raise InputError(
                f"The derived {name!r} reads a parameter that the trigger {trigger!r} scales, and cannot "
                "follow it. Scale the flow instead, or write the formula in the rate itself."
            )
    shapes = {name: each.shape for name, each in zip(names, program.out_avals, strict=True)}
    return {
        "_reads": reads,
        "_uses": uses,
        "_timed": frozenset(itertools.compress(names, used_inputs(program))),
        "_scalars": frozenset(name for name in model.derived if not shapes[name]),
        "_holds_tracers": is_traced(program.consts),
        "_fingerprint": fingerprint(program) if model._functions else "",
    }


def disconnected(flows: Collection[Transition], anchor: str, read: Collection[str] = ()) -> set[str]:
    """The compartments that no flows connect to `anchor`, such as a tally, a reservoir or another species.

    One that no flow fills and no rate has `read` is left out: it may wait for a later `vaccinate`.
    """
    joined: dict[str, set[str]] = {}
    for flow in flows:
        both = set[str]().union(*(joined.get(end, {end}) for end in (flow.source, flow.target) if end))
        joined |= dict.fromkeys(both, both)
    active = {flow.target for flow in flows if flow.target and flow.target != flow.source}.union(read)
    return set[str]().union(*(joined.get(name, {name}) for name in active)) - joined.get(anchor, {anchor})


def require_one_population(model: "Model") -> None:
    """Refuse an N that sums compartments which no flow connects."""
    if not model.compartments or "N" in (*model.states, *model.derived):
        return
    read, first = set[str]().union(*model._reads.values()), model.compartments[0]

    def refuse(reader: str, anchor: str, prefix: str = "", takes_per: bool = False) -> None:
        others = disconnected(model.flows.values(), anchor, read)
        apart = [name for name in model.compartments if name in others]
        people = [name for name in model.compartments if name not in apart]
        if takes_per:
            remedy = f"list the people in per=, as in per={people}. If all are people, pass per='N'"
        else:
            written = " + ".join(prefix + each for each in people)
            remedy = f"write out the sum, as in ({written}). If all are people, write out the sum of all"
        if apart:
            raise InputError(
                f"{reader} reads N, the sum of all compartments, but no flow joins {listed(apart)} with "
                f"{listed(people)}. Declare a tally or a reservoir in states=. To leave out another "
                f"species, {remedy}."
            )

    for name, flow in model.flows.items():
        # A total from outside reads N only to share itself among strata.
        if "N" in model._reads[name] and not flow._sharing and "N" not in (getattr(flow, "per", None) or ()):
            takes_per = isinstance(flow, Infection) and not flow.per and not flow.mass_action
            refuse(f"Flow {name!r}", flow.source or flow.target or first, "y.", takes_per)
    for name, measure in model._triggers.items():
        if "N" in measure.watched:
            refuse(f"A condition of {name!r}", first)


def has_fixed_factors(model: "Model", name: str) -> bool:
    """Whether a flow's rate reads no state, or is an infection whose own rates and mixing read none."""
    flow = model.flows[name]
    if not isinstance(flow, Infection):
        return not model._reads[name]
    _, y, _ = moment = uniform_state(model, 1.0, plain_defaults(model))
    for rate in flow._rates:
        jax.eval_shape(functools.partial(evaluate, rate, *moment))
    return not y._read and not flow.per


def used_inputs(program: ClosedJaxpr) -> list[bool]:
    """For each input of a traced program, whether anything reads it."""
    code = program.jaxpr
    used = {id(variable) for step in code.eqns for variable in step.invars} | set(map(id, code.outvars))
    return [id(variable) in used for variable in code.invars]


def term_label(model: "Model", name: str) -> str:
    """A flow's rate, a state's equation or a derived quantity, as a message names it."""
    if name[0] == "_":
        return f"event {name.partition('.')[2]!r}"
    if name in model.flows:
        return f"rate of flow {name!r}"
    return f"derived {name!r}" if name in model.derived else f"derivative of {model._terms[name].target!r}"


def _trace_rate(model: "Model", name: str, moment: Moment) -> Array:
    flow, called = model._formulas.get(name), term_label(model, name)
    try:
        if flow is None:
            return traced_event(model.events[name.partition(".")[2]], moment)
        rate = flow._rate(*moment)
        if rate is None or isinstance(rate, str) or jnp.iscomplexobj(jnp.asarray(rate)):
            returned = "a complex one" if hasattr(rate, "imag") else brief(rate)
            raise InputError(f"The rate function must return a real number, but it returns {returned}.")
        rate = jnp.asarray(rate)
    except InputError as error:
        place = f"flow {name!r}" if name in model.flows else f"the {called}"
        raise InputError(f"In {place}: {error}") from None
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"The {called} is not a pure JAX function. Use jax.numpy in place of math and "
            "numpy, jnp.where in place of `if`, and Piecewise for a value that changes at known times."
        ) from error
    except Exception as error:
        raise InputError(
            f"The {called} failed when called as rate(t, y, p): {type(error).__name__}: {error}"
        ) from error
    expected = (flow._route.channels, *model._shape) if flow._route else model._shape
    if not broadcasts_to(rate.shape, expected):
        wanted = f"a number or an array of shape {expected}" if expected else "one number"
        raise InputError(f"The {called} must be {wanted}, but it has shape {rate.shape}.")
    return rate


def uniform_state(model: "Model", people: float, parameters: Mapping[str, Array]) -> Moment:
    """Time 0, with `people` in each compartment of each stratum."""
    t, p = np.zeros(()), Values(parameters, model._trees)
    return t, model._state(t, dict.fromkeys(model._variables, np.full(model._shape, people)), p), p


def probe(rate: Rate, t: Array, y: State, p: Values) -> np.ndarray:
    """A rate's value on the host; NaN if the rate holds a traced value."""
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        value = evaluate(rate, t, y, p)
    return np.asarray(np.nan if is_traced(value) else value)


def near_defaults(model: "Model") -> dict[str, np.ndarray]:
    """Perturbed defaults, since defaults that are 0, 1 or equal may hide what a rate does."""
    random, found = np.random.default_rng(0), {}
    for name, value in plain_defaults(model).items():
        domain = model.parameters[name].domain if name in model.parameters else (0, 1)
        found[name] = np.clip(np.where(value == 0, PROBE, value) * random.uniform(0.5, 0.9), *domain)
    return found


def plain_defaults(model: "Model") -> dict[str, np.ndarray]:
    """All that `p` holds, as arrays. What has no numeric default gets `PROBE`."""
    found = {}
    for name, shape in parameter_shapes(model).items():
        value = model._defaults[name] if name in model.parameters else 1.0
        value = value.values[0] if isinstance(value, Schedule) else value
        is_usable = not (value is None or is_series(value) or has_dates(value) or is_traced(value))
        found[name] = np.asarray(value, float) if is_usable else np.full(shape, PROBE)
    return found
