import json
from dataclasses import dataclass
from pathlib import Path

import pytest

from jaxepi._cli import main


def _not_strict(constant):
    raise AssertionError(f"{constant} is not JSON")


@dataclass
class Ended:
    status: int
    out: str
    err: str
    folder: Path

    @property
    def result(self):
        assert self.status == 0, self.err
        return json.loads((self.folder / "result.json").read_text(), parse_constant=_not_strict)

    @property
    def page(self):
        assert self.status == 0, self.err
        return (self.folder / "report.html").read_text("utf-8")

    def table(self, name):
        import pandas as pd

        assert self.status == 0, self.err
        return pd.read_csv(self.folder / f"{name}.csv")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, in this process, so that one compilation serves many tests."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXEPI_CACHE", str(tmp_path / "cache"))
    import jax  # noqa: F401  (once JAX is loaded, the command line leaves its settings alone)

    def run(*arguments):
        status = main([str(each) for each in arguments])
        return Ended(status, *capsys.readouterr(), tmp_path / "out")

    return run


@pytest.fixture
def study(cli):
    """Saves a study, and runs a verb on it into `out`."""

    def run(verb, text, *flags):
        Path("study.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return cli(verb, "study.toml", "--out", "out", *flags)

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a short command's time, and tests of numbers do not look at it."""
    monkeypatch.setattr("jaxepi._reports.page.picture", lambda figure: "data:,")
