"""Makes XLA's CPU compiler emit a whole time loop as one kernel.

XLA otherwise calls a kernel for each step, and a run with no batch has too little arithmetic to pay for
that: it takes five times as long. The emitter of whole loops ends the process on what it does not know, so it
gets only operations that the tests have put through it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from jaxepi._model.numbers import Array

_LOOPS = "jit custom_jvp_call scan while"
_SHAPES = "broadcast_in_dim concatenate convert_element_type reshape slice squeeze stack stop_gradient"
_ARITHMETIC = "abs add ceil div floor integer_pow max min mul neg rem sign square sub"
_LOGIC = "and eq ge gt le lt ne not or select_n"
_FUNCTIONS = "atan cos erf exp expm1 log log1p logistic pow sin sqrt tanh"
KNOWN = frozenset(f"{_LOOPS} {_SHAPES} {_ARITHMETIC} {_LOGIC} {_FUNCTIONS}".split())


def operations(code: Any) -> set[str]:
    """The names of all operations in a jaxpr, at any depth."""
    inner = (operations(each) for step in code.eqns for each in jaxprs_in_params(step.params))
    return {step.primitive.name for step in code.eqns}.union(*inner)


def in_one_kernel(loop: Callable[[], Array]) -> Array | None:
    """The result of `loop`, or None if it holds an unknown operation. Not for `vmap` or derivatives."""
    code = jax.make_jaxpr(loop)()
    dtype = code.out_avals[0].dtype
    parts = [jnp.asarray(each) for each in code.consts]
    exact = all(part.dtype in (dtype, bool) for part in parts)
    if not exact or not operations(code.jaxpr) <= KNOWN:
        return None

    # An argument that goes unused ends the process too. One vector of them all is surely used.
    @jax.jit
    def whole_loop(vector: Array) -> Array:
        pieces = jnp.split(vector, np.cumsum([part.size for part in parts])[:-1])
        consts = [
            each.reshape(part.shape).astype(part.dtype) for each, part in zip(pieces, parts, strict=True)
        ]
        return jaxpr_as_fun(ClosedJaxpr(code.jaxpr, consts))()[0]

    result = whole_loop(jnp.concatenate([part.astype(dtype).ravel() for part in parts]))
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
