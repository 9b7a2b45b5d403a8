"""Gradients through `simulate` in a user's own JAX code, beside diffrax written by hand.

jaxepi has its default rtol. diffrax has the loosest tolerance, in half decades, at which its gradients are as
accurate. The truth is Dopri8 in fixed steps. First calls are timed in fresh processes.
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from _harness import Row, in_turns, report, seconds_of
from _standard import CONTACT, ISOLATION, NAMES, POPULATION, draws, slopes

import jaxepi as je  # isort: skip  (first, for float64)

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

DAYS, REGIONS = 120, 6
TOLERANCES = 10 ** np.arange(-4, -12, -0.5)


class Job(NamedTuple):
    """`loss(course)` is a function of `point`. Each of the others gives the course, at the point."""

    loss: Callable
    point: object
    ours: Callable
    theirs: Callable


def by_diffrax(field, first, tolerance):
    """With no tolerance, the truth. Adaptive steps spoil a gradient at very tight ones."""
    is_truth = tolerance is None
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: jnp.stack(field(*y))),
        diffrax.Dopri8() if is_truth else diffrax.Tsit5(),
        0.0,
        float(DAYS),
        0.25 if is_truth else None,
        jnp.array(first),
        saveat=diffrax.SaveAt(ts=np.arange(DAYS + 1.0)),
        stepsize_controller=diffrax.ConstantStepSize()
        if is_truth
        else diffrax.PIDController(tolerance, tolerance),
        throw=False,
    ).ys


def squared_logs(course):
    return lambda x: jnp.sum(jnp.log1p(course(x)) ** 2)


def small_model(count=None):
    """The hospital's course in SEIR-HCD, and its gradient in eight inputs."""

    def ours(x):
        given = {"a": ISOLATION, **dict(zip(NAMES[:7], x, strict=False))}
        return je.simulate(je.models.seir_hcd, given, initial={"E": x[7]}, population=POPULATION, days=DAYS)[
            "H"
        ]

    def theirs(tolerance, x):
        first = [POPULATION - x[7], x[7], 0, 0, 0]
        return by_diffrax(lambda *y: slopes(*y, x, CONTACT)[:5], first, tolerance)[:, 3]

    def gradient(course):
        one = jax.grad(squared_logs(course))
        return one if count is None else jax.vmap(one)

    points = jnp.asarray(draws(count or 1))
    return Job(gradient, points if count else points[0], ours, theirs)


def network():
    """A network of 301 weights scales the contacts of an SEIR model."""
    net = eqx.nn.MLP(2, "scalar", 15, 2, jnp.tanh, jax.nn.sigmoid, key=jax.random.key(0))
    weights, static = eqx.partition(net, eqx.is_array)

    def contact(net, I, R):
        return 2 * net(jnp.stack([I / 1e5, R / 1e6]))

    flows = {
        "infection": je.Infection("S", "E", by={"I": 0.6}, scale=lambda t, y, p: contact(p.net, y.I, y.R)),
        "onset": je.Flow("E", "I", 0.3),
        "recovery": je.Flow("I", "R", 0.2),
    }
    model = je.Model("learned", ["S", "E", "I", "R"], {"net": net}, flows)

    def ours(weights):
        given = {"net": eqx.combine(weights, static)}
        return je.simulate(model, given, initial={"I": 100}, population=1e6, days=DAYS)["I"]

    def theirs(tolerance, weights):
        def field(S, E, I, R):
            new = 0.6 * contact(eqx.combine(weights, static), I, R) * S * I / 1e6
            return -new, new - 0.3 * E, 0.3 * E - 0.2 * I, 0.2 * I

        return by_diffrax(field, [1e6 - 100, 0, 100, 0], tolerance)[:, 2]

    return Job(lambda course: jax.grad(squared_logs(course)), weights, ours, theirs)


def regions():
    """Daily onsets of SEIR in six regions, from the logarithms of each one's beta and first cases."""
    sizes = np.geomspace(2e5, 2e6, REGIONS)

    def ours(x):
        def region(beta, seed, size):
            given = {"beta": beta, "sigma": 0.3, "gamma": 0.2}
            run = je.simulate(je.models.seir, given, initial={"E": seed}, population=size, days=DAYS)
            return run.flows["onset"]

        return jax.vmap(region)(*jnp.exp(x), sizes)

    def theirs(tolerance, x):
        def region(beta, seed, size):
            def field(S, E, I, _):
                new = beta * S * I / size
                return -new, new - 0.3 * E, 0.3 * E - 0.2 * I, 0.3 * E

            return jnp.diff(by_diffrax(field, [size - seed, seed, 0, 0], tolerance)[:, 3])

        return jax.vmap(region)(*jnp.exp(x), sizes)

    point = jnp.log(np.array([np.linspace(0.4, 0.6, REGIONS), np.linspace(10, 60, REGIONS)]))
    return Job(lambda course: jax.grad(squared_logs(course)), point, ours, theirs)


JOBS = {
    "One gradient of SEIR-HCD in 8 inputs, under jit": small_model,
    "256 such gradients under vmap": partial(small_model, 256),
    "The gradient in 301 weights of a network in a rate": network,
}


def matched(job):
    """Our error, and diffrax's tolerance and error. Each input moves by its own size."""
    theirs = jax.jit(lambda tolerance: job.loss(partial(job.theirs, tolerance))(job.point))
    shape = jnp.shape(job.point) if isinstance(job.point, jax.Array) else (-1,)

    def scaled(gradient):
        return (ravel_pytree(gradient)[0] * ravel_pytree(job.point)[0]).reshape(shape)

    truth = scaled(theirs(None))

    def error(gradient):
        return float((abs(scaled(gradient) - truth).max(-1) / abs(truth).max(-1)).max())

    ours = error(jax.jit(job.loss(job.ours))(job.point))
    for tolerance in map(float, TOLERANCES[np.log10(TOLERANCES) < np.log10(ours) + 2]):
        if (found := error(theirs(tolerance))) <= ours:
            break
    return ours, tolerance, found


def first_call(work, tolerance):
    done = subprocess.run(
        [sys.executable, __file__, work, json.dumps(tolerance)], stdout=subprocess.PIPE, check=True
    )
    return float(done.stdout)


def compiled(job, tolerance):
    call = jax.jit(job.loss(partial(job.theirs, tolerance) if tolerance else job.ours))
    return lambda: jax.block_until_ready(call(job.point))


def compared(work, job, with_first_calls=True):
    our_error, tolerance, their_error = matched(job)
    calls = {each: compiled(job, each) for each in (None, tolerance)}
    seconds = in_turns(
        {each: seconds_of(call, 30 if each is None else 3) for each, call in calls.items()}, 15
    )
    firsts = in_turns({each: partial(first_call, work, each) for each in calls if with_first_calls}, 2)
    yield Row(work, "jaxepi", seconds[None], firsts.get(None), our_error)
    note = f"Tsit5 at {tolerance:.0e}"
    yield Row(work, "diffrax by hand", seconds[tolerance], firsts.get(tolerance), their_error, note)


def by_nuts():
    """The time for each gradient that NUTS takes, once it is compiled. Both chains take about as many."""
    import numpyro
    from numpyro import distributions as dist
    from numpyro.infer import NUTS, init_to_value

    job = regions()
    our_error, tolerance, their_error = matched(job)
    cases = np.random.default_rng(0).poisson(job.ours(job.point))

    spread, low, high = np.array([[0.2], [0.7]]), np.log([[0.1], [1]]), np.log([[2], [1000]])

    def model(course):
        mean = numpyro.sample("mean", dist.Normal(np.log([[0.5], [30]]), 0.5))
        x = numpyro.sample("x", dist.TruncatedNormal(mean, spread, low=low, high=high).expand([2, REGIONS]))
        numpyro.sample("cases", dist.NegativeBinomial2(course(x) + 0.1, 20), obs=cases)

    def chain(course):
        sampler = NUTS(
            partial(model, course),
            dense_mass=True,
            max_tree_depth=5,
            init_strategy=init_to_value(values={"x": job.point}),
        )

        def turn(state, _):
            return (state := sampler.sample(state, (), {})), state.num_steps

        began = time.perf_counter()
        first = sampler.init(jax.random.key(0), 100, model_args=(), model_kwargs={})
        whole = jax.jit(lambda state: jax.lax.scan(turn, state, length=200)[1].sum())
        steps = int(whole(first))
        return time.perf_counter() - began, seconds_of(lambda: int(whole(first)))(), steps

    work = f"A user's NumPyro model of {REGIONS} regions: 100 + 100 draws by NUTS"
    contenders = (
        ("jaxepi", job.ours, our_error),
        ("diffrax by hand", partial(job.theirs, tolerance), their_error),
    )
    for name, course, error in contenders:
        first, seconds, steps = chain(course)
        yield Row(work, name, seconds, first, error, f"{steps:,} gradients")


if __name__ == "__main__":
    if len(sys.argv) == 3:
        je.simulate, je.models.seir_hcd  # noqa: B018  (both libraries are imported before the clock starts)
        call, began = compiled(JOBS[sys.argv[1]](), json.loads(sys.argv[2])), time.perf_counter()
        call()
        print(time.perf_counter() - began)
    else:
        report(
            "gradients", [*(row for work, job in JOBS.items() for row in compared(work, job())), *by_nuts()]
        )
