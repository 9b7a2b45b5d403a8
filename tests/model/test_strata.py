"""Strata, movement and grids against equations written out with NumPy."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxepi as je
from jaxepi import Flow, Model
from jaxepi._engines.field import Field
from jaxepi._model.inputs.resolving import resolve_inputs
from jaxepi._model.inputs.state import initial_state
from jaxepi.models import seir, sir, sir_vital, sirs

AGES = sir.stratify("age", ["young", "old"], mixing=[[0, 2], [0.5, 0]])
PEOPLE = {"initial": {"I": {"old": 40}}, "population": [1000, 4000]}


def change(model, parameters=None, **initial):
    """Each compartment's rate of change, and each flow's rate, with no compiling."""
    inputs = resolve_inputs(model, parameters, initial, None)
    field, people = Field(model, inputs, np.float64(0)), initial_state(model, inputs)

    @jax.jit
    def evaluate(people):
        rates = field.rates(people)
        gains, losses = field.balance(field.moving(rates, people), model.compartments)
        return field.unflatten(gains - losses, model.compartments) | rates

    return evaluate(people)


def test_a_row_of_the_matrix_is_a_group_at_risk():
    given = {"beta": 0.1, "gamma": 0.05}
    assert_allclose(change(AGES, given, S=[1000, 3960], I=[0, 40])["infection"], [0.002, 0])
    assert je.r0(AGES, given, **PEOPLE) == pytest.approx(2)


def by_scipy(beta, matrices, switch, days=40):
    def field(t, y, matrix):
        infected = matrix @ (beta * y[2:] / [1000, 4000]) * y[:2]
        return np.concatenate([-infected, infected - 0.0963 * y[2:]])

    y = np.array([1000, 3960, 0, 40.0])
    for span, matrix in zip([(0, switch), (switch, days)], matrices, strict=True):
        y = solve_ivp(field, span, y, "DOP853", args=(np.array(matrix),), rtol=1e-12, atol=1e-12).y[:, -1]
    return y[2:]


def test_a_changing_matrix_is_run_swept_and_differentiated():
    matrices, beta = [[[1, 2], [0.5, 1]], [[0.2, 0], [1, 0.5]]], np.array([0.3, 0.1])
    given = {"age_mixing": je.Piecewise([10.5], matrices), "beta": {"young": 0.3, "old": 0.1}}
    assert_allclose(
        je.simulate(AGES, given, **PEOPLE, days=40)["I"][-1], by_scipy(beta, matrices, 10.5), 1e-6
    )
    over = {"beta[young]": [0.2], "age_mixing.times[0]": [20.25], "age_mixing.values[1,0,1]": [3.0]}
    table = je.sweep(AGES, given, over=over, outputs={"I": je.final("I", by="age")}, **PEOPLE, days=40)
    swept = by_scipy(np.array([0.2, 0.1]), [matrices[0], [[0.2, 3], [1, 0.5]]], 20.25)
    assert_allclose(table.I.sel(age=["young", "old"])[0], swept, 1e-6)

    def last(switch):
        moved = given | {"age_mixing": je.Piecewise([switch], matrices)}
        return je.simulate(AGES, moved, **PEOPLE, days=40, step=0.25)["I"][-1, 0]

    difference = by_scipy(beta, matrices, 10.501)[0] - by_scipy(beta, matrices, 10.499)[0]
    assert jax.grad(last)(10.5) == pytest.approx(difference / 0.002, rel=1e-5)


def test_an_empty_stratum_changes_nothing():
    three = sir.stratify("group", 3, mixing=[[1, 5, 2], [5, 5, 5], [3, 5, 1]]).import_cases("I", 1.0)
    two = sir.stratify("group", 2, mixing=[[1, 2], [3, 1]]).import_cases("I", 1.0)

    def recovered(beta):
        return je.simulate(three, {"beta": beta}, population=[1000, 0, 500], days=30, step=0.125)["R"][-1]

    values, slopes = jax.jvp(recovered, (0.128,), (1.0,))
    assert_allclose(
        np.asarray(values)[[0, 2]], je.simulate(two, population=[1000, 500], days=30)["R"][-1], 1e-6
    )
    assert values[1] == 0 and np.isfinite(slopes).all()
    assert je.r0(three, population=[1000, 0, 500]) == pytest.approx(je.r0(two, population=[1000, 500]))


def test_several_axes_mix_as_a_kronecker_product():
    rng = np.random.default_rng(0)
    first, second, s, i = rng.random((2, 2)), rng.random((3, 3)), rng.random((2, 3)), rng.random((2, 3))
    gamma = np.array([0.1, 0.2])
    by_sex = sir.stratify("sex", ["f", "m"], mixing=first, parameters={"gamma": gamma})
    chained = change(by_sex.stratify("age", 3, mixing=second), S=s, I=i)
    assert_allclose(chained["infection"], 0.128 * first @ (i / (s + i)) @ second.T)
    assert_allclose(chained["R"], gamma[:, None] * i)
    joint = sir.stratify({"sex": ["f", "m"], "age": 3}, mixing=np.kron(first, second))
    assert_allclose(change(joint, S=s, I=i)["infection"], chained["infection"])
    pooled = change(by_sex.stratify("age", 3), S=s, I=i)["infection"]
    assert_allclose(pooled[:, 0], 0.128 * first @ (i.sum(1) / (s + i).sum(1)))
    assert_allclose(
        change(sirs.stratify("sex", 2, mixing=first), S=s[:, 0], I=i[:, 0])["infection"],
        0.01853 * first @ i[:, 0],
    )


def test_ageing_moves_people_on_and_births_come_first():
    model = sir_vital.stratify("sex", ["f", "m"]).stratify("age", 3, ageing=[5, 10]).stratify("place", 1)
    people = np.array([[100.0, 200, 300], [10, 20, 30]])[..., None]
    on = people[:, :2, 0] / (365 * np.array([5, 10]))
    expected = np.stack([0.01 * people.sum((1, 2)) - on[:, 0], on[:, 0] - on[:, 1], on[:, 1]], 1)
    assert_allclose(change(model, {"mu": 0.01}, S=people)["S"][..., 0], expected - 0.01 * people[..., 0])


def test_a_fixed_total_stays_a_total():
    model = Model("births", ["S"], {"born": 12.0}, {"birth": Flow(None, "S", "born")})
    assert_allclose(change(model.stratify("a", 2), S=[10, 20])["S"], [4, 8])
    assert_allclose(change(model.stratify("a", 2, ageing=1e12), S=[10, 20])["S"], [12, 0], atol=1e-9)
    apart = model.stratify("a", 2, parameters={"born": [1, 6]}).stratify("b", 2)
    assert_allclose(change(apart, S=[[5, 5], [10, 20]])["S"], [[0.5, 0.5], [2, 4]])
    with pytest.raises(je.InputError, match="'born' is a total that the strata share"):
        change(model.stratify("a", 2), {"born": [1, 2]}, S=[10, 20])


def test_migration_follows_the_matrix_exponential():
    rates = np.array([[9, 0.1, 0.02], [0.03, 9, 0], [0.2, 0.05, 9]])
    model = sir.stratify("place", 3, migration=rates).stratify("sex", 2)
    people = np.array([[100.0, 0], [0, 50], [10, 10]])
    run = je.simulate(pickle.loads(pickle.dumps(model)), population=people, days=10)
    assert_allclose(run["S"][-1], expm(10 * (rates - np.diag(rates.sum(1)))).T @ people, rtol=1e-6)
    assert run.flows["place_migration"].shape == (10, 3, 2)


@pytest.mark.parametrize(("periodic", "width"), [(False, 3), (True, 3), (False, 7)])
def test_a_grid_uses_its_kernel_and_its_neighbours(periodic, width):
    rng = np.random.default_rng(1)
    kernel, s, i = rng.random((width, 5)), rng.random((1, 8, 6)), rng.random((1, 8, 6))
    model = sir.stratify("all", 1).on_grid(
        (8, 6), kernel=kernel, diffusion=0.7, moving=["I"], periodic=periodic
    )
    found, edge = change(model, {"gamma": 0}, S=s, I=i), "wrap" if periodic else "constant"
    near = ndimage.correlate((i / (s + i))[0], kernel, mode=edge) / ndimage.correlate(
        np.ones((8, 6)), kernel, mode=edge
    )
    assert_allclose(found["S"][0], -0.128 * near * s[0])
    spread = ndimage.laplace(i[0], mode="wrap" if periodic else "nearest")
    assert_allclose((found["I"] + found["S"])[0], 0.7 * spread)


def test_traced_code_does_not_grow_with_the_strata():
    def size(count):
        model = seir.stratify("age", count, mixing=np.eye(count), ageing=5, migration=np.ones((count, count)))
        run = jax.make_jaxpr(lambda people: je.simulate(model, population=people, days=5, step=1)["I"])
        return str(run(np.ones(count))).count(" = ")

    assert size(200) <= 1.05 * size(3)


def test_a_labelled_matrix_is_put_in_order():
    table = pd.DataFrame([[0, 0.5], [2, 1]], index=["old", "young"], columns=["old", "young"])
    declared = sir.stratify("age", ["young", "old"], mixing=table).parameters["age_mixing"].default
    assert declared.tolist() == [[1, 2], [0.5, 0]]
    assert_allclose(change(AGES, {"age_mixing": table, "beta": 1}, S=[0, 1], I=[1, 0])["infection"], [1, 0.5])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (
            lambda: sir.stratify("age", 2, mixing=np.ones((3, 3))),
            r"'age_mixing' must have shape \(2, 2\).*\(3, 3\)",
        ),
        (
            lambda: sir.stratify("age", 2, mixing=[[1, -2], [0, 1]]),
            "'age_mixing' must be .* not negative.* -2",
        ),
        (lambda: sir.stratify("age", 2, mixing=[[1, 2], [1]]), "'age_mixing' must be a number or an array"),
        (lambda: sir.stratify("age", 2, mixing=lambda t, y, p: np.ones(3)), r"must have shape \(2, 2\)"),
        (
            lambda: sir.stratify("town", 2, migration=[[0, -1], [0, 0]]),
            "'town_migration' must be .* not negative",
        ),
        (lambda: sir.stratify("age", 3, ageing=[5, 5, 5]), r"'age_years' must have shape \(2,\)"),
        (lambda: sir.stratify("age", ["a", "a"]), "'a' appears 2 times"),
        (lambda: sir.stratify("age", "young"), "must be a list"),
        (lambda: sir.stratify("age"), "Give an axis and its labels"),
        (lambda: sir.stratify("age", 2, parameters={"beta": [1, 2, 3]}), r"'beta' must be .* shape \(2,\)"),
        (lambda: sir.stratify("age", ["young"], parameters={"beta": {"yung": 1}}), "stratum 'yung'"),
        (lambda: AGES.stratify("age", 2), "'age' is taken"),
        (lambda: je.r0(AGES, {"age_mixing": np.ones(2)}, **PEOPLE), r"'age_mixing' must have shape \(2, 2\)"),
        (lambda: je.r0(AGES, {"age_mixing": -np.eye(2)}, **PEOPLE), "'age_mixing' must be .* not negative"),
        (
            lambda: je.r0(AGES, population={"young": 1, "olde": 2}),
            "Unknown stratum 'olde'.*Did you mean 'old'",
        ),
        (lambda: sir.on_grid(5, kernel=[1, 1]), "odd length"),
        (lambda: sir.on_grid((5, 5)), "Nothing links the cells"),
        (lambda: je.r0(sir.on_grid((70, 70), diffusion=1), population=np.ones((70, 70))), "4,900 rows"),
        (lambda: je.reciprocal_contacts(np.ones((2, 3)), [1, 2]), r"contact matrix must have shape \(2, 2\)"),
        (lambda: je.regroup_contacts(-np.eye(2), [1, 2], [0, 0]), "contact matrix must be .* not negative"),
        (lambda: je.assortative_mixing([1, 2], [1, 2], 1.5), "assortativity must be from 0 to 1"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(je.InputError, match=message):
        mistake()
