"""The commands. Those that take a study are made from `VERBS`. Each imports what is slow when it runs."""

import inspect
import os
import shlex
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import cyclopts.types
from cyclopts import Parameter

import jaxepi
from jaxepi._cli import process, terminal
from jaxepi._errors import InputError, JaxepiWarning
from jaxepi._reports import Block, Figure, Heading, Table, Verdict, number
from jaxepi._studies.verbs import VERBS

# Each flag's type and help. One that `carry_out` does not name stands in for that key of the verb's table.
FLAGS: dict[str, tuple[type, str]] = {
    "data": (
        tuple[str, ...],
        "A file to read in place of the study's main source; NAME=FILE for another source; "
        "or a folder that holds them. May be repeated.",
    ),
    "out": (Path, "The folder for the results; by default STUDY-VERB-results."),
    "seed": (int, "A seed in place of the study's."),
    "fitted": (Path, "The folder of a fit, whose estimates and draws replace the study's values."),
    "store": (Path, "A Zarr store to write the runs to. A sweep that was stopped goes on in it."),
    "cluster": (str, "The address of a Ray cluster to run on: HOST:PORT, or auto."),
    "engine": (str, "exact, binomial, network or agents."),
    "runs": (int, "A number of runs in place of the study's."),
    "starts": (int, "A number of starts in place of the study's."),
    "intervals": (str, "laplace, profile or bootstrap, in place of the study's."),
    "against": (tuple[Path, ...], "Another study, whose model is compared with this one's. May be repeated."),
}
# Those of `jaxepi data`.
READER_FLAGS: dict[str, tuple[type, str]] = {
    "column": (str, "Look at this series alone, and show its first and last values."),
    "where": (tuple[str, ...], "Keep the rows in which COLUMN=VALUE. May be repeated."),
    "sum_rows": (bool, "Add up the rows of each date."),
    "count": (bool, "Count the rows of a line list on each date."),
    "count_by": (str, "Count them by week or by month."),
    "sheet": (str, "The sheet of a workbook."),
    "header": (int, "The line of the column names, from 1; 0 for none."),
    "date": (tuple[str, ...], "The column of dates. Repeat it for dates in parts, such as year and week."),
    "date_format": (str, "dmy, mdy, ymd, week, month, excel, number, week_number, or a pattern: %d%m%Y."),
    "year": (int, "The year of the first row, for dates that have none."),
    "weeks": (str, "iso or mmwr."),
    "decimal": (str, "The decimal mark."),
    "missing": (tuple[str, ...], "Another mark of a missing value. May be repeated."),
    "separator": (str, "The character between cells."),
    "encoding": (str, "The encoding of a text file, such as cp932."),
    "max_mb": (float, "The largest input to accept, in megabytes after unpacking."),
}
_StudyFile = Annotated[Path, Parameter(help="The study, a TOML file; or a PEtab problem's YAML file.")]
_ENDS = 3  # values shown at each end of a series


def commands() -> cyclopts.App:
    app = cyclopts.App(
        name="jaxepi",
        help="Epidemic models in JAX. Start with `jaxepi demo`, then `jaxepi init`.",
        version=jaxepi.__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    first = cyclopts.Group("Get started", sort_key=0)
    helpers: list[Callable[..., None]] = [demo, init, models, _with_flags(data, READER_FLAGS)]
    for place, helper in enumerate(helpers):
        app.command(helper, group=first, sort_key=place)
    app["--help"].group = app["--version"].group = cyclopts.Group("Options", sort_key=2)
    studies = cyclopts.Group("Carry out a study", sort_key=1)
    for place, (verb, (summary, own)) in enumerate(VERBS.items()):
        flags = {name: FLAGS[name] for name in ("data", "out", "seed", *own.split())}
        app.command(_with_flags(_runner(verb), flags), verb, help=summary, group=studies, sort_key=place)
    return app


def dispatch(arguments: Sequence[str]) -> None:
    if arguments and arguments[0] == "help":
        arguments = [*arguments[1:], "--help"]
    try:
        command, bound, _ = commands().parse_args(arguments, exit_on_error=False, print_error=False)
    except cyclopts.CycloptsError as error:
        raise InputError(f"{error} See `jaxepi --help`.") from None
    command(*bound.args, **bound.kwargs)


def _with_flags(command: Callable[..., None], flags: dict[str, tuple[type, str]]) -> Callable[..., None]:
    """Declare the flags that follow a command's first argument. It is passed only those that are typed."""
    slots = [*inspect.signature(command).parameters.values()][:1]
    for name, (kind, words) in flags.items():
        described = Parameter(help=words, allow_leading_hyphen=name in ("where", "date", "missing"))
        annotation = Annotated[kind | None, described]  # type: ignore[valid-type]
        slots.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )
    command.__annotations__ = {each.name: each.annotation for each in slots}
    command.__signature__ = inspect.Signature(slots)  # type: ignore[attr-defined]
    return command


def _runner(verb: str) -> Callable[..., None]:
    def run(study: _StudyFile, /, **flags: Any) -> None:
        process.keep_compiled_code()
        from jaxepi._cli.running import carry_out

        if "against" in flags:
            flags["against"] = [str(each.absolute()) for each in flags["against"]]
        carry_out(verb, study, **flags)

    return run


def demo(*, out: Path = Path("jaxepi-demo"), seed: cyclopts.types.NonNegativeInt = 0) -> None:
    """Make a synthetic outbreak, fit it, and sweep isolation from the fit. Needs no file and no network.

    Args:
        out: The folder for the results.
        seed: Fixes the noise in the data, and the starts of the fit.
    """
    process.keep_compiled_code()
    from jaxepi._cli.running import carry_out
    from jaxepi._studies.results import check_replaceable
    from jaxepi._studies.verbs.demo import write_example

    check_replaceable(out, "demo")
    terminal.say("Making a synthetic outbreak, fitting it, and sweeping isolation levels...\n")
    with tempfile.TemporaryDirectory() as scratch:
        carry_out("demo", write_example("demo", Path(scratch), seed), out, seed=seed)
    terminal.say("Next: `jaxepi init` writes a study to make your own.")


def init(folder: Path = Path(), /) -> None:
    """Write a starter study, and synthetic data for it. Overwrites nothing.

    Args:
        folder: Where to write them.
    """
    process.keep_compiled_code()
    from jaxepi._studies.folder import check_writable
    from jaxepi._studies.verbs.demo import DATA, STUDY, write_example

    check_writable(folder)
    for path in (folder / STUDY, folder / DATA):
        if os.path.lexists(path):
            raise InputError(f"{path} is already there, and init overwrites nothing. Name another folder.")
    study = write_example("starter", folder)
    terminal.say(f"Wrote {study} and {folder / DATA} (synthetic data).")
    terminal.say(f"Next: jaxepi fit {shlex.quote(str(study))}", "bold")


def models(name: str | None = None, /, *, out: Path | None = None) -> None:
    """List the built-in models, or show the flows and parameters of one.

    Args:
        name: A built-in model, or your own as file.py:name.
        out: A folder in which to put a page on that model, with its flow diagram.
    """
    if name is None and out is not None:
        raise InputError("--out writes a page on one model. Name it, as in `jaxepi models sir --out sir`.")
    process.keep_compiled_code()
    from jaxepi._studies.models import catalogue, find_model
    from jaxepi._studies.results import write_page

    if name is None:
        listed = [(key, " ".join(model._variables), model.doc) for key, model in catalogue().items()]
        terminal.show([Table(["model", "compartments", "about"], listed)])
        terminal.say("`jaxepi models NAME` shows one in full.")
        return
    with terminal.spoken_warnings():
        found = find_model(name, Path()).describe()
    caption = "The flows. Infections, and the compartments that drive them, are orange."
    blocks: list[Block] = [Verdict(found.summary or found.name), Figure(found.svg, caption, wide=True)]
    for title, rows in (("Flows", found.transitions), ("Parameters", found.parameters)):
        if rows:
            blocks += [Heading(title), Table(list(rows[0]), [list(row.values()) for row in rows], whole=True)]
    page = out and write_page(out, "models", found.name, blocks)
    terminal.show(blocks)
    if page:
        terminal.say(f"Report: {page}", "bold")


def data(file: str, /, column: str | None = None, **options: Any) -> None:
    """Show what is understood of a data file: encoding, layout, dates, columns, gaps, and what is left out.

    Args:
        file: A path or an https address.
    """
    from jaxepi._data import DataFile, describe, read_series

    options["count"] = options.pop("count_by", options.get("count", False))
    options["where"] = _selection(options.get("where", ())) or None
    if options.get("separator") == r"\t":
        options["separator"] = "\t"
    source = DataFile(file)
    found = describe(source, column, **options)
    terminal.say(str(found))
    if len(found["series"]) == 1 and not found["to settle"]:
        with warnings.catch_warnings(action="ignore", category=JaxepiWarning):  # they were just listed
            series = read_series(source, column, **options)
        rows = [(when, number(value, 12)) for when, value in series.items()]
        if len(rows) > 2 * _ENDS:
            rows = [*rows[:_ENDS], ("...", ""), *rows[-_ENDS:]]
        terminal.say()
        terminal.show([Table(["date", str(series.name or "values")], rows)])


def _selection(conditions: tuple[str, ...]) -> dict[str, list[str]]:
    chosen: dict[str, list[str]] = {}
    for condition in conditions:
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, as in --where Country=Italy, not {condition!r}.")
        chosen.setdefault(name, []).append(value)
    return chosen
