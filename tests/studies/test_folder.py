"""Writing results loses nothing."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from studies.samples import SIR, SWEEP, contents

import jaxepi as je
from jaxepi._cli import main
from jaxepi._studies.results import _reserve_csv, check_replaceable, plain
from jaxepi._studies.study import Study

pytestmark = pytest.mark.usefixtures("no_figures")


COURSES = SIR + SWEEP + 'course = { trajectory = "I" }\n'


@pytest.fixture
def regions(cli):
    """Two studies of one name, which read the same."""
    for name in ("north", "south"):
        Path(name).mkdir()
        Path(name, "study.toml").write_text(SIR + SWEEP)


def test_another_study_or_verb_replaces_no_result(cli, regions, monkeypatch):
    assert cli("sweep", "north/study.toml").status == 0
    before = contents("study-sweep-results")
    monkeypatch.setattr("jaxepi._studies.study.Study.call", None)  # the refusal comes before any work
    for command, origin in [
        ("sweep south/study.toml", "another study"),
        ("simulate north/study.toml --out study-sweep-results", "`jaxepi sweep`"),
        ("models sir --out study-sweep-results", "`jaxepi sweep`"),
        ("demo --out study-sweep-results", "`jaxepi sweep`"),
    ]:
        ended = cli(*command.split())
        assert ended.status == 2 and f"the result of {origin}" in ended.err and "--out" in ended.err
        assert contents("study-sweep-results") == before


def test_a_study_replaces_its_own_result_after_an_edit_or_a_move(cli, regions, monkeypatch):
    cli("simulate", "north/study.toml", "--out", "north/out")
    Path("north").rename("moved")
    monkeypatch.chdir("moved")
    Path("study.toml").write_text(SIR.replace("0.5", "0.4"))
    assert cli("simulate", Path("study.toml").absolute(), "--out", "out").err == ""
    assert json.loads(Path("out/result.json").read_text())["study"]["parameters"]["beta"] == 0.4


def test_of_two_commands_at_once_the_later_writes_beside_the_first(cli, regions, monkeypatch):
    from jaxepi._reports import page

    def overtaken(*arguments):
        monkeypatch.setattr(page, "render", render)
        assert main(["simulate", "north/study.toml", "--out", "out"]) == 0
        first.update(contents("out"))
        return render(*arguments)

    render, first = page.render, {}
    monkeypatch.setattr(page, "render", overtaken)
    ended = cli("simulate", "south/study.toml", "--out", "out")
    assert ended.status == 0 and "this result is in out-2" in ended.err
    assert {name: each for name, each in first.items() if each} == contents("out")
    assert set(contents("out-2")) == set(contents("out"))


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_the_result_of_an_earlier_release_is_known_by_its_study(cli, release):
    shutil.copytree(Path(__file__).parents[1] / "release" / release, "north")
    shutil.copytree("north", "south")
    record = Path("north/result.json")
    record.write_text(record.read_text().replace('"synthetic.csv"', '"north/synthetic.csv"'))
    check_replaceable(Path("north"), "fit", Study(Path("north/study.toml")))
    with pytest.raises(je.InputError, match="another study"):
        check_replaceable(Path("north"), "fit", Study(Path("south/study.toml")))


def test_stale_results_go_and_other_files_stay(study):
    study("sweep", COURSES)
    Path("out/notes.txt").write_text("mine")
    Path("out/runs.csv").write_text("annotated")
    ended = study("sweep", SIR + SWEEP)
    found = contents("out")
    assert set(found) == {"notes.txt", "runs.kept-1.csv", "runs.csv", "report.html", "result.json"}
    assert (found["notes.txt"], found["runs.kept-1.csv"]) == (b"mine", b"annotated")
    assert "kept as runs.kept-1.csv" in ended.err


def test_an_edited_table_is_no_longer_ours(study):
    study("sweep", COURSES)
    Path("out/runs_by_time.csv").write_text("annotated")
    assert study("sweep", SIR + SWEEP).status == 0
    assert Path("out/runs_by_time.csv").read_text() == "annotated"


def test_a_table_that_the_study_reads_is_neither_removed_nor_replaced(study):
    study("sweep", COURSES)
    before, data = contents("out"), '[data]\nsource = "out/runs_by_time.csv"'
    assert "would replace out/runs_by_time.csv" in study("sweep", COURSES + data).err
    assert contents("out") == before
    assert study("sweep", SIR + SWEEP + data).status == 0
    assert contents("out")["runs_by_time.csv"] == before["runs_by_time.csv"]


@pytest.mark.parametrize(("failure", "status"), [(OSError(28, "No space left"), 2), (KeyboardInterrupt, 130)])
@pytest.mark.parametrize("at", range(6))
def test_a_failure_at_any_move_leaves_the_earlier_result(study, monkeypatch, failure, status, at):
    study("sweep", SIR + SWEEP)
    before, rename, calls = contents("out"), Path.rename, iter(range(100))

    def failing(source, target):
        if next(calls) == at:
            raise failure
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", failing)
    assert (study("sweep", COURSES).status, contents("out")) == (status, before)


def test_a_failed_run_exits_with_1(study):
    study("sweep", SIR + SWEEP)
    before = contents("out")
    ended = study("sweep", SIR + SWEEP.replace("0.3, 0.5", "nan, nan"))
    assert (ended.status, contents("out")) == (1, before)
    assert "Failed: 2 of 2 runs failed" in ended.err


def test_json_is_strict():
    given = {
        "a": np.array([[1.5, np.nan]]),
        "b": (np.inf, np.int8(3), np.True_),
        "c": np.datetime64("2020-03-01"),
    }
    text = json.dumps(plain(given), allow_nan=False)
    assert text == '{"a": [[1.5, null]], "b": [null, 3, true], "c": "2020-03-01"}'


def test_tables_whose_names_the_disk_would_confuse_get_a_file_each(tmp_path):
    (tmp_path / "R.csv").symlink_to("r.csv")  # as if case were ignored
    names = [_reserve_csv(tmp_path, word) for word in ("r", "R", "a b", "a/b", "я" * 300, "я" * 301)]
    assert names[:4] == ["r.csv", "R-2.csv", "a_b.csv", "a_b-2.csv"] and len(set(names)) == 6
