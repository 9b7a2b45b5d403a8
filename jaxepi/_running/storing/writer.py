"""Saves finished blocks in the background, many at a time, so that the workers never wait for the disk."""

import threading
from typing import Self

import numpy as np

from jaxepi._running.storing.store import Store, explained

# The most work that a kill can lose, besides the blocks that are running.
_SECONDS = 1.0
_MOST_BYTES = 64 << 20


class Writer:
    """A context manager that saves every block it was given, even if it exits with an error."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiting: dict[range, dict[str, np.ndarray]] = {}
        self._bytes, self._closing = 0, False
        self._failure: Exception | None = None
        self._changed = threading.Condition()
        # Ctrl-C reaches only the main thread, so it cannot cut a write short.
        self._thread = threading.Thread(target=self._work, name="jaxepi-store")

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def add(self, block: range, result: dict[str, np.ndarray]) -> None:
        with self._changed:
            self._waiting[block] = result
            self._bytes += sum(values.nbytes for values in result.values())
            if self._bytes >= _MOST_BYTES:
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._bytes < _MOST_BYTES or self._failure)
        if self._failure:
            raise self._failure

    def _work(self) -> None:
        closing = False
        while not closing:
            with self._changed:
                self._changed.wait_for(lambda: self._closing or self._bytes >= _MOST_BYTES, _SECONDS)
                results, self._waiting, self._bytes, closing = self._waiting, {}, 0, self._closing
                self._changed.notify_all()
            try:
                with explained(self._store.path):
                    self._store.write(results)
            except Exception as error:
                with self._changed:
                    self._failure, closing = error, True
                    self._changed.notify_all()

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._thread.join()
        if self._failure:
            raise self._failure
