"""Reads and checks the files of a PEtab problem. The `petab` library sees only tables that we have opened.

Its own readers would follow URLs, and its checks of formulas have SymPy compute whatever they hold.
"""

import difflib
import io
import json
import math
from pathlib import Path

import pandas as pd

from jaxepi._errors import InputError, import_extra, meant
from jaxepi._importing.document import read_bytes, read_document, reading
from jaxepi._importing.formulas import Formula
from jaxepi._importing.mathml import parse_formula

# A number in a cell of a table, or a parameter's id.
Override = float | str
MOST_YAML_BYTES, MOST_TABLE_BYTES, LATEST_TIME = 20_000, 5_000_000, 10_000_000
MOST_COLUMNS, MOST_CELLS, MOST_FORMULA_CHARACTERS = 1_000, 1_000_000, 100_000
# Each table's key in the YAML file, its columns that need a value, and its optional ones.
_TABLES = {
    "condition": ("condition_files", "conditionId", "conditionName"),
    "observable": (
        "observable_files",
        "observableId observableFormula noiseFormula",
        "observableName observableTransformation noiseDistribution",
    ),
    "measurement": (
        "measurement_files",
        "observableId simulationConditionId measurement time",
        "preequilibrationConditionId observableParameters noiseParameters",
    ),
    "parameter": (
        "parameter_file",
        "parameterId parameterScale estimate",
        "parameterName lowerBound upperBound nominalValue initializationPriorType "
        "initializationPriorParameters objectivePriorType objectivePriorParameters",
    ),
}
_NUMBERS = "measurement", "time", "estimate", "lowerBound", "upperBound", "nominalValue"
_KEYS = "format_version", "problems", "sbml_files", "visualization_files", *(x[0] for x in _TABLES.values())


class PetabTables:
    """The files of a problem. A blank in a table is "", or NaN in a column of numbers.

    Attributes:
        nominal: The values of the parameter table.
        formulas: Each observable's formulas, by its id and their column.
    """

    def __init__(self, path: Path) -> None:
        files, tables = _listed_files(path), {}
        for kind, (key, *_) in _TABLES.items():
            table = pd.concat([_table(each, kind) for each in files[key]], ignore_index=True)
            table = table.fillna({name: "" for name in table if kind == "condition" or name not in _NUMBERS})
            tables[kind] = table if kind == "measurement" else table.set_index(f"{kind}Id")
        condition, self.observable, self.measurement, self.parameter = tables.values()
        self._check_format(condition)
        # The document owns the model, so it is kept too.
        with reading(files["sbml_files"][0]) as file:
            self.document = read_document(file)
        self.sbml = self.document.getModel()
        self.nominal = {
            id: None if math.isnan(x) else float(x) for id, x in self.parameter.nominalValue.items()
        }
        texts = self.observable[["observableFormula", "noiseFormula"]].stack()
        if texts.str.len().sum() > MOST_FORMULA_CHARACTERS:
            raise InputError(f"Its formulas pass the limit of {MOST_FORMULA_CHARACTERS:,} characters in all.")
        self.formulas = {key: parse_formula(x, f"The {key[1]} of {key[0]!r}") for key, x in texts.items()}
        self.conditions = condition.drop(columns="conditionName")
        self._check_ids()

    def _check_format(self, condition: pd.DataFrame) -> None:
        petab = import_extra("petab.v1", "petab", "Reading PEtab")
        try:
            petab.check_condition_df(condition)
            petab.check_ids(self.observable.index, "observable")
            petab.assert_unique_observable_ids(self.observable)
            petab.assert_noise_distributions_valid(self.observable)
            petab.check_measurement_df(self.measurement, self.observable)
            used = self.measurement.mask(self.measurement == "")
            petab.assert_measurement_conditions_present_in_condition_table(used, condition)
            petab.check_parameter_df(self.parameter)
        except (AssertionError, ValueError) as error:
            raise InputError(f"It is not valid PEtab: {' '.join(str(error).split())[:500]}") from None
        times = self.measurement.time
        if not len(times) or not (times.between(0, LATEST_TIME) | (times == math.inf)).all():
            raise InputError(f"It needs measurements, each at a time from 0 to {LATEST_TIME:,}, or at inf.")

    def _check_ids(self) -> None:
        """Refuse a column or a parameter that would change nothing."""
        cells = self.measurement[["observableParameters", "noiseParameters"]], self.conditions
        used = {x for table in cells for cell in set(table.to_numpy().flat) for x in overrides(cell)}
        used = used.union(*(Formula(each).reads("id") for each in self.formulas.values()))
        lists = (
            self.sbml.getListOfSpecies(),
            self.sbml.getListOfParameters(),
            self.sbml.getListOfCompartments(),
        )
        used |= {each.getId() for elements in lists for each in elements}
        for id in (*self.conditions, *self.nominal):
            if id in self.conditions and id in self.nominal:
                raise InputError(f"{id!r} is in both the condition table and the parameter table. Keep one.")
            if id not in used:
                kind = "parameter" if id in self.nominal else "condition"
                raise InputError(f"The {kind} table has {id[:80]!r}, which is not in the model or any table.")

    def cells(self, condition: str) -> dict[str, Override]:
        """A row of the condition table, without its blanks."""
        found = {id: overrides(cell) for id, cell in self.conditions.loc[condition].items() if cell}
        for id in (id for id, each in found.items() if len(each) > 1):
            raise InputError(f"Condition {condition!r} gives {id!r} several values. Keep one.")
        return {id: each[0] for id, each in found.items()}


def overrides(cell: str) -> list[Override]:
    from petab.v1 import split_parameter_replacement_list

    try:
        found = split_parameter_replacement_list(cell)
    except ValueError:
        found = [math.nan]
    if not all(isinstance(each, str) or math.isfinite(each) for each in found):
        raise InputError(f"The cell {cell[:80]!r} must hold numbers such as 0.5, or ids of parameters.")
    return found


def _text(path: Path, limit: int) -> str:
    content = read_bytes(path, limit)
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        raise InputError(f"{path.name} is not UTF-8 text. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path.name} is damaged: it holds null bytes.")
    return text


def _listed_files(path: Path) -> dict[str, list[Path]]:
    yaml = import_extra("yaml", "petab", "Reading PEtab")
    try:
        # This loader makes only text, lists and mappings.
        document = yaml.load(_text(path, MOST_YAML_BYTES), yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"It is damaged, or not YAML: {' '.join(str(error).split())[:300]}") from None
    if not isinstance(document, dict) or not isinstance(version := document.get("format_version"), str):
        raise InputError("It gives no format_version. Name the YAML file that lists the problem's files.")
    if version.partition(".")[0] != "1":
        raise InputError(f"It is in PEtab format {version[:20]}, and only format 1 is read.")
    problems = document.get("problems")
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise InputError("It must list exactly one problem under 'problems'. Several are not supported.")
    document, files = document | problems[0], {}
    if others := [key for key, value in document.items() if key not in _KEYS and value]:
        raise InputError(f"It has {others[0][:40]!r}, which is not supported. Only the core of format 1 is.")
    for key in "sbml_files", *(each[0] for each in _TABLES.values()):
        names = given if isinstance(given := document.get(key), list) else [given]
        if not names or not all(isinstance(name, str) and name for name in names):
            raise InputError(f"It must name a file under {key!r}.")
        paths = [str(name).replace("\\", "/") for name in names]
        if remote := [name for name in paths if "://" in name or name.startswith("//")]:
            raise InputError(f"{key} names an address, {remote[0][:80]}. Download it, and name the file.")
        if len(set(paths)) < len(paths):
            raise InputError(f"{key} names a file twice. Keep one.")
        files[key] = [path.parent / name for name in paths]
    if len(files["sbml_files"]) > 1:
        raise InputError("It has several models under 'sbml_files', which is not supported.")
    return files


def _table(path: Path, kind: str) -> pd.DataFrame:
    """One file, with every known column. Its rows are indexed by their numbers, and blanks are NaN."""
    required, optional = (each.split() for each in _TABLES[kind][1:])
    lines = io.StringIO(_text(path, MOST_TABLE_BYTES), newline=None).readlines()
    columns = 1 + max((line.count("\t") for line in lines), default=0)
    if columns > MOST_COLUMNS or columns * len(lines) > MOST_CELLS:
        raise InputError(f"{path.name} passes the limit of {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells.")
    try:
        cells = pd.read_csv(io.StringIO("".join(lines)), sep="\t", header=None, dtype=str, na_filter=False)
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        raise InputError(
            f"{path.name} is not a table with tabs, and headings first: {error}".strip()
        ) from None
    cells = cells.apply(lambda column: column.str.strip())
    cells = cells.mask(cells.isin(["", "nan", "NaN", "NA"])).dropna(how="all").dropna(how="all", axis=1)
    known = [*required, *optional]
    headings = [meant(each, known) for each in cells[:1].fillna("").to_numpy().ravel()]
    for name in required:
        if name not in headings:
            raise InputError(f"{path.name} has no column {name!r}. Give it headings first, and tabs between.")
    table = cells[1:].set_axis(headings, axis=1)
    if table.columns.has_duplicates or "" in headings:
        raise InputError(f"{path.name} has a column without a heading, or two with the same.")
    for name in (name for name in known if name not in headings):
        if near := difflib.get_close_matches(name, [x for x in headings if x not in known], 1, 0.9):
            raise InputError(f"{path.name} has a column {near[0]!r}. If that is {name!r}, correct it.")
    table = table.reindex(columns=list(dict.fromkeys([*headings, *known]))).astype(object)
    for name in known:
        column = pd.to_numeric(table[name], errors="coerce") if name in _NUMBERS else table[name]
        is_wrong = column.isna() & (table[name].notna() | (name in required))
        is_wrong |= column.isin([math.inf, -math.inf]) & (name in ("measurement", "nominalValue"))
        is_wrong |= ~column.isin([0, 1]) & (name == "estimate")
        for row, cell in table[name][is_wrong].fillna("").items():
            wanted = "0 or 1" if name == "estimate" else "a number such as 0.5" if cell else "a value"
            raise InputError(f"In row {row + 1} of {path.name}, {name} needs {wanted}, not {cell[:40]!r}.")
        # Unlike `to_numeric`, this rounds correctly.
        table[name] = table[name].astype(float) if name in _NUMBERS else column
    return table
