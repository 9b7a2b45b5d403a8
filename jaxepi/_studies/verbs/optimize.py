"""`jaxepi optimize`: the best schedule for an intervention."""

import warnings
from typing import Annotated

import pydantic

import jaxepi as je
from jaxepi._control.optimize import HOLDS
from jaxepi._errors import InputError
from jaxepi._reports import Figure, Heading, Table, Text, Tone, Verdict, number
from jaxepi._running.designs import as_design
from jaxepi._studies import schema
from jaxepi._studies.arguments import Designed, OutputSection
from jaxepi._studies.results import Outcome, fixed_inputs
from jaxepi._studies.schema import checked, checked_by, is_number, shown, with_keys_of
from jaxepi._studies.study import Study
from jaxepi._studies.verbs.fit import provide_draws
from jaxepi._words import counted, one_unit
from jaxepi.plot._runs import policy_names


class Limited(OutputSection):
    """An output and its limits."""

    most: float | None = None
    least: float | None = None


def _limit(given: object) -> object:
    if is_number(given):
        return given
    if not (isinstance(given, dict) and (limited := checked(Limited, given)).given("most", "least")):
        raise InputError(
            f'Give the limit as a number, or as in {{ final = "D", most = 9 }}, not {shown(given)}.'
        )
    return limited.argument(), limited.least, limited.most


@with_keys_of(je.optimize)
class OptimizeSection(Designed):
    control: schema.Ranges
    limits: dict[str, Annotated[object, checked_by(_limit)]] | None = None
    cost: OutputSection | None = None
    price: Annotated[float, pydantic.Field(ge=0)] | None = None
    budget: schema.Positive | None = None
    during: schema.Pair[schema.Whole | schema.Date] | None = None


def run_optimize(study: Study, section: OptimizeSection) -> Outcome:
    design, count = section.design(study), section.draws
    if design is None and section.n and count is None:
        # The study's own fit stands in for a folder that holds no draws.
        count, study.fitted = section.n, study.fitted if study.fitted and study.fitted.draw else None
    count, fit_report = provide_draws(study, count)
    sources = [f"{counted(len(as_design(design)), 'draw')} of {', '.join(section.varied)}"] if design else []
    sources += [f"{counted(count, 'draw')} from the study's fit"] if count else []
    serves = f" One schedule serves {', in each of '.join(sources)}." if sources else ""
    with warnings.catch_warnings():
        # The verdict says this, first thing.
        warnings.filterwarnings("ignore", "No feasible schedule|The search stopped")
        limits = {name: _limit(given) for name, given in (section.limits or {}).items()}
        policy = study.call(je.optimize, section, limits=limits, over=design, draws=count)
    names = policy_names(policy.comparison["feasible"])
    drawn = [*section.varied, *(study.estimates if count else ())]
    bands = " Lines are medians, and bands hold all draws." * bool(drawn)
    schedule = policy.schedule.rename_axis(index={"day": one_unit(study.model.time_unit)})
    changes = schedule[schedule.diff().ne(0).any(axis=1)]
    blocks = [
        Heading("Three policies"),
        Text(_describe_cost(section, study.model.time_unit) + serves),
        Table.of(policy.comparison.rename(names), "Each limit is shown where it is tightest.", echo=True),
        Figure(policy.plot(), f"The controls over time, and what they limit.{bands}"),
        Heading("The schedule"),
        Table.of(changes, "Each value holds from its own row until the next."),
        *fit_report,
        *fixed_inputs(study, [*section.control, *drawn]),
    ]
    headline, *details = policy.verdict
    is_sound = policy.converged and len(details) <= 2 + any(HOLDS in each for each in details)
    tone: Tone = "poor" if not policy.feasible else "good" if is_sound else "caution"
    fields = {name: getattr(policy, name) for name in ("feasible", "converged", "cost")}
    fields["comparison"] = policy.comparison.to_dict("index")
    tables = {"schedule": policy.schedule, "comparison": policy.comparison}
    return Outcome(Verdict(headline, details, tone), blocks, tables, fields)


def _describe_cost(section: OptimizeSection, time_unit: str) -> str:
    distance = f"the distance from doing nothing, in {' and '.join(section.control)}"
    if section.cost is None:
        cost = "the effort" + (f" times {number(section.price)}" if section.price else "")
    else:
        cost = " ".join(section.cost.argument()[:2]) if not section.cost.r0 else "R0"
        cost += f" plus {number(section.price)} times the effort" if section.price else ""
    budget = f" The budget for effort is {number(section.budget)}." if section.budget else ""
    return f"The cost is {cost}. Effort is {distance}, summed over each {one_unit(time_unit)}.{budget}"
