"""`jaxepi filter`: the likelihood and the hidden states of a stochastic model."""

import numpy as np
import pandas as pd

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._model.infected import infected_part
from jaxepi._reports import Figure, Heading, Tone, Verdict
from jaxepi._studies.arguments import Observation
from jaxepi._studies.results import Outcome, fixed_inputs
from jaxepi._studies.schema import Named, with_keys_of
from jaxepi._studies.study import Study
from jaxepi._studies.verbs import fit


@with_keys_of(je.particle_filter)
class FilterSection(fit.FilterKeys):
    observe: Named[Observation] | None = None


def run_filter(study: Study, section: FilterSection) -> Outcome:
    keys = [*FilterSection.model_fields]
    given = study.keys_of("fit", *keys) | section.given(*keys)
    if "observe" not in given:
        raise InputError(f"{study.path}: Give the data in [filter.observe.NAME] or [fit.observe.NAME].")
    arguments = study.arguments(je.particle_filter, FilterSection.model_construct(**given))
    if study.fitted is not None:
        arguments |= dict.fromkeys(("initial", "population"))
        arguments |= {"model": study.fitted, "parameters": study.series_estimates}
    found = je.particle_filter(**arguments)
    headline, *details = repr(found).splitlines()
    names, shares = study.model._variables, (0.025, 0.5, 0.975)
    smoothed = {name: found.smoothed.quantiles(name, shares).to_pandas().T for name in names}
    tables = {
        "observations": found.to_pandas(),
        "filtered": found.filtered(),
        "smoothed": pd.concat(smoothed, names=["compartment"]).set_axis(["low", "median", "high"], axis=1),
    }
    if infected_part(study.model).compartments:
        tables["effective_r"] = found.effective_r()
    figure = Figure(found.plot(), "Predictions, states and the effective sample size.", wide=True)
    tone: Tone = "poor" if np.isinf(found.log_likelihood) else "caution" if found.error > 1 else "good"
    fields = {"log_likelihood": found.log_likelihood, "error": found.error, "ran_on": found.ran_on}
    blocks = [Heading("The filter"), figure, *fixed_inputs(study)]
    return Outcome(Verdict(headline, details, tone), blocks, tables, fields)
