"""The first phase of a fit: an optax optimiser improves starting points that are spread over the box."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._batching.compiling import shared_by_threads
from jaxepi._batching.kernel import RowKernel
from jaxepi._batching.rows import Packed
from jaxepi._engines.ode.accuracy import Rung
from jaxepi._engines.ode.method import Level, Method
from jaxepi._inference.problem.objective import Objective
from jaxepi._inference.searching.batch import ProblemBatch
from jaxepi._inference.searching.members import arguments_of
from jaxepi._model.numbers import Array

if TYPE_CHECKING:
    import optax

# The optimiser works on logits, which cannot leave the box. A start on a bound is moved this far inside.
_MARGIN = 1e-3


@shared_by_threads
def default_optimizer() -> "optax.GradientTransformation":
    import optax

    return optax.adam(0.3)


def _compressed(loss: Array, gradient: Array, point: Array, floor: Array) -> tuple[Array, Array]:
    """An arcsinh (nearly log) of the loss, which spans nine orders of magnitude, and its logit gradient."""
    return jnp.arcsinh(loss / floor), gradient * point * (1 - point) / jnp.hypot(loss, floor)


@shared_by_threads
def _stepper(
    objective: Objective,
    method: Method,
    own: tuple[int, ...],
    is_wide: bool,
    given: "optax.GradientTransformation",
) -> tuple[RowKernel, RowKernel]:
    """The optimiser's `init` and one of its steps, for any number of starts."""
    import optax

    optimizer = optax.with_extra_args_support(given)

    def step(shared: tuple[Level, Packed], row: tuple[jax.Array, ...]) -> tuple[Array, optax.OptState, Array]:
        (level, packed), (leaves, floor, logits, state, loss, gradient) = shared, row

        # Only an optimiser with a line search calls this, and only then is the model compiled into the step.
        def value_and_grad(logits: Array) -> tuple[Array, Array]:
            point = jax.nn.sigmoid(logits)
            call = method, level, arguments_of(packed, own, leaves), point
            loss, gradient = objective.in_reverse(*call).others if is_wide else objective.evaluate(*call)[:2]
            return _compressed(loss, gradient, point, floor)

        @jax.custom_jvp
        def value_fn(logits: Array) -> Array:
            return value_and_grad(logits)[0]

        @value_fn.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value, grad = value_and_grad(*primals)
            return value, grad @ tangents[0]

        value, grad = _compressed(loss, gradient, jax.nn.sigmoid(logits), floor)
        grad = jnp.where(jnp.isfinite(value), grad, 0)
        updates, state = optimizer.update(grad, state, logits, value=value, grad=grad, value_fn=value_fn)
        moved = logits + updates
        moved = jnp.where(jnp.isfinite(moved), moved, logits)
        return moved, state, jax.nn.sigmoid(moved)

    return RowKernel(lambda _, logits: optimizer.init(logits)), RowKernel(step, method.unfit_for_kernels)


def explore(
    batch: ProblemBatch, rung: Rung, starts: np.ndarray, which: np.ndarray, device: jax.Device
) -> np.ndarray:
    """The best point that each start visits in the caller's optax steps."""
    calibration, members, (method, level) = batch.problem.calibration, batch.members, rung
    if not calibration.optimizer_steps:
        return starts
    optimizer = calibration.optimizer or default_optimizer()
    init, step = _stepper(members.objective, method, members.numbers, batch.is_wide, optimizer)
    points = np.clip(starts, _MARGIN, 1 - _MARGIN).astype(batch.dtype)
    logits = np.log(points / (1 - points))
    best, least = starts.copy(), np.full(len(starts), np.inf)
    state, floors = init((), logits, device), batch.loss_floors[which].astype(batch.dtype)
    for left in range(calibration.optimizer_steps, -1, -1):
        loss, gradient = batch.gradients(rung, points, which, device)
        better = loss < least
        best[better], least[better] = points[better], loss[better]
        if left:
            rows = members.beside(which, floors, logits, state, loss, gradient)
            logits, state, points = step((level, members.shared), rows, device)
    return best
