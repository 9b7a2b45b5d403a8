"""The final size of an epidemic."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.field import Field, People, solve_linear
from jaxepi._engines.run import Run
from jaxepi._errors import InputError, unknown_name
from jaxepi._model.checks import used_inputs
from jaxepi._model.clock import Clock
from jaxepi._model.flows import Flow, Infection, Transition
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.inputs.state import Inputs, are_valid, initial_state, schedules
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array, is_traced
from jaxepi._model.views import total
from jaxepi._running.fitted import Given, unfitted
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._running.simulate import run_at
from jaxepi._thresholds.reproduction import by_label, reproduction, require_finite
from jaxepi._thresholds.snapshot import Asked, ByName, Snapshot, compiled, nan_unless, snapshot_of

# An epidemic is over once those who are still infected are this fraction of all who ever were.
_OVER = 1e-7
# Newton's method converges only linearly at a double root, where R0 = 1.
_MOST_ITERATIONS = 200
_DEFAULT_DAYS = 3650


def final_size(
    model: Asked,
    parameters: ByName = None,
    *,
    by: str | None = None,
    initial: ByName = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
) -> Any:
    """The infections of a whole epidemic, counting the first cases. The arguments are those of `r0`.

    A closed model with constant rates solves the final-size equation, and with no first cases gives the limit
    of very few. Any other model is run, as by `simulate`.

    Args:
        by: An axis of strata, or `"strain"`, for a dictionary with a number for each.
        end: The date by which the epidemic must be over, in place of `days`.
        days: How long a model that must be run may take for its epidemic to end; by default 3650.

    Raises:
        InputError: If the epidemic is not over by then. A traced call gives NaN.

    Examples:
        >>> import jaxepi as je
        >>> round(float(je.final_size(je.models.sir, {"beta": 0.2, "gamma": 0.1}, population=1000)), 1)
        796.8
    """
    given = unfitted(Given(model, parameters, initial, population, start))
    snapshot, span = snapshot_of(given), Span(_DEFAULT_DAYS if days is None and end is None else days, end)
    if not infected_part(snapshot.model).transmissions.keys() <= snapshot.model.flows.keys():
        raise InputError(
            "A final size counts the people on flows, and this model infects states. Use simulate."
        )
    given = given._replace(model=snapshot.model, start=model.start if isinstance(model, Run) else given.start)
    setting = Setting.checked(given, span, Integration(rtol, step, solver))
    if by is not None and by not in (*snapshot.model.strata, "strain"):
        valid = [*snapshot.model.strata, "strain"]
        raise unknown_name("axis of strata", by, valid, f"model {snapshot.model.name!r}")
    if _has_equation(snapshot):
        sizes = require_finite(snapshot, _solved(*snapshot))
    else:
        sizes = _by_running(setting, snapshot.inputs)
    part = infected_part(snapshot.model)
    cases = {name: each for name, each in zip(part.compartments, sizes, strict=True) if name in part.counted}
    if by == "strain" and by not in snapshot.model.strata:
        return {name: sum(cases[x].sum() for x in own if x in cases) for name, own in part.strains.items()}
    return total(cases.values()).sum() if by is None else by_label(snapshot.model, total(cases.values()), by)


def _has_equation(snapshot: Snapshot) -> bool:
    """Whether the susceptible change only through them, at a rate linear in the infected."""
    model, inputs, time = snapshot
    part = infected_part(model)
    # Of rival strains the equation has many roots, and the first cases decide among them.
    if len(part.strains) > 1 or model._triggers or model.events or (inputs.rules and inputs.rules.endemic):
        return False
    if model._clock or model.states or schedules(model, inputs) or not model._conserves_people:
        return False
    at_risk = [model.flows[name].source for name in part.transmissions]
    for name, flow in model.flows.items():
        if name in part.transmissions:
            if not isinstance(flow, Infection) or flow.source in part.compartments:
                return False
            if {flow.target, *part.transmissions[name]} - set(part.compartments):
                return False
        elif not _is_off(flow, inputs):
            enters = flow.target in part.compartments and flow.source not in part.compartments
            if enters or flow.source in at_risk or flow.target in at_risk or not flow._per_person:
                return False
    people, field = initial_state(model, inputs), Field(*snapshot)

    def coefficients(time: Array, state: People) -> list[Array]:
        # N and the infectious in the force are constants here. Any other use of the state is not linear.
        held, y = field.state(people), field.state(state, people)
        return [
            flow._force(time, y, field.values, held)
            if isinstance(flow, Infection)
            else flow._rate(time, y, field.values)
            for name, flow in model.flows.items()
            if name in part.transmissions or flow.source in part.compartments
        ]

    return not any(used_inputs(jax.make_jaxpr(coefficients)(time, people)))


def _is_off(flow: Transition, inputs: Inputs) -> bool:
    rate = inputs.parameters[flow.rate] if isinstance(flow, Flow) and isinstance(flow.rate, str) else 1.0
    return not is_traced(rate) and not np.any(rate)


@compiled
def _solved(model: Model, inputs: Inputs, time: Array) -> Array:
    field, people = Field(model, inputs, time), initial_state(model, inputs)
    infections = field.infected.transmissions
    names, sources = field.infected.compartments, [model.flows[name].source or "" for name in infections]
    first = field.flatten(people, names)
    transitions = field.generations(people, infections)[1]

    def caused(entered: Array) -> Array:
        """Those who enter each infected state, given that `entered` did."""
        days = field.unflatten(jnp.linalg.solve(transitions, first + entered), names)
        hazards = {name: field.response(name, people, days) for name in infections}
        moving = {}
        for name, source in zip(infections, sources, strict=True):
            whole = total(hazards[each] for each in infections if model.flows[each].source == source)
            moving[name] = people[source] * hazards[name] * Clock(1.0, competing=True).relief(whole)
        return field.balance(moving, names)[0]

    def newton(entered: Array) -> Array:
        jacobian = jnp.eye(len(first), dtype=first.dtype) - jax.jacfwd(caused)(entered)
        return entered + jnp.linalg.solve(jacobian, caused(entered) - entered)

    everyone = total(people.values()).sum()

    def unsettled(carry: tuple[Array, Array, Array]) -> Array:
        entered, before, count = carry
        close = 64 * jnp.finfo(first.dtype).eps * (entered.sum() + 1e-9 * everyone)
        return (jnp.abs(entered - before).sum() > close) & (count < _MOST_ITERATIONS)

    # From above, Newton's method converges to the largest root, which is the epidemic's final size.
    def root(_: object, guess: Array) -> Array:
        carry = (newton(guess), guess, jnp.int32(0))
        return lax.while_loop(unsettled, lambda c: (jnp.maximum(newton(c[0]), 0), c[0], c[2] + 1), carry)[0]

    entered = lax.custom_root(
        lambda each: caused(each) - each, jnp.full_like(first, everyone), root, solve_linear
    )
    finite = jnp.isfinite(reproduction(field, people, infections))
    return nan_unless(are_valid(model, inputs) & finite, (first + entered).reshape(len(names), *model._shape))


def _by_running(setting: Setting, inputs: Inputs) -> Array:
    model, days = setting.model, int(setting.times[-1])
    if any(event.then.keys() & infected_part(model).compartments for event in model.events.values()):
        raise InputError(
            "A final size counts the people on flows, and an event sets the infected. Use simulate."
        )
    part, run = infected_part(model), run_at(replace(setting, times=setting.times[[0, -1]]), inputs)
    entered = {name: run[name][0] * (name not in model.states) for name in part.compartments}
    for name in part.cases:
        # One that enters no infected compartment is a case all the same.
        target = model.flows[name].target
        goal = target if target in entered else min(part.transmissions[name], key=model.states.__contains__)
        entered[goal] = entered.get(goal, 0) + run.flows[name][0]
    sizes = jnp.stack([entered[name] for name in part.compartments])
    left = total(run[name][-1].sum() for name in part.compartments if name not in model.states)
    over = (left <= _OVER * sizes.sum()) & (sizes.sum() > 0)
    if not is_traced(over) and not over:
        if not sizes.any():
            raise InputError(
                f"Model {model.name!r} must be run for this, so it needs first cases in initial=."
            )
        raise InputError(
            f"After {days:,} days {left:,.3g} people are still infected, so there is no final size yet. "
            "Give more days= or a later end=. If the infection is endemic, use equilibria, "
            "or count a flow with total."
        )
    return nan_unless(over, sizes)
