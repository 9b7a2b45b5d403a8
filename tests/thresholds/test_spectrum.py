"""The Perron root without LAPACK, and LAPACK without a deadlock."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxepi as je
from jaxepi._thresholds.spectrum import spectral_abscissa

RANDOM = np.random.default_rng(0)
CHAIN = np.eye(30, k=-1)


@pytest.mark.parametrize(
    ("matrix", "root"),
    [
        (np.array([[0, 1e9], [4e-9, 0]]), 2),
        (3 * np.roll(np.eye(7), 1, 0), 3),
        (2.5 * np.eye(30) + CHAIN, 2.5),
        (CHAIN, 0),
        (0.4 * (CHAIN - np.eye(30)), -0.4),
        (np.zeros((3, 3)), 0),
        (np.array([[1, 0, 0], [5, 1, 2.0], [5, 2, 1]]), 3),
        (np.array([[1, np.inf], [1, 1]]), np.nan),
        (np.array([[1, -1.0], [1, 1]]), np.nan),
    ],
    ids=["skewed", "periodic", "defective", "nilpotent", "stages", "zero", "reducible", "infinite", "signs"],
)
def test_awkward_matrices(matrix, root):
    np.testing.assert_allclose(spectral_abscissa(matrix), root, rtol=1e-14)


def test_random_matrices_and_their_derivatives_agree_with_numpy():
    matrices = RANDOM.exponential(size=(200, 9, 9)) ** 3 * (RANDOM.random((200, 9, 9)) < 0.7) - 3 * np.eye(9)
    change, roots = RANDOM.random((9, 9)), lambda each: np.linalg.eigvals(each).real.max(-1)
    found, slopes = jax.vmap(lambda each: jax.jvp(spectral_abscissa, (each,), (change,)))(matrices)
    np.testing.assert_allclose(found, roots(matrices), rtol=1e-11)
    np.testing.assert_allclose(slopes, (roots(matrices + 1e-8 * change) - roots(matrices)) / 1e-8, rtol=1e-3)


def test_r0_of_sixteen_ages_is_swept_in_a_kernel():
    mixing, beta = 0.05 + 0.3 * np.eye(16), np.linspace(0.1, 0.5, 30_000)
    model, people = je.models.seir.stratify("age", 16, mixing=mixing), np.full(16, 1e4)
    table = je.sweep(
        model, {"gamma": 0.1}, over={"beta": beta}, outputs={"R0": je.r0}, population=people, days=1
    )
    assert table.encoding["ran_on"] == "lane kernels"
    np.testing.assert_allclose(table["R0"], beta / 0.1 * (16 * 0.05 + 0.3), rtol=1e-12)


def test_a_users_own_eigenvalues_do_not_deadlock():
    script = """
import jaxepi as je, jax.numpy as jnp, numpy as np
ones = np.ones((24, 24))
outputs = {"root": lambda run: jnp.linalg.eigvals(ones * run.parameters["beta"]).real.max()}
table = je.sweep(je.models.sir, over={"beta": np.full(6000, 0.5)}, outputs=outputs, population=10, days=1)
print(table["root"].values.round(9).min())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=200) == "12.0\n"
