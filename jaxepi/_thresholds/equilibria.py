"""Where an epidemic ends: its final size, or equilibria with their stability and oscillations."""

import math
from collections import OrderedDict
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxepi._engines.elimination import tangent_solve
from jaxepi._engines.field import Field, People, SteadySolver, endemic_state
from jaxepi._engines.run import Run, compiled
from jaxepi._errors import InputError, unknown_name
from jaxepi._model.checks import used_inputs
from jaxepi._model.flows import Flow, Infection, Transition
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.inputs.state import Inputs, are_valid, initial_state, schedules
from jaxepi._model.model import Clock, Model
from jaxepi._model.numbers import Array, is_traced
from jaxepi._model.views import total, with_sums
from jaxepi._running.fitted import Given, expand_fit
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._running.simulate import run_at
from jaxepi._thresholds.reproduction import ByName, ModelLike, Snapshot, by_label, nan_unless, reproduction
from jaxepi._thresholds.spectrum import eigenvalue, eigenvalues
from jaxepi._words import number

# An epidemic is over once those who are still infected are this fraction of all who ever were.
_END_FRACTION = 1e-7
# Newton's method converges only linearly at a double root, where R0 = 1.
_MAX_ITERATIONS = 200
_DEFAULT_DAYS = 3650


def final_size(
    model: ModelLike,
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
    given = expand_fit(Given(model, parameters, initial, population, start))
    snapshot, span = Snapshot.of(given), Span(_DEFAULT_DAYS if days is None and end is None else days, end)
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
        sizes = snapshot.finite(_by_equation(*snapshot))
    else:
        sizes = _by_simulation(setting, snapshot.inputs)
    part = infected_part(snapshot.model)
    cases = {name: each for name, each in zip(part.compartments, sizes, strict=True) if name in part.counted}
    if by == "strain" and by not in snapshot.model.strata:
        return {name: sum(cases[x].sum() for x in xs if x in cases) for name, xs in part.strains.items()}
    return total(cases.values()).sum() if by is None else by_label(snapshot.model, total(cases.values()), by)


def _has_equation(snapshot: Snapshot) -> bool:
    """Whether the final-size equation holds: susceptibles only get infected, linearly in the infected."""
    model, inputs, time = snapshot
    part = infected_part(model)
    # With competing strains the equation has many roots, and the first cases decide among them.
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
def _by_equation(model: Model, inputs: Inputs, time: Array) -> Array:
    field, people = Field(model, inputs, time), initial_state(model, inputs)
    infections = field.infected.transmissions
    names, sources = field.infected.compartments, [model.flows[name].source or "" for name in infections]
    seeds, population = field.flatten(people, names), total(people.values()).sum()
    transitions = field.f_and_v(people, infections)[1]

    def residual(entered: Array) -> Array:
        """The entries into each infected state that `entered` would cause, minus `entered`."""
        days = field.unflatten(jnp.linalg.solve(transitions, seeds + entered), names)
        hazards = {name: field.response(name, people, days) for name in infections}
        moving = {}
        for name, source in zip(infections, sources, strict=True):
            hazard = total(hazards[each] for each in infections if model.flows[each].source == source)
            moving[name] = people[source] * hazards[name] * Clock(1.0, competing=True).exit_factor(hazard)
        return field.balance(moving, names)[0] - entered

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        entered, _, count = carry
        step = jnp.linalg.solve(jax.jacfwd(residual)(entered), residual(entered))
        return jnp.maximum(entered - step, 0), entered, count + 1

    def is_moving(carry: tuple[Array, Array, Array]) -> Array:
        entered, before, count = carry
        close = 64 * jnp.finfo(seeds.dtype).eps * (entered.sum() + 1e-9 * population)
        return (jnp.abs(entered - before).sum() > close) & (count < _MAX_ITERATIONS)

    def root(_: object, guess: Array) -> Array:
        return lax.while_loop(is_moving, newton, (guess, 0 * guess, jnp.int32(0)))[0]

    # From above, Newton's method converges to the largest root, which is the epidemic's final size.
    entered = lax.custom_root(residual, jnp.full_like(seeds, population), root, tangent_solve)
    finite = jnp.isfinite(reproduction(field, people, infections))
    return nan_unless(are_valid(model, inputs) & finite, (seeds + entered).reshape(len(names), *model._shape))


def _by_simulation(setting: Setting, inputs: Inputs) -> Array:
    model, days = setting.model, int(setting.times[-1])
    if any(event.then.keys() & infected_part(model).compartments for event in model.events.values()):
        raise InputError(
            "A final size counts the people on flows, and an event sets the infected. Use simulate."
        )
    part, run = infected_part(model), run_at(replace(setting, times=setting.times[[0, -1]]), inputs)
    entered = {name: run[name][0] * (name not in model.states) for name in part.compartments}
    for name in part.cases:
        # An infection that enters no infected compartment still counts as a case.
        target = model.flows[name].target
        entry = target if target in entered else min(part.transmissions[name], key=model.states.__contains__)
        entered[entry] = entered.get(entry, 0) + run.flows[name][0]
    sizes = jnp.stack([entered[name] for name in part.compartments])
    left = total(run[name][-1].sum() for name in part.compartments if name not in model.states)
    over = (left <= _END_FRACTION * sizes.sum()) & (sizes.sum() > 0)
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Equilibrium:
    """A state in which the flows balance. If none was `found`, its numbers are NaN.

    Attributes:
        state: The people in each compartment and in each sum of stages, and each state.
        stable: Whether no small disturbance grows.
        period: The days between the peaks of the least damped oscillation about it; infinite if none.
        damping_time: The days in which that oscillation shrinks by the factor e; negative if it grows.
        r: The reproduction number there: with vaccination and births, the one that decides on invasion.
        eigenvalues: Rates of growth per day, the largest first. Each conserved total gives a 0. They alone
            carry no derivative.
    """

    found: Array
    state: dict[str, Array]
    stable: Array
    period: Array
    damping_time: Array
    r: Array
    eigenvalues: Array

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.found):
            return "<Equilibrium, traced or batched>"
        if not self.found:
            return "none was found."
        sizes = {name: float(np.sum(each)) for name, each in self.state.items()}
        rounding = 1e-14 * sum(sizes.values())
        people = ", ".join(f"{name} {number(x * (abs(x) > rounding), 6)}" for name, x in sizes.items())
        words = f"{'stable' if self.stable else 'unstable'}, with {people}."
        # Near an unstable state, an oscillation that shrinks is never seen.
        if np.isfinite(self.period) and (self.stable or self.damping_time < 0):
            trend = "shrink" if self.damping_time > 0 else "grow"
            words += (
                f" Oscillations have a period of {number(float(self.period))} days, and {trend} by the "
                f"factor e in {number(abs(float(self.damping_time)))} days."
            )
        return words


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Equilibria:
    """The equilibrium without infection, and the one with it."""

    disease_free: Equilibrium
    endemic: Equilibrium

    def __repr__(self) -> str:
        return f"Disease-free equilibrium: {self.disease_free!r}\nEndemic equilibrium: {self.endemic!r}"


def equilibria(
    model: ModelLike,
    parameters: ByName = None,
    *,
    initial: ByName = None,
    population: object = None,
    start: DateLike | None = None,
    time: ArrayLike | DateLike = 0.0,
) -> Equilibria:
    """The `disease_free` and `endemic` equilibria, stable or not. The arguments are those of `r0`.

    Each has `found`, `state`, `stable`, `period`, `damping_time`, `r` and `eigenvalues`. The endemic one is
    sought from a high prevalence, so of several it is usually the highest. The result is a pytree.

    Examples:
        >>> import jaxepi as je
        >>> endemic = je.equilibria(je.models.sis, population=1000).endemic
        >>> round(float(endemic.state["I"]), 1), bool(endemic.stable)
        (376.0, True)
    """
    snapshot = Snapshot.of(Given(model, parameters, initial, population, start), time)
    if snapshot.model._triggers or snapshot.model._queues or snapshot.model.events:
        raise InputError(
            "With triggers, events or doses in order, the equilibrium depends on the path to it. "
            "Simulate it, or ask this of the model without them."
        )
    return _equilibria(*snapshot)


@compiled
def _equilibria(model: Model, inputs: Inputs, time: Array) -> Equilibria:
    field, valid = Field(model, inputs, time), are_valid(model, inputs)
    infected, start = field.infected.compartments, initial_state(model, inputs)
    full, free = SteadySolver(field, model._variables, start), field.uninfected(start)
    free_found: Array = jnp.array(True)
    if others := [name for name in model._variables if name not in infected]:
        rest = SteadySolver(field, others, free)
        vector, free_found = rest.solve(rest.start)
        free = rest.people(vector)
    # Imported cases leave no state free of infection.
    free_found &= ~field.flatten(full.people(full.change(field.flatten(free, full.names))), infected).any()
    endemic, found = endemic_state(field, start)
    disease_free = _linearize(full, free, valid & free_found)
    return Equilibria(disease_free, _linearize(full, endemic, valid & found))


def _linearize(full: SteadySolver, people: People, found: Array) -> Equilibrium:
    field, clock = full.field, full.field.model._clock
    jacobian = jax.jacfwd(full.change)(field.flatten(people, full.names))
    eps = full.eps
    negligible = 4 * eps**0.75 * full.rate_scale

    def per_day(values: Array) -> Array:
        return values if clock is None else jnp.log(1 + clock.step * values) / clock.step

    def is_oscillation(values: Array) -> Array:
        # Rounding splits a repeated real eigenvalue into a pair with a small imaginary part.
        return values.imag > 1e-2 * jnp.abs(values.real) + eps**0.75

    def least_damped(matrix: Array) -> Array:
        values = eigenvalues(matrix)
        return values[jnp.argmax(jnp.where(is_oscillation(per_day(values)), per_day(values).real, -jnp.inf))]

    rates = per_day(eigenvalues(jacobian))
    oscillates = is_oscillation(rates).any()
    wave = jnp.where(oscillates, per_day(eigenvalue(least_damped, jacobian)), -1 + 1j)
    y = field.state(people)
    # A plain dictionary would come back from JAX in alphabetical order.
    state = OrderedDict({name: y[name] for name in with_sums(full.names, field.model._groups)})
    period, damping_time = (jnp.where(oscillates, x, jnp.inf) for x in (math.tau / wave.imag, -1 / wave.real))
    r = reproduction(field, people, field.infected.transmissions)
    state, period, damping_time, r = nan_unless(found, (state, period, damping_time, r))
    ordered = jnp.where(found, rates[jnp.argsort(-rates.real)], jnp.nan)
    stable = found & (rates.real <= negligible).all()
    return Equilibrium(found, state, stable, period, damping_time, r, ordered)
