"""One run."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxepi._batching.compiling import inside_jit
from jaxepi._engines import status
from jaxepi._engines.run import Run
from jaxepi._model.inputs.calendar import DateLike
from jaxepi._model.inputs.state import Inputs
from jaxepi._model.model import Model
from jaxepi._model.numbers import is_traced
from jaxepi._running.fitted import Given
from jaxepi._running.lone_run import run_alone, whole_model
from jaxepi._running.setting import Integration, Setting, Span
from jaxepi._running.traced.runs import run_traced

if TYPE_CHECKING:
    from jaxepi._inference.result import Fit


def simulate(
    model: "Model | Fit",
    parameters: Mapping[str, object] | None = None,
    *,
    initial: Mapping[str, object] | str | None = None,
    population: object = None,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    times: object = None,
    rtol: float = 1e-6,
    step: float | None = None,
    solver: object = None,
) -> Run:
    """Integrate a model once. Works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    It refines its steps, and changes method, until the results hold to `rtol`, and first derivatives to ten
    times that. If they cannot, a direct call raises. A traced one has a status, and NaN values and gradients.

    Args:
        model: What to run. A `Fit` brings its estimates, inputs and window, which other arguments override.
        parameters: Numbers, schedules or dated pandas Series. Those left out take their defaults.
            A fit's `parameters` serve too, with their addresses such as `beta.values` and `initial.E`.
        initial: People in each compartment at time 0. Those left out are empty.
        population: Fills the first compartment with everyone whom `initial` does not place.
        start: The initial state is at the end of this date. Dated inputs need it, and tables then show dates.
        end: The last date. The run is saved at time 0 and at the end of each day.
        days: The number of days, in place of `end`.
        times: Save at these times instead, given in days or as dates.
        rtol: The relative error allowed in the results.
        step: Take fixed steps of at most this many days. A direct call warns if they miss `rtol`; a traced
            one does not check them.
        solver: A diffrax solver to use in place of the automatic choice.

    Raises:
        InputError: If an argument cannot be used.
        SolverError: If a direct call fails.

    Examples:
        >>> import jaxepi as je
        >>> run = je.simulate(je.models.sir, {"beta": 0.3}, initial={"I": 10}, population=1e6, days=365)
        >>> run["I"].shape, run.flows["infection"].shape
        ((366,), (365,))
    """
    given = Given(model, parameters, initial, population, start)
    setting = Setting.checked(given, Span(days, end, times), Integration(rtol, step, solver))
    return run_at(setting, setting.inputs)


def run_at(setting: Setting, inputs: Inputs) -> Run:
    """One run with these inputs: by a direct call on the host, or as a JAX primitive if it is traced."""
    model, times, accuracy = setting.model, setting.times, setting.accuracy
    if model._holds_tracers or is_traced((inputs, times)) or inside_jit():
        series, outcome = run_traced(whole_model(model), accuracy, inputs, times)
    else:
        series, outcome = run_alone(model, accuracy, inputs, np.asarray(times)), np.array(status.OK, np.int8)
    return Run(series, times, outcome, inputs.parameters, model, setting.start, inputs.people)
