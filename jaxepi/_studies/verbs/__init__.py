"""One module for each verb, named as the verb and as its table in a study. For `sweep` it holds:

- `SweepSection`: the keys of that table. `with_keys_of` adds those that are plain numbers in the library.
- `run(study, section)`, which has `study.call` pass them on, and returns an `Outcome`.

A module is imported only when a study has its table. This one imports nothing slow, since `jaxepi --help`
reads it.
"""

import importlib
from types import ModuleType
from typing import Any, NamedTuple


class Verb(NamedTuple):
    """The help line of a command, and the `_cli.app.FLAGS` that it takes beside data, out and seed."""

    summary: str
    flags: str


VERBS = {
    "simulate": Verb("Run the model once.", "fitted"),
    "sweep": Verb("Run the model over a grid or a quasi-random design.", "fitted store cluster"),
    "fit": Verb("Fit the model to data, or fit a PEtab problem.", "starts intervals cluster"),
    "abc": Verb("Draw the unknowns that meet the targets.", "engine cluster"),
    "filter": Verb("Find the likelihood and the states of a stochastic model.", "fitted"),
    "sensitivity": Verb("Find which inputs matter, and which can be fixed.", "fitted cluster"),
    "optimize": Verb("Find the best schedule for an intervention.", "fitted cluster"),
    "ensemble": Verb("Run the model many times, with whole people and chance.", "fitted engine runs cluster"),
    "forecast": Verb("Forecast what will be reported, under scenarios.", "against cluster"),
    "backtest": Verb(
        "Forecast from past origins, and score the forecasts beside baselines.", "against cluster"
    ),
}


def load(verb: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{verb}")


def section_of(verb: str) -> Any:
    return getattr(load(verb), f"{verb.title()}Section")
