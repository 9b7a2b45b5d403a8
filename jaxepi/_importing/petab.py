"""Reads a PEtab problem as the arguments of `fit`. All its conditions run side by side in one model."""

import functools
import math
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats

from jaxepi._errors import InputError
from jaxepi._importing.document import reading, time_unit
from jaxepi._importing.formulas import Formula, Node, apply, constant, leaf, substituted
from jaxepi._importing.petab_conditions import Experiment, Start
from jaxepi._importing.petab_tables import PetabTables, overrides
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.problem.problem import StatedProblem
from jaxepi._model.events import Event
from jaxepi._model.flows import Rate
from jaxepi._model.inputs.resolving import resolve_inputs
from jaxepi._model.inputs.state import ANY_NUMBER
from jaxepi._model.model import Model
from jaxepi._model.numbers import Array
from jaxepi._model.parameter import Parameter
from jaxepi._model.views import Values
from jaxepi._running.simulate import simulate

MOST_EXPERIMENTS, MOST_SERIES = 200, 1_000
# The measurements of one series agree in these columns.
_SERIES = ["observableId", "simulationConditionId", "preequilibrationConditionId", "observableParameters"]
# What a noise formula may read beside the parameters. Their spaces keep them apart from SBML ids.
MEAN, COVARIATE = leaf("y", "the mean"), leaf("y", "the covariate")
_BASES = {"log": 1.0, "log10": math.log(10)}


@dataclass(frozen=True)
class PetabNoise:
    """The log-density of a measurement itself, whichever scale its noise is on."""

    sigma: Formula
    transformation: str
    distribution: str

    def __call__(
        self, value: Array, mean: Array, p: Values, covariate: Array | None = None, xp: ModuleType = jnp
    ) -> Array:
        sigma = self.sigma(0.0, {MEAN.value: mean, COVARIATE.value: covariate}, p, xp)
        residual, jacobian = value - mean, xp.ones_like(value)
        if base := _BASES.get(self.transformation):
            residual, jacobian = xp.log(value / mean) / base, value * base
        if self.distribution == "laplace":
            return -xp.abs(residual) / sigma - xp.log(2 * sigma * jacobian)
        return -((residual / sigma) ** 2) / 2 - xp.log(math.sqrt(2 * math.pi) * sigma * jacobian)


@dataclass(frozen=True, eq=False, repr=False)
class PetabProblem(StatedProblem):
    """What `read_petab` returns. `fit` takes it in place of a model.

    Attributes:
        model: Every condition in one model, with the nominal values as defaults. Each series is a derived
            quantity of it.
        unknowns, observe, priors, starts_from: The arguments of `fit`.
    """

    _noises: Mapping[str, PetabNoise]

    def log_likelihood(self, parameters: Mapping[str, object] | None = None, *, rtol: float = 1e-8) -> float:
        """The log-likelihood of all measurements, without priors.

        Args:
            parameters: Values in place of the nominal ones, such as `fit.parameters`. They are on the linear
                scale, whatever the scale of the search.
            rtol: The relative error allowed in the run.

        Raises:
            SolverError: If the run fails, or a condition has no steady state where one is needed.
        """
        p = self._checked(parameters)
        initial = {name: each(p) for name, each in self.model.initial.items() if callable(each)}
        times = np.unique(np.concatenate([[0], *(each.data.index for each in self.observe.values())]))
        times = times if times[-1] else np.arange(2.0)
        run, found = simulate(self.model, parameters, initial=initial, times=times, rtol=rtol), 0.0
        for name, each in self.observe.items():
            mean = np.asarray(run[name])[np.searchsorted(times, each.data.index)]
            with np.errstate(all="ignore"):
                logs = self._noises[name](each.data.to_numpy(), mean, p, each.covariate, np)
            if np.isnan(logs).any():
                raise InputError(
                    f"At these values {name!r} has no likelihood: its noise is not above 0, or its "
                    "prediction is not a number that its scale allows."
                )
            found += float(logs.sum())
        return found

    def _checked(self, parameters: Mapping[str, object] | None) -> Values:
        """All the parameters, if every steady state exists at them."""
        plain = dict.fromkeys(self.model.states, 0.0)
        p = Values(resolve_inputs(self.model, parameters, plain, None).parameters)
        for each in self.model.initial.values():
            if isinstance(each, Start) and each.before:
                each.before.require(p)
        return p

    def _explain_failure(self, parameters: Mapping[str, object] | None) -> None:
        middles = {name: sum(ends[:2]) / 2 for name, ends in self.unknowns.items()}
        missing = {name: x for name, x in middles.items() if self.model.parameters[name].default is None}
        self._checked(missing | dict(parameters or {}))


def read_petab(path: str | os.PathLike[str]) -> PetabProblem:
    """Read a problem in PEtab's format 1, with a model in SBML. It needs the extra `petab`.

    `fit(problem)` fits it, with the nominal values as the first start.

    Args:
        path: The problem's YAML file. The files that it names must be on this computer.

    Raises:
        InputError: If a file is damaged, past a limit or not valid; or if the problem has another format,
            an extension, or anything that `read_sbml` refuses.
    """
    with reading(path) as file:
        return _problem(PetabTables(file), file.stem)


def _problem(tables: PetabTables, stem: str) -> PetabProblem:
    rows = tables.measurement
    if (runs := len(rows[_SERIES[1:3]].drop_duplicates())) > MOST_EXPERIMENTS:
        raise InputError(f"It has over {MOST_EXPERIMENTS} experiments, which is the limit.")
    if len(groups := rows.groupby([*_SERIES, np.isinf(rows.time)], sort=False)) > MOST_SERIES:
        raise InputError(f"It has over {MOST_SERIES:,} series, which is the limit.")

    @functools.cache
    def under(condition: str, before: str, suffix: str) -> Experiment:
        return Experiment(tables, condition, under(before, "", "") if before else None, suffix)

    states, derived, initial, events = dict[str, Rate](), {}, {}, dict[str, Event]()
    observe, noises, counts, parameters = {}, {}, Counter[str](), dict[str, Parameter]()
    for (id, condition, before, _, at_rest), measured in groups:
        suffix = f" in {condition}{f' after {before}' * bool(before)}" * (runs > 1)
        experiment = under(condition, before, "" if at_rest else suffix)
        counts[key := id + suffix + " at rest" * at_rest] += 1
        key += f" #{counts[key]}" * (counts[key] > 1)
        mean, observe[key], noises[key] = _series(tables, experiment, key, measured)
        if at_rest:
            states[key], initial[key] = 0.0, Start(mean, experiment.steady)
        else:
            derived[key] = mean
            states |= experiment.derivatives
            initial |= experiment.initial_values
            events |= experiment.events
        for each in filter(None, (experiment.before, experiment)):
            parameters |= each.parameters()

    table = tables.parameter.rename(experiment.names)
    for key in table.index[(table.estimate == 0) & table.nominalValue.isna()]:
        raise InputError(f"{key!r} is not estimated, so it needs a nominalValue.")
    for key, doc in table.parameterName.items():
        declared = parameters.get(key, Parameter(domain=ANY_NUMBER))
        parameters[key] = replace(declared, doc=doc if doc not in ("", key) else declared.doc)
    name, unit = tables.sbml.getName() or tables.sbml.getId() or stem, time_unit(tables.sbml)
    model = Model(
        name, (), parameters, states=states, derived=derived, events=events, initial=initial, time_unit=unit
    )
    estimated = table[table.estimate == 1]
    unknowns = {key: _range(key, row) for key, row in estimated.iterrows()}
    priors, starts_from = _priors(estimated, "objective"), _priors(estimated, "initialization")
    return PetabProblem(model, unknowns, observe, priors, starts_from, noises)


def _series(
    tables: PetabTables, experiment: Experiment, key: str, rows: pd.DataFrame
) -> tuple[Formula, Observed, PetabNoise]:
    """The prediction, the data and the noise of these measurements."""
    id = rows.observableId.iloc[0]
    columns = {
        f"{kind}Parameter{number}_{id}": [experiment.override(x, "the measurement table") for x in column]
        for kind in ("observable", "noise")
        for number, column in enumerate(zip(*map(overrides, rows[f"{kind}Parameters"]), strict=True), 1)
    }
    given, covariate = _by_measurement(columns)
    overriding = {name: node for name, node in given.items() if name.startswith("observable")}
    mean = experiment.read(tables.formulas[id, "observableFormula"], overriding, f"the formula of {id!r}")
    node = experiment.read(tables.formulas[id, "noiseFormula"], given | {id: MEAN}, f"the noise of {id!r}")
    sigma, declared = experiment.formula(substituted(node, {mean: MEAN})), tables.observable.loc[id]
    if sigma.reads("y") - {MEAN.value, COVARIATE.value} or sigma.reads("t"):
        raise InputError(
            f"The noiseFormula of {id!r} reads the time or a species apart from the observable, which is "
            f"not supported. For the observable itself, write {id}."
        )
    kind = declared.observableTransformation or "lin", declared.noiseDistribution or "normal"
    noise = PetabNoise(sigma, *kind)
    data = pd.Series(rows.measurement.to_numpy(), np.nan_to_num(rows.time, posinf=0))
    observed = Observed(data, stock=key, noise=noise, covariate=covariate)
    if node.operation == "constant" and not 0 < node.value < math.inf:
        raise InputError(f"The noise of {id!r} is {node.value:g}, but it must be above 0.")
    # The built-in noise can be sampled too, for bands and the bootstrap.
    if node.operation == "constant" and kind == ("lin", "normal"):
        observed = replace(observed, noise="normal", dispersion=node.value, covariate=None)
    return experiment.formula(mean), observed, noise


def _by_measurement(columns: Mapping[str, Sequence[Node]]) -> tuple[dict[str, Node], np.ndarray | None]:
    """One node for each placeholder from its node in each row, and the covariate that tells rows apart."""
    found = {name: column[0] for name, column in columns.items()}
    varying = {name: column for name, column in columns.items() if len(set(column)) > 1}
    if not varying:
        return found, None
    rows = list(zip(*varying.values(), strict=True))
    if all(len(row) == 1 and row[0].operation == "constant" for row in rows):
        return found | dict.fromkeys(varying, COVARIATE), np.array([row[0].value for row in rows])
    numbers = {row: number for number, row in enumerate(dict.fromkeys(rows))}
    for row, number in numbers.items():
        is_row = apply("equal", COVARIATE, constant(number))
        found |= {name: apply("where", is_row, x, found[name]) for name, x in zip(varying, row, strict=True)}
    return found, np.array([numbers[row] for row in rows], float)


def _priors(table: pd.DataFrame, purpose: str) -> dict[str, object]:
    """The parameter table's "objective" or "initialization" priors, keyed as `fit` takes them."""
    rows = table[[f"{purpose}PriorType", f"{purpose}PriorParameters", "parameterScale"]].itertuples()
    return dict(_prior(*row) for row in rows if row[2])


def _prior(name: str, kind: str, numbers: str, scale: str) -> tuple[str, object]:
    kind = kind or "parameterScaleUniform"
    first, second = map(float, numbers.split(";"))
    if not (math.isfinite(first + second) and second > (first if kind.endswith("niform") else 0)):
        raise InputError(f"The {kind} prior of {name!r} cannot have the numbers {numbers}. Correct them.")
    if kind.startswith("parameterScale") and (base := _BASES.get(scale)):
        name, first, second = f"log({name})", first * base, second * base
    match kind.removeprefix("parameterScale").lower():
        case "uniform":
            return name, scipy.stats.uniform(first, second - first)
        case "normal":
            return name, scipy.stats.norm(first, second)
        case "laplace":
            return name, scipy.stats.laplace(first, second)
        case "lognormal":
            return name, scipy.stats.lognorm(second, scale=np.exp(first))
        case _:
            return name, scipy.stats.loglaplace(1 / second, scale=np.exp(first))


def _range(name: str, row: pd.Series) -> tuple[float, float] | tuple[float, float, str]:
    low, high, is_linear = row.lowerBound, row.upperBound, row.parameterScale == "lin"
    if not (-math.inf if is_linear else 0) < low < high < math.inf:
        raise InputError(
            f"{name!r} is estimated from {low:g} to {high:g}, but the search needs two different bounds that "
            "are finite on its scale. Change them in the parameter table."
        )
    return (low, high) if is_linear else (low, high, "log")
