"""The data files of a study, and the series drawn from them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import unquote, urlsplit

import pandas as pd

from jaxepi._data import OPTION_NAMES, DataFile, read_series
from jaxepi._data.fetch import public_name, without_secrets
from jaxepi._data.options import ReadOptions
from jaxepi._data.table import select
from jaxepi._errors import InputError, meant, unknown_name
from jaxepi._model import PERIOD
from jaxepi._studies.schema import Keywords, Section, checked, checked_by, is_number, shown, with_keys

MAIN = "main"


@with_keys(dict.fromkeys(OPTION_NAMES, object))
class Reading(Section):
    """The options of `read_series`, which checks their values."""

    where: Any = None

    @property
    def options(self) -> Keywords:
        return self.given(*OPTION_NAMES)

    def model_post_init(self, context: object) -> None:
        ReadOptions.of(self.options)


class Source(Reading):
    """`[data]` or `[data.NAME]`: a file, and the options for every series in it."""

    source: str | None = None
    credit: str = ""


def _divisor(value: float | str) -> None:
    if value != "population" and not (is_number(value) and 0 < abs(float(value)) < float("inf")):
        raise InputError(f'Give a number other than 0, or "population", not {shown(value)}.')


class Column(Reading):
    """One series. Its options add to those of its source."""

    column: str | None = None
    data: str | None = None
    multiply: float = 1.0
    divide: Annotated[Any, checked_by(_divisor)] = 1.0


class ParameterColumn(Column):
    """A series that is a parameter's value."""

    gaps: Literal["zero", "previous"] | None = None

    def filled(self, series: pd.Series) -> pd.Series:
        """The series with a value for each of its days, weeks or months, if `gaps` says which."""
        if self.gaps is None:
            return series
        period, index = series.attrs.get(PERIOD), series.index
        if index.dtype.kind == "M":
            series = series.asfreq({"week": "7D", "month": "ME"}.get(period, "D"))
        else:
            series = series.reindex(index.union(range(int(index[0]), int(index[-1]), 7 if period else 1)))
        return series.fillna(0) if self.gaps == "zero" else series.ffill()


class Sources:
    """Each source by name, read when it is first needed.

    Args:
        table: The study's `[data]`.
        folder: Where the study's relative paths start.
        overrides: From `--data`: `FILE`, `NAME=FILE`, or a folder that holds files of the same names.
    """

    def __init__(self, table: Mapping[str, object], folder: Path, overrides: Sequence[str] = ()) -> None:
        named = {k: x for k, x in table.items() if isinstance(x, dict) and meant(k, ["where"]) != "where"}
        main = {key: each for key, each in table.items() if key not in named}
        if main and MAIN in named:
            raise InputError(f"[data] is itself called {MAIN!r}. Give [data.{MAIN}] another name.")
        self.declared = {MAIN: checked(Source, main, "data")} if main or not named else {}
        self.declared |= {name: checked(Source, each, "data", name) for name, each in named.items()}
        self.main = next(iter(self.declared))
        self.places = {name: _place(each.source, folder) for name, each in self.declared.items()}
        self.overridden: set[str] = set()
        # Folders first, so that a file named outright has the last word.
        for override in sorted(overrides, key=lambda each: not os.path.isdir(each)):  # noqa: PTH112
            self._override(override)
        self._files: dict[str, DataFile] = {}

    def _override(self, override: str) -> None:
        name, equals, place = override.partition("=")
        if os.path.isdir(override):  # noqa: PTH112  (unlike Path's, it survives a name that is too long)
            for name, known in self.places.items():
                self.places[name] = _found_in(Path(override), name, known)
            return
        if not equals or not (name in self.declared or (name.isidentifier() and not Path(override).exists())):
            name, place = self.main, override
        if name not in self.declared:
            raise unknown_name("source", name, self.declared, f"--data {without_secrets(override)}")
        if name in self.overridden:
            raise InputError(f"--data gives the source {name!r} twice. For another, write --data NAME=FILE.")
        self.places[name] = place
        self.overridden.add(name)

    def file(self, name: str) -> DataFile:
        """A source as a `DataFile`, which then counts as used."""
        if (name := meant(name, self.declared)) not in self.declared:
            raise unknown_name("source", name, self.declared, "[data]")
        if not self.places[name]:
            raise InputError("The study needs a data file. Name it as `source` under [data], or with --data.")
        if name not in self._files:
            self._files[name] = DataFile(self.places[name])
        return self._files[name]

    def read(self, column: Column) -> pd.Series:
        """The file's own numbers."""
        name = meant(column.data or self.main, self.declared)
        file = self.file(name)
        shared, specific = self.declared[name].options, column.options
        where = {"where": shared.get("where", {}) | specific["where"]} if "where" in specific else {}
        series = read_series(file, column.column, **shared | specific | where)
        return column.filled(series) if isinstance(column, ParameterColumn) else series

    def cells(self, name: str, columns: Sequence[str], **defaults: int) -> pd.DataFrame:
        """The text of some columns, in the rows that the source keeps. The index says where each row is."""
        file = self.file(name)
        options = ReadOptions.of(defaults | self.declared[meant(name, self.declared)].options)
        with file.named_in_errors():
            table = file.table(columns[0], options)
            rows = select(table, options.where or {}, [])[0].nonzero()[0]
            texts = {n: table.cells(table.find(each))[rows] for n, each in enumerate(columns)}
        return pd.DataFrame(texts, pd.Index(rows).map(table.place), dtype=object)

    def used(self) -> dict[str, dict[str, str]]:
        """Each source that was read: where from, its hash and its credit."""
        return {
            name: {"source": file.name, "sha256": file.sha256, "credit": self.declared[name].credit}
            for name, file in self._files.items()
        }

    def unused_overrides(self) -> list[str]:
        return [public_name(self.places[name]) for name in sorted(self.overridden - set(self._files))]

    def resolved(self) -> dict[str, object]:
        """`[data]` with the files that stood in for those of the study."""
        tables = {
            name: each.model_dump(exclude_defaults=True) | {"source": public_name(self.places[name])}
            for name, each in self.declared.items()
            if self.places[name]
        }
        return tables.pop(MAIN, {}) | tables


def _place(source: str | None, folder: Path) -> str:
    if source is None or "://" in source:
        return source or ""
    # A study written on Windows should run anywhere. The home folder stays unnamed.
    source = source.replace("\\", "/")
    return source if os.path.expanduser(source) != source else str(folder / source)  # noqa: PTH111


def _found_in(folder: Path, name: str, place: str) -> str:
    if not place:
        raise InputError(f"The study names no file to find in the folder {folder}. Give --data a file.")
    wanted = Path(unquote(urlsplit(without_secrets(place)).path) if "://" in place else place).name
    found = [Path(parent, wanted) for parent, _, files in os.walk(folder) if wanted in files]
    if len(found) > 1 and found[0].parent != folder:
        raise InputError(f"{folder} holds several files named {wanted}. Choose with --data {name}=FILE.")
    return str(found[0] if found else folder / wanted)
