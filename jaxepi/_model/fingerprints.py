"""Detects that a user's function computes something new, because a variable that it reads has changed.

A hash of its jaxpr is exact, but tracing takes many times as long as a lone run. So a function is traced
again only when the values that it captures have changed, or cannot be compared.
"""

import functools
import gc
import hashlib
import re
import uuid
from collections.abc import Hashable, Iterable, Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

_LIBRARIES = frozenset({"builtins", "jax", "jaxepi", "jaxlib", "math", "numpy"})
_SCALARS = frozenset({bool, int, float, str, type(None)})
_CONTAINERS = tuple, list, dict, MappingProxyType, functools.partial
_ADDRESS = re.compile(r"0x[0-9a-f]+")


def fingerprint(program: object) -> str:
    """A hash of a jaxpr and its constants. It holds across processes, for one version of JAX."""
    digest = hashlib.sha256()
    for part in _parts(program):
        digest.update(part if isinstance(part, bytes) else f"{part};".encode())
    return digest.hexdigest()[:32]


def _parts(thing: Any) -> Iterator[object]:
    if hasattr(thing, "eqns"):
        code = getattr(thing, "jaxpr", thing)
        made = (*code.constvars, *code.invars, *(each for step in code.eqns for each in step.outvars))
        numbers = {id(variable): number for number, variable in enumerate(made)}

        def read(atoms: Iterable[object]) -> list[object]:
            return [np.asarray(x.val) if isinstance(x, Literal) else numbers[id(x)] for x in atoms]

        steps = [(step.primitive.name, read(step.invars), *sorted(step.params.items())) for step in code.eqns]
        kinds = [str(each.aval) for each in code.invars]
        yield from _parts([kinds, list(getattr(thing, "consts", ())), steps, read(code.outvars)])
    elif isinstance(thing, list | tuple):
        yield len(thing)
        for each in thing:
            yield from _parts(each)
    elif isinstance(thing, jax.core.Tracer):
        yield uuid.uuid4()
    elif hasattr(thing, "__array__") and not isinstance(thing, type):
        is_key = jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(thing) if is_key else thing)
        yield from (array.dtype, array.shape, array.tobytes())
    else:
        yield thing if type(thing) in _SCALARS else _ADDRESS.sub("", repr(thing))


def _package(thing: object) -> str:
    """Where a function, a module or an object's class was written."""
    if isinstance(thing, FunctionType):
        name = thing.__globals__.get("__name__")
    else:
        name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return str(name).partition(".")[0]


def _held_by(function: FunctionType) -> list[object]:
    cells = gc.get_referents(*function.__closure__ or ())
    return [*cells, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]


def users_functions(declaration: object) -> list[object]:
    """All that a declaration calls and that is not jaxepi's own. Its own parts never change."""
    found, seen, waiting = list[object](), set(), [declaration]
    while waiting:
        if id(thing := waiting.pop()) in seen or isinstance(thing, type):
            continue
        seen.add(id(thing))
        if _package(thing) == "jaxepi" and isinstance(thing, FunctionType):
            waiting += _held_by(thing)
        elif isinstance(thing, _CONTAINERS) or (
            _package(thing) == "jaxepi" and type(thing) is not ModuleType
        ):
            waiting += gc.get_referents(thing)
        elif callable(thing):
            found.append(thing)
    return found


def captured(functions: list[Any]) -> Hashable:
    """A comparable snapshot of what these functions capture. If it is unchanged, so are their results.

    If they reach anything but numbers, arrays, containers, functions and libraries, it equals nothing.
    """
    found: list[object] = []
    seen, waiting = set[int](), list(functions)
    while waiting:
        kind = type(thing := waiting.pop())
        if kind in _SCALARS:
            found.append(repr(thing))
        elif isinstance(thing, np.ndarray | np.generic) and thing.dtype.kind in "biuf":
            found += thing.dtype.str, thing.shape, thing.tobytes()
        elif id(thing) in seen:
            found.append(id(thing))
        elif kind in (tuple, list, dict):
            seen.add(id(thing))
            found.append(len(thing))
            waiting += (*thing, *thing.values()) if kind is dict else thing
        elif kind is FunctionType and _package(thing) not in _LIBRARIES:
            seen.add(id(thing))
            found.append(thing.__code__)
            waiting += _held_by(thing)
            waiting += (thing.__globals__.get(name) for name in _names_in(thing.__code__))
        elif kind in (ModuleType, BuiltinFunctionType) and _package(thing) in _LIBRARIES:
            found.append(thing.__name__)
        else:
            return uuid.uuid4()
    return tuple(found)


@functools.lru_cache(maxsize=1024)
def _names_in(code: CodeType) -> tuple[str, ...]:
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names_in(each))
    return (*code.co_names, *inner)
