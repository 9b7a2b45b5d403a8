"""The tables and the report of a fit, with as much of its uncertainty as the study asks for."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._errors import InputError, JaxepiWarning, SolverError, warn
from jaxepi._inference.observing.reporting import FIELDS
from jaxepi._inference.uncertainty.posterior import Posterior
from jaxepi._model.inputs.addresses import Dating
from jaxepi._model.model import DAYS
from jaxepi._reports import Block, Figure, Heading, Table, Text, Verdict, number
from jaxepi._studies.folder import as_folder, check_writable
from jaxepi._studies.redaction import redacted_prose
from jaxepi._studies.results import Outcome, check_replaceable, declared, fixed_inputs, write_results
from jaxepi._studies.saved_fit import inputs_of
from jaxepi._studies.schema import Count, Section, checked
from jaxepi._studies.study import Study
from jaxepi._words import matched
from jaxepi.plot._fit import draw_starts

Share = Annotated[float, pydantic.Field(gt=0, lt=1)]
# The defaults of `Fit.bands` and of the bootstrap in `Fit.intervals`.
USUAL_DRAWS, _RESAMPLES = 200, 1000
# Each profile takes a figure and many fits.
_MOST_PROFILES, _MOST_DEFAULT_PROFILES = 24, 12
# An element of an array is on a bound if it is within this share of its range.
_ON_BOUND = 1e-6
_METHODS = {
    "laplace": "Laplace's approximation, which is quick but rough where an interval is wide",
    "profile": "profile likelihood",
    "bootstrap": "the bootstrap",
    "posterior": "the posterior",
}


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


def outcome(study: Study, fit: je.Fit, asked: UncertaintySection, draws: int | None = 0) -> Outcome:
    """The result stores at least `draws` draws. With `None`, as for a region, it has no draws or inputs."""
    method, level, seed = asked.intervals or _default_method(fit), asked.level, study.seed
    n, drawn_by = (_RESAMPLES, method) if method == "bootstrap" else (USUAL_DRAWS, None)
    intervals = fit.intervals(method=method, level=level, seed=seed)
    profiles = fit.profile(level=level) if method == "profile" else None
    bands = _bands_or_none(lambda: fit.bands(n=n, method=drawn_by, level=level, seed=seed))
    reproduction = None
    # A PEtab problem's conditions, side by side, have no one reproduction number.
    if bands is not None and not study.problem:
        reproduction = _bands_or_none(lambda: fit.effective_r(n=n, method=drawn_by, level=level, seed=seed))
    posterior = fit.sample(**asked.sample.given(*Sample.model_fields), seed=seed) if asked.sample else None

    found, ends = estimates(study, fit), intervals.drop(columns="estimate").to_dict("index")
    tables = {"parameters": found, "fit": fit.to_pandas() if bands is None else bands, "intervals": intervals}
    record = fields(fit) | {"intervals": {"method": method, "level": level, "unknowns": ends}}
    blocks = [*against_data(fit, bands), Heading("Estimates"), _table(fit, found, intervals, method, level)]
    if fit._targets:
        tables["targets"] = fit.targets
    if draws is not None:
        record["inputs"] = inputs_of(fit)
    if bands is not None and draws is not None:
        record["draws"] = _kept_draws(study, fit, n, draws, drawn_by)
    if posterior:
        summary = posterior.summary
        columns = np.column_stack([each.reshape(len(each), -1) for each in posterior.draws.values()])
        tables |= {"posterior": summary, "draws": pd.DataFrame(columns, columns=list(summary.index))}
        record["posterior"] = {"converged": posterior.converged, "unknowns": summary.to_dict("index")}
        blocks += [Heading("The posterior"), Text(" ".join(posterior.verdict)), Table.of(summary, echo=True)]
    if reproduction is not None and reproduction.estimate.notna().any():
        tables["effective_r"] = reproduction
        text = f"The reproduction number of the fitted model, with its {level * 100:g}% band."
        blocks += [Heading("Transmission over time"), Figure(lambda: je.plot.effective_r(reproduction), text)]
    blocks += _residual_blocks(fit) if fit.series else ()
    if profiles is not None:
        tables["profiles"] = profiles
        blocks += _profile_blocks(fit, profiles, intervals)
    tables["trajectories"] = fit.run.to_pandas()
    tables["starts"] = pd.DataFrame({"rank": np.arange(1, len(fit.losses) + 1), "loss": fit.losses})
    blocks += [*on_search(fit), *fixed_inputs(study, fit._unknowns)]
    return Outcome(verdict(fit, posterior), blocks, tables, record)


def save(fit: je.Fit, place: object, intervals: str | None, draws: int, seed: int) -> None:
    """`Fit.save`: the report of a study that has no file."""
    model, inputs, days = fit._fitted.model, inputs_of(fit), math.ceil(fit._fitted.days)
    asked = checked(UncertaintySection, {"intervals": intervals})
    document = {"model": model.name, "start": fit.start, "days": days or None, "seed": seed}
    study = Study(Path("Python"), document=document | {"title": f"A fit of {model.name}"}, model=model)
    study.head = study.head.model_copy(update={k: inputs[k] for k in ("parameters", "initial", "population")})
    check_writable(folder := as_folder(place))
    check_replaceable(folder, "fit", study)
    with warnings.catch_warnings(record=True, action="always", category=JaxepiWarning) as caught:
        found = outcome(study, fit, asked, draws=draws)
    warned = [redacted_prose(str(each.message)) for each in caught or () if each.category is JaxepiWarning]
    write_results(folder, "fit", study, found, list(dict.fromkeys(warned)))


def _default_method(fit: je.Fit) -> str:
    """Profiles, unless they would take long, or tell nothing: of a poor fit, or of data without noise."""
    quick = fit._methods[0]
    informative = fit.quality != "poor" and (fit._targets or any(x.error > 1e-3 for x in fit.series.values()))
    return "profile" if informative and fit._problem.box.size <= _MOST_DEFAULT_PROFILES else quick


def _bands_or_none(band: Callable[[], pd.DataFrame]) -> pd.DataFrame | None:
    try:
        return band()
    except SolverError as error:
        warn(f"Some bands are left out: {error}")
    except InputError:
        pass  # a model without infection has no reproduction number
    return None


def _kept_draws(study: Study, fit: je.Fit, count: int, least: int, by: str | None) -> dict[str, np.ndarray]:
    """For `--fitted`: those of the bands, and as many more as the study's other tables need."""
    asked = {verb: getattr(each, "draws", None) or 0 for verb, each in study._sections.items()}
    # `optimize` validates its schedule on further draws.
    needed = max([least, *(n + USUAL_DRAWS * (verb == "optimize" and n > 0) for verb, n in asked.items())])
    sizes = enumerate((count, needed - count), study.seed)
    parts = [fit.draws(n, method=by, seed=seed) for seed, n in sizes if n > 0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _table(fit: je.Fit, found: pd.DataFrame, intervals: pd.DataFrame, method: str, level: float) -> Table:
    rows = []
    for each, low, high in zip(found.itertuples(), intervals.low, intervals.high, strict=True):
        dating = fit._dating(each.unknown)
        bounds = [dating.dates(x) if dating else f"{x:g}" for x in (each.lower_bound, each.upper_bound)]
        side = "lower" if 2 * each.estimate <= each.lower_bound + each.upper_bound else "upper"
        value, interval = _in_words(each.estimate, low, high, dating)
        searched, unit = " to ".join(bounds), "" if dating else each.unit
        rows.append((each.unknown, value, interval, searched, side * each.at_bound, unit, each.meaning))
    columns = ["unknown", "estimate", f"{level * 100:g}% interval", "range searched", "on a bound"]
    is_tested = "laplace" in fit._methods and fit.series and not fit._without_sampler
    noise = "allow for the scatter that the residuals show" if is_tested else "its noise too"
    caption = f"Intervals are by {_METHODS[method]}. They take the model to be right, and {noise}."
    return Table([*columns, "unit", "meaning"], rows, caption, echo=True)


def _in_words(estimate: float, low: float, high: float, dating: Dating | None) -> tuple[str, str]:
    """An estimate, and its interval."""
    value, first, last = matched(estimate, low, high)
    if dating:
        value, first, last = (dating.dates(x) if np.isfinite(x) else "" for x in (estimate, low, high))
    if np.isfinite(high):
        return value, f"{first} to {last}" if np.isfinite(low) else f"{'by' if dating else 'at most'} {last}"
    return value, f"{'from' if dating else 'at least'} {first}" if np.isfinite(low) else "not determined"


def verdict(fit: je.Fit, posterior: Posterior | None = None) -> Verdict:
    headline, *details = *fit.verdict, *(posterior.verdict if posterior else [])
    if fit.quality == "poor":
        return Verdict(headline, details, "poor")
    sound = fit.quality == "good" and fit.converged and not fit._has_active_bound and not fit.undetermined
    sound = sound and not fit._is_doubted and (posterior is None or posterior.converged)
    return Verdict(headline, details, "good" if sound else "caution")


def fields(fit: je.Fit) -> dict[str, object]:
    series = {
        k: {"values": len(x.data), "error": x.error, "quality": x.quality} for k, x in fit.series.items()
    }
    return {
        "parameters": fit._unknowns,
        **{name: getattr(fit, name) for name in ("bounds", "at_bound", "undetermined", "quality", "ran_on")},
        **{name: getattr(fit, name) for name in ("loss", "log_likelihood", "converged", "agreed")},
        "starts": len(fit.losses),
        "days": fit._fitted.days,
        "data_end": fit._fitted.data_end,
        "series_unknowns": [address.name for address in fit._problem.box.of_series],
        "series": series,
        **({"targets": fit.targets.to_dict("index")} if fit._targets else {}),
        **({"roughness": fit.roughness} if fit.roughness else {}),
    }


def estimates(study: Study, fit: je.Fit) -> pd.DataFrame:
    """A row for each number that was fitted, so several for an unknown that is an array."""
    model, own = study.model, {each.name: FIELDS[each.key][1:] for each in fit._problem.box.of_series}
    own = {name: (model.time_unit if unit == DAYS else unit, words) for name, (unit, words) in own.items()}
    rows = []
    for name, values in fit._unknowns.items():
        (low, high), (unit, meaning) = fit.bounds[name], own.get(name) or declared(study.model, name)
        by_stratum = np.shape(values) == model._shape and not name.endswith((".values", ".times", ".weekday"))
        axes = model.strata.values() if by_stratum else map(range, np.shape(values))
        for index, value in zip(itertools.product(*axes), np.ravel(values), strict=True):
            at_bound = not index or min(value - low, high - value) <= _ON_BOUND * (high - low)
            label = f"{name}[{', '.join(map(str, index))}]" if index else name
            rows.append((label, value, low, high, bool(name in fit.at_bound and at_bound), unit, meaning))
    columns = ["unknown", "estimate", "lower_bound", "upper_bound", "at_bound", "unit", "meaning"]
    return pd.DataFrame(rows, columns=columns)


def against_data(fit: je.Fit, bands: pd.DataFrame | None = None) -> Iterator[Block]:
    if fit._targets:
        caption = "Each target runs from low to high: its range, or the central 95% of its distribution."
        yield from (Heading("Targets"), Table.of(fit.targets, caption, echo=True))
    if fit.series:
        yield Heading("Data against the model")
    for name, each in fit.series.items():
        text = f"{name}: the curve is off by {each.error:.0%} over {len(each.data):,} values."
        yield Figure(partial(fit.plot, name, bands=bands), text)


def on_search(fit: je.Fit) -> list[Block]:
    caption = f"The best loss is {number(fit.loss, 8)}. A plateau is a minimum that many starts found."
    return [Heading("The search"), Figure(partial(draw_starts, fit.losses, fit.agreed), caption)]


def _residual_blocks(fit: je.Fit) -> Iterator[Block]:
    yield Heading("Residuals")
    yield Text("If the model is right, the points show no pattern, and 95% lie between the dotted lines.")
    for name in fit.series:
        yield Figure(partial(fit.plot_residuals, name), f"{name}: the data less the model.")


def _profile_blocks(fit: je.Fit, profiles: pd.DataFrame, intervals: pd.DataFrame) -> Iterator[Block]:
    groups = list(profiles.groupby("unknown", sort=False))
    more = f" The first {_MOST_PROFILES} are drawn." if len(groups) > _MOST_PROFILES else ""
    yield Heading("Profiles")
    yield Text(
        "Each unknown is held at a value while the others are fitted again. Its interval is where the "
        f"curve lies below the line, unless only the bound of another unknown lifts it there.{more}"
    )
    for name, rows in groups[:_MOST_PROFILES]:
        row = intervals.loc[name]
        _, interval = _in_words(row.estimate, row.low, row.high, fit._dating(name))
        yield Figure(partial(je.plot.profile, rows), f"{name}: {interval}.")
