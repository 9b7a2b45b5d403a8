"""From a course of the model to what is reported: a fraction, a delay, a weekday pattern, and noise."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi._engines.outputs import Outputs, resolve_outputs
from jaxepi._errors import InputError
from jaxepi._inference.observing.noise import NOISES, Noise
from jaxepi._inference.observing.observed import Observed
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.numbers import Array
from jaxepi._running.setting import Setting


def table_of(series: str) -> str:
    """The name of the table whose column this series is, or else its own."""
    return str(series).partition("[")[0]


class Reporting(NamedTuple):
    """The numbers that say how one series is reported. `None` stands for a step that it does not have.

    Attributes:
        offset: Added to the data and the model alike, so that a zero has a logarithm.
        first_weekday: That of time 0, with Monday as 0.
        past, days_ago: The course before its first value, as multiples of that value if `past_is_relative`.
        tested: For each value of a survey. It comes with the data, and is filled in where it is needed.
    """

    reporting: Array = None
    delay: Array = None
    weekday: Array = None
    dispersion: Array = None
    offset: Array = None
    first_weekday: Array = None
    past: Array = None
    days_ago: Array = None
    past_is_relative: Array = None
    sensitivity: Array = None
    specificity: Array = None
    tested: Array = None

    def shifted(self, values: Array) -> Array:
        return values if self.offset is None else values + self.offset


@dataclass(frozen=True)
class ObservationModel:
    """What is compiled of one series, or of the alike ones that are `stacked` along a first axis."""

    name: str
    noise: Noise
    is_count: bool
    stacked: tuple[str, ...] = ()

    def unknowns(self, field: str, among: Collection[str]) -> list[str]:
        """The unknown that sets a field of each series here, its own or its table's; none if it is fixed."""
        names = ((f"{name}.{field}", f"{table_of(name)}.{field}") for name in self.stacked or [self.name])
        return [own if own in among else shared for own, shared in names if own in among or shared in among]

    def filled(self, report: Reporting, values: Mapping[str, Array]) -> Reporting:
        """`report` with the values of this series' own unknowns."""
        fitted = {field: self.unknowns(field, values) for field in Reporting._fields}
        return report._replace(**{key: self.picked(values, names) for key, names in fitted.items() if names})

    def picked(self, values: Mapping[str, Array], names: Sequence[str] = ()) -> Array:
        """What `values` holds under these names; by default, under those of the series."""
        found = [values[name] for name in names or self.stacked or [self.name]]
        if self.stacked:
            return lax.concatenate([lax.expand_dims(each, [0]) for each in found], 0)
        return found[0]

    def noise_of(self, report: Reporting) -> Noise:
        return replace(self.noise, trials=report.tested) if self.noise.is_survey else self.noise

    def reported(self, course: Array, times: Array, report: Reporting) -> Array:
        """The expected reports along one `course`, whose run was saved at `times`."""
        closes = times[1:] if self.is_count else times
        if report.delay is not None:
            lengths = jnp.diff(times) if self.is_count else 1
            daily = course / lengths
            past = report.past * jnp.where(report.past_is_relative > 0, daily[0], 1)
            known = jnp.concatenate([closes[0] - report.days_ago, closes]), jnp.concatenate([past, daily])

            def late(days: Array) -> Array:
                return jnp.interp(closes - days, *known) * lengths

            spread = report.delay.ndim
            course = (
                report.delay @ jax.vmap(late)(jnp.arange(len(report.delay))) if spread else late(report.delay)
            )
        if report.weekday is not None:
            weekdays = (jnp.ceil(closes).astype(int) + report.first_weekday) % 7
            course = course * (report.weekday / report.weekday.mean())[weekdays]
        course = course if report.reporting is None else course * report.reporting
        if report.sensitivity is not None:
            course = report.sensitivity * course + (1 - report.specificity) * (1 - course)
        return course

    def draw(self, random: np.random.Generator, mean: np.ndarray, report: Reporting) -> np.ndarray:
        """Noisy observations about `mean`.

        For least squares, put the standard deviation in the dispersion.
        """
        return self.noise_of(report).sample(random, report.shifted(mean), report.dispersion) - report.shifted(
            0.0
        )

    def scattered(
        self, mean: np.ndarray, deviation: np.ndarray, normals: np.ndarray, report: Reporting
    ) -> np.ndarray:
        return self.noise_of(report).scattered(report.shifted(mean), deviation, normals) - report.shifted(0.0)

    def stated_variance(self, mean: np.ndarray, report: Reporting) -> np.ndarray:
        """That of the working residuals, if the noise is right."""
        return np.ones(mean.shape) / self.noise_of(report).information(
            report.shifted(mean), report.dispersion
        )

    def working_residuals(self, data: np.ndarray, mean: np.ndarray, report: Reporting) -> np.ndarray:
        return self.noise_of(report).working_residuals(
            report.shifted(data), report.shifted(mean), report.dispersion
        )

    def residuals(self, data: np.ndarray, mean: np.ndarray, report: Reporting) -> np.ndarray:
        return self.noise_of(report).residuals(report.shifted(data), report.shifted(mean), report.dispersion)


def observation_models(
    setting: Setting, observe: Mapping[str, Observed], inputs: Inputs, times: np.ndarray
) -> tuple[Outputs, tuple[ObservationModel, ...]]:
    """What a run must keep for these series, and the model of each."""
    model, saves, found = setting.model, len(times), []
    outputs = {name: observed._output(model, name) for name, observed in observe.items()}
    resolved = resolve_outputs(
        model, outputs, inputs, times.astype(setting.accuracy.dtype), setting.start, together=True
    )
    for name, observed in observe.items():
        shape = resolved.shapes[name]
        if shape not in ((saves,), (saves - 1,)):
            raise InputError(
                f"The function of {name!r} must return one value for each of the {saves} saved times, or for "
                f"each interval between them, in a run of any length. It returns shape {shape}."
            )
        found.append(ObservationModel(name, NOISES[observed.noise], is_count=shape[0] < saves))
    return resolved, tuple(found)
