"""Dividing a model into strata, or the cells of a grid.

Each compartment becomes one array, so the compiled code does not grow.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.checks import near_defaults, plain_defaults, probe, require_name, term_label, uniform_state
from jaxepi._model.flows import Flow, Infection, Pulse, Rate
from jaxepi._model.infected import infected_part
from jaxepi._model.inputs.labels import in_strata_order, positions, require_single_strata
from jaxepi._model.inputs.schedules import Schedule, at_one_time
from jaxepi._model.numbers import Array, as_count, as_floats, brief, broadcasts_to, is_traced, require_known
from jaxepi._model.parameter import Parameter
from jaxepi._model.structure.coupling import (
    DAYS_A_YEAR,
    Ageing,
    Contacts,
    Kernel,
    Migration,
    MixedInfection,
    Neighbours,
    movements,
    warn_of_travellers,
)
from jaxepi._model.structure.draft import Draft, reshaped
from jaxepi._model.structure.interventions import add_times
from jaxepi._model.structure.sharing import Newborn, padded, with_sharing
from jaxepi._model.views import State, Values
from jaxepi._words import listed

if TYPE_CHECKING:
    from jaxepi._model.model import Model

# The days in each other unit of time, and the words for it.
_UNITS = {
    DAYS_A_YEAR: r"years?|yrs?|yearly|annum|annual(ly)?|y$",
    DAYS_A_YEAR / 12: r"months?|monthly",
    7: r"weeks?|wks?|weekly",
    1 / 24: r"hours?|hrs?|hourly|h$",
}
# The population sizes at which rates are probed, and the fraction of the people in the probed stratum.
# Successive sizes differ by less than that fraction, so any threshold separates some total from its part.
_SIZES, _SHARE = 10.0 ** np.arange(-3, 12, 0.5), 0.25
# With this many people, a guard such as N + 1 or max(N, 1) is not mistaken for a change of meaning.
_LARGE_N = 1000


def stratify(
    self: "Model",
    axis: str | Mapping[str, object],
    labels: Iterable[object] | int | None = None,
    *,
    mixing: object = None,
    parameters: Mapping[str, object] | None = None,
    ageing: object = None,
    migration: object = None,
    moving: Sequence[str] | None = None,
    births: Sequence[str] | None = None,
    birthdays: object = None,
) -> "Model":
    """A new model with every compartment divided by age, sex, activity or place. Repeat it for more axes.

    Args:
        axis: The name of the new axis. Or several names and their labels, to be mixed by one matrix.
        labels: The names of the strata, or their number.
        mixing: By default mixing is homogeneous; with `"separate"` the strata do not mix. A matrix C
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
        birthdays: The day, or the days, on which everyone ages by a year at once, instead of continuously.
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
    added: dict[str, object] = dict(axis) if isinstance(axis, Mapping) else {axis: labels}
    draft = Draft(self)
    axes = _add_axes(draft, added, parameters)
    name, groups = "_".join(added), math.prod(draft._shape[axes[0] :])
    if mixing is None:
        _connect(draft, axes)
    elif not isinstance(mixing, str):
        key, what = f"{name}_mixing", "contacts, with a row for each group at risk"
        matrix = mixing if callable(mixing) else draft.add_array(key, mixing, (groups, groups), what)
        _connect(draft, (), Contacts(axes, matrix))
    elif mixing != "separate":
        raise InputError(f"mixing must be a matrix, a function or 'separate', but it is {mixing!r}.")
    if groups > 1:
        require_same_meaning(self, parameters or (), mixes=not isinstance(mixing, str))
    if ageing is None and births is not None:
        raise InputError("births= says which flows enter the youngest stratum, so it needs ageing= too.")
    if ageing is None and birthdays is not None:
        raise InputError("birthdays= says when people age, so it needs ageing= too, such as ageing=1.")
    is_static = ageing is None and migration is None
    if is_static and moving is not None:
        raise InputError("moving= says who ages or migrates, so it needs ageing= or migration= too.")
    if not is_static and len(axes) > 1:
        raise InputError("Ageing and migration run along one axis. Add that axis in a stratify of its own.")
    movers = draft.members(self.compartments if moving is None else moving)
    if ageing is not None:
        _add_ageing(draft, ageing, movers, births, birthdays)
    if migration is not None:
        what = "rates of moving, from each row to each column"
        rate = draft.add_array(f"{name}_migration", migration, (groups, groups), what, unit="per day")
        warn_of_travellers(rate, draft.parameters[rate].default)
        draft.add_flows(rate, movements(movers, Migration(axes[0], rate, groups)))
    return draft.finish()


def on_grid(
    self: "Model",
    shape: int | Sequence[int],
    *,
    kernel: object = None,
    diffusion: object = None,
    moving: Sequence[str] | None = None,
    periodic: bool = False,
    parameters: Mapping[str, object] | None = None,
) -> "Model":
    """A new model with the axes `x`, `y` and `z` of a grid. Its cost is linear in the cells.

    Args:
        shape: The number of cells along one, two or three axes.
        kernel: Weights around a cell, of odd length along each axis. The force of infection uses this
            weighted mean of prevalence, over the cells that exist and have people. It becomes the parameter
            `kernel`. Without it infection stays within a cell.
        diffusion: The rate, per person and day, of moving to each neighbour. It becomes the parameter
            `diffusion`.
        moving: The compartments that diffuse; by default, all.
        periodic: Join opposite edges. Otherwise nobody crosses an edge.
        parameters: Defaults by cell, as in `stratify`.

    Examples:
        >>> import jaxepi as je
        >>> plane = je.models.sir.on_grid((50, 30), diffusion=1.0, moving=["I"])
        >>> {axis: len(labels) for axis, labels in plane.strata.items()}
        {'x': 50, 'y': 30}
    """
    sizes = [as_count(size, "Each side of a grid") for size in np.array(shape, object, ndmin=1)]
    if not 1 <= len(sizes) <= 3:
        raise InputError(f"A grid has one, two or three axes, but its shape is {brief(shape)}.")
    if diffusion is None and (kernel is None or moving is not None):
        raise InputError("Nothing links the cells. Give kernel=, or diffusion= for those who are moving.")
    draft = Draft(self)
    axes = _add_axes(draft, dict(zip("xyz", sizes, strict=False)), parameters)
    if kernel is not None:
        weights = kernel.values[0] if isinstance(kernel, Schedule) else as_floats(kernel, "The kernel")
        if weights.ndim != len(sizes) or any(size % 2 == 0 for size in weights.shape):
            raise InputError(
                f"The kernel must have {len(sizes)} axes like the grid, each of odd length so that it has a "
                f"centre, but its shape is {weights.shape}."
            )
        if not is_traced(weights) and not weights.any():
            raise InputError("The kernel is all zeros, so it has no mean. Give some cell a weight.")
        name = draft.add_array("kernel", kernel, weights.shape, "weights of the cells around each cell")
        _connect(draft, (), Kernel(axes, name, periodic))
    require_same_meaning(self, parameters or (), mixes=kernel is not None)
    if diffusion is not None:
        doc = "rate of moving to each neighbouring cell"
        default = draft.by_stratum("diffusion", diffusion, 0.0, len(sizes))
        name = draft.add_parameter("diffusion", Parameter(default, unit="per day", doc=doc))
        movers = draft.members(self.compartments if moving is None else moving)
        draft.add_flows(name, movements(movers, Neighbours(axes, name, periodic)))
    return draft.finish()


def _add_axes(draft: Draft, added: Mapping[str, object], parameters: object) -> tuple[int, ...]:
    """Add axes to the draft, and reshape its defaults and totals to match. Returns their positions."""
    if not added:
        raise InputError("There is no axis to add. Name one, as in stratify('age', ['young', 'old']).")
    for axis, labels in added.items():
        taken = [*draft.strata, *draft.names, *draft.parameters, "time", "run", "source", "ok", "status"]
        if require_name(axis, "an axis") in taken:
            raise InputError(f"The name {axis!r} is taken in model {draft.name!r}. Give the axis another.")
        draft.strata[axis] = _labels(axis, labels)
    model, rank = draft.model, len(draft.strata)
    axes = tuple(range(rank - len(added), rank))
    for name, shape in ({} if model.strata else model._shapes).items():
        # An array that no rate reads yet is taken as a default by stratum, if its shape allows.
        fits = shape and broadcasts_to(shape + (1,) * (rank - len(shape)), draft._shape)
        if fits and not model._is_used(name) and name not in model._trees:
            del draft.shapes[name]
    for name, declared in model.parameters.items():
        if name not in draft.shapes and np.ndim(at_one_time(declared.default)):
            default = in_strata_order(draft, declared.default, f"The default of {name!r}")
            shape = padded(at_one_time(default), rank).shape
            draft.parameters[name] = replace(declared, default=reshaped(default, shape))
    if parameters is not None and not isinstance(parameters, Mapping):
        raise InputError(f"parameters must map names to values by stratum, but it is {brief(parameters)}.")
    for name, value in (parameters or {}).items():
        if isinstance(value, Parameter):
            draft.add_parameter(name, value)
            value = value.default
        require_known("parameter", [name], draft.parameters, f"model {model.name!r}")
        if value is not None:
            default = draft.by_stratum(name, value, draft.parameters[name].default, len(added))
            draft.parameters[name] = replace(draft.parameters[name], default=default)
    for name, flow in model.flows.items():
        # A plain total that reads the state already scales with it.
        flow = flow if model._reads[name] else with_sharing(flow)
        if sharing := flow._sharing:
            require_single_strata(draft, str(sharing.amount), (parameters or {}).get(sharing.amount))
            draft.flows[name] = with_sharing(
                flow, axes=draft.shared_axes(sharing.amount, (*sharing.axes, *axes))
            )
    return axes


def _labels(axis: str, labels: object) -> tuple[str, ...]:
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
                f"The label {label!r} appears {uses} times in {axis!r}. Give each stratum its own."
            )
        if not label or set(label) & set("[]"):
            raise InputError(
                f"{label!r} cannot label a stratum of {axis!r}. Use text with no square bracket."
            )
    return names


def _connect(draft: Draft, pooled: tuple[int, ...], *mixers: Contacts | Kernel) -> None:
    """Apply the mixing between the new strata to every infection."""
    infections = {name: flow for name, flow in draft.flows.items() if isinstance(flow, Infection)}
    if mixers and not infections:
        raise InputError(f"Model {draft.name!r} has no Infection, so nothing can mix. Declare one.")
    for name, flow in infections.items():
        mixed = MixedInfection(**vars(flow))
        draft.flows[name] = replace(mixed, pooled=mixed.pooled + pooled, mixers=mixed.mixers + mixers)


def _add_ageing(
    draft: Draft, given: object, movers: list[str], births: Sequence[str] | None, birthdays: object
) -> None:
    """Let people age along the newest axis."""
    model, axis = draft.model, list(draft.strata)[-1]
    position, bands = len(draft.strata) - 1, draft._shape[-1] - 1
    if isinstance(given, Mapping):
        wanted, entries = [(label,) for label in draft.strata[axis][:-1]], list(given.values())
        given = [entries[index] for index in positions([(str(each),) for each in given], wanted, "ageing")]
    years = in_strata_order(draft, given, "ageing", shaped=f"{axis}_years")
    what = f"the years spent in each stratum of {axis} but the last"
    years = years if years.ndim else years * np.ones(bands)
    domain = 1e-9 if birthdays is None else 1, math.inf
    rate = draft.add_array(f"{axis}_years", years, (bands,), what, unit="years", domain=domain)
    for name in draft.members(_default_births(model) if births is None else births, of="flow"):
        flow = draft.flows[name]
        if flow.source is not None or not isinstance(flow, Flow):
            raise InputError(f"{name!r} cannot be a birth: births are flows with no source.")
        if flow._sharing:
            draft.flows[name] = with_sharing(flow, age_axis=position)
        else:
            draft.flows[name] = replace(flow, rate=Newborn(flow.rate, position))
    if birthdays is None:
        _require_days(model)
        draft.add_flows("ageing", movements(movers, Ageing(position, rate)))
    else:
        at = add_times(draft, f"{axis}_birthdays", birthdays, "when everyone ages")
        yearly = Ageing(position, rate, per_year=1)
        draft.add_flows("ageing", {each: Pulse(each, each, at, yearly, _route=yearly) for each in movers})


def _default_births(model: "Model") -> Iterator[str]:
    """The flows from outside into uninfected compartments, but for imports and tallies of the infected."""
    infected = set(infected_part(model).compartments)
    for name, flow in model.flows.items():
        is_import = flow._sharing and flow._sharing.is_daily
        is_tally = flow.target != model.compartments[0] and set() < model._reads[name] <= infected
        if isinstance(flow, Flow) and not (flow.source or flow.target in infected or is_import or is_tally):
            yield name


def _require_days(model: "Model") -> None:
    """Refuse a model whose time is not in days, as shown by a rate that uses another unit unconverted."""
    for (name, declared), (days, words) in itertools.product(model.parameters.items(), _UNITS.items()):
        if re.search(rf"\b({words})\b", declared.unit, re.I) and (flow := _unconverted(model, name, days)):
            raise InputError(
                f"ageing= takes time to be in days, {DAYS_A_YEAR:g} to a year. But {name!r} has the unit "
                f"{declared.unit!r}, and flow {flow!r} uses it unconverted. Make every rate a daily one: "
                f"divide it by {days:.4g}, in its default or in its function. If it is daily already, "
                "correct its unit."
            )


def _unconverted(model: "Model", parameter: str, days: float) -> str | None:
    """A flow whose rate has a derivative in `parameter` nearer to 1 than to 1 / `days`."""
    values = near_defaults(model)

    def at(rate: Rate, value: float) -> np.ndarray:
        changed = values | {parameter: np.full_like(values[parameter], value)}
        return probe(rate, *uniform_state(model, 1 / len(model.compartments), changed))

    for name, flow in model.flows.items():
        if parameter not in model._uses[name] or isinstance(flow, Pulse) or not flow._per_person:
            continue
        for rate in flow._rates:
            # At 1, a rate and its reciprocal, a duration, have derivatives of the same size.
            derivative = np.max(abs(at(rate, 1.0) - at(rate, 0.99))) / 0.01
            if derivative > 0 and abs(np.log(derivative)) < abs(np.log(derivative * days)):
                return name
    return None


class _Stratum(State):
    """A stratum with a fraction of the people, whose totals are still those of the whole population."""

    def __init__(self, whole: State) -> None:
        values = {name: _SHARE * people for name, people in whole._values.items()}
        super().__init__(whole._model, whole._t, values, whole._p)
        self._total, self._says_own = whole._total, False  # type: ignore[method-assign]

    def __getitem__(self, name: str) -> Array:
        self._says_own |= name == "own"
        return super().__getitem__(name)


def require_same_meaning(model: "Model", by_stratum: Collection[str], mixes: bool) -> None:
    """Refuse a rate that does not say whether it means its own stratum or all, where that matters.

    Args:
        by_stratum: The parameters that are now given for each stratum.
        mixes: False if each stratum is a population of its own, whose rates mean its own people.
    """
    transmissions = infected_part(model).transmissions
    # Each stratum has its share of a state or of a derived count, as it has of the people.
    for name, flow in model._formulas.items() if model.compartments else ():
        if flow._sharing or not model._reads[name]:
            continue
        for rate in (each for each in flow._rates if callable(each)):
            t, whole, p = uniform_state(model, 1.0, plain_defaults(model))
            probe(rate, t, part := _Stratum(whole), p)
            if part._says_own or (name in model.derived and not part._read) or (part._read and not mixes):
                continue
            names = [each for each in (*model._variables, "N") if each in part._read]
            transmits = part._read.intersection(transmissions.get(name, ()))
            if transmits and flow.source and not isinstance(flow, Infection):
                raise InputError(
                    f"Flow {name!r} passes the infection on, but is not an Infection, so the strata would "
                    f"never meet. To let them mix, declare it as one, as in Infection({flow.source!r}, "
                    f"{flow.target!r}, by={{{transmissions[name][0]!r}: 'beta'}}). If it stays within each "
                    f"stratum, write {_dotted('y.own', names)}, or stratify with mixing='separate'."
                )
            scaling = 1.0 if flow._per_person else _SHARE
            rescalings = _rescalings([each for each in by_stratum if each in p._read])
            if not any(_is_invariant(model, rate, scaling, part._read, each) for each in rescalings):
                raise InputError(
                    f"The {term_label(model, name)} changes the results when people are split into "
                    f"strata, even identical ones. {_remedy(names)}"
                )


def _dotted(view: str, names: list[str]) -> str:
    return listed(f"{view}.{name}" for name in names)


def _remedy(names: list[str]) -> str:
    if not names:
        return (
            "Every stratum would get its whole total. To share it, multiply it by y.own.N / y.total.N. "
            "If each is meant to get it, give its factor by stratum in parameters=."
        )
    return (
        f"It reads {_dotted('y', names)}. For the sum over all strata, write {_dotted('y.total', names)}. "
        f"For each stratum's own people, write {_dotted('y.own', names)}."
    )


def _rescalings(names: list[str]) -> Iterator[dict[str, float]]:
    """Factors to try on the parameters that are given by stratum.

    If one is a capacity or its inverse, scaling it by a power of the stratum's share restores the rate.
    """
    yield {}
    for chosen in (*([name] for name in names), *[names] * (len(names) > 1)):
        for power in (1, -1, 2, -2):
            yield dict.fromkeys(chosen, _SHARE**power)


def _is_invariant(
    model: "Model", rate: Rate, scaling: float, read: set[str], factors: Mapping[str, float]
) -> bool:
    """Whether a stratum, with `factors` on its parameters, has `scaling` times the rate of the whole."""
    random = np.random.default_rng(0)
    mix = {name: 10 ** random.uniform(-2, 0, model._shape) for name in model._variables}
    extra = _LARGE_N if "N" in read or len(read) > 1 else 0
    for values, size in itertools.product((plain_defaults(model), near_defaults(model)), _SIZES):
        people = {name: size * share for name, share in mix.items()}
        people[model.compartments[0]] += extra
        # A state may be a concentration, far smaller than any count.
        states = {name: people[name] * random.choice([1, 1e-6]) for name in model.states}
        t, p = np.array(random.uniform(0, 365 * random.choice([1, 10]))), Values(values, model._trees)
        whole = model._state(t, people | states, p)
        rescaled = values | {name: factor * values[name] for name, factor in factors.items()}
        wanted = probe(rate, t, whole, p)
        found = probe(rate, t, _Stratum(whole), Values(rescaled, model._trees))
        # The tolerance lets guards such as I + 1e-9 and N + 1 pass.
        rtol = 1e-4 + 1e-3 / min(map(np.min, people.values())) + bool(extra) * 10 / np.min(whole["N"])
        if not np.allclose(found, scaling * wanted, rtol, 0, equal_nan=True):
            return False
    return True
