"""Descriptions of the backends that a job ran on, gathered from all its kernels and threads."""

import contextlib
from collections.abc import Iterable, Iterator
from contextvars import ContextVar

ON_GPU, ON_LANES = "GPU kernels", "lane kernels"
TOO_SMALL = f"{ON_LANES}, because the job is too small to gain from a GPU"

_records = ContextVar[tuple["RanOn", ...]]("ran_on", default=())


class RanOn(set[str]):
    def __str__(self) -> str:
        """List the fastest first. `TOO_SMALL` is only named alone, since large jobs have small parts too."""
        paths = self - {TOO_SMALL} or self
        return "; and on ".join(sorted(paths, key=lambda path: (path != ON_GPU, path.lower())))


@contextlib.contextmanager
def recording() -> Iterator[RanOn]:
    """Collect the backends of all calls in this context, including those on workers."""
    token = _records.set((*_records.get(), paths := RanOn()))
    try:
        yield paths
    finally:
        _records.reset(token)


def record(paths: Iterable[str]) -> None:
    for each in _records.get():
        each.update(paths)
