"""The command line: parse, call the library, write the output folder. Only work imports JAX."""

import os
import sys
from collections.abc import Sequence

from jaxepi._errors import InputError, SolverError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, by default that of this process, and return its exit status."""
    from jaxepi._cli import process, terminal

    try:
        if arguments is None:
            process.prepare()
        from jaxepi._cli.app import dispatch

        dispatch(sys.argv[1:] if arguments is None else arguments)
        sys.stdout.flush()
    except InputError as error:
        terminal.complain("Error", str(error))
        return 2
    except SolverError as error:
        terminal.complain("Failed", str(error))
        return 1
    except MemoryError:
        terminal.complain("Failed", "There is not enough memory. Ask for fewer runs, days or outputs.")
        return 1
    except KeyboardInterrupt:
        terminal.complain("Stopped", "interrupted. Earlier results are untouched.")
        return 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
