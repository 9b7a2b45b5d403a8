"""The target for all that has no kernel: `vmap` on XLA."""

import functools
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from jaxepi._batching.blocks import cores_of_this_block, run_locally, stop_if_unwanted
from jaxepi._batching.compiling import Compiled
from jaxepi._batching.rows import joined, padded, split, take
from jaxepi._kernels.devices import is_cpu

# A third of 1,024, rounded up to a cache line. Arrays whose size is a power of two fall on the same few sets
# of the cache and evict each other: 256 lanes cost a fifth more for each run, and 512 three times as much.
_WIDE = 344
# For few rows, and for a solver of diffrax, whose runs take unlike numbers of steps and wait for the slowest.
_NARROW = 16
_CACHE_BYTES = 1 << 20


class OnXla:
    """A jaxpr over rows. Its first `shared` inputs are the same for all.

    Args:
        lone: Rows go one at a time, which spares the tracing of `vmap`.
        adaptive: Rows may differ widely in their work.
    """

    def __init__(self, code: ClosedJaxpr, shared: int, lone: bool, adaptive: bool) -> None:
        self._shared, self._lone, self._adaptive, function = shared, lone, adaptive, jaxpr_as_fun(code)
        self._room = 1 << max(_CACHE_BYTES // _working_bytes(code.jaxpr), 1).bit_length() - 1

        def operation(*arguments: Any) -> list[jax.Array]:
            common, rows = arguments[:shared], arguments[shared:]
            if lone and len(rows[0]) == 1:
                return [jax.numpy.asarray(each)[None] for each in function(*common, *take(rows, 0))]
            return jax.vmap(lambda row: function(*common, *row))(rows)

        self.operation = operation
        self._compiled = functools.cache(lambda size: Compiled(operation))

    def __call__(self, arguments: list[np.ndarray], device: Any) -> list[np.ndarray]:
        """On a CPU in groups that stay near the cache, on its spare cores. Elsewhere all rows at once."""
        common, rows = jax.device_put(arguments[: self._shared], device), arguments[self._shared :]
        count = len(rows[0])
        if self._lone or not is_cpu(device):
            size = 1 if self._lone else 1 << (count - 1).bit_length()
        else:
            size = min(_NARROW if self._adaptive or count < _WIDE // 2 else _WIDE, self._room)
        groups, compiled = split(count, size), self._compiled(size)

        def run(part: range, _: Any = None) -> list[np.ndarray]:
            done = []
            for group in groups[part.start : part.stop]:
                stop_if_unwanted()
                found = compiled(*common, *padded(take(rows, group), size), device=device)
                done.append([np.asarray(each)[: len(group)] for each in found])
            return joined(done)

        parts = split(len(groups), -(-len(groups) // cores_of_this_block()))
        found = dict(run_locally(run, parts, [device] * len(parts))) if len(parts) > 1 else {}
        return joined([found[part] for part in parts]) if found else run(parts[0])


def _working_bytes(code: Any) -> int:
    """What the largest step of a row holds, such as a loop with its state."""
    sizes = [1]
    for step in code.eqns:
        sizes.append(sum(8 * getattr(each.aval, "size", 0) for each in step.outvars))
        sizes += map(_working_bytes, jaxprs_in_params(step.params))
    return max(sizes)
