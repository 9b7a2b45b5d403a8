"""The arguments of a public call that fits or forecasts, and those of each of its regions."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

from jaxepi._batching.workers import Workers
from jaxepi._errors import InputError
from jaxepi._inference.problem.problem import Calibration
from jaxepi._model.inputs.labels import as_mapping
from jaxepi._model.inputs.resolving import as_initial, initial_compartment
from jaxepi._model.model import Model
from jaxepi._model.numbers import brief, require_known
from jaxepi._running.fitted import Given, base_name, by_stratum
from jaxepi._running.setting import Integration, Setting, Span

Name = TypeVar("Name")
Result = TypeVar("Result")
# The arguments in which a region may differ. In the first seven, its mapping adds to the common one.
_MERGED = ("parameters", "initial", "unknowns", "observe", "targets", "priors", "roughness")
BY_REGION = (*_MERGED, "constraints", "population", "start", "end", "days", "step", "solver")


@dataclass(frozen=True)
class FitCall:
    """The arguments in their groups, unchecked."""

    given: Given
    span: Span
    integration: Integration
    workers: Workers
    calibration: Calibration

    def setting(self) -> Setting:
        groups = self.given, self.span, self.integration, self.workers
        return Setting.checked(*groups, needs_span=False, has_data=True)

    def keywords(self) -> dict[str, object]:
        groups = self.given._asdict() | self.span._asdict() | self.integration._asdict()
        return groups | vars(self.calibration) | vars(self)

    def changed(self, **keywords: object) -> Self:
        """The call with these keywords in place of its own, in whichever group they are."""

        def among(names: Iterable[str]) -> dict[str, Any]:
            return {name: keywords[name] for name in names if name in keywords}

        return replace(
            self,
            given=self.given._replace(**among(Given._fields)),
            span=self.span._replace(**among(Span._fields)),
            integration=self.integration._replace(**among(Integration._fields)),
            calibration=replace(self.calibration, **among(vars(self.calibration))),
            **among(vars(self)),
        )

    def _merged(self, key: str, common: Any, own: Any) -> object:
        """A region's argument. A mapping adds to the common one, and sets a parameter stratum by stratum."""
        if key in ("unknowns", "roughness") and isinstance(common, str | list | tuple):
            common = dict.fromkeys([common] if isinstance(common, str) else common)
        if not (key in _MERGED and isinstance(common, Mapping) and isinstance(own, Mapping)):
            return own
        return {**common, **(by_stratum(self.given.model, own) if key == "parameters" else own)}

    def _overridden_by(self, own: Mapping[str, Any]) -> Self:
        """Without the common addresses, such as `gamma[old]`, into an input that a region sets whole."""
        model, parameters = self.given.model, self.given.parameters
        if not (isinstance(model, Model) and isinstance(parameters, Mapping)):
            return self
        named = by_stratum(model, as_mapping(own.get("parameters"), "parameters", "{'beta': 0.3}"))
        people = (f"initial.{initial_compartment(model, x)}" for x in as_initial(own.get("initial")))
        replaced = {*named, *people, *own.keys() & {"population"}}
        kept = (x for x in parameters if x in named or base_name(model, str(x)) not in replaced)
        return self.changed(parameters={name: parameters[name] for name in kept})

    def each_region(
        self, regions: Mapping[Name, object], read: Callable[[Self], Result], allowed: Sequence[str]
    ) -> dict[Name, Result]:
        """Apply `read` to each region's call: this one, with the region's arguments merged in."""
        if not isinstance(regions, Mapping) or not regions:
            raise InputError(
                "regions must name each one, as in {'north': {'observe': ..., 'population': 1e6}}."
            )
        found, common = {}, self.keywords()
        for name, arguments in regions.items():
            try:
                if not isinstance(arguments, Mapping):
                    raise InputError(f"Give its arguments as a mapping, not as {brief(arguments)}.")
                require_known("argument", arguments, allowed)
                changes = {key: self._merged(key, common[key], value) for key, value in arguments.items()}
                found[name] = read(self.changed(**changes)._overridden_by(arguments))
            except InputError as error:
                raise InputError(f"Region {name!r}: {error}") from None
        return found
