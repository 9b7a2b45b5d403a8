"""The errors and the warning that jaxepi raises, and the wording they share."""

import difflib
from collections.abc import Collection


class InputError(ValueError):
    """Something that the caller gave cannot be used. The message names the cause and the remedy."""


class SolverError(RuntimeError):
    """Valid input, but no result could be computed to the accuracy asked for."""


class JaxepiWarning(UserWarning):
    """The work went on, but something about the data or the result needs a look."""


def unknown_name(kind: str, name: object, valid: Collection[str], owner: str = "") -> InputError:
    """The error for a name that does not exist, with the nearest one that does."""
    by_folded = {option.casefold(): option for option in valid}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    message = f"Unknown {kind} {name!r}{f' in {owner}' if owner else ''}."
    if nearest:
        message += f" Did you mean {by_folded[nearest[0]]!r}?"
    if not valid:
        return InputError(f"{message} There are none to choose from.")
    shown = list(valid)[:25]
    more = f" and {len(valid) - len(shown)} more" if len(valid) > len(shown) else ""
    return InputError(f"{message} Choose from: {', '.join(shown)}{more}.")
