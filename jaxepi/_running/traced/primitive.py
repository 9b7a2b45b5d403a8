"""Checked runs as one JAX primitive, with rules for `vmap`, `jvp` and transposition.

The same primitive gives their derivatives. Those of order k are linear in k factors, and symmetric in the
tangents among them. So every rule only binds it again with other factors, and transformations nest freely.

Every operand has a leading axis: one entry for each run, or one for all.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jax.tree_util import PyTreeDef

from jaxepi._engines import status
from jaxepi._kernels.devices import device_for
from jaxepi._model.numbers import Array
from jaxepi._running.traced.derivatives import Operands, Sparse
from jaxepi._running.traced.rows import Request, count_of, on_device, on_host

_runs = Primitive("jaxepi_runs")
_runs.multiple_results = True


def bind(request: Request, operands: Operands) -> list[Array]:
    """The results that `request` wants. For the runs themselves, their statuses follow."""
    # A derivative that no method can give is refused now, and not when the caller compiles.
    request.solver.stages(len(operands.factors))
    leaves, structure = jax.tree.flatten(operands)
    # Under `shard_map` all operands must vary over the same devices. JAX then sums a shared one's cotangent.
    varying = [jax.typeof(each).mat.varying for each in leaves]
    if every := frozenset().union(*varying):
        leaves = [
            lax.pcast(x, tuple(every - own), to="varying") for x, own in zip(leaves, varying, strict=True)
        ]
    return _runs.bind(*leaves, request=request, structure=structure)


@_runs.def_impl
def _eagerly(*leaves: Array, request: Request, structure: PyTreeDef) -> list[jax.Array]:
    return jax.device_put(on_host(request, structure, *leaves))


@_runs.def_abstract_eval
def _result_types(
    *leaves: jax.core.ShapedArray, request: Request, structure: PyTreeDef
) -> list[jax.core.ShapedArray]:
    count, kinds = count_of(leaves), request.kinds(jax.tree.unflatten(structure, leaves))
    mesh = max((each.sharding.mesh for each in leaves), key=lambda mesh: mesh.size)
    where = {"sharding": jax.NamedSharding(mesh, jax.P()), "manual_axis_type": leaves[0].mat}
    return [jax.core.ShapedArray((count, *shape), dtype, **where) for shape, dtype in kinds]


def _lowered(context: Any, *leaves: object, **params: object) -> Any:
    device = device_for((context.platforms or context.module_context.platforms)[0])
    # Each device's share is an ordinary array from here on.
    plain = (
        [jax.core.ShapedArray(x.shape, x.dtype) for x in each]
        for each in (context.avals_in, context.avals_out)
    )
    context = context.replace(avals_in=next(plain), avals_out=next(plain))
    return mlir.lower_fun(functools.partial(on_device, device=device))(context, *leaves, **params)


def _batched(
    leaves: Sequence[Array], axes: Sequence[int | None], **params: object
) -> tuple[list[Array], list[int]]:
    """The new axis joins that of the runs."""
    leaves = [
        x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(leaves, axes, strict=True)
    ]
    both = np.broadcast_shapes(*(x.shape[:2] for x in leaves))

    def joined(x: Array) -> Array:
        if x.shape[:2] == (1, 1):
            return x[0]
        return jnp.broadcast_to(x, (*both, *x.shape[2:])).reshape(math.prod(both), *x.shape[2:])

    results = _runs.bind(*map(joined, leaves), **params)
    return [each.reshape(*both, *each.shape[1:]) for each in results], [0] * len(results)


def _nonzero(pairs: Iterable[tuple[int, Any]]) -> Sparse:
    return {n: each for n, each in pairs if type(each) is not ad.Zero and each.dtype != jax.dtypes.float0}


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], request: Request, structure: PyTreeDef) -> Any:
    given, moved = (jax.tree.unflatten(structure, each) for each in (primals, tangents))
    request = request._replace(is_differentiated=True)
    results = bind(request, given)
    if not given.factors:
        given = given._replace(ok=results[-1] == status.OK)
    # The product rule: a new order from the inputs, and each factor's own tangent in its place.
    variants = [(*given.factors, _nonzero(moved.inputs.items()))]
    for n, factor in enumerate(moved.factors):
        variants.append((*given.factors[:n], _nonzero(factor.items()), *given.factors[n + 1 :]))
    terms = [bind(request, given._replace(factors=factors)) for factors in variants if all(factors)]
    sums = [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]
    return results, sums + [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results[len(sums) :]]


def _transposed(cotangents: Sequence[Any], *leaves: Any, request: Request, structure: PyTreeDef) -> list[Any]:
    given, places = (jax.tree.unflatten(structure, each) for each in (leaves, range(len(leaves))))
    pulled: list[Array | None] = [None] * len(leaves)
    if not (cotangent := _nonzero(zip(request.wanted, cotangents, strict=True))):
        return pulled
    linear = [tuple(n for n, x in each.items() if ad.is_undefined_primal(x)) for each in given.factors]
    ((number, wanted),) = ((number, each) for number, each in enumerate(linear) if each)
    others = given.factors[:number] + given.factors[number + 1 :]
    factors = (*others, cotangent) if request.is_reverse else (cotangent, *others)
    swapped = request._replace(wanted=wanted, is_reverse=not request.is_reverse or number > 0)
    for n, each in zip(wanted, bind(swapped, given._replace(factors=factors)), strict=True):
        is_shared = given.factors[number][n].aval.shape[0] == 1
        pulled[places.factors[number][n]] = each.sum(0, keepdims=True) if is_shared else each
    return pulled


def _pruned(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """The DCE rule. It prunes only under differentiation; otherwise a run equals a direct one bitwise."""
    eqn = others[-1]  # later versions of JAX put another argument before it
    request = eqn.params["request"]
    wanted = tuple(itertools.compress(request.wanted, used))
    if wanted and request.is_differentiated:
        results = [
            *itertools.compress(eqn.outvars, used[: len(request.wanted)]),
            *eqn.outvars[len(request.wanted) :],
        ]
        eqn = eqn.replace(outvars=results, params=eqn.params | {"request": request._replace(wanted=wanted)})
    return [any(used)] * len(eqn.invars), eqn if any(used) else None


mlir.register_lowering(_runs, _lowered)
batching.primitive_batchers[_runs] = _batched
ad.primitive_jvps[_runs] = _jvp
ad.primitive_transposes[_runs] = _transposed
partial_eval.dce_rules[_runs] = _pruned
