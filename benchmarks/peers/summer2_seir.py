"""An age-structured SEIR sweep in summer2, with each of its solvers. Runs in an environment of its own."""

import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from summer2 import CompartmentalModel, Stratification
from summer2.parameters import Parameter

request = json.load(sys.stdin)
sizes, rows = np.array(request["sizes"]), {name: np.array(each) for name, each in request["rows"].items()}
ages, count = len(sizes), len(rows["beta"])


def declare(timestep):
    model = CompartmentalModel([0, request["days"]], ["S", "E", "I", "R"], ["I"], timestep=timestep)
    model.set_initial_population({"S": sizes.sum() - request["first"], "I": request["first"]})
    model.add_infection_frequency_flow("infection", Parameter("beta"), "S", "E")
    model.add_transition_flow("onset", Parameter("sigma"), "E", "I")
    model.add_transition_flow("recovery", Parameter("gamma"), "I", "R")
    labels = [str(number) for number in range(ages)]
    bands = Stratification("band", labels, ["S", "E", "I", "R"])
    bands.set_population_split(dict(zip(labels, (sizes / sizes.sum()).tolist(), strict=True)))
    bands.set_mixing_matrix(np.array(request["matrix"]))
    model.stratify_with(bands)
    return model


def reduced(timestep, **solver):
    """Its compiled run, cut down to the largest daily I and the last R."""
    example = {name: float(each[0]) for name, each in rows.items()}
    run = declare(timestep).get_runner(example, dyn_params=list(rows), **solver).function

    def one(parameters):
        people = run(parameters=parameters)["outputs"][:: round(1 / timestep)].reshape(-1, 4, ages).sum(2)
        return jax.numpy.stack([people[:, 2].max(), people[-1, 3]])

    return one


def measure(one, lanes):
    call = jax.jit(one if lanes == 1 else jax.vmap(one))

    def block(first):
        which = first if lanes == 1 else slice(first, first + lanes)
        return np.asarray(call({name: each[which] for name, each in rows.items()})).reshape(-1, 2)

    began = time.perf_counter()
    block(0)
    first_call, seconds = time.perf_counter() - began, []
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for _ in range(3):
            began = time.perf_counter()
            values = np.concatenate(list(pool.map(block, range(0, count, lanes))))
            seconds.append(time.perf_counter() - began)
    return {"seconds": min(seconds), "first_call": first_call, "values": values.tolist()}


solvers = {
    f"odeint at {tolerance:g}": reduced(
        1.0, solver="odeint", solver_args={"rtol": tolerance, "atol": tolerance}
    )
    for tolerance in (1e-4, 1e-5, 1e-6)
}
solvers["rk4, daily"] = reduced(1.0, solver="rk4")
print(
    json.dumps(
        [
            {"solver": name, "lanes": lanes, **measure(one, lanes)}
            for name, one in solvers.items()
            for lanes in (1, 32)
        ]
    )
)
