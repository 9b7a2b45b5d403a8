"""`jaxepi abc`: draws of the unknowns that meet the study's targets."""

from typing import Literal

import pandas as pd

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._inference.approximate.abc import AbcResult
from jaxepi._reports import Block, Figure, Heading, Table, Tone, Verdict
from jaxepi._running.ensemble.engines import ENGINES
from jaxepi._studies import schema
from jaxepi._studies.results import Outcome, declared, fixed_inputs
from jaxepi._studies.schema import Extensible
from jaxepi._studies.study import Study
from jaxepi._studies.verbs.ensemble import GraphSection


@schema.with_keys_of(je.abc, but=["per_edge"])
class AbcSection(Extensible):
    unknowns: schema.Ranges
    constraints: list[str] | None = None
    priors: schema.Distributions | None = None
    roughness: schema.ByInput[schema.Positive] | None = None
    engine: Literal[*ENGINES] | None = None  # type: ignore[valid-type]
    graph: GraphSection | None = None
    n: schema.Count = 2000

    def sampled(self, study: Study) -> AbcResult:
        if not study.targets:
            example = 'size = { final = "R", known = [300, 400] }'
            raise InputError(f"{study.path}: Say what is known in a table [targets], as in {example}.")
        return study.call(je.abc, self, per_edge=bool(self.graph and self.graph.per_edge))


def run_abc(study: Study, section: AbcSection) -> Outcome:
    found = section.sampled(study)
    intervals, draws = found.intervals(), found._draw(section.n, study.seed)
    about = pd.DataFrame(
        [declared(study.model, x) for x in intervals.index], intervals.index, ["unit", "meaning"]
    )
    wanted = "What the draws give, beside each range or the central 99% of each distribution."
    blocks: list[Block] = [
        Heading("Estimates"),
        Table.of(intervals.join(about), "95% of the posterior lies from low to high.", echo=True),
        Figure(found.plot, "Each unknown's posterior, and the draws of each pair.", wide=len(intervals) > 2),
        Heading("Targets"),
        Table.of(found.targets, wanted, echo=True),
        *fixed_inputs(study, found.parameters),
    ]
    columns = pd.DataFrame(found._runs.box.join(draws), columns=list(intervals.index))
    tables = {"intervals": intervals, "targets": found.targets, "draws": columns}
    fields = {x: getattr(found, x) for x in ("parameters", "converged", "ess", "runs", "failed", "ran_on")}
    fields |= {name: tables[name].to_dict("index") for name in ("intervals", "targets")}
    if not (section.graph or study.agents):
        # With these, `--fitted` takes this folder as it takes a fit's.
        quality = "good" if found.converged else "poor"
        fields |= {"draws": draws, "days": found._fitted.days, "quality": quality}
        tables |= {"trajectories": found.run.to_pandas()} if found.converged else {}
    is_sound = not found.failed and found.ess >= section.n
    tone: Tone = "poor" if not found.converged else "good" if is_sound else "caution"
    return Outcome(Verdict(found.verdict[0], found.verdict[1:], tone), blocks, tables, fields)
