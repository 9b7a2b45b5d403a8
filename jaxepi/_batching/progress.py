"""A progress bar that by default is hidden for short jobs, and when stderr is redirected."""

import sys
import time
from typing import Any, Self

_DELAY_SECONDS = 0.5


class ProgressBar:
    """Counts finished work, as a context manager.

    Args:
        show: `None` shows the bar in a terminal or notebook, once the job has lasted half a second.
    """

    def __init__(self, label: str, total: int, show: bool | None) -> None:
        self._label, self._total, self._done = label, total, 0
        is_visible = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
        delay = 0 if show else _DELAY_SECONDS if show is None and is_visible else float("inf")
        self._due = time.monotonic() + delay
        self._bar: Any = None

    def __enter__(self) -> Self:
        self.advance(0)
        return self

    def advance(self, count: int) -> None:
        self._done += count
        if self._bar is None and time.monotonic() >= self._due:
            from rich import console, progress

            columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
            self._bar = progress.Progress(*columns, console=console.Console(stderr=True))
            self._bar.add_task(self._label, total=self._total)
            self._bar.start()
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done)

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()
