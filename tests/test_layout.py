"""The rules of docs/architecture.md that `lint-imports` does not hold."""

import ast
import collections
import graphlib
import re
from pathlib import Path

import grimp

import jaxepi

PACKAGE = Path(jaxepi.__file__).parent
SOURCES = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
MOST_LINES, MOST_LINES_WITH_ANY = 49_400, 340


def test_no_files_import_each_other_even_late():
    graph = grimp.build_graph("jaxepi", exclude_type_checking_imports=True, cache_dir=None)
    imports = {each: graph.find_modules_directly_imported_by(each) - {each} for each in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(SOURCES)


def test_a_class_name_means_one_thing():
    classes = (
        node for text in SOURCES.values() for node in ast.parse(text).body if type(node) is ast.ClassDef
    )
    assert [
        name for name, uses in collections.Counter(each.name for each in classes).items() if uses > 1
    ] == []


def test_the_source_stays_within_its_budget():
    """Lower these as code is removed. A feature that needs more must say so here."""
    lines = [line for text in SOURCES.values() for line in text.splitlines()]
    assert len(lines) <= MOST_LINES
    assert sum(bool(re.search(r"\bAny\b", line)) for line in lines) <= MOST_LINES_WITH_ANY


def test_each_package_has_its_tests():
    names = {path.relative_to(PACKAGE).parts[0] for path in SOURCES}
    packages = {name.lstrip("_") for name in names if not name.endswith(".py")}
    assert {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")} == packages | {"release"}
