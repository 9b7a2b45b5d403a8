"""Converts the flat columns that the estimators work on to a labelled Dataset."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.inputs.addresses import element_names

if TYPE_CHECKING:
    import xarray as xr

# The column of a count at the first saved time, where no interval ends.
_NO_COLUMN = -1


class OutputColumns:
    """Gives each number of each output a column. Time stays an axis; other axes become `peak[young]`.

    Args:
        outputs: The axes and the shape of each output, in the order of their columns.
        coords: The labels of time, and of any other axis that has some.
    """

    def __init__(
        self,
        outputs: Mapping[str, tuple[tuple[str, ...], tuple[int, ...]]],
        coords: Mapping[str, Sequence[object]],
    ) -> None:
        self.labels: list[str] = []
        self.over_time: list[bool] = []
        self.width = 0
        timed = any(dims[:1] == ("time",) for dims, _ in outputs.values())
        self.time = coords["time"] if timed else None
        saves, places = len(coords["time"]) if timed else 1, []
        for name, (dims, shape) in outputs.items():
            if not math.prod(shape):
                raise InputError(f"Output {name!r} is empty: its shape is {shape}.")
            course = dims[:1] == ("time",)
            columns = self.width + np.arange(math.prod(shape)).reshape(shape[0] if course else 1, -1).T
            self.width += columns.size
            if course:
                columns = np.pad(columns, [(0, 0), (saves - shape[0], 0)], constant_values=_NO_COLUMN)
            places.append(np.broadcast_to(columns, (len(columns), saves)))
            axes = [coords.get(dim, range(size)) for dim, size in zip(dims, shape, strict=True)][course:]
            self.labels += element_names(name, axes)
            self.over_time += [course] * len(columns)
        self._places = np.concatenate(places) if timed else np.concatenate(places)[:, 0]

    def label_of(self, column: int) -> str:
        return self.labels[np.argwhere(self._places == column)[0, 0]]

    def dataset(
        self, factors: Sequence[str], variables: Mapping[str, np.ndarray], **attrs: object
    ) -> "xr.Dataset":
        """Build a Dataset from arrays with zero, one or two axes of factors, followed by the columns."""
        import xarray as xr

        coords: dict[str, object] = {"output": self.labels, "parameter": list(factors)}
        time = () if self.time is None else ("time",)
        if time:
            coords |= {"time": self.time, "over_time": ("output", self.over_time)}
        spread = {}
        for name, values in variables.items():
            axes = ("parameter", "partner")[: values.ndim - 1]
            coords |= {axis: list(factors) for axis in axes}
            blank = np.full((*values.shape[:-1], 1), name in ("constant", "p_value"), values.dtype)
            placed = np.concatenate([values, blank], axis=-1)[..., self._places]
            spread[name] = ("output", *axes, *time), np.moveaxis(placed, len(axes), 0)
        return xr.Dataset(spread, coords, attrs)
