"""Reads a PEtab problem as the arguments of `fit`. All its conditions run side by side in one model."""

import functools
import math
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxepi._errors import InputError
from jaxepi._importing.document import read_document
from jaxepi._importing.formulas import Formula, Node, substituted
from jaxepi._importing.petab_conditions import Experiment, Override
from jaxepi._importing.petab_math import parse_formula
from jaxepi._importing.petab_noise import (
    COVARIATE,
    MEAN,
    PetabNoise,
    by_measurement,
    in_the_mean,
    read_priors,
)
from jaxepi._importing.petab_steady import Start
from jaxepi._importing.petab_tables import PetabTables, read_tables
from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.problem.problem import StatedProblem
from jaxepi._model.events import Event
from jaxepi._model.flows import Rate
from jaxepi._model.inputs.resolving import resolve_inputs
from jaxepi._model.inputs.state import ANY_NUMBER
from jaxepi._model.model import Model
from jaxepi._model.numbers import brief
from jaxepi._model.parameter import Parameter
from jaxepi._model.views import Values
from jaxepi._running.simulate import simulate

MOST_EXPERIMENTS, MOST_SERIES, MOST_FORMULA_CHARACTERS = 200, 1_000, 100_000
# The measurements of one series agree in these columns.
_SERIES = ["observableId", "simulationConditionId", "preequilibrationConditionId", "observableParameters"]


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
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a PEtab problem, such as 'problem.yaml', not {brief(path)}.")
    try:
        return _Reader(read_tables(Path(path).expanduser())).problem(Path(path).stem)
    except (InputError, OSError) as error:
        raise InputError(f"Cannot read {path}. {str(error).removeprefix('Cannot read ')}") from None


def _overrides(cell: str) -> list[Override]:
    from petab.v1 import split_parameter_replacement_list

    try:
        found = split_parameter_replacement_list(cell)
    except ValueError:
        found = [math.nan]
    if not all(isinstance(each, str) or math.isfinite(each) for each in found):
        raise InputError(f"The cell {cell[:80]!r} must hold numbers such as 0.5, or ids of parameters.")
    return found


class _Reader:
    def __init__(self, tables: PetabTables) -> None:
        self.tables, self.document = tables, read_document(tables.sbml)
        self.nominal = {
            id: None if math.isnan(x) else float(x) for id, x in tables.parameter.nominalValue.items()
        }
        texts = tables.observable[["observableFormula", "noiseFormula"]].stack()
        if texts.str.len().sum() > MOST_FORMULA_CHARACTERS:
            raise InputError(f"Its formulas pass the limit of {MOST_FORMULA_CHARACTERS:,} characters in all.")
        self.formulas = {
            key: parse_formula(text, f"The {key[1]} of {key[0]!r}") for key, text in texts.items()
        }
        self.conditions = tables.condition.drop(columns="conditionName")
        self._check_ids()
        self.runs = tables.measurement[_SERIES[1:3]].drop_duplicates()
        if len(self.runs) > MOST_EXPERIMENTS:
            raise InputError(f"It has over {MOST_EXPERIMENTS} experiments, which is the limit.")
        self.experiment = functools.cache(self._experiment)

    def _check_ids(self) -> None:
        """Refuse a column or a parameter that would change nothing."""
        cells = self.tables.measurement[["observableParameters", "noiseParameters"]], self.conditions
        used = {x for table in cells for cell in set(table.to_numpy().flat) for x in _overrides(cell)}
        used = used.union(*(Formula(each).reads("y") for each in self.formulas.values()))
        if model := self.document.getModel():
            lists = model.getListOfSpecies(), model.getListOfParameters(), model.getListOfCompartments()
            used |= {each.getId() for elements in lists for each in elements}
        for id in (*self.conditions, *self.nominal):
            if id in self.conditions and id in self.nominal:
                raise InputError(f"{id!r} is in both the condition table and the parameter table. Keep one.")
            if id not in used:
                kind = "parameter" if id in self.nominal else "condition"
                raise InputError(f"The {kind} table has {id[:80]!r}, which is not in the model or any table.")

    def _experiment(self, condition: str, before: str, suffix: str) -> Experiment:
        cells = {id: _overrides(cell) for id, cell in self.conditions.loc[condition].items() if cell}
        for id in (id for id, each in cells.items() if len(each) > 1):
            raise InputError(f"Condition {condition!r} gives {id!r} several values. Keep one.")
        given, earlier = {id: x[0] for id, x in cells.items()}, before and self.experiment(before, "", "")
        return Experiment(self.document, condition, given, self.nominal, earlier or None, suffix)

    def problem(self, name: str) -> PetabProblem:
        rows = self.tables.measurement
        groups = rows.groupby([*_SERIES, np.isinf(rows.time)], sort=False)
        if len(groups) > MOST_SERIES:
            raise InputError(f"It has over {MOST_SERIES:,} series, which is the limit.")
        means, observe, noises, counts = {}, {}, {}, Counter[str]()
        for (id, condition, before, overrides, at_rest), own in groups:
            suffix = f" in {condition}{f' after {before}' * bool(before)}" * (len(self.runs) > 1)
            experiment = self.experiment(condition, before, "" if at_rest else suffix)
            counts[key := id + suffix + " at rest" * at_rest] += 1
            key += f" #{counts[key]}" * (counts[key] > 1)
            given = enumerate(map(experiment.override, _overrides(overrides)), 1)
            placeholders = {f"observableParameter{number}_{id}": node for number, node in given}
            mean = self._formula(experiment, id, "observableFormula", placeholders)
            observe[key], noises[key] = self._series(experiment, key, own, mean, placeholders)
            means[key] = experiment, Formula(mean), at_rest
        table = self.tables.parameter.rename(experiment.names)
        for key in table.index[(table.estimate == 0) & table.nominalValue.isna()]:
            raise InputError(f"{key!r} is not estimated, so it needs a nominalValue.")
        estimated = table[table.estimate == 1]
        unknowns = {key: _range(key, row) for key, row in estimated.iterrows()}
        priors = read_priors(estimated, "objective"), read_priors(estimated, "initialization")
        model = _side_by_side(experiment.model.getName() or experiment.model.getId() or name, means, table)
        return PetabProblem(model, unknowns, observe, *priors, noises)

    def _formula(self, experiment: Experiment, id: str, column: str, given: Mapping[str, Node]) -> Node:
        node = self.formulas[id, column]
        names = sorted(Formula(node).reads("y"))
        try:
            return substituted(node, {x: given.get(x) or experiment.read(x) for x in names})
        except InputError as error:
            raise InputError(f"The {column} of {id!r} cannot be read. {error}") from None

    def _series(
        self, experiment: Experiment, key: str, rows: pd.DataFrame, mean: Node, placeholders: dict[str, Node]
    ) -> tuple[Observed, PetabNoise]:
        id, override = rows.observableId.iloc[0], functools.cache(experiment.override)
        columns = enumerate(zip(*map(_overrides, rows.noiseParameters), strict=True), 1)
        nodes, covariate = by_measurement(
            {f"noiseParameter{n}_{id}": [*map(override, x)] for n, x in columns}
        )
        node = self._formula(experiment, id, "noiseFormula", placeholders | nodes | {id: MEAN})
        sigma, declared = Formula(in_the_mean(node, mean)), self.tables.observable.loc[id]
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
        return observed, noise


def _side_by_side(
    name: str, means: Mapping[str, tuple[Experiment, Formula, bool]], table: pd.DataFrame
) -> Model:
    """One model from the experiment and the formula of each series, and whether it is of a steady state."""
    states, derived, initial = dict[str, Rate](), dict[str, Rate](), dict[str, Start]()
    events, parameters = dict[str, Event](), dict[str, Parameter]()
    for key, (experiment, mean, at_rest) in means.items():
        for each in filter(None, (experiment.before, experiment)):
            parameters |= each.declared.parameters
        if at_rest:
            states[key], initial[key] = 0.0, Start(mean, experiment.steady)
        else:
            derived[key] = mean
            states |= experiment.declared.states
            initial |= experiment.initial
            events |= {id + experiment.suffix: each for id, each in experiment.declared.events.items()}
    for key, doc in table.parameterName.items():
        declared = parameters.get(key, Parameter(domain=ANY_NUMBER))
        parameters[key] = replace(declared, doc=doc if doc not in ("", key) else declared.doc)
    return Model(
        name, (), parameters, states=states, derived=derived, events=events, initial=initial, time_unit=""
    )


def _range(name: str, row: pd.Series) -> tuple[float, float] | tuple[float, float, str]:
    low, high, is_linear = row.lowerBound, row.upperBound, row.parameterScale == "lin"
    if not (-math.inf if is_linear else 0) < low < high < math.inf:
        raise InputError(
            f"{name!r} is estimated from {low:g} to {high:g}, but the search needs two different bounds that "
            "are finite on its scale. Change them in the parameter table."
        )
    return (low, high) if is_linear else (low, high, "log")
