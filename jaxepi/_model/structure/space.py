"""A model on a line or grid of places, where each cell meets only its neighbours."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.inputs.schedules import Schedule
from jaxepi._model.numbers import as_count, as_floats, brief, is_traced
from jaxepi._model.parameter import Parameter
from jaxepi._model.structure.defaults import by_stratum
from jaxepi._model.structure.draft import Draft
from jaxepi._model.structure.invariance import require_same_meaning
from jaxepi._model.structure.mixing import Kernel
from jaxepi._model.structure.routes import Neighbours, movements
from jaxepi._model.structure.strata import add_axes, connect

if TYPE_CHECKING:
    from jaxepi._model.model import Model


def on_grid(
    self: "Model",
    shape: int | Sequence[int],
    *,
    kernel: Any = None,
    diffusion: Any = None,
    moving: Sequence[str] | None = None,
    periodic: bool = False,
    parameters: Mapping[str, Any] | None = None,
) -> "Model":
    """A new model with the axes `x`, `y` and `z` of a grid. Its cost grows in step with the cells.

    Args:
        shape: The number of cells along one, two or three axes.
        kernel: Weights around a cell, of odd length along each axis. The force of infection uses this
            weighted mean of prevalence, over the cells that exist and have people. It becomes the parameter
            `kernel`. Without it infection stays within a cell.
        diffusion: The rate, per person and day, of moving to each neighbour. It becomes the parameter
            `diffusion`.
        moving: The compartments that diffuse; by default, all.
        periodic: Join opposite edges. Otherwise nobody crosses an edge.
        parameters: Defaults by cell, as in `stratify`.

    Examples:
        >>> import jaxepi as je
        >>> plane = je.models.sir.on_grid((50, 30), diffusion=1.0, moving=["I"])
        >>> {axis: len(labels) for axis, labels in plane.strata.items()}
        {'x': 50, 'y': 30}
    """
    sizes = [as_count(size, "Each side of a grid") for size in (shape if np.ndim(shape) else [shape])]  # type: ignore[union-attr]
    if not 1 <= len(sizes) <= 3:
        raise InputError(f"A grid has one, two or three axes, but its shape is {brief(shape)}.")
    if diffusion is None and (kernel is None or moving is not None):
        raise InputError("Nothing links the cells. Give kernel=, or diffusion= for those who are moving.")
    draft = Draft(self)
    axes = add_axes(self, draft, dict(zip("xyz", sizes, strict=False)), parameters)
    if kernel is not None:
        weights = kernel.values[0] if isinstance(kernel, Schedule) else as_floats(kernel, "The kernel")
        if weights.ndim != len(sizes) or any(size % 2 == 0 for size in weights.shape):
            raise InputError(
                f"The kernel must have {len(sizes)} axes like the grid, each of odd length so that it has a "
                f"centre, but its shape is {weights.shape}."
            )
        if not is_traced(weights) and not weights.any():
            raise InputError("The kernel is all zeros, so it has no mean. Give some cell a weight.")
        name = draft.add_array("kernel", kernel, weights.shape, "weights of the cells around each cell")
        connect(self, draft, (), Kernel(axes, name, periodic))
    require_same_meaning(self, parameters or (), meet=kernel is not None)
    if diffusion is not None:
        declared = Parameter(unit="per day", doc="rate of moving to each neighbouring cell")
        default = by_stratum(draft, "diffusion", diffusion, 0.0, len(sizes))
        name = draft.add_parameter("diffusion", replace(declared, default=default))
        movers = draft.members(self.compartments if moving is None else moving)
        draft.add_flows(name, movements(movers, Neighbours(axes, periodic), name))
    return draft.finish()
