"""A fitting problem: the loss at many points of the unit box, with its gradient and curvature."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi._analyses.fitting.alignment import Rows, Target, align
from jaxepi._analyses.fitting.observed import Observed
from jaxepi._analyses.fitting.unknowns import Box, Limits, current_values
from jaxepi._analyses.runner import Program
from jaxepi._analyses.setting import Setting, cast
from jaxepi._batching.blocks import local_devices
from jaxepi._batching.kernel import RowKernel, Width, choose_width
from jaxepi._engines import status
from jaxepi._engines.grid import Grid
from jaxepi._engines.ode.ladder import Attempt, gap
from jaxepi._engines.ode.solve import Method, Plan
from jaxepi._engines.outputs import resolve_outputs
from jaxepi._errors import InputError
from jaxepi._model.addresses import substitute
from jaxepi._model.inputs import Inputs
from jaxepi._model.numbers import Array

# Lanes in lockstep on a CPU. Fewer than in a sweep, so that starts which are done soon stop costing time.
_LANES = 64
_ADAPTIVE_LANES = 16


class Rung(NamedTuple):
    """How finely the model is integrated."""

    method: Method
    level: Any


class Arguments(NamedTuple):
    """Everything numeric that the loss depends on, but the point."""

    inputs: Inputs
    grid: Grid
    limits: Limits
    targets: tuple[Target, ...]


class Evaluation(NamedTuple):
    """The loss near a point is `loss + gradient·d + d·curvature·d / 2`. A failed run has NaN throughout."""

    loss: Array
    gradient: Array
    curvature: Array
    predicted: Array
    status: Array


@dataclass(frozen=True)
class Objective:
    """The part of a problem that is compiled, as pure functions of a point in the unit box."""

    program: Program
    box: Box

    def predict(
        self, method: Method, level: Array, arguments: Arguments, point: Array
    ) -> tuple[Array, Array]:
        """The model's counterpart of every value in the data, and the run's status."""
        values = self.box.decode(point, arguments.limits)
        courses, outcome = self.program.evaluate(method, level, arguments.inputs, arguments.grid, values)
        pairs = zip(arguments.targets, self.program.outputs.named, strict=True)
        return jnp.concatenate([target.predict(courses[name]) for target, (name, _) in pairs]), outcome

    def score(self, arguments: Arguments, predicted: Array, slopes: Array) -> tuple[Array, Array, Array]:
        """The sum of squares, its gradient and its Gauss-Newton matrix. `slopes` has a row for each unknown."""
        residuals = predicted - jnp.concatenate([target.data for target in arguments.targets])
        return residuals @ residuals, 2 * slopes @ residuals, 2 * slopes @ slopes.T

    def evaluate(self, method: Method, level: Array, arguments: Arguments, points: Array) -> Evaluation:
        """Several points at once, in forward mode.

        Each pair of point and direction gets a lane of its own. That repeats the plain run for each direction,
        but keeps every array one contiguous vector, however few the unknowns.
        """
        count, size = points.shape

        def along(point: Array, direction: Array) -> Any:
            predict = functools.partial(self.predict, method, level, arguments)
            return jax.jvp(predict, (point,), (direction,), has_aux=True)

        directions = jnp.tile(jnp.eye(size, dtype=points.dtype), (count, 1))
        predicted, slopes, outcome = jax.vmap(along)(jnp.repeat(points, size, axis=0), directions)
        predicted, slopes = predicted[::size], slopes.reshape(count, size, -1)
        scores = jax.vmap(self.score, in_axes=(None, 0, 0))(arguments, predicted, slopes)
        return Evaluation(*scores, predicted, outcome[::size])


@functools.lru_cache(maxsize=64)
def _kernel(objective: Objective, method: Method, groups: int) -> RowKernel:
    return RowKernel(lambda shared, points: objective.evaluate(method, *shared, points), Width(1, groups))


class Problem:
    """A checked problem on the host. It can be sent to another process."""

    def __init__(
        self,
        setting: Setting,
        box: Box,
        limits: Limits,
        observe: Mapping[str, Observed],
        rows: Mapping[str, Rows],
    ) -> None:
        self.setting, self.box, self.limits = setting, box, limits
        model, times, dtype = setting.model, setting.times, setting.accuracy.dtype
        self.guess = box.encode(current_values(setting, box, limits), limits)
        outputs = {name: observed._output(model, name) for name, observed in observe.items()}
        resolved = resolve_outputs(
            model, outputs, self.inputs_at(self.guess), times.astype(dtype), setting.start
        )
        self.targets = {}
        for name, observed in observe.items():
            shape = resolved.derived_shapes.get(name, (len(times) - (observed.flow is not None),))
            if shape not in ((len(times),), (len(times) - 1,)):
                raise InputError(
                    f"The function of {name!r} must return one value for each of the {len(times)} saved times, "
                    f"or for each interval between them, but it returns shape {shape}."
                )
            self.targets[name] = align(
                name, observed, rows[name], times, setting.start, shape[0] < len(times)
            )
        plan = Plan(model, resolved.records, setting.zero_parameters)
        self.objective = Objective(Program(plan, setting.addresses, resolved), box)
        self.arguments = cast(
            Arguments(setting.inputs, setting.grid, limits, tuple(self.targets.values())), dtype
        )
        self.data = np.concatenate([target.data for target in self.targets.values()])
        # Predictions need only absolute accuracy below one person, or far below the size of their series.
        self.floors = np.concatenate(
            [np.full(len(t.data), min(1e-3 * np.abs(t.data).mean(), 1) or 1) for t in self.targets.values()]
        )
        # A difference in loss that the solver's own error could make.
        self.loss_floor = float(
            np.sum((setting.accuracy.rtol * np.maximum(np.abs(self.data), self.floors)) ** 2)
        )

    def inputs_at(self, point: np.ndarray) -> Inputs:
        values = {name: np.asarray(value) for name, value in self.box.decode(point, self.limits).items()}
        return substitute(self.setting.inputs, self.box.addresses, cast(values, self.setting.accuracy.dtype))

    def lockstep(self, method: Method, device: Any = None) -> int:
        """How many points cost as much as one."""
        model, itemsize = self.setting.model, self.setting.accuracy.dtype.itemsize
        state = 2 * itemsize * math.prod(model._shape) * len(model.compartments)
        course = 2 * itemsize * math.prod(model._shape) * len(self.setting.times) * len(self.targets)
        most = _LANES if method.solver is None else _ADAPTIVE_LANES
        lanes = choose_width(device or local_devices()[0], state, course, most).lanes
        return int(np.clip(lanes // self.box.size, 1, 256))

    def kernel(self, method: Method, device: Any = None) -> RowKernel:
        return _kernel(self.objective, method, max(1, 32 // self.lockstep(method, device)))

    def evaluate(self, rung: Rung, points: np.ndarray, device: Any = None) -> Evaluation:
        """Every row of `points`. The loss is infinite where the run, or its derivative, failed."""
        count, together = len(points), self.lockstep(rung.method, device)
        padded = points[np.minimum(np.arange(-(-count // together) * together), count - 1)]
        chunks = padded.reshape(-1, together, self.box.size).astype(self.setting.accuracy.dtype)
        parts = self.kernel(rung.method, device)((rung.level, self.arguments), chunks, device)
        found = Evaluation(*(np.array(part.reshape(-1, *part.shape[2:])[:count]) for part in parts))
        with np.errstate(invalid="ignore", over="ignore"):
            sound = np.isfinite(found.loss + found.curvature.sum((1, 2)))
        found.loss[~sound] = np.inf
        found.status[~sound & (found.status == status.OK)] = status.SOLVER_FAILED
        return found

    def rung_for(
        self, points: np.ndarray, rtol: float, share: float = 1.0, device: Any = None
    ) -> Rung | None:
        """The lowest rung that agrees with the next one to `rtol` at this `share` of the usable points."""
        for method, levels in self.setting.accuracy.stages(self.objective.program.plan, self.setting.grid):
            if len(levels) == 1:
                return Rung(method, levels[0])
            coarse = None
            for lower, level in zip((None, *levels), levels, strict=False):
                found = self.evaluate(Rung(method, level), points, device)
                fine = Attempt(found.predicted / self.floors, found.status, np.ones(len(points)))
                usable = (found.status != status.INVALID_INPUT) & (found.status != status.NEGATIVE_PEOPLE)
                if (
                    coarse is not None
                    and np.sum(gap(coarse, fine, None)[usable] <= rtol) >= share * usable.sum()
                ):
                    return Rung(method, lower)
                if method.solver is not None and (found.status == status.SOLVER_FAILED).all():
                    break
                coarse = fine
        return None
