"""`jaxepi ensemble`: many runs with whole people and chance, perhaps on a graph of contacts."""

import dataclasses
import math
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._engines import status
from jaxepi._errors import InputError, SolverError
from jaxepi._model.infected import infected_part
from jaxepi._reports import Block, Figure, Heading, Table, Verdict, number
from jaxepi._running.ensemble.engines import ENGINES
from jaxepi._studies.results import Outcome, fixed_inputs, from_runs, stopped
from jaxepi._studies.schema import Count, Extensible, Names, Positive, Section, with_keys_of
from jaxepi._studies.study import Study
from jaxepi._studies.verbs.fit import provide_draws
from jaxepi._words import counted, matched, with_interval

_PROBABILITIES = (0.025, 0.25, 0.5, 0.75, 0.975)


class GraphSection(Section):
    """`mean_degree` gives a random graph, `exponent` a scale-free one, and `edges` names data columns.

    With a `duration`, its partnerships form and dissolve.
    """

    mean_degree: Positive | list[object] | dict[str, object] | None = None
    duration: float | None = None
    most: Count | None = None
    between: str | None = None
    mixing: list[list[float]] | None = None
    exponent: Positive | None = None
    min_degree: Count | None = None
    max_degree: Count | None = None
    edges: Annotated[Names, pydantic.Field(min_length=2, max_length=3)] | None = None
    data: str | None = None
    per_edge: bool = False

    def model_post_init(self, context: object) -> None:
        self.exactly_one("mean_degree", "exponent", "edges")
        self.only_with("exponent", self.exponent, "min_degree", "max_degree")
        self.only_with("edges", self.edges, "data")
        self.only_with("mean_degree", self.mean_degree, "duration")
        self.only_with("a duration", self.duration is not None, "most", "between", "mixing")

    def argument(self, study: Study, _: str) -> object:
        if self.duration is not None:
            return je.Partnerships(**self.given("mean_degree", "duration", "most", "between", "mixing"))
        if self.edges:
            return self._read(study, self.edges)
        if study.head.population is None:
            raise InputError("A generated graph needs a population at the top of the study.")
        if self.mean_degree:
            return je.random_graph(study.head.population, **self.given("mean_degree"), seed=study.seed)
        degrees = self.given("exponent", "min_degree", "max_degree")
        return je.scale_free_graph(study.head.population, **degrees, seed=study.seed)

    def _read(self, study: Study, columns: list[str]) -> pd.DataFrame:
        # With no dates to go by, the reader could not tell a header from a first edge.
        edges = study.sources.cells(self.data or study.sources.main, columns, header=1).map(str.strip)
        edges = edges.mask(edges == "").dropna(how="all")
        if len(columns) == 3:
            edges[2] = pd.to_numeric(edges[2], errors="coerce")
        for place in edges.index[edges.isna().any(axis=1)]:
            raise InputError(f"{place}: an edge needs two nodes, and a number for any weight.")
        return edges.reset_index(drop=True)


@with_keys_of(je.ensemble, but=["per_edge"])
class EnsembleSection(Extensible):
    engine: Literal[*ENGINES] | None = None  # type: ignore[valid-type]
    runs: Count = 1000
    draws: Count | None = None
    graph: GraphSection | None = None
    # Ending with fewer cases is dying out early. By default, the first cases plus √population.
    below: Positive | None = None
    show: Names | None = None


def run_ensemble(study: Study, section: EnsembleSection) -> Outcome:
    model, infected = study.model, infected_part(study.model)
    names = section.show or [*(infected.compartments or model.compartments), *infected.transmissions][:6]
    if study.agents and not section.show:
        names = ["infected", "carrier", "infections", "deaths"]
    for name in names:
        model._members(name)
    draws, fit_report = provide_draws(study, section.draws)
    per_edge = bool(section.graph and section.graph.per_edge)
    return from_runs(
        lambda: study.call(je.ensemble, section, per_edge=per_edge, draws=draws),
        lambda runs: _outcome(study, section, _pooled(runs), names, fit_report),
        lambda runs: _partial_outcome(_pooled(runs)),
    )


def _partial_outcome(runs: je.Ensemble) -> Outcome | None:
    done = _each_run(runs)[runs.status != status.NOT_RUN]
    return stopped(len(done), runs.ok.size, {"runs": done.reset_index()})


def _outcome(
    study: Study, section: EnsembleSection, runs: je.Ensemble, names: list[str], fit_report: list[Block]
) -> Outcome:
    model, infected = study.model, infected_part(study.model).compartments
    if not runs.ok.any():
        raise SolverError(status.describe_failures(np.bincount(runs.status)))
    every = dict.fromkeys([*model.compartments, *model.flows, *names])
    bands = pd.concat({x: runs.quantiles(x, _PROBABILITIES).to_pandas().T for x in every}, names=["name"])
    each_run = _each_run(runs)
    summary = each_run[runs.ok].drop(columns="ok").quantile([0.5, 0.025, 0.975])
    summary = summary.loc[:, summary.any()].rename(
        columns=lambda label: " ".join(map(model._title, label.split()))
    )
    rows = [(name, with_interval(x[0.5], x[0.025], x[0.975], most_places=0)) for name, x in summary.items()]
    blocks: list[Block] = [
        Heading("The course of the runs"),
        *(Figure(runs.plot(x), f"{model._title(x)}, with a few of the runs in grey.") for x in names),
        Heading("How they end"),
        *([Figure(runs.plot_final_size(), "The distribution of final size.")] if infected else []),
        Table(["over the runs", "median (95% of runs)"], rows, echo=True),
        *fit_report,
        *fixed_inputs(study),
    ]
    tables = {"quantiles": bands.rename(columns=lambda x: f"{100 * x:g}%"), "runs": each_run.reset_index()}
    if study.agents:
        ledger = {name: np.append(np.nan, counts[0]) for name, counts in runs.flows.items()}
        tables["ledger"] = pd.DataFrame({name: runs[name][0] for name in model.compartments} | ledger)
        tables["ledger"].insert(0, "step", runs.times.astype(int))
    verdict, fields = _verdict(runs, section.below)
    return Outcome(verdict, blocks, tables, {"engine": runs.engine, "runs": section.runs} | fields)


def _pooled(runs: je.Ensemble) -> je.Ensemble:
    """The runs of all draws on one axis."""
    series = {name: each.reshape(-1, *each.shape[runs.status.ndim :]) for name, each in runs._series.items()}
    return dataclasses.replace(runs, _series=series, status=runs.status.ravel(), _dims=("run",), _coords={})


def _each_run(runs: je.Ensemble) -> pd.DataFrame:
    model = runs.model
    columns = {"final size": runs.final_size()} if infected_part(model).compartments else {}
    columns |= {f"peak of {name}": runs._summed(name).max(-1) for name in infected_part(model).compartments}
    columns |= {f"{name} at the end": runs._summed(name)[:, -1] for name in model.compartments}
    columns |= {f"{name} in all": runs._summed(name).sum(-1) for name in model.flows}
    return pd.DataFrame({"ok": runs.ok} | columns).rename_axis("run")


def _verdict(runs: je.Ensemble, below: float | None) -> tuple[Verdict, dict[str, object]]:
    from scipy import stats

    good = int(runs.ok.sum())
    made = f"{counted(good, 'run')} of the {runs.engine} engine"
    lost = runs.ok.size - good
    failed = [f"{lost:,} more failed and are left out, which may bias all of this."] if lost else []
    if not infected_part(runs.model).compartments:
        return Verdict(f"{made}.", failed, "caution" if failed else "neutral"), {}
    sizes = runs.final_size()[runs.ok]
    if below is None:
        people = runs._summed(*runs.model.compartments)[runs.ok, 0].max()
        below = float(runs._infected()[runs.ok, 0].max() + math.ceil(math.sqrt(people)))
    early, ended = runs.extinction(below), runs.extinction()
    low, high = stats.binomtest(round(early * good), good).proportion_ci(method="wilson")
    chance, least, most = matched(100 * early, 100 * low, 100 * high)
    details = [f"The 95% interval of that chance is {least}% to {most}%."]
    if (large := sizes[sizes >= below]).size:
        typical = with_interval(*np.quantile(large, [0.5, 0.025, 0.975]).round())
        details.append(f"Larger outbreaks have {typical} cases: the median, and the range of 95% of them.")
    if ended < 1:
        details.append(f"In {round((1 - ended) * good):,} of the runs somebody is still infected at the end.")
    headline = f"Infection dies out with fewer than {number(below)} cases in {chance}% of {made}."
    quantiles = np.quantile(sizes, _PROBABILITIES)
    fields: dict[str, object] = {
        "extinction": {"early": early, "interval": [low, high], "below": below, "by_the_end": ended},
        "final_size": {"mean": sizes.mean(), "probabilities": _PROBABILITIES, "quantiles": quantiles},
    }
    return Verdict(headline, details + failed, "caution" if failed else "neutral"), fields
