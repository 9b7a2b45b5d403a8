"""The tables and the report of a fit."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi._inference.observing.own_unknowns import FIELDS
from jaxepi._reports import Block, Drawing, Figure, Heading, Table, Verdict, number
from jaxepi._studies.outcome import Outcome
from jaxepi._studies.sections import declared, fixed_inputs
from jaxepi._studies.study import Study
from jaxepi._studies.verbs import _fit_uncertainty as uncertainty

if TYPE_CHECKING:
    from jaxepi import Fit

# As many as `Fit.bands` takes.
USUAL_DRAWS = 200


def outcome(study: Study, fit: "Fit", asked: Any, drawn: bool = True) -> Outcome:
    """Figures are asked for as early as can be, so that they are drawn beside the rest of the work."""
    import pandas as pd

    found = pd.DataFrame(estimates(study, fit))
    residuals, search = (uncertainty.on_residuals(fit), on_search(fit)) if drawn else ([], [])
    findings = uncertainty.examine(fit, asked, study.seed)
    data, profiles = (
        (against_data(fit, findings.bands), uncertainty.on_profiles(fit, findings)) if drawn else ([], [])
    )
    findings = uncertainty.examine_further(fit, findings, asked)
    transmission = uncertainty.on_transmission(findings, drawn)
    tables = {
        "parameters": found,
        "fit": fit.to_pandas() if findings.bands is None else findings.bands,
        **uncertainty.tables(findings),
        "trajectories": fit.run.to_pandas(),
        "starts": pd.DataFrame({"rank": np.arange(1, len(fit.losses) + 1), "loss": fit.losses}),
    }
    columns = [
        "unknown",
        "estimate",
        f"{asked.level * 100:g}% interval",
        "sought from",
        "on a bound",
        "unit",
        "meaning",
    ]
    ends = zip(found.itertuples(), findings.intervals.low, findings.intervals.high, strict=True)
    draws = (
        {} if findings.bands is None or asked.regions else {"draws": kept_draws(study, fit, findings.drawn)}
    )
    rows = [_row(fit, *each) for each in ends]
    blocks = [
        *data,
        Heading("Estimates"),
        Table(columns, rows, uncertainty.caption(fit, findings), echo=True),
        *transmission,
        *residuals,
        *profiles,
        *search,
        *fixed_inputs(study, fit._unknowns),
    ]
    return Outcome(
        verdict(fit, findings.posterior), blocks, tables, fields(fit) | uncertainty.fields(findings) | draws
    )


def kept_draws(study: Study, fit: "Fit", drawn: dict[str, Any]) -> dict[str, np.ndarray]:
    """For `--fitted`: those of the bands, and as many more as the study's other tables need."""
    method, seed, count = drawn.get("method"), drawn["seed"], drawn.get("n", USUAL_DRAWS)
    asked = {verb: getattr(each, "draws", None) or 0 for verb, each in study._sections.items()}
    # A schedule is then tried on draws that it has not seen.
    needed = max(n + USUAL_DRAWS * (verb == "optimize" and n > 0) for verb, n in asked.items())
    parts = [
        fit.draws(n, method=method, seed=seed + k) for k, n in enumerate((count, needed - count)) if n > 0
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _row(fit: "Fit", each: Any, low: float, high: float) -> tuple[Any, ...]:
    dating = fit._dating(each.unknown)
    bounds = map(dating.dates if dating else "{:g}".format, (each.lower_bound, each.upper_bound))
    return (
        each.unknown,
        dating.dates(each.estimate) if dating else each.estimate,
        uncertainty.in_words(low, high, dating),
        " to ".join(bounds),
        _note(each),
        "" if dating else each.unit,
        each.meaning,
    )


def _note(estimate: Any) -> str:
    sides = {estimate.lower_bound: "lower", estimate.upper_bound: "upper"}
    return sides[min(sides, key=lambda side: abs(side - estimate.estimate))] if estimate.at_bound else ""


def verdict(fit: "Fit", posterior: Any = None) -> Verdict:
    lines = [*fit.verdict, *(posterior.verdict if posterior else [])]
    headline, *details = lines
    if fit.quality == "poor":
        return Verdict(headline, details, "poor")
    sound = fit.quality == "good" and fit.converged and not fit._pressed and not fit.undetermined
    sound = sound and not fit._doubted and (posterior is None or posterior.converged)
    return Verdict(headline, details, "good" if sound else "caution")


def fields(fit: "Fit") -> dict[str, Any]:
    return {
        "loss": fit.loss,
        "days": fit._fitted.days,
        "parameters": fit._unknowns,
        "at_bound": fit.at_bound,
        "undetermined": fit.undetermined,
        "series_unknowns": [address.name for address in fit._problem.box.own],
        "log_likelihood": fit.log_likelihood,
        "bounds": fit.bounds,
        "quality": fit.quality,
        "converged": fit.converged,
        "starts": len(fit.losses),
        "agreed": fit.agreed,
        "ran_on": fit.ran_on,
        "series": {
            name: {"values": len(each.data), "error": each.error, "quality": each.quality}
            for name, each in fit.series.items()
        },
    }


def estimates(study: Study, fit: "Fit") -> Iterator[dict[str, Any]]:
    """A row for each number that was fitted, so several for an unknown that is an array."""
    model, own = study.model, {address.name: FIELDS[address.key][1:] for address in fit._problem.box.own}
    for name, values in fit._unknowns.items():
        (low, high), (unit, meaning) = fit.bounds[name], own.get(name) or declared(study, name)
        by_stratum = np.shape(values) == model._shape and not name.endswith((".values", ".times", ".weekday"))
        for index, value in np.ndenumerate(values):
            labels = (
                [axis[n] for axis, n in zip(model.strata.values(), index, strict=True)]
                if by_stratum
                else index
            )
            pressed = not index or min(value - low, high - value) <= 1e-6 * (high - low)
            yield {
                "unknown": f"{name}[{', '.join(map(str, labels))}]" if index else name,
                "estimate": value,
                "lower_bound": low,
                "upper_bound": high,
                "at_bound": bool(name in fit.at_bound and pressed),
                "unit": unit,
                "meaning": meaning,
            }


def against_data(fit: "Fit", bands: Any = None) -> list[Block]:
    captions = {
        name: f"{name}: the curve is off by {each.error:.0%} over {len(each.data):,} values"
        + (", about as much as they scatter." if each.quality == "good" and each.error > 0.1 else ".")
        for name, each in fit.series.items()
    }
    return [
        Heading("Data against the model"),
        *(Figure(Drawing("_fit.draw_fit", fit._drawn, (n,), bands), text) for n, text in captions.items()),
    ]


def on_search(fit: "Fit") -> list[Block]:
    caption = (
        f"{fit.agreed} of {len(fit.losses)} starts reached the best loss, {number(fit.loss, 8)}. "
        f"Each flat stretch is a minimum that several starts found. The model ran on {fit.ran_on}."
    )
    return [Heading("The search"), Figure(Drawing("_fit.draw_starts", fit._drawn), caption)]
