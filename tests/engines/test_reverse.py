"""Reverse mode through loops, against closed forms and JAX's own forward mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxepi._batching.kernel import RowKernel
from jaxepi._engines import reverse
from jaxepi._engines.lockstep import repeat


def gradient(function):
    def one(x):
        value, pullback, _ = reverse.vjp(lambda x: (function(x), None), x)
        return pullback(jnp.ones_like(value))

    return one


@pytest.fixture(params=["kernel", "xla"])
def over_rows(request):
    if request.param == "xla":
        return lambda function, rows: jax.jit(jax.vmap(function))(rows)
    return lambda function, rows: RowKernel(lambda _, row: function(row))((), rows)


def test_a_loop_may_outlast_its_tape_many_times(over_rows):
    def power(x):
        return lax.while_loop(lambda y: y[0] < x[1], lambda y: (y[0] + 1, y[1] * x[0]), (0.0, 1.0))[1]

    turns = np.array([0, 1, 255, 256, 257, 511, 512, 513, 2000.0])
    found = over_rows(gradient(power), np.column_stack([np.full(len(turns), 1.001), turns]))
    np.testing.assert_allclose(found[:, 0], turns * 1.001 ** (turns - 1), rtol=1e-12)
    assert not found[:, 1].any()


def nested(x):
    def inner(y):
        return lax.while_loop(lambda y: y[0] < 3, lambda y: y + jnp.exp(-x[:2]) * jnp.cos(y[1]) ** 2 + 0.1, y)

    def turn(carry, row):
        y = lax.cond(carry[1] > 1, inner, jnp.sin, carry * row)
        return y - 2 * lax.stop_gradient(y), jax.nn.softplus(y).sum()

    last, every = lax.scan(turn, x[1:], jnp.outer(x, x[:2]), reverse=True)
    return last.prod() + (every**2).sum()


def test_loops_and_branches_nest(over_rows):
    rows = np.random.default_rng(0).uniform(0.2, 2, (40, 3))
    np.testing.assert_allclose(
        over_rows(gradient(nested), rows), jax.vmap(jax.jacfwd(nested))(rows), rtol=1e-11
    )


def test_a_row_that_has_ended_takes_no_nan_from_the_turns_of_others(over_rows):
    def roots(x):
        def turn(left, log):
            return left - 1, log.at[left.astype(int)].set(jnp.sqrt(left), mode="drop")

        return repeat(lambda left: left > 1, turn, x, jnp.zeros(9))[1][1:].sum()

    rows = np.array([2.0, 8.5, 3.0])
    expected = [sum(0.5 / np.sqrt(np.arange(x, 1, -1))) for x in rows]
    np.testing.assert_allclose(over_rows(gradient(roots), rows), expected, rtol=1e-14)
