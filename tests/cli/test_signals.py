"""Real signals at many moments. Earlier results survive all of them, and finished runs all but SIGKILL."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from studies.samples import SIR, SWEEP, contents

from jaxepi._studies.folder import check_writable, staged

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Windows has no such signals")

# Sends the signal, twice as `timeout` does, just before a function's n-th call.
STRIKE = """
import itertools, os, pkgutil, signal, sys
place, count, number = sys.argv.pop(1), int(sys.argv.pop(1)), int(sys.argv.pop(1))
owner, _, name = place.rpartition(".")
owner, calls = pkgutil.resolve_name(owner), itertools.count(1)
function = getattr(owner, name)
def struck(*given, **named):
    if next(calls) == count:
        try:
            os.kill(os.getpid(), number)
        finally:
            os.kill(os.getpid(), number)
    return function(*given, **named)
setattr(owner, name, struck)
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
"""
COMMAND = """
from jaxepi import _cli, _reports
import jaxepi._reports.page as page
page.picture = lambda figure: "data:,"
sys.exit(_cli.main())
"""
WRITER = """
from pathlib import Path
from jaxepi._studies.folder import staged
import shutil
with staged(Path("out"), lambda: None) as stage:
    shutil.copytree("next", stage, dirs_exist_ok=True)
"""
STUDY = (
    SIR + SWEEP.replace("[0.3, 0.5]", "{ from = 0.2, to = 0.6, count = 2048 }") + "[ensemble]\nruns = 20\n"
)
INT, TERM, HUP, KILL = 2, 15, 1, 9
BLOCK_DONE, RENAME = "jaxepi._batching.workers.ProgressBar.advance", "pathlib.Path.rename"


@pytest.fixture(scope="module")
def strike(tmp_path_factory):
    settings = os.environ | {"JAXEPI_CACHE": str(tmp_path_factory.mktemp("cache"))}

    def run(code, *arguments):
        command = [sys.executable, "-c", STRIKE + code, *map(str, arguments)]
        return subprocess.run(command, env=settings, capture_output=True, text=True, timeout=200)

    return run


@pytest.mark.parametrize(
    ("verb", "number", "place", "count", "kept"),
    [
        ("sweep", TERM, "jaxepi._studies.verbs.load", 1, 0),
        ("sweep", INT, BLOCK_DONE, 2, 1024),
        ("sweep", TERM, BLOCK_DONE, 2, 1024),
        ("sweep", KILL, BLOCK_DONE, 2, 0),
        ("sweep", HUP, "jaxepi._running.table.SweepTable.dataset", 1, 2048),
        ("sweep", TERM, "jaxepi._studies.verbs.sweep.figures", 1, 2048),
        ("sweep", INT, "jaxepi._reports.page.render", 1, 2048),
        ("sweep", TERM, "pandas.DataFrame.to_csv", 1, 2048),
        ("sweep", KILL, "pandas.DataFrame.to_csv", 1, 0),
        ("sweep", INT, RENAME, 2, 2048),
        ("sweep", TERM, RENAME, 6, 2048),
        ("ensemble", TERM, "jaxepi._studies.verbs.ensemble._outcome", 1, 20),
    ],
)
def test_a_stopped_command(study, no_figures, strike, verb, number, place, count, kept):
    whole = study(verb, STUDY).table("runs")
    before = contents("out")
    Path("out-stopped").mkdir()  # of an earlier stop, and so to be left alone
    ended = strike(COMMAND, place, count, number, verb, "study.toml", "--out", "out")
    assert ended.returncode == (-KILL if number == KILL else 128 + number), ended.stderr
    if number == KILL:
        assert before.items() <= contents("out").items()
        check_writable(Path("out"))
    else:
        assert ended.stderr.startswith("Stopped") and "Traceback" not in ended.stderr
    assert contents("out") == before and not contents("out-stopped")
    assert Path("out-stopped-2").exists() == bool(kept)
    if kept:
        found = pd.read_csv("out-stopped-2/runs.csv")
        assert len(found) == len(found.merge(whole)) == kept and f"{kept:,} of" in ended.stderr


def test_a_kill_at_any_step_of_the_exchange_leaves_one_whole_result(study, no_figures, strike):
    study("sweep", SIR + SWEEP.replace("0.3", "0.4"))
    Path("out").rename("next")
    study("sweep", SIR + SWEEP)
    Path("out").rename("earlier")
    for place, count in [*((RENAME, n) for n in range(1, 7)), ("os.unlink", 1), ("os.rmdir", 1)]:
        shutil.copytree("earlier", "out")
        assert strike(WRITER, place, count, signal.SIGKILL.value).returncode == -KILL
        check_writable(Path("out"))
        assert contents("out") == contents("earlier" if place == RENAME else "next")
        shutil.rmtree("out")


def test_the_work_of_a_living_writer_is_left_alone(tmp_path):
    with staged(tmp_path, lambda: None) as stage:
        (stage / "runs.csv").write_text("1")
        check_writable(tmp_path)
    assert contents(tmp_path) == {"runs.csv": b"1"}
