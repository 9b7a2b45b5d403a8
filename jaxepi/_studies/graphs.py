"""A contact graph, as a study spells it: generated, or read from a table of edges."""

from typing import Annotated, Self

import pandas as pd
import pydantic

import jaxepi as je
from jaxepi._errors import InputError
from jaxepi._studies.schema import Count, Names, Positive, Section
from jaxepi._studies.study import Study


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

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> Self:
        kind = self.exactly_one("mean_degree", "exponent", "edges")
        for key, owner in (
            ("min_degree", "exponent"),
            ("max_degree", "exponent"),
            ("data", "edges"),
            ("duration", "mean_degree"),
        ):
            if self.given(key) and kind != owner:
                raise InputError(f"{key} goes with {owner}, not with {kind}.")
        for key in self.given("most", "between", "mixing") if self.duration is None else ():
            raise InputError(f"{key} describes partnerships that change, so it needs a duration.")
        return self

    def argument(self, study: Study, _: str) -> object:
        if self.duration is not None:
            return je.Partnerships(**self.given("mean_degree", "duration", "most", "between", "mixing"))
        if self.edges:
            return self._read(study, self.edges)
        if study.head.population is None:
            raise InputError(
                "A generated graph needs a population at the top of the study: its number of nodes."
            )
        if self.mean_degree:
            return je.random_graph(study.head.population, **self.given("mean_degree"), seed=study.seed)
        degrees = self.given("exponent", "min_degree", "max_degree")
        return je.scale_free_graph(study.head.population, **degrees, seed=study.seed)

    def _read(self, study: Study, columns: list[str]) -> pd.DataFrame:
        from jaxepi._data.options import ReadOptions

        name = self.data or study.sources.main
        file, options = study.sources.file(name), study.sources.declared[name].options
        if unused := set(options) - {"sheet", "header", "separator", "encoding", "max_mb"}:
            raise InputError(f"{min(unused)} does not apply to a table of edges. Leave it out.")
        with file.named_in_errors():
            # With no dates to go by, the reader could not tell a header from a first edge.
            table = file.table(columns[0], ReadOptions.of({"header": 1} | options))
            cells = [[text.strip() for text in table.cells(table.find(each))] for each in columns]
            edges = pd.DataFrame(dict(enumerate(cells)))
            edges = edges[(edges != "").any(axis=1)]
            if len(columns) == 3:
                edges[2] = pd.to_numeric(edges[2], errors="coerce")
            if (faulty := (edges.isna() | (edges == "")).any(axis=1)).any():
                raise InputError(
                    f"{table.place(faulty.idxmax())}: an edge needs two nodes, and a number for any weight."
                )
        return edges
