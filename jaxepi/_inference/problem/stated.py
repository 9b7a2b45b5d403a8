"""A model that comes with the arguments of its fit, as one from a PEtab file does."""

from collections.abc import Mapping
from dataclasses import dataclass

from jaxepi._inference.observing.observed import Observed
from jaxepi._inference.problem.priors import unknown_of
from jaxepi._model.model import Model
from jaxepi._running.ranges import Ranges
from jaxepi._words import counted

Distributions = Mapping[str, object]


@dataclass(frozen=True, eq=False, repr=False)
class StatedProblem:
    model: Model
    unknowns: Mapping[str, tuple[float, float] | tuple[float, float, str]]
    observe: Mapping[str, Observed]
    priors: Distributions
    starts_from: Distributions

    def _with(
        self, unknowns: Ranges | None, priors: Distributions | None, starts_from: Distributions | None
    ) -> tuple[Ranges, Distributions, Distributions]:
        """A call's own arguments, or else the problem's. An unknown that is only named keeps its range."""
        named = [unknowns] if isinstance(unknowns, str) else self.unknowns if unknowns is None else unknowns
        given = named if isinstance(named, Mapping) else dict.fromkeys(named)
        ranges = {name: self.unknowns.get(name) if ends is None else ends for name, ends in given.items()}

        def chosen(theirs: Distributions | None, own: Distributions) -> Distributions:
            return {k: x for k, x in own.items() if unknown_of(k) in ranges} if theirs is None else theirs

        return ranges, chosen(priors, self.priors), chosen(starts_from, self.starts_from)

    def _explain_failure(self, parameters: Mapping[str, object] | None) -> None:
        """Raise a better error than that of the search, if there is one."""

    def __repr__(self) -> str:
        values = sum(len(each.data) for each in self.observe.values())
        return (
            f"<Problem {self.model.name!r}: {counted(len(self.unknowns), 'unknown')}, "
            f"{counted(values, 'value')} in {counted(len(self.observe), 'series', 'series')}>"
        )
