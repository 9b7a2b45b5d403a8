"""The Dataset that every method returns, and its verdict in words."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxepi._errors import InputError
from jaxepi._model.inputs.addresses import element_names
from jaxepi._words import listed, number

if TYPE_CHECKING:
    import xarray as xr

# An input can be fixed if the upper confidence limit of its total index is below this.
NEGLIGIBLE = 0.01
# The largest number of inputs whose indices a sentence quotes.
_MOST_NAMED = 4
# The column of a count at the first saved time, where no interval ends.
_NO_COLUMN = -1


class IndexKind(NamedTuple):
    """The index by which a method ranks inputs, its name in words, and its threshold of importance."""

    variable: str
    words: str
    matters: float


MEASURES = {
    "sobol": IndexKind("ST", "total index", 0.05),
    "dgsm": IndexKind("bound", "bound on the total index", 0.05),
    "morris": IndexKind("mu_star", "mean absolute effect", 0.2),
    "prcc": IndexKind("prcc", "partial rank correlation", 0.2),
    "elasticities": IndexKind("elasticity", "elasticity", 0.1),
}


class OutputColumns:
    """Gives each number of each output a column. Time stays an axis; other axes become `peak[young]`.

    Args:
        outputs: The axes and the shape of each output, in the order of their columns.
        coords: The labels of time, and of any other axis that has some.
        scenarios: With these, the columns repeat for each, and hold the change that it makes.
    """

    def __init__(
        self,
        outputs: Mapping[str, tuple[tuple[str, ...], tuple[int, ...]]],
        coords: Mapping[str, Sequence[object]],
        scenarios: Sequence[str] = (),
    ) -> None:
        self.labels: list[str] = []
        self.over_time: list[bool] = []
        self.width = 0
        timed = any(dims[:1] == ("time",) for dims, _ in outputs.values())
        self.time = coords["time"] if timed else None
        saves, blocks = len(coords["time"]) if timed else 1, []
        for scenario, (name, (dims, shape)) in itertools.product(scenarios or [""], outputs.items()):
            if not math.prod(shape):
                raise InputError(f"Output {name!r} is empty: its shape is {shape}.")
            course = dims[:1] == ("time",)
            columns = self.width + np.arange(math.prod(shape)).reshape(shape[0] if course else 1, -1).T
            self.width += columns.size
            if course:
                columns = np.pad(columns, [(0, 0), (saves - shape[0], 0)], constant_values=_NO_COLUMN)
            blocks.append(np.broadcast_to(columns, (len(columns), saves)))
            axes = [coords.get(dim, range(size)) for dim, size in zip(dims, shape, strict=True)][course:]
            names = element_names(name, axes)
            self.labels += [f"change in {x} under {scenario}" for x in names] if scenarios else names
            self.over_time += [course] * len(columns)
        self._columns = np.concatenate(blocks) if timed else np.concatenate(blocks)[:, 0]

    def label_of(self, column: int) -> str:
        return self.labels[np.argwhere(self._columns == column)[0, 0]]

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
            placed = np.concatenate([values, blank], axis=-1)[..., self._columns]
            spread[name] = ("output", *axes, *time), np.moveaxis(placed, len(axes), 0)
        result = xr.Dataset(spread, coords, attrs)
        result.attrs = {"summary": " ".join(findings(result)), **attrs}
        return result


def overall(result: "xr.Dataset") -> "xr.Dataset":
    """One value for each output and input: a mean over time, weighted by the output's variance.

    Elasticities are read where the output is largest.
    """
    if "time" not in result.dims:
        return result
    if "elasticity" in result:
        return result.isel(time=abs(result["value"]).argmax("time").drop_vars("over_time")).drop_vars("time")
    spread = result["output_sd"].where(~result["constant"], 0)
    weights = (spread / spread.max("time")).fillna(1) ** 2
    totals = (result.drop_vars("constant") * weights).sum("time") / weights.sum("time")
    return totals.assign(constant=result["constant"].all("time")).assign_attrs(result.attrs)


def findings(result: "xr.Dataset") -> list[str]:
    """A sentence on each output, and one on the inputs that matter to none."""
    method, totals = result.attrs["method"], overall(result)
    if doubt := broken_bounds(result):
        return [doubt]
    sentences = [_of_output(totals, index) for index in range(totals.sizes["output"])]
    varying = ~totals["constant"].values
    if not varying.any():
        return sentences
    names, measure = totals["parameter"].values, MEASURES[method]
    if method in ("sobol", "dgsm"):
        minor = totals[f"{measure.variable}_high"].values[varying] < NEGLIGIBLE
        always = minor.all(axis=0)
        if always.any():
            sentences.append(
                f"{listed(names[always])} can be fixed: the total index is below {NEGLIGIBLE:g} "
                f"for every output, with {result.attrs['level']:.0%} confidence."
            )
        else:
            scope = " for all outputs at once" if minor.any() else ""
            sentences.append(
                f"No input can be fixed{scope}: none has a total index surely below {NEGLIGIBLE:g}."
            )
        for label, fixable in zip(totals["output"].values[varying], minor & ~always, strict=True):
            if fixable.any():
                sentences.append(
                    f"For {label} alone, {listed(names[fixable])} can {'also ' * bool(always.any())}be fixed."
                )
    elif method == "morris":
        largest = totals["mu_star"].values[varying].max(axis=1, keepdims=True)
        minor = (totals["mu_star_high"].values[varying] < 0.05 * largest).all(axis=0)
        if minor.any():
            sentences.append(
                f"{listed(names[minor])} can probably be fixed: the effect is under 5% of the largest for "
                "every output."
            )
    return sentences


def broken_bounds(result: "xr.Dataset") -> str:
    """Total indices sum to 1 or more, so bounds on them that sum to less have missed something."""
    if "bound" not in result:
        return ""
    totals = overall(result)
    broken = ((totals["bound_high"].sum("parameter") < 0.95) & ~totals["constant"]).values
    if not broken.any():
        return ""
    return (
        f"The bounds for {listed(totals['output'].values[broken])} sum to less than 1, so they do not hold: "
        "there are jumps, or changes too steep for this sample. Use sobol or morris."
    )


def _of_output(totals: "xr.Dataset", index: int) -> str:
    method, label = totals.attrs["method"], str(totals["output"].values[index])
    if totals["constant"].values[index]:
        return f"{label} does not change with these inputs."
    if "over_time" in totals.coords and totals["over_time"].values[index]:
        label += ", at its largest," if method == "elasticities" else ", over its whole course,"
    measure = MEASURES[method]
    values = totals[measure.variable].values[index]
    if np.isnan(values).any():
        return f"{label} is 0 here, so it has derivatives but no elasticities."
    sizes = abs(values)
    leading = sizes >= measure.matters * (sizes.max() if method in ("morris", "elasticities") else 1)
    if method == "prcc":
        leading &= totals["prcc_low"].values[index] * totals["prcc_high"].values[index] > 0
    if not (leading & (sizes > 0)).any():
        return f"No input stands out for {label.rstrip(',')} by its {measure.words}."
    form = {"prcc": "+.2f", "elasticities": "+.3g"}.get(method, ".2f")
    texts = [number(value) if method == "morris" else format(value, form) for value in values]
    order = [at for at in np.argsort(-sizes, kind="stable") if leading[at]]
    names = totals["parameter"].values
    parts = [
        f"{names[at]} ({measure.words + ' ' if at == order[0] else ''}{texts[at]})"
        for at in order[:_MOST_NAMED]
    ]
    if len(order) > _MOST_NAMED:
        parts.append(f"less on {listed(names[order[_MOST_NAMED:]])}")
    sentence = f"{label} {'may depend' if method == 'dgsm' else 'depends'} most on {listed(parts)}."
    if method == "sobol" and totals["S1_high"].values[index].sum() < 0.95:
        sentence += f" Interactions make about {1 - totals['S1'].values[index].sum():.0%} of its variance."
    return sentence
