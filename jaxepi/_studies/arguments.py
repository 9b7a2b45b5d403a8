"""The library's outputs, targets, observed series, designs and scenarios, as a study spells them."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._inference.observing.noise import NOISES
from jaxepi._inference.observing.observed import COVERS, GAPS, PASTS
from jaxepi._model.numbers import as_amount, as_range
from jaxepi._running.fitted import Given
from jaxepi._running.scenarios import MEASURES, with_measures
from jaxepi._running.setting import Setting, Span
from jaxepi._studies import schema
from jaxepi._studies.models import find_function
from jaxepi._studies.schema import Positive, Section, checked, checked_by, numbers
from jaxepi._studies.sources import Column

if TYPE_CHECKING:
    from jaxepi._studies.study import Study

_OUTPUTS = ("peak", "peak_day", "final", "total", "trajectory", "r0")


@schema.with_keys(dict.fromkeys(_OUTPUTS, str))
class OutputSection(Section):
    r0: Literal[True] | None = None
    by: schema.Names | None = None

    def model_post_init(self, context: object) -> None:
        if self.kind == "r0" and self.by:
            raise InputError("r0 is one number for all strata. Leave out by.")

    @property
    def kind(self) -> str:
        return self.exactly_one(*_OUTPUTS)

    def argument(self, *_: object) -> Any:
        return je.r0 if self.r0 else getattr(je, self.kind)(getattr(self, self.kind), by=self.by or ())

    def unit(self, model: je.Model) -> str:
        if self.r0:
            return ""
        if self.kind == "peak_day" or self.argument().name in model._timers:
            return model.time_unit
        if not model._is_flow(name := self.argument().name):
            return model._unit(name)
        if self.kind == "total":
            return "people"
        return "people per step" if model._clock and model._clock.step > 1 else model._unit(name)


Outputs = schema.Named[OutputSection]


def _target_value(given: object) -> object:
    if isinstance(given, dict):
        return schema.Distribution(given).argument()
    if not (isinstance(given, list) and len(given) == 2):
        raise InputError('Give a range as [low, high], or { distribution = "norm", loc = 2.5, scale = 0.2 }.')
    return je.Target(je.r0, numbers(given, "Each end")).known


class TargetSection(OutputSection):
    known: Annotated[object, checked_by(_target_value)]

    def argument(self, *_: object) -> "je.Target":
        return je.Target(super().argument(), _target_value(self.known))


def _number_or_series(value: object) -> object:
    return checked(Column, value) if isinstance(value, dict) else numbers(value)


def _fraction_or_schedule(value: object) -> object:
    return schema.schedule(value, "reporting") if isinstance(value, dict) else as_amount(numbers(value), "It")


def _roughness(value: object) -> object:
    """A number; or to fit it, a range or "fit"."""
    if isinstance(value, list):
        return as_range(numbers(value), "It")
    return None if value == "fit" else as_amount(numbers(value, 'Unless "fit", it'), "It")


class Observation(Column):
    stock: schema.Names | None = None
    flow: schema.Names | None = None
    function: str | None = None
    stratum: str | None = None
    # For each stratum, its column or the keys in which its series differs.
    strata: schema.Named[object] | None = None
    scale: Annotated[object, checked_by(_number_or_series)] = None
    tested: Annotated[object, checked_by(_number_or_series)] = None
    sensitivity: Positive | None = None
    specificity: Positive | None = None
    past: Annotated[
        object, checked_by(lambda x: x in PASTS or numbers(x, 'Unless "zero" or "steady", it'))
    ] = None
    covers: Literal[*COVERS] | None = None  # type: ignore[valid-type]
    gaps: Literal[*GAPS] | None = None  # type: ignore[valid-type]
    noise: Literal[*NOISES] | None = None  # type: ignore[valid-type]
    dispersion: Positive | None = None
    reporting: Annotated[object, checked_by(_fraction_or_schedule)] = None
    delay: schema.Numbers = None
    weekday: Annotated[object, checked_by(lambda x: isinstance(x, bool) or numbers(x))] = None

    def model_post_init(self, context: object) -> None:
        super().model_post_init(context)
        if self.exactly_one("stock", "flow", "function") == "function" and (self.stratum or self.strata):
            raise InputError("A function chooses its own strata. Leave out stratum and strata.")
        if self.strata and self.stratum:
            raise InputError("Give either stratum, for one, or strata, for several.")

    def changed(self, changes: dict[str, object]) -> Self:
        return checked(type(self), self.model_dump(exclude_unset=True) | changes)

    def argument(self, study: "Study", name: str) -> "je.Observed":
        options = self.given(*Observation.model_fields.keys() - {*Column.model_fields, "stratum", "strata"})
        with schema.prefixed(f"In the series {name!r}"):
            if self.function:
                options["function"] = find_function(self.function, study.folder)
            for kind, names in self.given("stock", "flow").items():
                options[kind] = [f"{each}[{self.stratum}]" if self.stratum else each for each in names]
            for key in ("scale", "tested"):
                if isinstance(options.get(key), dict):
                    options[key] = study.series(checked(Column, options[key]))
            if isinstance(self.reporting, dict):
                options["reporting"] = schema.schedule(self.reporting, "reporting")
            columns = {
                label: study.series(self.changed(each if isinstance(each, dict) else {"column": each}))
                for label, each in (self.strata or {}).items()
            }
            data = pd.concat(columns, axis=1, sort=True) if columns else study.series(self)
            return je.Observed(data, **options)


class Calibrating(schema.Section):
    """The keys that a fit and a forecast share."""

    observe: schema.Named[Observation] | None = None
    unknowns: schema.Ranges | None = None
    constraints: list[str] | None = None
    priors: schema.Distributions | None = None
    roughness: schema.ByInput[Annotated[object, pydantic.AfterValidator(_roughness)]] | None = None
    volatility: dict[str, float] | None = None


class Spaced(Section):
    """Evenly spaced values, both ends included."""

    first: float = pydantic.Field(alias="from")
    last: float = pydantic.Field(alias="to")
    count: Annotated[schema.Count, pydantic.Field(ge=2, le=10**7)]
    log: bool = False

    def values(self) -> np.ndarray:
        if self.log and min(self.first, self.last) <= 0:
            raise InputError("With log = true, both ends must be above 0.")
        return (np.geomspace if self.log else np.linspace)(self.first, self.last, self.count)


def _values(given: object) -> object:
    return checked(Spaced, given).values() if isinstance(given, dict) else numbers(given, "Each value")


Values = Annotated[object, checked_by(_values)]


class Correlated(schema.Extensible):
    """A table with ranges. Each of its `correlations` is two names, and their rank correlation."""

    correlations: list[Annotated[tuple[str, str, float], pydantic.Strict(False)]] | None = None

    def joint(self, study: "Study", ranges: object) -> dict[str | tuple[str, str], object]:
        return {**study.argument(ranges), **{(x, y): value for x, y, value in self.correlations or ()}}


class Designed(Correlated):
    """The table of a verb that varies inputs. A grid is crossed with a quasi-random design."""

    grid: schema.ByInput[Values] | None = None
    quasirandom: schema.Distributions | None = None
    n: schema.Count | None = None
    draws: schema.Count | None = None
    over: schema.ByInput[Values] | None = None

    def model_post_init(self, context: object) -> None:
        super().model_post_init(context)
        self.only_with("quasirandom", self.quasirandom, "correlations")
        if self.over:
            self.exactly_one("grid", "quasirandom", "over")
        if self.varied and bool(self.quasirandom) != (self.n is not None):
            raise InputError("The number of runs, n, goes with quasirandom. Give both or neither.")

    @property
    def varied(self) -> list[str]:
        return [*(self.grid or self.over or ()), *(self.quasirandom or ())]

    def design(self, study: "Study") -> Any:
        listed = {name: _values(given) for name, given in (self.grid or self.over or {}).items()}
        if self.quasirandom and self.n:
            sample = je.quasirandom(self.joint(study, self.quasirandom), self.n, seed=study.seed)
            return je.grid(listed) * sample if listed else sample
        return je.grid(listed) if self.grid else listed or None


class ScenarioChanges(dict[str, object]):
    """For each parameter a value, or `multiply` and a factor; and the arguments of measures to add."""

    def argument(self, study: "Study", _: str) -> dict[str, object]:
        def measure(given: object) -> object:
            if isinstance(given, dict):
                return {k: study.parameter(k, x) if isinstance(x, dict) else x for k, x in given.items()}
            return list(map(measure, given)) if isinstance(given, list) else given

        def change(name: str, value: object) -> object:
            if name in MEASURES and name not in study.model.parameters:
                return measure(value)
            if isinstance(value, dict) and set(value) == {"multiply"}:
                return {"multiply": study.parameter(name, value["multiply"])}
            return study.parameter(name, value)

        return {name: change(name, value) for name, value in self.items()}


Scenarios = dict[str, Annotated[dict[str, object], pydantic.AfterValidator(ScenarioChanges)]]


def setting_with_measures(study: "Study", scenarios: Scenarios | None) -> Setting:
    """The study's inputs, on its model with the measures that these scenarios add."""
    given = Given(study.model, study.parameters, start=study.start, **study.people)
    return with_measures(Setting.checked(given, Span(1)), study.argument(scenarios or {}), 0)[0]


def by_region(arguments: Mapping[str, schema.Keywords], keys: Collection[str]) -> schema.Keywords:
    """The arguments for each region as those of one call, in which the keys `keys` go under `regions`."""
    regions = {name: {key: each.pop(key) for key in keys if key in each} for name, each in arguments.items()}
    return next(iter(arguments.values())) | {"regions": regions}
