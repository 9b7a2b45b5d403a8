import math
import os
import pickle
import subprocess
import sys

import jax.numpy as jnp
import pytest

import jaxepi as je


def declare(**changes):
    parts = {"compartments": ["S", "I"], "parameters": {"k": 0.1}, "flows": {"move": je.Flow("S", "I", "k")}}
    return je.Model("trial", **parts | changes)


def moving_at(rate):
    return declare(flows={"move": je.Flow("S", "I", rate)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: declare(compartments="SI"), "list of names"),
        (lambda: declare(compartments=["S", "I", "S"]), "'S' names more than one"),
        (lambda: declare(compartments=["S", "I", "N"]), "'N' is reserved"),
        (lambda: declare(compartments=["S", "I", "move"]), "'move' names more than one"),
        (lambda: declare(parameters={"k": -1}), "default of 'k' must be finite and not negative"),
        (lambda: declare(parameters={"k": 1, "a.b": 1}), "cannot name a parameter"),
        (lambda: declare(parameters={"k": je.Parameter(1, lag="tau")}), "'tau' in the lag of 'k'"),
        (lambda: declare(flows={"move": ("S", "I")}), "must be a Flow"),
        (lambda: declare(flows={"move": je.Flow("S", "i", "k")}), "Did you mean 'I'"),
        (lambda: declare(flows={"move": je.Flow("S", "S", "k")}), "to itself"),
        (lambda: declare(flows={"move": je.Infection("S", "I", by={"J": "k"})}), "Unknown compartment 'J'"),
        (lambda: declare(expects=["k > q"]), "Unknown parameter 'q'"),
        (lambda: moving_at("K"), "In flow 'move'.*Did you mean 'k'"),
        (lambda: moving_at(lambda t, y, p: p.kk), "Did you mean 'k'"),
        (lambda: moving_at(lambda t, y, p: 1 if y.I > 0 else 0), "jnp.where"),
        (lambda: moving_at(lambda t, y, p: math.sin(t)), "jax.numpy"),
        (lambda: moving_at(lambda p: p.k), r"rate\(t, y, p\)"),
        (lambda: moving_at(lambda t, y, p: jnp.ones(3)), "must be one number"),
        (lambda: moving_at(-0.1), "not negative"),
        (lambda: je.Infection("S", "I", by="k"), "who infects"),
        (lambda: je.Parameter(1, bounds=(2, 1)), "reversed"),
        (lambda: je.Parameter(1, bounds=(-1, 1)), "wider domain"),
        (lambda: je.Piecewise([1, 2], [1, 2]), "one more value than times"),
        (lambda: je.Piecewise([2, 1], [1, 2, 3]), "increasing"),
        (lambda: je.Smooth([1, 1], [1, 2]), "increasing"),
        (lambda: je.Daily([]), "at least one"),
    ],
)
def test_a_mistake_is_named_when_it_is_declared(make, message):
    with pytest.raises(je.InputError, match=message):
        make()


def test_a_model_is_fixed_and_can_be_pickled():
    model = declare()
    with pytest.raises(AttributeError):
        model.name = "other"
    with pytest.raises(TypeError):
        model.parameters["k"] = 2
    assert repr(pickle.loads(pickle.dumps(model))) == repr(model)


@pytest.mark.parametrize(
    ("code", "setting", "expected"),
    [
        ("import jaxepi, sys; assert 'jax' not in sys.modules; import jax", None, "float64"),
        ("import jax, jaxepi", None, "float64"),
        ("import jaxepi, jax", "0", "float32"),
    ],
)
def test_importing_turns_on_float64_unless_the_user_chose(code, setting, expected):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    environment |= {"JAX_ENABLE_X64": setting} if setting else {}
    command = [sys.executable, "-c", f"{code}; print(jax.dtypes.canonicalize_dtype(float))"]
    assert subprocess.check_output(command, env=environment, text=True).strip() == expected
