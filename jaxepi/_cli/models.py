"""`jaxepi models`: the catalogue, or one model in full."""

from pathlib import Path

from jaxepi._cli import process, terminal
from jaxepi._errors import InputError
from jaxepi._reports import Block, Figure, Heading, Table, Verdict
from jaxepi._studies.folder import check_writable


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
    with terminal.spoken_warnings():
        if name is None:
            _list()
        else:
            _show(name, out)


def _list() -> None:
    from jaxepi._studies.models import catalogue

    rows = [(name, " ".join(model.compartments), model.doc) for name, model in catalogue().items()]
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
