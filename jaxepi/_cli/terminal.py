"""What the command line prints. Text from files is shown as it is: no markup, and no control codes."""

import contextlib
import sys
import warnings
from collections.abc import Iterator, Sequence

from rich import box, console, table, text

from jaxepi._errors import JaxepiWarning
from jaxepi._reports import Block, Heading, Table, Verdict
from jaxepi._studies.redaction import redacted_prose, without_credentials

_TONES = {"neutral": "bold", "good": "bold green", "caution": "bold yellow", "poor": "bold red"}


class _Console(console.Console):
    def on_broken_pipe(self) -> None:
        # Rich would exit with 1, which is our status for a result that could not be computed.
        raise BrokenPipeError


def _plain(words: str, style: str = "") -> text.Text:
    shown = (c if c.isprintable() or c in "\n\xa0" else repr(c)[1:-1] for c in words)
    return text.Text("".join(shown), style)


def say(words: str = "", style: str = "") -> None:
    _Console().print(_plain(words, style), soft_wrap=True)


def complain(kind: str, message: str) -> None:
    label = text.Text(f"{kind}: ", "bold yellow" if kind == "Warning" else "bold red")
    _Console(stderr=True).print(label, _plain(without_credentials(message)), sep="", soft_wrap=True)


def show(blocks: Sequence[Block]) -> None:
    """Print the verdicts, headings and tables among these."""
    for block in blocks:
        if isinstance(block, Verdict):
            say(block.headline, _TONES[block.tone])
            for detail in block.details:
                say(f"- {detail}")
        elif isinstance(block, Heading):
            say(block.text, "bold")
        elif isinstance(block, Table):
            _show_table(block)
        else:
            continue
        say()


def _show_table(block: Table) -> None:
    grid = table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, numeric in zip(block.columns, block.numeric, strict=True):
        grid.add_column(_plain(name), justify="right" if numeric else "left", overflow="fold")
    for row in block.texts:
        grid.add_row(*map(_plain, row))
    # A file or a pipe has no width to keep to.
    _Console(width=None if sys.stdout.isatty() else 140).print(grid)
    if block.note:
        say(block.note)


@contextlib.contextmanager
def spoken_warnings() -> Iterator[list[str]]:
    """Print each warning once, as a sentence, and gather them in the list that this yields."""
    warned: list[str] = []

    def speak(message: object, *_: object, **__: object) -> None:
        if (words := redacted_prose(str(message))) not in warned:
            warned.append(words)
            complain("Warning", words)

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxepiWarning)
        # A cache that cannot be used costs time, and says nothing about the result.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = speak
        yield warned
