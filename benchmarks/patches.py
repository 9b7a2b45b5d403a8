"""A fit of 100 patches, against one start of L-BFGS-B on a gradient written by hand in JAX.

The peer takes the fewest Runge-Kutta steps that hold jaxepi's `rtol`, and stops once it has the minimum.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from _calls import neighbours, patch_call, patch_problem, with_verdict
from _harness import Row, in_turns, report, seconds_of, timed
from scipy import integrate, optimize, special
from threadpoolctl import threadpool_limits

PATCHES, RTOL = 100, 1e-6
# Two losses are those of one minimum if they are this close.
SAME_MINIMUM = 1e-2

_, PEOPLE, CASES = patch_problem(PATCHES)
MIXING, SIZES = neighbours(PATCHES), PEOPLE["population"]
FIRST = np.stack([SIZES - 10.0, np.full(PATCHES, 10.0)])


def slopes(y, beta, stack=jnp.stack):
    new = y[0] * (MIXING @ (beta * y[1] / SIZES))
    return stack([-new, new - 0.1 * y[1]])


def incidence(beta, steps):
    def step(y, _):
        a = slopes(y, beta)
        b = slopes(y + a / (2 * steps), beta)
        c = slopes(y + b / (2 * steps), beta)
        change = (a + 2 * b + 2 * c + slopes(y + c / steps, beta)) / (6 * steps)
        return y + change, -change[0]

    return jax.lax.scan(step, FIRST, length=len(CASES) * steps)[1].reshape(-1, steps, PATCHES).sum(1)


def error(predicted, beta):
    """The largest relative error in a day's count, against SciPy."""
    days = np.arange(len(CASES) + 1)
    exact = integrate.solve_ivp(
        lambda _, y: slopes(y.reshape(2, -1), beta, np.concatenate),
        (0, days[-1]),
        FIRST.ravel(),
        "DOP853",
        days,
        rtol=1e-13,
        atol=1e-10,
    )
    counts = -np.diff(exact.y[:PATCHES]).T
    return float(np.max(abs(predicted - counts) / np.maximum(counts, 1)))


def by_hand(steps):
    @jax.jit
    @jax.value_and_grad
    def loss(beta):
        mean = incidence(beta, steps) + 1e-12
        return 2 * (mean - CASES * jnp.log(mean) + special.gammaln(CASES + 1)).sum()

    start, bounds = np.full(PATCHES, 0.3), [(0.05, 1)] * PATCHES
    return lambda ftol: optimize.minimize(
        lambda x: jax.device_get(loss(x)), start, jac=True, bounds=bounds, options={"ftol": ftol}
    )


if __name__ == "__main__":
    fit_patches = patch_call(PATCHES)
    ours = {
        "one start": lambda: fit_patches(starts=1),
        "one start, with its verdict": lambda: with_verdict(fit_patches(starts=1)),
        "64 starts, with its verdict": lambda: with_verdict(fit_patches()),
    }
    # Each of these finds what those before it have compiled.
    firsts = {name: timed(call, 1)[1:] for name, call in ours.items()}
    fit = firsts["one start"][1]
    beta = fit.parameters["beta"]
    steps = next(n for n in range(1, 17) if error(incidence(beta, n), beta) <= RTOL)
    minimise = by_hand(steps)
    _, first, _ = timed(functools.partial(minimise, 1e-9), 1)
    ftol = next(x for x in 10.0 ** -np.arange(6, 14) if minimise(x).fun < fit.loss + SAME_MINIMUM)
    found = minimise(ftol)

    def peer():
        # Threads of the linear algebra library only slow L-BFGS-B on a problem of this size.
        with threadpool_limits(1, "blas"):
            return seconds_of(lambda: minimise(ftol))()

    seconds = in_turns({name: seconds_of(call) for name, call in ours.items()} | {"peer": peer}, 5)
    rows = []
    for name, (first_call, fit) in firsts.items():
        work = f"A fit of {PATCHES} patches, with a beta and a Poisson series for each: {name}"
        own = error(np.column_stack([each.predicted for each in fit.series.values()]), fit.parameters["beta"])
        theirs, note = error(incidence(found.x, steps), found.x), f"one start, {steps} steps a day"
        rows += [
            Row(work, "jaxepi", seconds[name], first_call, own, f"loss {fit.loss:.3f}"),
            Row(
                work, "jax.grad and L-BFGS-B", seconds["peer"], first, theirs, f"{note}; loss {found.fun:.3f}"
            ),
        ]
    report("patches", rows)
