"""What a study may ask of a fit's uncertainty, and that part of its report."""

import warnings
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import numpy as np
import pydantic

from jaxepi._errors import InputError, JaxepiWarning, SolverError
from jaxepi._inference.uncertainty.posterior import libraries
from jaxepi._model.inputs.dating import Dating
from jaxepi._reports import Block, Drawing, Figure, Heading, Table, Text, number
from jaxepi._studies.schema import Count, Section

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi import Fit

Share = Annotated[float, pydantic.Field(gt=0, lt=1)]
_METHODS = {
    "laplace": "Laplace's approximation, which is quick but rough where an interval is wide",
    "profile": "profile likelihood",
    "bootstrap": "the bootstrap",
    "posterior": "the posterior",
}
_MOST_PROFILES, _MOST_UNASKED_PROFILES = 24, 12


class Sample(Section):
    """`[fit.sample]`: the keywords of `Fit.sample`."""

    n: Annotated[Count, pydantic.Field(ge=10)] | None = None
    warmup: Annotated[Count, pydantic.Field(ge=10)] | None = None
    chains: Annotated[Count, pydantic.Field(ge=2)] | None = None
    target_accept: Share | None = None


class UncertaintySection(Section):
    intervals: Literal["laplace", "profile", "bootstrap", "posterior"] | None = None
    level: Share = 0.95
    sample: Sample | None = None

    def check_extras(self) -> None:
        """Before the fit, so that a missing package costs no work."""
        if self.sample is not None:
            libraries()


class Uncertainty(NamedTuple):
    """What was asked for. A part that was not asked for, or does not apply, is `None`."""

    method: str
    level: float
    drawn: dict[str, Any]
    intervals: "pd.DataFrame"
    bands: Any
    profiles: Any
    reproduction: Any = None
    posterior: Any = None


def _usual_method(fit: "Fit") -> str:
    """Profiles, unless they would take long, or tell nothing: of a poor fit, or of data without noise."""
    quick = fit._methods[0]
    telling = fit.quality != "poor" and any(each.error > 1e-3 for each in fit.series.values())
    return "profile" if telling and fit._problem.box.size <= _MOST_UNASKED_PROFILES else quick


def examine(fit: "Fit", asked: UncertaintySection, seed: int) -> Uncertainty:
    method, level = asked.intervals or _usual_method(fit), asked.level
    drawn: dict[str, Any] = {"level": level, "seed": seed}
    if method == "bootstrap":
        drawn |= {"method": "bootstrap", "n": 1000}
    intervals = fit.intervals(method=method, level=level, seed=seed)
    profiles = fit.profile(level=level) if method == "profile" else None
    return Uncertainty(method, level, drawn, intervals, _unless_failed(fit.bands, drawn), profiles)


def examine_further(fit: "Fit", found: Uncertainty, asked: UncertaintySection) -> Uncertainty:
    """With the reproduction number and the posterior."""
    reproduction = None if found.bands is None else _unless_failed(fit.effective_r, found.drawn)
    if reproduction is not None and reproduction.estimate.isna().all():
        reproduction = None
    posterior = asked.sample and fit.sample(
        **asked.sample.given(*Sample.model_fields), seed=found.drawn["seed"]
    )
    return found._replace(reproduction=reproduction, posterior=posterior)


def _unless_failed(band: Any, drawn: dict[str, Any]) -> Any:
    try:
        return band(**drawn)
    except SolverError as error:
        warnings.warn(f"Some bands are left out: {error}", JaxepiWarning, stacklevel=1)
    except InputError:
        pass  # a model without infection has no reproduction number
    return None


def in_words(low: float, high: float, dating: Dating | None) -> str:
    shown, before, after = (dating.dates, "by", "from") if dating else (number, "at most", "at least")
    if np.isinf([low, high]).all():
        return "not determined"
    if np.isinf([low, high]).any():
        return f"{before} {shown(high)}" if np.isinf(low) else f"{after} {shown(low)}"
    return f"{shown(low)} to {shown(high)}"


def caption(fit: "Fit", found: Uncertainty) -> str:
    noise = "allow for the scatter that the residuals show" if "laplace" in fit._methods else "its noise too"
    return f"Intervals are by {_METHODS[found.method]}. They take the model to be right, and {noise}."


def tables(found: Uncertainty) -> dict[str, Any]:
    import pandas as pd

    made = {"intervals": found.intervals, "effective_r": found.reproduction, "profiles": found.profiles}
    if found.posterior is not None:
        summary = found.posterior.summary
        columns = np.column_stack([each.reshape(len(each), -1) for each in found.posterior.draws.values()])
        made |= {"posterior": summary, "draws": pd.DataFrame(columns, columns=list(summary.index))}
    return {name: table for name, table in made.items() if table is not None}


def fields(found: Uncertainty) -> dict[str, Any]:
    ends = found.intervals.drop(columns="estimate").to_dict("index")
    made: dict[str, Any] = {"intervals": {"method": found.method, "level": found.level, "unknowns": ends}}
    if found.posterior is not None:
        made["posterior"] = {
            "converged": found.posterior.converged,
            "unknowns": found.posterior.summary.to_dict("index"),
        }
    return made


def on_transmission(found: Uncertainty, drawn: bool) -> list[Block]:
    made: list[Block] = []
    if found.posterior is not None:
        made += [
            Heading("The posterior"),
            Text(" ".join(found.posterior.verdict)),
            Table.of(found.posterior.summary, echo=True),
        ]
    if found.reproduction is not None and drawn:
        text = f"The reproduction number of the fitted model, with its {found.level * 100:g}% band."
        made += [Heading("Transmission over time"), Figure(Drawing("effective_r", found.reproduction), text)]
    return made


def on_residuals(fit: "Fit") -> list[Block]:
    return [
        Heading("Residuals"),
        Text(
            "If the model and its noise are right, the points show no pattern, "
            "and 19 in 20 lie between the dotted lines."
        ),
        *(
            Figure(
                Drawing("_uncertainty.draw_residuals", fit._drawn, (name,)),
                f"{name}: the data less the model.",
            )
            for name in fit.series
        ),
    ]


def on_profiles(fit: "Fit", found: Uncertainty) -> list[Block]:
    made: list[Block] = []
    if found.profiles is not None:
        groups = list(found.profiles.groupby("unknown", sort=False))
        more = f" The first {_MOST_PROFILES} are drawn." if len(groups) > _MOST_PROFILES else ""
        made += [
            Heading("Profiles"),
            Text(
                "Each unknown is held at a value while the others are fitted again. "
                "Its interval is where the "
                f"curve lies below the line, unless only the bound of another unknown lifts it there.{more}"
            ),
        ]
        for name, rows in groups[:_MOST_PROFILES]:
            low, high = found.intervals.loc[name, ["low", "high"]]
            ends = in_words(low, high, fit._dating(str(name)))
            made.append(Figure(Drawing("profile", rows), f"{name}: {ends}."))
    return made
