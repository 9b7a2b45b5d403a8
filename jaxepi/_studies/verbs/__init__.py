"""One module for each verb, named as the verb and as its table in a study. It holds:

- `Settings`, a `schema.Section`: the keys of that table.
- `run(study, settings)`, which calls the library and returns an `Outcome`.

A module is imported whenever a study has its table, so it imports what is slow inside `run`. Its command is
a few lines in `jaxepi/_cli/verbs.py`. Modules whose names start with an underscore are not verbs.
"""

import functools
import importlib
import pkgutil
from types import ModuleType


@functools.cache
def names() -> tuple[str, ...]:
    return tuple(module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_"))


def load(verb: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{verb}")
