"""Detects that a user's function computes something new, because a variable that it reads has changed.

A hash of its jaxpr is exact, but tracing takes many times as long as a single run. So a function is traced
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


def _parts(item: Any) -> Iterator[object]:
    if hasattr(item, "eqns"):
        code = getattr(item, "jaxpr", item)
        made = (*code.constvars, *code.invars, *(each for step in code.eqns for each in step.outvars))
        numbers = {id(variable): number for number, variable in enumerate(made)}

        def read(atoms: Iterable[object]) -> list[object]:
            return [np.asarray(x.val) if isinstance(x, Literal) else numbers[id(x)] for x in atoms]

        steps = [(step.primitive.name, read(step.invars), *sorted(step.params.items())) for step in code.eqns]
        kinds = [str(each.aval) for each in code.invars]
        yield from _parts([kinds, list(getattr(item, "consts", ())), steps, read(code.outvars)])
    elif isinstance(item, list | tuple):
        yield len(item)
        for each in item:
            yield from _parts(each)
    elif isinstance(item, jax.core.Tracer):
        yield uuid.uuid4()
    elif hasattr(item, "__array__") and not isinstance(item, type):
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(item) if is_key else item)
        yield from (array.dtype, array.shape, array.tobytes())
    else:
        yield item if type(item) in _SCALARS else _ADDRESS.sub("", repr(item))


def _package(item: object) -> str:
    """Where a function, a module or an object's class was written."""
    if isinstance(item, FunctionType):
        name = item.__globals__.get("__name__")
    else:
        name = item.__name__ if isinstance(item, ModuleType) else getattr(item, "__module__", None)
    return str(name).partition(".")[0]


def _closure_of(function: FunctionType) -> list[object]:
    cells = gc.get_referents(*function.__closure__ or ())
    return [*cells, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]


def users_functions(declaration: object) -> list[object]:
    """All that a declaration calls and that is not jaxepi's own. Its own parts never change."""
    found, seen, stack = list[object](), set(), [declaration]
    while stack:
        if id(item := stack.pop()) in seen or isinstance(item, type):
            continue
        seen.add(id(item))
        if _package(item) == "jaxepi" and isinstance(item, FunctionType):
            stack += _closure_of(item)
        elif isinstance(item, _CONTAINERS) or (_package(item) == "jaxepi" and type(item) is not ModuleType):
            stack += gc.get_referents(item)
        elif callable(item):
            found.append(item)
    return found


def captured(functions: list[Any]) -> Hashable:
    """A comparable snapshot of what these functions capture. If it is unchanged, so are their results.

    If they reach anything but numbers, arrays, containers, functions and libraries, it equals nothing.
    """
    found: list[object] = []
    seen, stack = set[int](), list(functions)
    while stack:
        kind = type(item := stack.pop())
        if kind in _SCALARS:
            found.append(repr(item))
        elif isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biuf":
            found += item.dtype.str, item.shape, item.tobytes()
        elif id(item) in seen:
            found.append(id(item))
        elif kind in (tuple, list, dict):
            seen.add(id(item))
            found.append(len(item))
            stack += (*item, *item.values()) if kind is dict else item
        elif kind is FunctionType and _package(item) not in _LIBRARIES:
            seen.add(id(item))
            found.append(item.__code__)
            stack += _closure_of(item)
            stack += (item.__globals__.get(name) for name in _names_in(item.__code__))
        elif kind in (ModuleType, BuiltinFunctionType) and _package(item) in _LIBRARIES:
            found.append(item.__name__)
        else:
            return uuid.uuid4()
    return tuple(found)


@functools.lru_cache(maxsize=1024)
def _names_in(code: CodeType) -> tuple[str, ...]:
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names_in(each))
    return (*code.co_names, *inner)
