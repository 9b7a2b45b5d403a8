"""What makes two sweeps the same study, as plain data. Its keys and wording are part of the stored format."""

import functools
import hashlib
import json
import math
import re
from collections.abc import Iterable
from importlib import metadata
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

import jaxepi
from jaxepi._engines.outputs import Record
from jaxepi._model.checks import parameter_shapes, term_label
from jaxepi._model.events import Event, traced_event
from jaxepi._model.fingerprints import fingerprint
from jaxepi._model.flows import Derivative, Transition
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.numbers import Array, blank
from jaxepi._model.views import Values
from jaxepi._running.table import SweepTable

# Its `settings` in words, the options of its `solver`, fingerprints of its `functions`, and `versions`.
Identity = dict[str, Any]

MOST_LISTED = 8
_NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)")
# A little more than the last of the twelve digits that are written.
_TOLERANCE = 2e-11
_GOLDEN_TURN = (5**0.5 - 1) / 2
_CHUNK = 1 << 20


def describe(table: SweepTable) -> Identity:
    """The study that `table` computes, as JSON would give it back."""
    solver = table.runner.setting.accuracy.solver
    versions = {"jaxepi": jaxepi.__version__, "jax": jax.__version__}
    options = solver and {"diffrax": metadata.version("diffrax"), "repr": " ".join(repr(solver).split())}
    study = {"settings": _settings(table), "solver": options, "functions": _functions(table)}
    return json.loads(json.dumps(study | {"versions": versions}))


def differences(stored: Identity, asked: Identity) -> list[str]:
    """Describe how the requested settings differ from the stored ones."""
    there, here = stored["settings"], asked["settings"]
    found = [
        f"{name} is {_shown(there.get(name))} in the store and {_shown(here.get(name))} here"
        for name in there | here
        if not alike(there.get(name), here.get(name))
    ]
    old, new = stored.get("solver"), asked["solver"]
    if not found and old and new and old["diffrax"] == new["diffrax"] and old != new:
        return ["an option of the solver changed"]
    return found


def changed_functions(stored: Identity, asked: Identity) -> list[str] | None:
    """The functions whose programs differ, though results may not. None if they cannot be compared."""
    if "functions" not in stored or stored["versions"] != asked["versions"]:
        return None
    old, new = stored["functions"], asked["functions"]
    return [name for name in old | new if old.get(name) != new.get(name)]


def _functions(table: SweepTable) -> dict[str, str]:
    setting = table.runner.setting
    model, rules = setting.model, setting.inputs.rules
    people = dict.fromkeys(model._variables, blank(model._shape))
    parameters = {name: blank(shape) for name, shape in parameter_shapes(model).items()}

    def moving(flow: Transition, t: Array, y: dict[str, Array], p: dict[str, Array]) -> object:
        values = Values(p, model._trees)
        rate = flow._rate(t, model._state(t, y, values), values)
        return flow._ends(rate * y[flow.source] if flow.source else rate, model._shape)

    def acting(event: Event, t: Array, y: dict[str, Array], p: dict[str, Array]) -> Array:
        values = Values(p, model._trees)
        return traced_event(event, (t, model._state(t, y, values), values))

    found = {}
    derived = {name: Derivative(None, None, each) for name, each in model.derived.items()}
    for name, flow in {**model._terms, **derived}.items():
        program = jax.make_jaxpr(functools.partial(moving, flow))(blank(()), people, parameters)
        found[f"the {term_label(model, name)}"] = fingerprint(program)
    for name, event in model.events.items():
        program = jax.make_jaxpr(functools.partial(acting, event))(blank(()), people, parameters)
        flags = event.at_start, event.persistent, event.values_at_trigger
        found[f"the event {name!r}"] = fingerprint([program, [*event.then], flags, [*model.events]])
    for (name, _), computes in zip(rules.functions, rules.computes, strict=True) if rules else ():
        found[f"the initial {name}"] = computes
    outputs = table.runner.simulator.outputs.computes
    return found | {f"the function of output {name!r}": computes for name, computes in outputs}


def _shown(value: object) -> str:
    text = "absent" if value is None else str(value)
    return text if len(text) <= 120 else f"{text[:117]}..."


def _settings(table: SweepTable) -> dict[str, object]:
    setting, design = table.runner.setting, table.design._describe()
    model, inputs, accuracy = setting.model, setting.inputs, setting.accuracy
    varied = {(address.part, address.key) for address in setting.addresses if address.index is None}
    fixed: dict[tuple[str, str], Array | Schedule | None] = {("population", ""): inputs.population}
    fixed |= {("parameter", name): value for name, value in inputs.parameters.items()}
    fixed |= {("initial", name): value for name, value in inputs.initial.items() if np.any(value)}
    return {
        "the model": model.name,
        "the list of compartments": model.compartments,
        "the list of states": list(model.states) or None,
        **{f"the axis {axis!r}": _listed(labels) for axis, labels in model.strata.items()},
        "the order of strata": list(model.strata) or None,
        **{f"the sum {name!r}": members for name, members in model._groups.items()},
        **{f"flow {name!r}": _course(flow) for name, flow in model.flows.items()},
        **{f"the lag of {name!r}": each.lag for name, each in model.parameters.items() if each.lag},
        **{
            f"the measure {name!r}": f"{each}; {', '.join(each.options)}"
            for name, each in model._triggers.items()
        },
        **{f"the order of {name!r}": _numbers(each.ranks) for name, each in model._queues.items()},
        **({"the start": "endemic"} if inputs.rules and inputs.rules.endemic else {}),
        "the discrete step": model._clock and model._clock.step,
        "the rule of that step": model._clock and ("competing" if model._clock.competing else "plain"),
        **{
            f"{part} {name!r}" if name else part: _numbers(value)
            for (part, name), value in fixed.items()
            if (part, name) not in varied and value is not None
        },
        "the list of saved times": f"{_numbers(setting.times)}, to day {setting.times[-1]:g}",
        "start": setting.start and setting.start.isoformat(),
        "rtol": accuracy.rtol,
        "step": accuracy.step,
        "solver": _solver(accuracy.solver),
        "dtype": accuracy.dtype.name,
        **{key: in_brief(x) if isinstance(x, np.ndarray) else x for key, x in design.items()},
        **{
            f"output {name!r}": f"{output.kind} of {' by '.join([output.name, *output.by])}"
            if isinstance(output, Record)
            else f"a function of shape {table.runner.shapes[name]}"
            for name, output in table.runner.simulator.outputs.named
        },
    }


def _course(flow: Transition) -> str:
    when = f" at {flow.at}" if hasattr(flow, "at") else ""
    return f"from {flow.source} to {flow.target}{when}, {'per person' if flow._per_person else 'in total'}"


def _solver(solver: object) -> str | None:
    inner = getattr(solver, "solver", None)
    return None if solver is None else type(solver).__name__ + (f"({_solver(inner)})" if inner else "")


def _listed(labels: tuple[str, ...]) -> tuple[str, ...] | str:
    hashed = hashlib.sha256(json.dumps(labels).encode()).hexdigest()[:16]
    return labels if len(labels) <= MOST_LISTED else f"{len(labels)} labels with hash {hashed}"


def _numbers(value: Array | Schedule) -> str:
    if isinstance(value, Schedule):
        return f"{type(value).__name__}({_numbers(value.times)}, {_numbers(value.values)})"
    return in_brief(value)


def checksum(arrays: Iterable[np.ndarray]) -> str:
    """A floating-point checksum that depends on the order of the values and on relative changes in each.

    Processors and libraries differ in the last bits. Among a million values, some then fall on the other side
    of any rounding, so a hash would not do.
    """
    total, count = 0.0, 0
    for flat in map(np.ravel, arrays):
        for first in range(0, len(flat), _CHUNK):
            values = flat[first : first + _CHUNK].astype(float)
            with np.errstate(divide="ignore"):
                sizes = np.nan_to_num(np.log(abs(values)), nan=800, posinf=900, neginf=-800)
            turns = np.arange(count, count + len(values)) * _GOLDEN_TURN % 1
            total += np.cos(16 * sizes + (values < 0) + 2 * np.pi * turns).sum()
            count += len(values)
    return f"checksum {total / max(count, 1) ** 0.5:.12f}"


def in_brief(given: ArrayLike) -> str:
    """A few numbers as they are, and more by their checksum."""
    values = np.asarray(given, float)
    if values.size > MOST_LISTED:
        return f"{' × '.join(map(str, values.shape))} values with {checksum([values])}"
    return str(np.reshape([float(f"{each:.12g}") for each in values.flat], values.shape).tolist())


def alike(one: object, other: object) -> bool:
    """Whether two settings are equal, or are texts whose numbers differ only in the last digit."""
    if not (isinstance(one, str) and isinstance(other, str)):
        return bool(one == other)
    ours, theirs = _NUMBER.split(one), _NUMBER.split(other)
    # A checksum may lie near 0 by chance, so its error is not relative to it.
    return ours[::2] == theirs[::2] and all(
        math.isclose(float(a), float(b), rel_tol=_TOLERANCE, abs_tol=_TOLERANCE * words.endswith("checksum "))
        for words, a, b in zip(ours[::2], ours[1::2], theirs[1::2], strict=False)
    )
