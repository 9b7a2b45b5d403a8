"""The list of commands. Those that carry out a study are made from `jaxepi._studies.verbs.VERBS`."""

import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import cyclopts
from cyclopts import Parameter

import jaxepi
from jaxepi._cli import data, starting
from jaxepi._cli.running import carry_out
from jaxepi._errors import InputError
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


def commands() -> cyclopts.App:
    app = cyclopts.App(
        name="jaxepi",
        help="Epidemic models in JAX. Start with `jaxepi demo`, then `jaxepi init`.",
        version=jaxepi.__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    first = cyclopts.Group("Get started", sort_key=0)
    helpers: list[Callable[..., None]] = [starting.demo, starting.init, starting.models, data.data]
    for place, helper in enumerate(helpers):
        app.command(helper, group=first, sort_key=place)
    app["--help"].group = app["--version"].group = cyclopts.Group("Options", sort_key=2)
    studies = cyclopts.Group("Carry out a study", sort_key=1)
    for place, verb in enumerate(VERBS):
        app.command(_command(verb), group=studies, sort_key=place)
    return app


def dispatch(arguments: Sequence[str]) -> None:
    if arguments and arguments[0] == "help":
        arguments = [*arguments[1:], "--help"]
    try:
        command, bound, _ = commands().parse_args(arguments, exit_on_error=False, print_error=False)
    except cyclopts.CycloptsError as error:
        raise InputError(f"{error} See `jaxepi --help`.") from None
    command(*bound.args, **bound.kwargs)


def _command(name: str) -> Callable[..., None]:
    verb, slot = VERBS[name], inspect.Parameter

    def run(study: Path, /, **flags: Any) -> None:
        if "against" in flags:
            flags["against"] = [str(each.absolute()) for each in flags["against"]]
        carry_out(name, study, **flags)

    study = Annotated[Path, Parameter(help="The study, a TOML file; or a PEtab problem's YAML file.")]
    slots = [slot("study", slot.POSITIONAL_ONLY, annotation=study)]
    for flag in ("data", "out", "seed", *verb.flags.split()):
        kind = Annotated[FLAGS[flag][0] | None, Parameter(help=FLAGS[flag][1])]  # type: ignore[valid-type]
        slots.append(slot(flag, slot.KEYWORD_ONLY, default=None, annotation=kind))
    run.__name__, run.__doc__ = name, verb.summary
    run.__annotations__ = {each.name: each.annotation for each in slots}
    run.__signature__ = inspect.Signature(slots)  # type: ignore[attr-defined]
    return run
