"""The commands for a first look: they need no study."""

import contextlib
import os
import shlex
import shutil
import tempfile
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter, validators

from jaxepi._cli import process, terminal
from jaxepi._cli.running import deliver
from jaxepi._errors import InputError
from jaxepi._reports import Block, Figure, Heading, Table, Verdict
from jaxepi._studies.folder import check_writable


def demo(
    *,
    out: Path = Path("jaxepi-demo"),
    seed: Annotated[int, Parameter(validator=validators.Number(gte=0))] = 0,
) -> None:
    """Make a synthetic outbreak, fit it, and sweep isolation from the fit. Needs no file and no network.

    Args:
        out: The folder for the results.
        seed: Fixes the noise in the data, and the starts of the fit.
    """
    process.keep_compiled_code()
    folder = out.absolute()
    check_writable(folder)
    from jaxepi._studies.results import check_replaceable

    check_replaceable(folder, "demo")
    terminal.say("Making a synthetic outbreak, fitting it, and sweeping isolation levels...\n")
    from jaxepi._studies.examples import run_demo

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        deliver("demo", lambda: run_demo(seed), folder)
    terminal.say("Next: `jaxepi init` writes a study to make your own.")


def init(folder: Path = Path(), /) -> None:
    """Write a starter study, and synthetic data for it. Overwrites nothing.

    Args:
        folder: Where to write them.
    """
    process.keep_compiled_code()
    check_writable(folder)
    from jaxepi._studies.examples import DATA, STUDY, write_example

    for path in (folder / STUDY, folder / DATA):
        if os.path.lexists(path):
            raise InputError(f"{path} is already there, and init overwrites nothing. Name another folder.")
    with tempfile.TemporaryDirectory() as scratch:
        write_example("starter", Path(scratch))
        folder.mkdir(parents=True, exist_ok=True)
        for name in (DATA, STUDY):
            shutil.copyfile(Path(scratch, name), folder / name)
    terminal.say(f"Wrote {folder / STUDY} and {folder / DATA} (synthetic data).")
    terminal.say(f"Next: jaxepi fit {shlex.quote(str(folder / STUDY))}", "bold")


def models(name: str | None = None, /, *, out: Path | None = None) -> None:
    """List the built-in models, or show the flows and parameters of one.

    Args:
        name: A built-in model, or your own as file.py:name.
        out: A folder in which to put a page on that model, with its flow diagram.
    """
    if name is None and out is not None:
        raise InputError("--out writes a page on one model. Name it, as in `jaxepi models sir --out sir`.")
    if out is not None:
        check_writable(out)
    process.keep_compiled_code()
    from jaxepi._studies.models import catalogue

    with terminal.spoken_warnings():
        if name is not None:
            _show(name, out)
            return
        rows = [(key, " ".join(model._variables), model.doc) for key, model in catalogue().items()]
    terminal.show([Table(["model", "compartments", "about"], rows)])
    terminal.say("`jaxepi models NAME` shows one in full.")


def _show(name: str, out: Path | None) -> None:
    from jaxepi._studies.models import find_model
    from jaxepi._studies.results import write_page

    found = find_model(name, Path()).describe()
    blocks: list[Block] = [
        Verdict(found.summary or found.name),
        Figure(
            found.svg, "The flows. Infections, and the compartments that drive them, are orange.", wide=True
        ),
    ]
    for title, rows in (("Flows", found.transitions), ("Parameters", found.parameters)):
        if rows:
            blocks += [Heading(title), Table(list(rows[0]), [list(row.values()) for row in rows], whole=True)]
    page = out and write_page(out, "models", found.name, blocks)
    terminal.show(blocks)
    if page:
        terminal.say(f"Report: {page}", "bold")
