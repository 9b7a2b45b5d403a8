import jax
import jax.numpy as jnp
import numpy as np
import pytest
from running import twin

import jaxepi as je
from jaxepi._engines.ode.jumps import jumps_in
from jaxepi.models import sir

PATHS = pytest.mark.parametrize("step", [None, 0.0625], ids=["adaptive", "tuned"])
two_exits = je.Model(
    "two exits",
    ["X", "Y"],
    {"k": 0.1, "m": je.Parameter(0, lag="lag"), "lag": 0},
    {"first": je.Flow("X", "Y", "k"), "second": je.Flow("X", "Y", "m")},
)


def recovered(x, step):
    run = je.simulate(
        sir, {"beta": x[0], "gamma": x[1]}, initial={"I": x[2]}, population=x[3], days=60, step=step
    )
    return run["R"][-1], run


@PATHS
def test_gradients_agree_with_differences_and_failures_stay_in_their_lane(step):
    usual = np.array([0.3, 0.1, 10, 1e6])
    points = np.array([usual, [0.3, 0.1, 0, 1e6], [0, 0.1, 10, 1e6], [0.3, 0.1, 0, 0], *[usual] * 4])
    points[4, 0], points[5, 1], points[6, 2], points[7, 1] = np.nan, -0.1, 2e6, 1e7
    with jax.numpy_rank_promotion("raise"):
        (values, runs), slopes = jax.vmap(jax.value_and_grad(lambda x: recovered(x, step), has_aux=True))(
            points
        )

    def truth(x):
        return twin.sir(x[0], x[1], [x[3] - x[2], x[2], 0], [60])[2, 0]

    differences = [(truth(usual + h) - truth(usual - h)) / (2 * h.sum()) for h in np.diag(1e-5 * usual)]
    assert values[0] == pytest.approx(truth(usual), rel=1e-6)
    np.testing.assert_allclose(slopes[0], differences, rtol=1e-5)
    # The last run is stiff. Only fixed steps fail in it.
    assert runs.status.tolist() == [0, 0, 0, 0, 1, 1, 1, 2 if step else 0]
    np.testing.assert_array_equal(np.isfinite(values), runs.ok)
    np.testing.assert_array_equal(np.isfinite(slopes), np.tile(runs.ok[:, None], 4))
    assert runs.to_xarray()["I"].shape == (8, 61)


@PATHS
def test_first_and_second_derivatives_in_change_dates(step):
    def left(x):
        k, m = je.Piecewise([x[0]], [0.1, 0.3]), je.Piecewise([x[1]], [0.0, 0.05])
        run = je.simulate(two_exits, {"k": k, "m": m, "lag": x[2]}, initial={"X": 1000}, days=10, step=step)
        return run["X"][-1]

    # On the grid, off it, on each other, on each other off the grid, and outside the run.
    points = np.array([[5, 20, 0], [5.3, 2.6, 1], [5, 4, 1], [4.5, 4.5, 0], [-1, 12, 0]], float)
    every = jax.vmap(lambda x: jax.jacfwd(lambda x: (jax.value_and_grad(left)(x),) * 2, has_aux=True)(x))
    (forward, second), (values, reverse) = every(points)
    first, late = points[:, 0], points[:, 1] + points[:, 2]
    truth = 1000 * np.exp(-3 + 0.2 * np.clip(first, 0, 10) - 0.05 * (10 - np.clip(late, 0, 10)))
    rates = np.stack([0.2 * (first > 0), 0.05 * (late < 10), 0.05 * (late < 10)], axis=1)
    assert (values[0], reverse[0, 0]) == pytest.approx((135.335, 27.067), abs=1e-3)
    np.testing.assert_allclose(values, truth, rtol=1e-7)
    for slopes in (forward, reverse):
        np.testing.assert_allclose(slopes, truth[:, None] * rates, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(second, np.einsum("n,ni,nj->nij", truth, rates, rates), rtol=1e-5, atol=1e-9)


def test_no_built_in_model_has_such_a_jump():
    models = [getattr(je.models, name) for name in je.models.__all__]
    models = [model for model in models if isinstance(model, je.Model) and model._clock is None]
    assert len(models) > 8
    assert [model.name for model in models if jumps_in(model)] == []


def test_jit_with_constant_inputs_and_traced_times():
    run = jax.jit(lambda: je.simulate(two_exits, initial={"X": 1000}, times=jnp.linspace(0, 30, 4)))()
    np.testing.assert_allclose(run["X"], 1000 * np.exp(-np.arange(4)), rtol=1e-7)


def test_a_rate_may_close_over_a_traced_value():
    def left(k):
        model = je.Model("closure", ["X"], {}, {"exit": je.Flow("X", None, lambda t, y, p: k)})
        return je.simulate(model, initial={"X": 1.0}, days=2, step=0.1)["X"][-1]

    assert jax.grad(left)(0.5) == pytest.approx(-2 / np.e, rel=1e-6)


def test_the_program_does_not_grow_with_the_change_points():
    def size(changes):
        def peak(times, values):
            parameters = {"beta": je.Piecewise(times, values)}
            return je.simulate(sir, parameters, initial={"I": 1}, population=1e3, days=99, step=0.5)[
                "I"
            ].max()

        return jax.jit(peak).lower(np.arange(1.0, changes + 1), np.ones(changes + 1)).as_text().count("\n")

    assert size(100) < 1.05 * size(2)


@pytest.mark.parametrize(("name", "rtol"), [("Kvaerno5", 1e-7), ("ImplicitEuler", 5e-2)])
def test_derivatives_through_an_implicit_solver(name, rtol):
    """X decays at the rate k + m t, so it ends at exp(-k T - m T² / 2)."""
    import diffrax

    model = je.Model(
        "decay", ["X"], {"k": 1.0, "m": 0.0}, {"out": je.Flow("X", None, lambda t, y, p: p.k + p.m * t)}
    )
    given = {"initial": {"X": 1}, "days": 2, "solver": getattr(diffrax, name)(), "step": 1 / 32}
    given |= {"rtol": 0.1} if name == "ImplicitEuler" else {}

    def left(x):
        return je.simulate(model, {"k": x[0], "m": x[1]}, **given)["X"][-1]

    point, truth = jnp.array([0.3, 0.2]), np.exp(-1)
    np.testing.assert_allclose(jax.grad(left)(point), [-2 * truth] * 2, rtol=rtol)
    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(left))(point), np.full((2, 2), 4 * truth), rtol=rtol)
