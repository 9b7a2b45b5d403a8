"""Runs a function of one row on either target, and by JAX for comparison."""

import jax
import numpy as np

from jaxepi._kernels.cpu.lanes import LaneKernel
from jaxepi._kernels.cuda import ThreadKernel
from jaxepi._kernels.program import Program


def program_of(function, rows, shared=()):
    blank = [jax.ShapeDtypeStruct(each.shape[1:], each.dtype) for each in rows]
    return Program.of(jax.make_jaxpr(function)(*shared, *blank))


def kernel_of(function, rows, shared=(), lanes=8):
    return LaneKernel(program_of(function, rows, shared), len(shared), lanes)


def called(kernel, first, *others, check=lambda: None, **options):
    return kernel.bound(others, len((first, *others)[-1]), check, **options)(first)


def on_lanes(function, *rows, shared=(), lanes=8):
    return called(kernel_of(function, rows, shared, lanes), *shared, *rows)


def on_threads(device, function, *rows, shared=()):
    kernel = ThreadKernel(program_of(function, rows, shared), len(shared), device)
    found, left = kernel([*shared, *rows], len(rows[0]), range(len(kernel.outputs)), lambda: None)
    assert not len(left)
    return found


def by_jax(function, *rows, shared=()):
    mapped = jax.jit(lambda shared, rows: jax.lax.map(lambda row: function(*shared, *row), rows))
    with jax.default_device(jax.devices("cpu")[0]):
        found = mapped(shared, rows)
    return [np.asarray(each) for each in jax.tree.leaves(found)]


def flushed(array):
    """XLA may move a subnormal number, but treats it as 0."""
    return np.where(abs(array) < np.finfo(array.dtype).tiny, 0, array) if array.dtype.kind == "f" else array


def assert_same(found, expected, ulps=0):
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        if ulps and ours.dtype.kind == "f":
            np.testing.assert_allclose(flushed(ours), flushed(theirs), rtol=ulps * np.finfo(ours.dtype).eps)
        else:
            np.testing.assert_array_equal(flushed(ours), flushed(theirs))
