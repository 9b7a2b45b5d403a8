"""Every experiment script runs at a small size and ends in figures."""

import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "experiments"


@pytest.mark.parametrize("script", sorted(FOLDER.glob("[a-z]*.py")), ids=lambda script: script.stem)
def test_script(script, tmp_path, monkeypatch, request):
    arguments = [str(script), "--quick", "--out", str(tmp_path)]
    if "needs_data=True" in script.read_text(encoding="utf-8"):
        arguments += ["--data", str(request.getfixturevalue("data_dir"))]
    monkeypatch.setattr(sys, "argv", arguments)
    monkeypatch.syspath_prepend(FOLDER)
    runpy.run_path(str(script), run_name="__main__")
    assert {path.suffix for path in tmp_path.iterdir()} & {".png", ".svg", ".html"}
