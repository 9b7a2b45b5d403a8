"""The driver on a function with a closed form, and a lone run against its pure function."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi._batching.kernel import RowKernel
from jaxepi._engines import status
from jaxepi._engines.grid import make_grid
from jaxepi._engines.ode.accuracy import rungs
from jaxepi._engines.ode.solve import solve
from jaxepi._running import driver as module
from jaxepi._running.driver import Attempt, Driver, Partial, refined
from jaxepi._running.fitted import Given
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._running.simulate import whole_model

PEOPLE = {"initial": {"I": 10}, "population": 1e5, "days": 120}
RATES = np.random.default_rng(0).uniform(0.1, 2, 9)


def parts(model, parameters=None, **options):
    given = Given(model, parameters, *((PEOPLE | options)[key] for key in ("initial", "population")))
    setting = Setting.checked(
        given, Span((PEOPLE | options)["days"]), Integration(options.get("rtol", 1e-6), options.get("step"))
    )
    grid = make_grid(model, setting.inputs, setting.times, longest=setting.accuracy.longest)
    return setting.accuracy, whole_model(model), setting.inputs, grid


def growth(order, method, level, days, rate):
    """exp(rate * days), with a relative error of cuts ** -order / 100."""
    value = jnp.exp(rate * days) * (1 + level.min_steps**-order / 100)
    return Attempt(value, jnp.where(rate > 0, status.OK, status.INVALID_INPUT), jnp.ones(()), value)


def driver_of(order, **options):
    return Driver(Partial(growth, (order,)), np.float64(3), *parts(je.models.sir, **options))


def test_rows_and_their_derivatives_hold_rtol_and_fail_alone():
    found = driver_of(16).jvp().checked((np.append(RATES, -1), np.full(10, 2.0)))
    assert list(found.status) == [status.OK] * 9 + [status.INVALID_INPUT]
    np.testing.assert_allclose(found.others[0][:9], np.exp(3 * RATES), rtol=1e-6)
    np.testing.assert_allclose(found.others[1][:9], 6 * np.exp(3 * RATES), rtol=1e-6)


def test_the_common_rung_is_the_first_that_holds_rtol():
    driver = driver_of(4)
    rung = driver.common_rung(RATES, driver.search_stages(), 1e-5)
    assert (rung.method.scheme, rung.level.min_steps) == ("rk4", 8)
    np.testing.assert_allclose(driver.at(rung, RATES).others, np.exp(3 * RATES) * (1 + 8**-4 / 100))


def test_the_error_of_a_step_is_its_gap_to_half_that_step():
    assert driver_of(4).step_error(RATES) == 0
    assert driver_of(4, step=0.5).step_error(RATES) == pytest.approx((2**-4 - 4**-4) / 100, rel=1e-4)


def test_equal_functions_share_a_kernel():
    rung = next(rungs(driver_of(5).stages()))
    driver_of(5).at(rung, RATES)
    made = module._kernel.__wrapped__.cache_info().misses
    copy = Driver(pickle.loads(pickle.dumps(driver_of(5).run)), np.float64(1), *parts(je.models.sir))
    np.testing.assert_allclose(copy.at(rung, RATES).others, driver_of(5).at(rung, RATES / 3).others)
    assert module._kernel.__wrapped__.cache_info().misses == made


@pytest.mark.parametrize(
    ("parameters", "options"),
    [({"beta": 0.4}, {}), ({"beta": je.Piecewise([30.5], [0.5, 0.2])}, {}), ({"beta": 0.2}, {"step": 0.125})],
)
def test_a_lone_run_has_the_bits_of_its_pure_function(parameters, options):
    accuracy, plan, inputs, grid = parts(je.models.sir, parameters, **options)
    method, levels = next(accuracy.stages(plan, inputs, grid))

    def one(shared, inputs):
        return refined(lambda level: Attempt(*solve(plan, method, inputs, shared[0], level)), *shared[1:])[0]

    shared = grid, np.array(levels), np.array(accuracy.rtol)
    found = RowKernel(one)(shared, jax.tree.map(lambda leaf: leaf[None], inputs))
    for _ in range(2):
        run = je.simulate(je.models.sir, parameters, **PEOPLE, **options)
        for record, values in found.values.items():
            np.testing.assert_array_equal(
                (run.flows if record.name in run.flows else run)[record.name], values[0]
            )
