"""`jaxepi optimize`: the best schedule for an intervention."""

import warnings
from typing import Annotated, Any, Self

import pydantic

import jaxepi as je
from jaxepi._control.policy import HOLDS
from jaxepi._errors import InputError
from jaxepi._reports import Figure, Heading, Table, Text, Tone, Verdict, number
from jaxepi._running.designs import as_design
from jaxepi._studies.designs import Designed, OutputSection
from jaxepi._studies.outcome import Outcome, fixed_inputs
from jaxepi._studies.schema import (
    Date,
    Positive,
    Ranges,
    Whole,
    checked,
    checked_by,
    is_number,
    shown,
    with_keys_of,
)
from jaxepi._studies.study import Study
from jaxepi._studies.verbs.fit import provide_draws
from jaxepi._words import counted
from jaxepi.plot._policy import policy_names


class Limited(OutputSection):
    """An output and its limits."""

    most: float | None = None
    least: float | None = None

    @pydantic.model_validator(mode="after")
    def _has_limit(self) -> Self:
        if not self.given("most", "least"):
            raise InputError("Give the limit, as most or least.")
        return self


def _limit(given: object) -> Any:
    if is_number(given):
        return given
    if not isinstance(given, dict):
        raise InputError(
            f'Give a number, or a table such as {{ final = "D", most = 100 }}, not {shown(given)}.'
        )
    limited = checked(Limited, given)
    return limited.argument(), limited.least, limited.most


@with_keys_of(je.optimize)
class OptimizeSection(Designed):
    control: Ranges
    limits: dict[str, Annotated[object, checked_by(_limit)]] | None = None
    cost: OutputSection | None = None
    price: Annotated[float, pydantic.Field(ge=0)] | None = None
    budget: Positive | None = None
    during: Annotated[list[Whole | Date], pydantic.Field(min_length=2, max_length=2)] | None = None

    @pydantic.model_validator(mode="after")
    def _at_most_one_design(self) -> Self:
        if self.varied:
            self.require_one_design()
        return self


def run(study: Study, section: OptimizeSection) -> Outcome:
    design, count = as_design(section.design(study)) if section.varied else None, section.draws
    if design is None and section.n and count is None:
        if study.fitted is None or study.fitted.draw is None:
            if "fit" not in study._sections:
                raise InputError(
                    "n needs a [fit] table to draw from, or ranges under [optimize.quasirandom]."
                )
            study.fitted = None
        count = section.n
    count, behind = provide_draws(study, count)
    sources = [f"{counted(len(design), 'draw')} of {', '.join(section.varied)}"] if design else []
    sources += [f"{counted(count, 'draw')} from the study's fit"] if count else []
    origin = [Text(f"One schedule serves {', in each of '.join(sources)}.")] if sources else []
    with warnings.catch_warnings():
        # The verdict says this, first thing.
        warnings.filterwarnings("ignore", "No feasible schedule|The search stopped")
        limits = {name: _limit(given) for name, given in (section.limits or {}).items()}
        policy = study.call(je.optimize, section, limits=limits, over=design, draws=count)
    names = policy_names(policy.comparison["feasible"])
    drawn = [*section.varied, *(study.estimates if count else ())]
    bands = " Lines are medians, and bands hold all draws." * bool(drawn)
    blocks = [
        Heading("Three policies"),
        Text(_aim(section)),
        *origin,
        Table.of(policy.comparison.rename(names), "Each limit is shown where it is tightest.", echo=True),
        Figure(policy.plot(), f"The controls over time, and what they limit.{bands}"),
        Heading("The schedule"),
        Table.of(
            policy.schedule[policy.schedule.diff().ne(0).any(axis=1)],
            "Each value holds from its own row until the next.",
        ),
        *behind,
        *fixed_inputs(study, [*section.control, *drawn]),
    ]
    headline, *details = policy.verdict
    is_sound = policy.converged and len(details) <= 2 + any(HOLDS in each for each in details)
    tone: Tone = "poor" if not policy.feasible else "good" if is_sound else "caution"
    fields = {name: getattr(policy, name) for name in ("feasible", "converged", "cost")}
    return Outcome(
        Verdict(headline, details, tone),
        blocks,
        {"schedule": policy.schedule, "comparison": policy.comparison},
        fields | {"comparison": policy.comparison.to_dict("index")},
    )


def _aim(section: OptimizeSection) -> str:
    effort = f"Effort is the daily distance from doing nothing, summed, in {' and '.join(section.control)}."
    if section.cost is None:
        cost = "the effort" + (f" times {number(section.price)}" if section.price else "")
    else:
        cost = " ".join(section.cost.argument()[:2]) if not section.cost.r0 else "R0"
        cost += f" plus {number(section.price)} times the effort" if section.price else ""
    budget = f" The budget for effort is {number(section.budget)}." if section.budget else ""
    return f"The cost is {cost}. {effort}{budget} Every figure comes from a new run with the error check."
