"""The compiler against JAX itself, on generated programs.

Their arithmetic is exact, so that the results must be equal whatever is fused or reordered.
`JAXEPI_PROGRAMS=5000` runs that many, with a fresh seed.
"""

import functools
import os
import random
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from kernels.lanes import assert_same, by_jax, flushed, on_lanes, on_threads

from jaxepi._kernels import cuda

SHAPES = [(), (), (1,), (3,), (3,), (1, 2), (2, 3), (11,), (4, 5), (0,)]
LONG_RUN = int(os.environ.get("JAXEPI_PROGRAMS", 0))


def tame(x):
    """A multiple of a quarter below 16, so that sums and products are exact; or NaN or an infinity."""
    return jnp.where(jnp.isfinite(x), jnp.clip(jnp.round(x * 4) * 0.25, -16, 16), x)


def shaped(x, shape):
    return jnp.resize(x, shape) if x.size else jnp.ones(shape, x.dtype)


def whole(x):
    return x.astype(jnp.int32)


def one(x):
    return shaped(x, ())


def flat(x):
    return x.ravel() if x.size else jnp.ones(2, x.dtype)


def integers(operation):
    return lambda a, b, pick: (operation(whole(a) * 77777, whole(shaped(b, a.shape))) % 13).astype(a.dtype)


def pairwise(operation):
    return lambda a, b, pick: operation(a, shaped(b, a.shape)).astype(a.dtype)


def along_an_axis(operation):
    def apply(a, b, pick):
        a = jnp.atleast_1d(a) if a.size else flat(a)
        return operation(a, axis=pick.randrange(a.ndim)).astype(a.dtype)

    return apply


def scatter(a, b, pick):
    kind, mode = pick.choice(["set", "add", "min", "max", "multiply"]), pick.choice(["drop", "clip"])
    # With `set`, JAX does not say which of two writes to one place wins.
    place = whole(one(b)) if kind == "set" else whole(shaped(b, (3,)))
    a = jnp.atleast_1d(a) if a.size else flat(a)
    return getattr(a.at[place], kind)(shaped(a + 1, place.shape + a.shape[1:]), mode=mode)


def body_of(pick, depth):
    seed, length = pick.random(), pick.randint(1, 3)
    return lambda x, *others: shaped(run(random.Random(seed), [*others, x], length, depth)[-1], x.shape)


def loop(a, b, pick, depth):
    body, turns = body_of(pick, depth), jnp.minimum(whole(one(b)), 4)

    def turn(carry):
        count, x, earlier = carry
        return count + 1, body(x, earlier, b, count.astype(x.dtype)), x

    _, last, earlier = lax.while_loop(lambda carry: carry[0] < turns, turn, (jnp.int32(0), a, -a))
    return last + earlier


def scan(a, b, pick, depth):
    body, rows = body_of(pick, depth), shaped(b, (pick.choice([0, 1, 4]), 2))
    last, seen = lax.scan(lambda x, row: (body(x, row), x), a, rows, reverse=pick.random() < 0.5)
    return jnp.concatenate([last.ravel(), seen.ravel()[:9]])


def branch(a, b, pick, depth):
    return lax.switch(whole(one(b)), [body_of(pick, depth) for _ in range(pick.randint(2, 3))], a, b)


PLAIN = [
    *map(pairwise, [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum, jnp.less, jnp.not_equal]),
    *map(pairwise, [lambda a, b: a * b + a, lambda a, b: b - a * b, lambda a, b: jnp.where(a >= b, a, -b)]),
    *map(integers, [jnp.multiply, lax.div, lax.rem, jnp.floor_divide, jnp.bitwise_xor, lax.shift_left]),
    *map(integers, [lax.shift_right_arithmetic, lax.shift_right_logical]),
    *map(along_an_axis, [jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.cumsum, jnp.sort, jnp.flip]),
    *map(along_an_axis, [jnp.any, jnp.all, jnp.argsort, lax.cummax, jnp.diff]),
    lambda a, b, pick: pick.choice([jnp.abs, jnp.floor, jnp.ceil, jnp.sign, jnp.square, jnp.negative])(a),
    lambda a, b, pick: a.astype(pick.choice([jnp.int8, jnp.uint8, jnp.int64, bool])).astype(a.dtype),
    lambda a, b, pick: jnp.fmod(a, shaped(b, a.shape)),
    lambda a, b, pick: a.T,
    lambda a, b, pick: shaped(a, pick.choice(SHAPES)),
    lambda a, b, pick: jnp.concatenate([a.ravel()[::2], b.ravel()[1:7]]),
    lambda a, b, pick: jnp.stack([a, shaped(b, a.shape)], axis=-1) if a.size < 12 else a,
    lambda a, b, pick: lax.pad(flat(a)[:5], one(b), [(pick.randint(-1, 2), 1, pick.randint(0, 1))]),
    lambda a, b, pick: jnp.roll(flat(a), whole(one(b))),
    lambda a, b, pick: shaped(a, (3, 4)) @ shaped(b, pick.choice([(4,), (4, 1), (4, 4)])),
    lambda a, b, pick: jnp.convolve(
        jnp.nan_to_num(shaped(a, (9,)), posinf=1, neginf=1), jnp.arange(3, dtype=a.dtype)
    ),
    lambda a, b, pick: flat(a)[whole(b)],
    lambda a, b, pick: jnp.take(shaped(a, (3, 4)), whole(shaped(b, (2,))), axis=pick.randrange(2)),
    lambda a, b, pick: jnp.take_along_axis(shaped(a, (3, 4)), whole(shaped(b, (3, 2))), axis=1),
    lambda a, b, pick: lax.dynamic_slice(shaped(a, (4, 5)), [whole(one(b)), whole(one(a))], (2, 3)),
    lambda a, b, pick: lax.dynamic_update_slice(shaped(a, (10,)), shaped(b, (2,)), [whole(one(b))]),
    lambda a, b, pick: jnp.searchsorted(jnp.sort(flat(a)), one(b)).astype(a.dtype),
    scatter,
    scatter,
]


def run(pick, pool, length, depth):
    """`pool`, and the results of `length` operations on it."""
    pool = list(pool)
    for _ in range(length):
        a, b = pool[-1] if pick.random() < 0.6 else pick.choice(pool), pick.choice(pool)
        if depth and pick.random() < 0.25:
            pool.append(tame(pick.choice([loop, scan, branch])(a, b, pick, depth - 1)))
        else:
            pool.append(tame(pick.choice(PLAIN)(a, b, pick)))
    return pool


def numbers(generator, shape, dtype):
    strange = np.array([np.nan, np.inf, -np.inf, -0.0, np.finfo(dtype).smallest_subnormal], dtype)
    usual = (generator.integers(-12, 24, shape) / 4).astype(dtype)
    return np.where(generator.random(shape) < 0.06, generator.choice(strange, shape), usual)


PROGRAMS = {
    "seed": st.integers(0, 2**32),
    "length": st.integers(1, 8),
    "dtype": st.sampled_from([np.float64, np.float32]),
}


def compare(target, seed, length, count, dtype, keeps_subnormals=False):
    generator, pick = np.random.default_rng(seed), random.Random(seed)
    shared = [numbers(generator, pick.choice(SHAPES), dtype) for _ in range(2)]
    rows = [numbers(generator, (count, *pick.choice(SHAPES)), dtype) for _ in range(2)]
    if keeps_subnormals:
        shared, rows = jax.tree.map(flushed, (shared, rows))

    def program(*inputs):
        return run(random.Random(seed), inputs, length, depth=2)[3:]

    found = target(program, *rows, shared=shared)
    try:
        assert_same(found, by_jax(program, *rows, shared=shared))
    except AssertionError:
        # Once fused, XLA may take a subnormal number for true. JAX one operation at a time decides.
        with jax.disable_jit():
            assert_same(found, by_jax(program, *rows, shared=shared))
    if LONG_RUN and not seed % 50:
        jax.clear_caches()


@settings(max_examples=LONG_RUN or 60, derandomize=not LONG_RUN, deadline=None)
@given(count=st.integers(1, 21), lanes=st.sampled_from([8, 1, 2, 4, 16]), **PROGRAMS)
def test_a_generated_program_gives_what_jax_gives(lanes, seed, length, count, dtype):
    compare(functools.partial(on_lanes, lanes=lanes), seed, length, count, dtype)


@settings(max_examples=LONG_RUN or 30, derandomize=not LONG_RUN, deadline=None)
@given(count=st.integers(1, 80), local_bytes=st.sampled_from([0, 64, 1024]), **PROGRAMS)
def test_it_does_so_on_a_gpu_too(gpu, local_bytes, seed, length, count, dtype):
    with mock.patch.object(cuda, "_MAX_LOCAL_ARRAY_BYTES", local_bytes):
        compare(functools.partial(on_threads, gpu), seed, length, count, dtype, keeps_subnormals=True)
