"""A kernel as a whole: its widths, its processors, what it refuses, and how it is stopped."""

import itertools
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels.lanes import assert_same, by_jax, called, kernel_of, on_lanes, program_of
from scipy import special

from jaxepi._engines.lockstep import any_lane
from jaxepi._kernels.code import Unsupported
from jaxepi._kernels.cpu import machine
from jaxepi._kernels.cpu.lanes import write
from jaxepi._kernels.program import Program

RANDOM = np.random.default_rng(1)
MIXING, STARTS = RANDOM.uniform(size=(12, 12)), RANDOM.uniform(0.1, 1, (37, 12))


def wandering(mixing, x):
    """A loop of each row's own length, through most kinds of operation."""

    def turn(carry):
        t, x = carry
        force = jnp.tanh(mixing @ x) * jnp.exp(-x) + jnp.sin(t) ** 2 * x**0.3 + mixing[t.astype(int), 0]
        return t + x[0], jnp.where(force > 1, jnp.log1p(force), force)

    return lax.while_loop(lambda carry: carry[0] < 6, turn, (0.0, x))


def test_a_row_has_the_same_bits_in_any_lane_beside_any_neighbours_at_any_width():
    first = on_lanes(wandering, STARTS, shared=[MIXING])
    assert_same(first, by_jax(wandering, STARTS, shared=[MIXING]), ulps=1e4)
    order = RANDOM.permutation(len(STARTS))[:29]
    rows = np.insert(STARTS[order], 0, np.nan, axis=0)
    for lanes in (1, 2, 4, 8, 16):
        again = on_lanes(wandering, rows, shared=[MIXING], lanes=lanes)
        assert_same([each[1:] for each in again], [each[order] for each in first])


def test_derivatives_are_those_of_jax():
    def slope(mixing, x):
        return jax.jvp(lambda x: wandering(mixing, x)[1], (x,), (x[::-1],))[1].sum()

    found, expected = (run(slope, STARTS, shared=[MIXING])[0] for run in (on_lanes, by_jax))
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("processor", "number"),
    [
        (machine.Processor("aarch64-unknown-linux-gnu", "neoverse-n1"), 183),
        (machine.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f,+fma"), 62),
    ],
)
def test_it_compiles_for_other_processors(processor, number):
    program = Program.of(jax.make_jaxpr(wandering)(MIXING, STARTS[0]))
    made = machine.object_code(processor, write(program, 1, processor.vector_bytes // 4, processor).text)
    assert made[:4] == b"\x7fELF" and int.from_bytes(made[18:20], "little") == number


def test_no_rows_give_no_results():
    assert on_lanes(jnp.exp, np.zeros((0, 3)))[0].shape == (0, 3)


def test_an_argument_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="shape"):
        called(kernel_of(jnp.exp, [np.zeros((4, 3))]), np.zeros((4, 2)))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jax.scipy.special.gammainc(x, x), "'igamma'"),
        (lambda x: abs(x * 1j), "complex"),
        (lambda x: jax.debug.print("{}", x) or x, "Python"),
    ],
)
def test_what_it_lacks_is_named(function, reason):
    with pytest.raises(Unsupported, match=reason):
        on_lanes(function, np.ones(3))


def test_a_row_that_outlasts_a_slice_is_finished(monkeypatch):
    monkeypatch.setattr("jaxepi._kernels.cpu.lanes._ALONE", 1000)
    turns = np.array([1, 2, 3, 4, 5, 6, 7, 8, 9, 5000, 2] * 3)
    (found,) = on_lanes(lambda n: lax.fori_loop(0, n, lambda k, total: total + k, 0 * n), turns, lanes=4)
    np.testing.assert_array_equal(found, turns * (turns - 1) // 2)


def test_spare_cores_and_another_order_change_no_result(monkeypatch):
    monkeypatch.setattr("jaxepi._kernels.cpu.lanes._BEFORE_SHARING", 1000)
    kernel, order = kernel_of(wandering, [STARTS], [MIXING], lanes=4), RANDOM.permutation(len(STARTS))
    assert_same(called(kernel, MIXING, STARTS, cores=3, order=order), called(kernel, MIXING, STARTS))


def test_a_loop_under_vmap_ends_for_each_element_by_itself():
    def halved(x, limit):
        return lax.while_loop(lambda c: c[1][0] > limit, lambda c: (c[0] + 1, c[1] / 2), (0, x * np.ones(2)))

    rows = RANDOM.uniform(0.5, 900, (9, 2, 3))
    turns, left = on_lanes(jax.vmap(jax.vmap(halved, (0, None)), (0, None)), rows, np.ones(9))
    assert np.array_equal(turns, np.ceil(np.log2(rows)))
    assert np.array_equal(left[..., 1], rows / 2.0**turns)


def test_work_that_a_loop_does_not_change_leaves_it_unless_it_may_not_end():
    def function(x, turns):
        def turn(carry):
            endless = lax.while_loop(lambda y: y > 1, jnp.square, x[0])
            return carry[0] + 1, carry[1] + jnp.sort(x) * endless

        return lax.while_loop(lambda carry: carry[0] < turns, turn, (0, x))[1]

    rows = np.array([[0.5, 4, 3, 2], [2, 1, 0, 1]]), np.array([2, 0])
    assert [eqn.name for eqn in program_of(function, rows).eqns if eqn.name == "sort"]
    assert_same(on_lanes(function, *rows, lanes=1), [np.array([[1, 6, 6, 6], [2.0, 1, 0, 1]])])


def test_an_endless_row_can_be_stopped_and_leaves_no_thread_running():
    kernel = kernel_of(lambda x: lax.while_loop(lambda x: x > 0, jnp.sqrt, x), [np.ones(3)])
    before, asked = set(threading.enumerate()), iter(range(3))
    with pytest.raises(StopIteration):
        called(kernel, np.ones(3), check=lambda: next(asked))
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


def test_the_processor_keeps_its_subnormals_afterwards():
    tiny = np.full(3, 5e-324)
    assert not on_lanes(lambda x: x * 3, tiny)[0].any()
    assert (tiny * 3).view(np.int64).tolist() == [3, 3, 3]


def test_a_loop_for_any_lane_turns_for_all_but_not_for_masked_ones():
    def halvings(x):
        def inner(x):
            return lax.while_loop(lambda y: any_lane(y > 1), lambda y: jnp.where(y > 1, y / 2, y), x)

        return lax.cond(x < np.inf, inner, lambda x: x, x)

    assert_same(
        on_lanes(halvings, np.array([0.5, 3, np.inf, 1024, 5])), [np.array([0.5, 0.75, np.inf, 1, 0.625])]
    )


@pytest.mark.parametrize("lanes", [1, 4])
def test_gradients_of_slices_and_joined_outputs_are_those_of_jax(lanes):
    def function(x, matrix):
        slope = jax.grad(lambda x: sum((x[:, n] ** (n + 1)).sum() for n in range(3)) + x[1:4:2].sum())(x)
        return jnp.concatenate(
            [slope.ravel(), (matrix @ x).ravel(), x[0], x[0], (matrix @ x[:, 0])[x[0, 0].astype(int), None]]
        )

    random = np.random.default_rng(0)
    rows = random.integers(0, 9, (7, 5, 3)).astype(float), random.integers(0, 9, (7, 11, 5)).astype(float)
    assert_same(on_lanes(function, *rows, lanes=lanes), by_jax(function, *rows))


def test_random_numbers_are_those_of_jax():
    def draws(words):
        first, second = jax.random.split(jax.random.wrap_key_data(words))
        bits = jax.vmap(lambda key: jax.random.bits(key, (2,), np.uint32))(jax.random.split(first, 3))
        return bits, jax.random.uniform(second, (5,)), jax.random.normal(second, (2, 50))

    keys = RANDOM.integers(2**32, size=(9, 2), dtype=np.uint32)
    found, expected = on_lanes(draws, keys), by_jax(draws, keys)
    assert_same(found[:2], expected[:2])
    np.testing.assert_allclose(found[2], expected[2], rtol=1e-12)


def test_the_inverse_error_function_is_scipys():
    x = np.array([-1, -1 + 1e-15, -0.6, -1e-9, 0, 1e-300, 0.3, 0.5, 0.999, 1, 2, np.nan])
    np.testing.assert_allclose(on_lanes(lax.erf_inv, x)[0], special.erfinv(x), rtol=1e-14)


def test_triangular_systems_are_solved_as_by_jax():
    def solved(a, b):
        ways = itertools.product([False, True], repeat=4)
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        found = [
            lax.linalg.triangular_solve(a, b if way[0] else b.T, **dict(zip(names, way, strict=True)))
            for way in ways
        ]
        return jnp.linalg.cholesky(a @ a.T), jnp.linalg.cholesky(-a), *found

    rows = RANDOM.uniform(size=(5, 4, 4)) + 2 * np.eye(4), RANDOM.uniform(size=(5, 4, 2))
    for ours, theirs in zip(on_lanes(solved, *rows), by_jax(solved, *rows), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-14)


# Code of several pages reads a constant, when the only small holes in memory lie 8 GB from the large ones.
FAR_APART = """
import ctypes, mmap, sys
from jaxepi._kernels.cpu import machine

machine._HAS_JITLINK = sys.argv[1] == "True"
body = "".join(f"store volatile i64 {n}, ptr %scratch\\n" for n in range(3000))
body += "%x = load volatile i64, ptr @k\\nret i64 %x"
text = machine.module(machine.host(), "@k = private constant i64 42", body)
first = machine.load(text)
reserve = lambda size: mmap.mmap(-1, size, mmap.MAP_PRIVATE, 0)
held = [reserve(4096 << n) for n in range(8, -1, -1) for _ in range(3000)]
pages = [reserve(4096) for _ in range(400)]
held += [reserve(8 << 30)] + [reserve(4096) for _ in range(1000)]
del pages[::2]
kernel = machine.load(text)
call = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 6)(kernel["rows"])
print(call(0, 0, 0, 0, ctypes.create_string_buffer(8), 0))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it relies on how Linux places memory")
@pytest.mark.parametrize("has_jitlink", [True, False])
def test_a_kernel_loads_into_fragmented_memory(has_jitlink):
    command = [sys.executable, "-c", FAR_APART, str(has_jitlink)]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "42\n"
