"""The analyses that a study can ask for. For the verb `sweep`, its module holds:

- `SweepSection`: the keys of its table. `with_keys_of` adds those that are plain numbers in the library.
- `run_sweep(study, section)`, which has `study.call` pass them on, and returns an `Outcome`.

A module is imported only when a study has its table. This one imports nothing slow, since `jaxepi --help`
reads it.
"""

import importlib
from types import ModuleType

# The help line of each command, and the `_cli.app.FLAGS` that it takes beside data, out and seed.
VERBS = {
    "simulate": ("Run the model once.", "fitted"),
    "sweep": ("Run the model over a grid or a quasi-random design.", "fitted store cluster"),
    "fit": ("Fit the model to data, or fit a PEtab problem.", "starts intervals cluster"),
    "abc": ("Draw the unknowns that meet the targets.", "engine cluster"),
    "filter": ("Find the likelihood and the states of a stochastic model.", "fitted"),
    "sensitivity": ("Find which inputs matter, and which can be fixed.", "fitted cluster"),
    "optimize": ("Find the best schedule for an intervention.", "fitted cluster"),
    "ensemble": ("Run the model many times, with whole people and chance.", "fitted engine runs cluster"),
    "forecast": ("Forecast what will be reported, under scenarios.", "against cluster"),
    "backtest": ("Forecast from past origins, and score the forecasts beside baselines.", "against cluster"),
}


def load(verb: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{'forecast' if verb == 'backtest' else verb}")


def section_of(verb: str) -> type:
    return getattr(load(verb), f"{verb.title()}Section")
