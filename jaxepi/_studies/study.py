"""A checked study: the model, its inputs, and the section of each verb."""

import copy
import datetime
import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import pandas as pd
import pydantic

import jaxepi
from jaxepi._errors import InputError, meant, unknown_name
from jaxepi._model.inputs.calendar import has_dates
from jaxepi._model.inputs.resolving import ENDEMIC, is_rule
from jaxepi._model.model import Model
from jaxepi._running.fitted import Draw, FitLike, Fitted, apply_addresses
from jaxepi._running.random_factors import with_random_factors
from jaxepi._running.setting import days_until
from jaxepi._studies import schema, verbs
from jaxepi._studies.arguments import TargetSection
from jaxepi._studies.document import FORMAT_VERSION, as_declared, read_document
from jaxepi._studies.models import find_function, find_model, find_preset, is_petab, model_file
from jaxepi._studies.schema import Extensible, Section, T, checked, misplaced, numbers, prefixed
from jaxepi._studies.sources import Column, ParameterColumn, Sources


class Head(Extensible):
    """What every verb shares."""

    format_version: schema.Count = FORMAT_VERSION
    title: str = ""
    description: str = ""
    model: str
    preset: str | None = None
    population: schema.Numbers = None
    start: schema.Date | None = None
    rtol: schema.Positive | None = None
    seed: schema.Whole = 0
    initial: dict[str, object] = pydantic.Field(default_factory=dict)
    parameters: dict[str, object] = pydantic.Field(default_factory=dict)
    data: dict[str, object] = pydantic.Field(default_factory=dict)
    targets: dict[str, object] | None = None

    @classmethod
    def valid_keys(cls) -> list[str]:
        return [*super().valid_keys(), *sorted(verbs.VERBS)]


class Study:
    """Reading one checks every key and name in it. Data are read when a verb asks for them.

    Args:
        path: The TOML file, or a PEtab problem's YAML file.
        data: Overrides of its sources, as `--data` gives them.
        seed: An override of its seed.
        flags: For a verb, overrides of keys of its section.
        document, model: The keys and the model of a study that has no file, as for a fit made in Python.

    Attributes:
        folder: Where the study's relative paths start.
        problem: The PEtab problem that it names as its model, if any.
        estimates: The values that were adopted from a fit.
        series_estimates: Those that belong to a series, such as its dispersion.
        fitted: That fit, for the verbs that take draws.
        store: Where a sweep writes its runs. Like `cluster`, it comes from the command line alone.
    """

    def __init__(
        self,
        path: Path,
        data: Sequence[str] = (),
        seed: int | None = None,
        flags: Mapping[str, Mapping[str, object]] | None = None,
        document: schema.Document | None = None,
        model: Model | None = None,
    ) -> None:
        self.path, self.folder = path, path.parent
        self.problem: jaxepi.PetabProblem | None = None
        with prefixed(path):
            if is_petab(path.name) and not document:
                document = {"model": path.name}
            document, self.text = (document, "") if document else read_document(path)
            document = schema.once_each((meant(key, Head.valid_keys()), x) for key, x in document.items())
            tables = {verb: document.pop(verb) for verb in sorted(verbs.VERBS) if verb in document}
            head = checked(Head, _gather_initial(document) | ({} if seed is None else {"seed": seed}))
            for verb, given in (flags or {}).items():
                if given and isinstance(tables.get(verb, {}), dict):
                    tables[verb] = tables.get(verb, {}) | dict(given)
            self.sources = Sources(head.data, self.folder, data)
            if is_petab(head.model) and not model:
                self.problem = jaxepi.read_petab(self.folder / head.model.replace("\\", "/"))
                model = self.problem.model
            found = model or find_model(head.model, self.folder, agents=True)
            # Agents come with a compartment model that names their parameters, states and counts.
            self.agents = found if hasattr(found, "_model") else None
            self.model: Model = getattr(found, "_model", found)
            tables = as_declared(self.model, tables)
            self._sections = {verb: checked(self._section_type(verb), t, verb) for verb, t in tables.items()}
            targets = {k: as_declared(self.model, x) for k, x in (head.targets or {}).items()}
            self.targets = {name: checked(TargetSection, x, "targets", name) for name, x in targets.items()}
            if spreads := self._sections.get("fit") or self._sections.get("filter"):
                # Every verb then knows the parameters that such a fit estimates.
                names = (tuple(each or ()) for each in (spreads.volatility, spreads.fluctuation))
                self.model = with_random_factors(self.model, *names)
            inputs = as_declared(self.model, head.given("initial", "parameters", "population"))
            preset = {} if head.preset is None else find_preset(head.model, head.preset)
            inputs["parameters"] = dict(preset.get("parameters", {})) | inputs["parameters"]
            self._set_inputs(head.model_copy(update=preset | inputs))
            self.start, self.seed = head.start, head.seed
            self.model_file = None if model and not self.problem else model_file(head.model, self.folder)
            self.span_of(None)
        self.estimates: dict[str, object] = {}
        self.series_estimates: dict[str, object] = {}
        self.fitted: Fitted | None = None
        self.store: Path | None = None
        self.cluster: str | None = None

    def _section_type(self, verb: str) -> Any:
        return verbs.load(verb).ProblemSection if verb == "fit" and self.problem else verbs.section_of(verb)

    def _set_inputs(self, head: Head) -> None:
        """Check these inputs against the model, and make them the study's."""
        model, initial = self.model, dict(head.initial)
        for name in head.parameters.keys() - model.parameters.keys():
            raise misplaced(name) or unknown_name("parameter", name, model.parameters, "[parameters]")
        for name, people in head.initial.items():
            if name not in model._variables and (error := misplaced(name)):
                raise error
            if isinstance(people, str) and ".py:" in people:
                initial[name] = find_function(people, self.folder)
            elif not is_rule(model, name, people):
                numbers(people, f"initial.{name}")
        self.head, self.people = head, {"initial": initial, **head.given("population")}
        vars(self).pop("parameters", None)

    def of_region(
        self, where: Mapping[str, object], population: object = None, **tables: dict[str, object]
    ) -> Self:
        """This study on some rows of its main source, with changes to `initial` and `parameters`."""
        part = copy.copy(self)
        changes = {name: getattr(self.head, name) | table for name, table in tables.items()}
        changes |= {} if population is None else {"population": population}
        part._set_inputs(self.head.model_copy(update=changes))
        part.sources = sources = copy.copy(self.sources)  # the copy shares the files already read
        if where:
            main = sources.declared[sources.main]
            main = main.model_copy(update={"where": {**(main.where or {}), **where}})
            sources.declared = sources.declared | {sources.main: main}
        return part

    def section(self, verb: str) -> Any:
        """The checked table of a verb. The study may leave out a table whose keys are all optional."""
        if self.agents and verb not in ("ensemble", "abc"):
            raise InputError(f"{self.path}: {verb} needs a compartment model. Run agents with `ensemble`.")
        if verb not in self._sections:
            with prefixed(f"{self.path} has no [{verb}] table"):
                self._sections[verb] = checked(self._section_type(verb), {}, verb)
        return self._sections[verb]

    def keys_of(self, verb: str, *names: str) -> schema.Keywords:
        """What a verb's table gives for these keys, if the study has it. Other verbs build on that."""
        table = self._sections.get(verb)
        if verb == "fit" and table and table.regions:
            raise InputError(
                "Only `jaxepi fit` takes [fit.regions]. For this verb, write a study of one region."
            )
        return table.given(*names) if table else {}

    def span_of(self, section: Section | None) -> int | None:
        """The days of a verb's runs: by the `end` or `days` of its table, or else by the study's."""
        span = section if isinstance(section, Extensible) and section.given("end", "days") else self.head
        if self.start and span.days and span.days > (datetime.date.max - self.start).days:
            raise InputError(f"{span.days:,} days from {self.start} run past the year 9999. Leave out start.")
        return days_until(span.end, self.start) if span.end else span.days

    def days_for(self, section: Section | None = None) -> int:
        if (days := self.span_of(section)) is None:
            raise InputError(f"{self.path}: Say how long the run is: give days, or a start and an end.")
        return days

    @functools.cached_property
    def parameters(self) -> dict[str, object]:
        """As the library takes them: numbers, schedules and series."""
        return {name: self.parameter(name, each) for name, each in self.head.parameters.items()}

    def parameter(self, name: str, value: object) -> object:
        what = f"parameters.{name}"
        if has_dates(value):  # the library knows which parameters are times
            return value
        if not isinstance(value, dict):
            return numbers(value, what)
        if names_series(value):
            return self.series(checked(ParameterColumn, value, what))
        if self.model.strata and not value.keys() & schema.SCHEDULES.keys():
            return numbers(value, what)
        return schema.schedule(value, what)

    def call(self, function: Callable[..., T], section: Section | None = None, **others: object) -> T:
        return function(**self.arguments(function, section) | others)

    def arguments(self, function: Callable[..., T], section: Section | None = None) -> schema.Keywords:
        """Whatever a function of the library takes: of the study's own inputs, and of the section's keys."""
        takes = inspect.signature(function).parameters
        found = {"model": self.agents or self.model, "parameters": self.parameters, **self.people}
        found |= self.head.given("start", "rtol", "seed") | {"store": self.store, "cluster": self.cluster}
        if self.targets and "targets" in takes:
            found["targets"] = self.argument(self.targets)
        if self.problem and function is jaxepi.fit:
            found["model"] = self.problem
        if self.fitted and "draws" in takes and not self.agents:
            found |= dict.fromkeys(("parameters", "initial", "population")) | {"model": self.fitted}
        if self.span_of(section) or getattr(section, "needs_span", False):
            found["days"] = self.days_for(section)
        for name, value in section or ():
            if name in takes and value is not None and name not in ("end", "days"):
                found[name] = self.argument(value, name)
        return {name: value for name, value in found.items() if name in takes}

    def argument(self, value: Any, name: str = "") -> Any:
        """The value of a key as the library takes it, with any data read."""
        if hasattr(value, "argument"):
            return value.argument(self, name)
        return {key: self.argument(x, key) for key, x in value.items()} if isinstance(value, dict) else value

    def adopt(
        self, estimates: Mapping[str, object], days: float = 0, data_end: float = 0, draw: Draw | None = None
    ) -> Fitted:
        """Put a fit's values, named as its unknowns, in place of the study's own. See `Fitted`."""
        given = self.parameters | dict(estimates), self.people["initial"], self.people.get("population")
        self.parameters, initial, population = apply_addresses(self.model, *given, self.start, 0)
        self.people, self.estimates = {"initial": initial, "population": population}, dict(estimates)
        self.fitted = Fitted(
            self.model, self.parameters, initial, population, self.start, days, data_end, estimates, draw
        )
        return self.fitted

    def continue_from(self, fit: FitLike) -> None:
        fitted = fit._fitted
        self.adopt(fitted.estimates, fitted.days, fitted.data_end, fitted.draw)

    def series(self, column: Column) -> pd.Series:
        """A series from the study's data, multiplied and divided as asked."""
        divisor = column.divide
        if divisor == "population":
            divisor = sum(schema.leaves(self.head.population or 0))
            if not divisor > 0:
                raise InputError('divide = "population" needs a population above 0 at the top of the study.')
        return self.sources.read(column) * column.multiply / divisor

    def resolved(self) -> dict[str, object]:
        """The study as it was run: with its defaults, and the overrides from the command line."""
        declared = self.model.parameters.items()
        defaults = {name: each.default for name, each in declared if isinstance(each.default, int | float)}
        return {
            **self.head.model_dump(exclude_none=True),
            "parameters": defaults | self.head.parameters,
            "data": self.sources.resolved(),
            **{verb: section.model_dump(exclude_none=True) for verb, section in self._sections.items()},
        }

    def input_files(self) -> list[Path]:
        """The files that a result must never replace or remove."""
        places = [self.path, self.model_file, *self.sources.places.values()]
        return [Path(os.path.expanduser(x)) for x in places if x and "://" not in str(x)]  # noqa: PTH111


def names_series(value: object) -> bool:
    """A wide file needs no column, so other keys mark a series too."""
    keys = value if isinstance(value, dict) else {}
    return bool(keys.keys() & {"column", "data", "where"}) or isinstance(keys.get("count"), bool | str)


def _gather_initial(document: schema.Document) -> schema.Document:
    """`"initial.E" = 5` at the top or among the parameters, where fits list it, means `[initial] E = 5`."""
    if str(document.get("initial")).lower() == ENDEMIC:
        document["initial"] = {ENDEMIC: True}
    initial, parameters = document.setdefault("initial", {}), document.get("parameters", {})
    if not isinstance(initial, dict) or not isinstance(parameters, dict):
        return document
    found = list(parameters.pop("initial").items()) if isinstance(parameters.get("initial"), dict) else []
    for table in (document, parameters):
        found += [(k.removeprefix("initial."), table.pop(k)) for k in list(table) if k.startswith("initial.")]
    with prefixed("initial"):
        return document | {"initial": schema.once_each([*initial.items(), *found])}
