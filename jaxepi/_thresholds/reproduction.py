"""Reproduction numbers and growth rates, from the matrices of new infections, F, and of transitions, V."""

import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxepi._engines.elimination import MAX_GAUSS_JORDAN, linear_solve
from jaxepi._engines.field import Field, People
from jaxepi._engines.run import Run, compiled
from jaxepi._errors import InputError, unknown_name, warn
from jaxepi._model.flows import Infection
from jaxepi._model.infected import infected_part, moves, reachable
from jaxepi._model.inputs.calendar import DateLike, day_of, is_date
from jaxepi._model.inputs.state import Inputs, are_valid, initial_state, placed_people
from jaxepi._model.model import Model, require_model
from jaxepi._model.numbers import Array, as_floats, brief, is_traced
from jaxepi._model.views import trigger_key
from jaxepi._running.fitted import FitLike, Given, expand_fit
from jaxepi._running.setting import Setting, Span
from jaxepi._thresholds.spectrum import spectral_abscissa
from jaxepi._words import listed

ByName = Mapping[str, object] | None
T = TypeVar("T")
ModelLike = Model | Run | FitLike
# The saved times whose matrices `effective_r` holds in memory at once.
_TIMES_PER_BATCH = 16


class Snapshot(NamedTuple):
    model: Model
    inputs: Inputs
    time: Array

    @staticmethod
    def of(given: Given, time: object = 0.0) -> "Snapshot":
        """From a public call's arguments. A run or a fit supplies its model and inputs."""
        given = expand_fit(given)
        if isinstance(subject := given.model, Run):
            if any(each is not None for each in given[1:]):
                raise InputError("A run brings its own inputs. To change them, pass run.model in its place.")
            _require_single(subject)
            model, date = subject.model, subject.start
            people = subject._people or ({name: subject[name][0] for name in model._variables}, None)
            inputs = Inputs(subject._parameters, *people)
        else:
            require_model(subject)
            setting = Setting.checked(given._replace(fitted=None), Span(), needs_span=False)
            if setting.population is None and not (setting.initial or subject.initial):
                if not is_free_of_size(subject):
                    raise InputError(
                        f"For model {subject.name!r} this depends on the population size. "
                        "Give population= or initial=."
                    )
                setting = replace(setting, population=1.0)
            model, date, inputs = setting.model, setting.start, setting.inputs
        moment = as_floats(day_of(time, date, "time") - 1 if is_date(time) else time, "time")
        if moment.ndim or not (is_traced(moment) or np.isfinite(moment)):
            raise InputError(f"time must be one finite number or a date, but it is {brief(time)}.")
        require_infection(model)
        first = reachable(model.compartments[:1], moves(model, ()))
        others = [name for name in dict.fromkeys(infected_part(model).origins.values()) if name not in first]
        if others and not set(placed_people(model, inputs)) - first:
            raise InputError(
                f"Nobody is in {others[0]}, and population= fills only {model.compartments[0]}. "
                f"Give its size too, as in initial={{{others[0]!r}: 1000}}."
            )
        return Snapshot(model, inputs, moment.astype(jnp.result_type(*jax.tree.leaves(inputs))))

    def finite(self, answer: Array) -> Array:
        if not is_traced(answer) and not np.isfinite(answer).all():
            _raise_no_r0(self)
        return answer


def _require_single(run: Run) -> None:
    if np.ndim(run.status):
        raise InputError("This is a batch of runs. Use jax.vmap to compute this for each.")


def require_infection(model: Model) -> None:
    if not infected_part(model).compartments:
        raise InputError(
            f"In model {model.name!r} no infection leads to another. Declare transmission with an Infection, "
            "as in Infection('S', 'I', by={'I': 'beta'})."
        )


def is_free_of_size(model: Model) -> bool:
    """Whether the thresholds are the same in a population of any size."""
    infected = infected_part(model).compartments
    if not model.compartments or any(model._reads[f"d{name}/dt"] - {*infected} for name in model.states):
        return False
    for name, flow in model.flows.items():
        if isinstance(flow, Infection):
            if flow.mass_action or model._reads[name] - {"N", *infected}:
                return False
        elif model._reads[name] if flow.source else model._reads[name] != {"N"}:
            return False
    return not model.strata


def _strains(model: Model, by: str | None, *others: str, warns: bool = True) -> dict[str, np.ndarray] | None:
    """For `by="strain"`, each strain's mask over the infected states. `others` are valid values too."""
    part, size = infected_part(model), math.prod(model._shape)
    if by is not None and by not in (*others, "strain"):
        raise unknown_name("split", by, [*others, "strain"], "by=")
    if by == "strain" and by not in others:
        return {name: np.repeat(np.isin(part.compartments, x), size) for name, x in part.strains.items()}
    if warns and len(part.strains) > 1:
        warn(
            f"Model {model.name!r} has the strains {listed(part.strains)}, and this is the figure of the "
            "strongest, whether it is present or not. Pass by='strain' for one of each."
        )
    return None


def nan_unless(valid: Array, tree: T) -> T:
    """`tree`, with NaN values and NaN gradients unless `valid`."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(valid, 1, jnp.nan).astype(leaf.dtype), tree)


def r0(
    model: ModelLike,
    parameters: ByName = None,
    *,
    by: str | None = None,
    initial: ByName = None,
    population: object = None,
    start: DateLike | None = None,
    time: ArrayLike | DateLike = 0.0,
) -> Any:
    """The basic reproduction number: the largest eigenvalue of the next-generation matrix.

    Works under `jit`, `vmap` and `grad`, where a failure gives NaN. To sweep or rank it, pass the function
    itself as an output: `outputs={"R0": jaxepi.r0}`.

    Args:
        model: A model; or a run or a `Fit`, which stands for its model and inputs.
        parameters: As in `simulate`.
        population: As in `simulate`. It may be left out where the answer does not depend on it.
        initial: As in `simulate`. The infected count as still susceptible; the immune stay immune.
        by: `"source"` splits R0 among the infectious compartments, and an axis of strata among its labels.
            The parts sum to R0: each is R0 times its elasticity to transmission from there.
            `"strain"` gives each strain's own number.
        time: When to read the parameters that change in time, in days or as a date.
        start: The initial state is at the end of this date. Dated inputs need it.

    Returns:
        A number, or with `by` a dictionary of numbers.

    Raises:
        InputError: If the model has no transmission, or an infected state has no way out.

    Examples:
        >>> import jaxepi as je
        >>> round(float(je.r0(je.models.sir, {"beta": 0.3, "gamma": 0.1}, population=1e6)), 9)
        3.0
    """
    snapshot = Snapshot.of(Given(model, parameters, initial, population, start), time)
    resolved, part = snapshot.model, infected_part(snapshot.model)
    if strains := _strains(resolved, by, "source", *resolved.strata):
        return {name: snapshot.finite(_r0(*snapshot, mask)) for name, mask in strains.items()}
    if by is None:
        return snapshot.finite(_r0(*snapshot))
    parts = snapshot.finite(_r0_parts(*snapshot))
    if by != "source":
        return by_label(resolved, parts.sum(0), by)
    groups = {member: group for group, members in resolved._groups.items() for member in members}
    split: dict[str, Array] = {}
    for name, share in zip(part.compartments, parts, strict=True):
        if name in part.infectious:
            key = groups.get(name, name)
            split[key] = split.get(key, 0) + share.sum()
    return split


def by_label(model: Model, values: Array, axis: str) -> dict[str, Array]:
    """`values`, one for each stratum, summed for each label of `axis`."""
    others = tuple(number for number, name in enumerate(model.strata) if name != axis)
    return dict(zip(model.strata[axis], values.sum(others), strict=True))


def effective_r(run: Run | FitLike, *, by: str | None = None) -> Any:
    """The effective reproduction number at each saved time of a run.

    It is the number of cases that one case would cause if the susceptible people and all rates stayed as they
    are just after that time. With `by="strain"` it is a dictionary, with a series for each strain. That of
    a strain that has not yet arrived says whether it could invade.

    Examples:
        >>> import jaxepi as je
        >>> run = je.simulate(je.models.sir, {"beta": 0.3}, initial={"I": 10}, population=1e6, days=365)
        >>> int((je.effective_r(run) < 1).argmax())
        61
    """
    run = run.run if hasattr(run, "_fitted") else run  # type: ignore[union-attr]
    if not isinstance(run, Run):
        raise InputError(f"effective_r takes the result of simulate, but got {brief(run)}.")
    _require_single(run)
    require_infection(run.model)
    people = {name: run[name] for name in run.model._variables}
    triggers = {trigger_key(name): run._in_force(name) for name in run.model._triggers}

    def series(mask: Array | None) -> Array:
        values = _effective_r(run.model, Inputs(run._parameters, {}, None), run.times, people, triggers, mask)
        if not is_traced(values) and run.ok and np.isnan(values).all():
            _raise_no_r0(Snapshot.of(Given(run)))
        return values

    strains = _strains(run.model, by)
    return {name: series(mask) for name, mask in strains.items()} if strains else series(None)


def herd_immunity(
    model: ModelLike,
    parameters: ByName = None,
    *,
    by: str | None = None,
    initial: ByName = None,
    population: object = None,
    start: DateLike | None = None,
    time: ArrayLike | DateLike = 0.0,
) -> Any:
    """The herd immunity threshold: the fraction of the susceptible in every stratum that must be immune.

    It is 1 - 1/R0, and 0 if R0 is below 1. With a second species, such as a vector, only the people are made
    immune: those whom `per=` lists, or else the species of the first compartment. With several strains it
    is the fraction that stops all, and `by="strain"` gives one for each. The arguments are those of `r0`.
    """
    snapshot = Snapshot.of(Given(model, parameters, initial, population, start), time)

    def threshold(mask: Array | None) -> Array:
        found = 1 - 1 / jnp.maximum(_r0(*snapshot, mask, True), 1)
        if not is_traced(found) and np.isnan(found):
            snapshot.finite(_r0(*snapshot))
            first = snapshot.model._variables[0]
            raise InputError(f"The infection persists without {first}, so no immunity there stops it.")
        return found

    strains = _strains(snapshot.model, by, warns=False)
    return {name: threshold(mask) for name, mask in strains.items()} if strains else threshold(None)


def reproduction(field: Field, people: People, new: Collection[str], weights: Array | None = None) -> Array:
    """The spectral radius of F V⁻¹, with transmission from each infected state times its weight."""
    new_cases, transitions = field.f_and_v(people, new)
    entries = {field.flows[name].target for name in new}
    rows = np.flatnonzero(np.repeat([name in entries for name in field.infected.compartments], field.strata))
    sojourn = linear_solve(transitions, np.eye(len(transitions), dtype=transitions.dtype), pivoting=False)
    # If the mean sojourn time is so long that it is rounding error, some state has no exit.
    longest = sojourn.sum(0) * jnp.abs(transitions).max()
    has_exits = ((longest > 0) & (longest < 0.05 / jnp.finfo(transitions.dtype).eps)).all()
    weighted = new_cases if weights is None else new_cases * weights
    return nan_unless(has_exits, spectral_abscissa(weighted[rows] @ sojourn[:, rows]))


@functools.partial(compiled, static=(4,))
def _r0(model: Model, inputs: Inputs, time: Array, mask: Array | None = None, hosts: bool = False) -> Array:
    """R0; or the type reproduction number, which counts only the cases among `hosts`."""
    field, part = Field(model, inputs, time), infected_part(model)
    new = [name for name in part.transmissions if hosts and model._terms[name].target in part.hosts]
    healthy = field.uninfected(initial_state(model, inputs))
    number = reproduction(field, healthy, new or part.transmissions, mask)
    return nan_unless(are_valid(model, inputs), number)


@compiled
def _r0_parts(model: Model, inputs: Inputs, time: Array) -> Array:
    ones = jnp.ones((len(infected_part(model).compartments), *model._shape), time.dtype)
    return jax.grad(lambda weights: _r0(model, inputs, time, weights.ravel()))(ones)


@compiled
def _effective_r(
    model: Model, inputs: Inputs, times: Array, people: People, triggers: People, mask: Array | None
) -> Array:
    def at(moment: tuple[Array, People, People]) -> Array:
        field = Field(model, inputs, moment[0], moment[2])
        return reproduction(field, moment[1], field.infected.transmissions, mask)

    moments = times, people, triggers
    is_large = len(infected_part(model).compartments) * math.prod(model._shape) > MAX_GAUSS_JORDAN
    batch = None if is_large else _TIMES_PER_BATCH
    return jax.lax.map(at, moments, batch_size=batch) if model.strata else jax.vmap(at)(moments)


def _raise_no_r0(snapshot: Snapshot) -> None:
    """Raise the error that says why there is no reproduction number."""
    model, field = snapshot.model, Field(*snapshot)
    people = field.uninfected(initial_state(model, snapshot.inputs))
    matrices = np.asarray(field.f_and_v(people, field.infected.transmissions))
    if not np.isfinite(matrices).all():
        raise InputError(
            f"A rate of model {model.name!r} is not finite when nobody is infected. Guard its divisions."
        )
    new_cases, transitions = matrices
    if (new_cases < 0).any() or (transitions - np.diag(transitions.diagonal()) > 0).any():
        raise InputError(
            f"In model {model.name!r} more of one infected state makes fewer of another, so R0 is "
            "not defined. Check the signs of its rates, or judge its stability with equilibria."
        )
    leak = 1e3 * np.finfo(transitions.dtype).eps * (abs(transitions).max() or 1)
    # With a slow leak added everywhere, nearly all who are trapped leave by it.
    leaked = leak * np.linalg.inv(transitions + leak * np.eye(len(transitions))).diagonal()
    trapped = field.unflatten((leaked > 1e-4) | (leaked < 0), field.infected.compartments)
    names = [name for name, states in trapped.items() if states.any()] or field.infected.compartments
    raise InputError(
        f"In model {model.name!r} the infected have no way out of {' and '.join(names)}, so they infect "
        "without end and R0 is infinite. Add a recovery or death, or raise its rate above 0."
    )


def growth_rate(
    model: ModelLike,
    parameters: ByName = None,
    *,
    by: str | None = None,
    initial: ByName = None,
    population: object = None,
    start: DateLike | None = None,
    time: ArrayLike | DateLike = 0.0,
) -> Any:
    """The rate r, per day, at which a few cases grow as exp(r·t). The arguments are those of `r0`.

    Examples:
        >>> import jaxepi as je
        >>> round(float(je.growth_rate(je.models.sir, {"beta": 0.3, "gamma": 0.1})), 9)
        0.2
    """
    snapshot = Snapshot.of(Given(model, parameters, initial, population, start), time)
    if strains := _strains(snapshot.model, by):
        return {name: _growth_rate(*snapshot, np.flatnonzero(mask)) for name, mask in strains.items()}
    return _growth_rate(*snapshot, None)


def doubling_time(
    model: ModelLike,
    parameters: ByName = None,
    *,
    by: str | None = None,
    initial: ByName = None,
    population: object = None,
    start: DateLike | None = None,
    time: ArrayLike | DateLike = 0.0,
) -> Any:
    """The doubling time in days, log(2) / `growth_rate`. A negative value is a halving time.

    The arguments are those of `r0`.
    """
    rate = growth_rate(
        model, parameters, by=by, initial=initial, population=population, start=start, time=time
    )
    return {name: math.log(2) / each for name, each in rate.items()} if by else math.log(2) / rate


@compiled
def _growth_rate(model: Model, inputs: Inputs, time: Array, states: Array | None) -> Array:
    field, people = Field(model, inputs, time), initial_state(model, inputs)
    new_cases, transitions = field.f_and_v(field.uninfected(people), field.infected.transmissions)
    growth = new_cases - transitions
    rate = spectral_abscissa(growth if states is None else growth[states][:, states])
    if model._clock is not None:
        rate = jnp.log1p(model._clock.step * rate) / model._clock.step
    return nan_unless(are_valid(model, inputs), rate)
