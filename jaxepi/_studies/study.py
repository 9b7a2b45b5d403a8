"""A checked study: the model, its inputs, and the section of each verb."""

import datetime
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeGuard

import pydantic

from jaxepi._errors import InputError, meant, unknown_name
from jaxepi._model.inputs.resolving import ENDEMIC, is_rule
from jaxepi._running.fitted import Draw, Fitted, Given, folded
from jaxepi._running.random_factors import with_random_factors
from jaxepi._running.setting import Setting, Span
from jaxepi._running.span import days_until
from jaxepi._studies import values, verbs
from jaxepi._studies.document import FORMAT_VERSION, as_declared, read_document
from jaxepi._studies.models import find_function, find_model, find_preset, model_file
from jaxepi._studies.schema import Count, Date, Positive, Section, T, Whole, checked, misplaced, respelled
from jaxepi._studies.sources import Column, Sources

if TYPE_CHECKING:
    import pandas as pd

_PEOPLE = ("initial", "population")


class Extensible(Section):
    """A table with `end` or `days`. A verb may run past the study's own end, which is often a fit's."""

    needs_span: ClassVar[bool] = True

    end: Date | None = None
    days: Count | None = None

    @pydantic.model_validator(mode="after")
    def _one_span(self) -> Self:
        if self.end and self.days:
            raise InputError("Give either end or days, not both.")
        return self


class Head(Extensible):
    """What every verb shares."""

    format_version: Count = FORMAT_VERSION
    title: str = ""
    description: str = ""
    model: str
    preset: str | None = None
    population: Any = None
    start: Date | None = None
    rtol: Positive | None = None
    seed: Whole = 0
    initial: dict[str, object] = pydantic.Field(default_factory=dict)
    parameters: dict[str, object] = pydantic.Field(default_factory=dict)
    data: dict[str, object] = pydantic.Field(default_factory=dict)

    @classmethod
    def valid_keys(cls) -> list[str]:
        return [*super().valid_keys(), *sorted(verbs.VERBS)]

    @pydantic.model_validator(mode="after")
    def _span_fits_start(self) -> Self:
        if self.end and not self.start:
            raise InputError("The study has an end, so it needs a start too. Or give days.")
        if self.end and self.start and self.end <= self.start:
            raise InputError(f"The end, {self.end}, must come after the start, {self.start}.")
        if self.start and self.days and self.days > (datetime.date.max - self.start).days:
            raise InputError(f"{self.days:,} days from {self.start} run past the year 9999. Leave out start.")
        return self


class Study:
    """Reading one checks every key and name in it. Data are read when a verb asks for them.

    Args:
        path: The TOML file.
        data: Overrides of its sources, as `--data` gives them.
        seed: An override of its seed.
        flags: For a verb, overrides of keys of its section.

    Attributes:
        folder: Where the study's relative paths start.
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
    ) -> None:
        self.path, self.folder = path, path.parent
        try:
            document, self.text = read_document(path)
            document = respelled(document, lambda key: meant(key, Head.valid_keys()))
            tables = {verb: document.pop(verb) for verb in sorted(verbs.VERBS) if verb in document}
            self.head = checked(Head, _initial_gathered(document) | ({} if seed is None else {"seed": seed}))
            for verb, given in (flags or {}).items():
                if given and isinstance(tables.get(verb, {}), dict):
                    tables[verb] = tables.get(verb, {}) | dict(given)
            self.sources = Sources(self.head.data, self.folder, data)
            found = find_model(self.head.model, self.folder, agents=True)
            # Agents come with a compartment model that names their parameters, states and counts.
            self.agents = found if hasattr(found, "_model") else None
            self.model = getattr(found, "_model", found)
            inputs = as_declared(self.model, self.head.given("initial", "parameters"))
            self.head, tables = self.head.model_copy(update=inputs), as_declared(self.model, tables)
            self._sections = {verb: checked(verbs.section_of(verb), t, verb) for verb, t in tables.items()}
            if spreads := self._sections.get("fit") or self._sections.get("filter"):
                # Every verb then knows the parameters that such a fit estimates.
                names = (tuple(each or ()) for each in (spreads.volatility, spreads.fluctuation))
                self.model = with_random_factors(self.model, *names)
            self._apply_preset()
            self._check_names()
            initial = {
                name: find_function(each, self.folder) if _names_function(each) else each
                for name, each in self.head.initial.items()
            }
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        self.start: datetime.date | None = self.head.start
        self.seed: int = self.head.seed
        self.estimates: dict[str, Any] = {}
        self.series_estimates: dict[str, object] = {}
        self.fitted: Fitted | None = None
        self.store: Path | None = None
        self.cluster: str | None = None
        self.people = {"initial": initial, **self.head.given("population")}
        self.model_file = model_file(self.head.model, self.folder)

    def _apply_preset(self) -> None:
        if self.head.preset is not None:
            preset = find_preset(self.head.model, self.head.preset)
            published = {name: float(value) for name, value in preset["parameters"].items()}
            changes = (
                preset | self.head.given("population") | {"parameters": published | self.head.parameters}
            )
            self.head = self.head.model_copy(update=changes)

    def _check_names(self) -> None:
        model, head = self.model, self.head
        for name in head.parameters:
            if name not in model.parameters:
                raise misplaced(name) or unknown_name(
                    "parameter", name, model.parameters, f"model {model.name!r}"
                )
        for name, people in head.initial.items():
            if name not in model._variables and (error := misplaced(name)):
                raise error
            if not is_rule(model, name, people) and not _names_function(people):
                values.numbers(people, f"initial.{name}")
        if head.population is not None:
            values.numbers(head.population, "population")

    def section(self, verb: str) -> Any:
        """The checked table of a verb. The study may leave out a table whose keys are all optional."""
        if self.agents and verb != "ensemble":
            raise InputError(f"{self.path}: {verb} needs a compartment model. Run agents with `ensemble`.")
        if verb not in self._sections:
            try:
                self._sections[verb] = checked(verbs.section_of(verb), {}, verb)
            except InputError as error:
                raise InputError(f"{self.path}: The study has no [{verb}] table. {error}") from None
        return self._sections[verb]

    def has_span(self, section: Section | None) -> bool:
        return bool(self._spanning(section).given("end", "days"))

    def days_for(self, section: Section | None = None) -> int:
        """The length of a verb's runs: by the `end` or `days` of its table, or else by the study's."""
        span = self._spanning(section)
        if span.end and not self.start:
            raise InputError(f"{self.path}: An end needs a start at the top of the study. Or give days.")
        if span.end:
            return days_until(span.end, self.start)
        if span.days is None:
            raise InputError(f"{self.path}: Say how long the run is: give days, or a start and an end.")
        return span.days

    def _spanning(self, section: Section | None) -> Extensible:
        return section if isinstance(section, Extensible) and section.given("end", "days") else self.head

    @functools.cached_property
    def parameters(self) -> dict[str, object]:
        """As the library takes them: numbers, schedules and series."""
        given = self.head.parameters
        return {name: values.parameter(self.model, name, each, self.series) for name, each in given.items()}

    def call(self, function: Callable[..., T], section: Section | None = None, **others: object) -> T:
        return function(**self.arguments(function, section) | others)

    def arguments(self, function: Callable[..., Any], section: Section | None = None) -> dict[str, Any]:
        """Whatever a function of the library takes: of the study's own inputs, and of the section's keys."""
        takes = inspect.signature(function).parameters
        found = {"model": self.agents or self.model, "parameters": self.parameters, **self.people}
        found |= self.head.given("start", "rtol", "seed") | {"store": self.store, "cluster": self.cluster}
        if self.fitted and "draws" in takes and not self.agents:
            found |= dict.fromkeys(("parameters", *_PEOPLE)) | {"model": self.fitted}
        if self.has_span(section) or getattr(section, "needs_span", False):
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

    def varying(self, names: Iterable[str]) -> Setting:
        """The study's inputs without a span, and the places of the named ones."""
        given = Given(self.model, self.parameters, start=self.start, **self.people)
        setting = Setting.checked(given, Span(), needs_span=False)
        return replace(setting, varied=tuple(names))

    def adopt(self, estimates: Mapping[str, object], days: float = 0, draw: Draw | None = None) -> None:
        """Put a fit's values, named as its unknowns, in place of the study's own. See `Fitted`."""
        given = self.parameters | dict(estimates), self.people["initial"], self.people.get("population")
        self.parameters, initial, population = folded(self.model, *given, self.start, 0)
        self.people, self.estimates = {"initial": initial, "population": population}, dict(estimates)
        self.fitted = Fitted(
            self.model, self.parameters, initial, population, self.start, days, estimates, draw
        )

    def series(self, column: Column) -> "pd.Series":
        """A series from the study's data, multiplied and divided as asked."""
        divisor = column.divide
        if divisor == "population":
            divisor = values.total(self.head.population or 0)
            if not divisor > 0:
                raise InputError('divide = "population" needs a population above 0 at the top of the study.')
        return self.sources.read(column) * column.multiply / divisor

    def resolved(self) -> dict[str, object]:
        """The study as it was run: with its defaults, and the overrides from the command line."""
        defaults = {
            name: declared.default
            for name, declared in self.model.parameters.items()
            if isinstance(declared.default, int | float)
        }
        return {
            **self.head.model_dump(exclude_none=True),
            "parameters": defaults | self.head.parameters,
            "data": self.sources.resolved(),
            **{verb: section.model_dump(exclude_none=True) for verb, section in self._sections.items()},
        }

    def input_files(self) -> list[Path]:
        """The files that a result must never replace or remove."""
        places = [self.path, self.model_file, *self.sources.places.values()]
        return [Path(place) for place in places if place and "://" not in str(place)]


def _names_function(value: object) -> TypeGuard[str]:
    return isinstance(value, str) and ".py:" in value


def _initial_gathered(document: dict[str, Any]) -> dict[str, Any]:
    """`"initial.E" = 5` at the top or among the parameters, where fits list it, means `[initial] E = 5`."""
    if str(document.get("initial")).lower() == ENDEMIC:
        document["initial"] = {ENDEMIC: True}
    initial, parameters = document.setdefault("initial", {}), document.get("parameters", {})
    if not isinstance(initial, dict) or not isinstance(parameters, dict):
        return document
    found = list(parameters.pop("initial").items()) if isinstance(parameters.get("initial"), dict) else []
    for table in (document, parameters):
        found += [(k.removeprefix("initial."), table.pop(k)) for k in list(table) if k.startswith("initial.")]
    for name, people in found:
        if name in initial:
            raise InputError(f"initial.{name} is given twice. Keep one.")
        initial[name] = people
    return document
