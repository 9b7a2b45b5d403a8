"""What a verb hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxepi._reports import Block, Verdict


@dataclass(frozen=True)
class Outcome:
    """The makings of an output folder.

    Attributes:
        verdict: Opens the report, the terminal's summary and `result.json`.
        blocks: The rest of the report. Warnings, the study and its sources are added for every verb.
        tables: Each becomes NAME.csv: pandas DataFrames, whose index is written unless it only counts rows.
        fields: Added to `result.json`. Arrays and dates are converted, and NaN becomes null.
        attachments: Other files, by name.
    """

    verdict: Verdict
    blocks: Sequence[Block] = ()
    tables: Mapping[str, Any] = field(default_factory=dict)
    fields: Mapping[str, Any] = field(default_factory=dict)
    attachments: Mapping[str, bytes] = field(default_factory=dict)


class Stopped(KeyboardInterrupt):
    """Ctrl-C in a verb that had finished some of its runs, which are the `outcome`."""

    def __init__(self, done: int, runs: int, tables: Mapping[str, Any]) -> None:
        self.tally = f"{done:,} of {runs:,} runs"
        verdict = Verdict(f"Stopped after {self.tally}.", ["The tables hold the finished ones."], "caution")
        self.outcome = Outcome(verdict, tables=tables, fields={"runs": done, "not_run": runs - done})
