"""Settings for a process that is ours alone. The library never makes them."""

import contextlib
import gc
import io
import os
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

from jaxepi._kernels import cache

# Schedulers end a job by SIGTERM, and a closed terminal by SIGHUP. Both count as Ctrl-C.
_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
# Signals often come in twos, and the second must not interrupt the clean-up after the first.
_DEBOUNCE_SECONDS = 2.0

stopped_by: int | None = None
_ignored_until = 0.0


def prepare() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Imports and tracing make millions of objects that all stay alive, and each collection walks them again.
    gc.set_threshold(1_000_000, 20, 100)
    for each in _STOPS:
        if signal.getsignal(each) in (signal.default_int_handler, signal.SIG_DFL):
            signal.signal(each, _interrupt)
    sys.unraisablehook = _interrupt_again


def _interrupt(number: int, _: object) -> None:
    global stopped_by, _ignored_until
    if time.monotonic() >= _ignored_until:
        stopped_by, _ignored_until = number, time.monotonic() + _DEBOUNCE_SECONDS
        raise KeyboardInterrupt


def _interrupt_again(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an interrupt that lands in a destructor or a collector's callback, and JAX has both."""
    global _ignored_until
    if isinstance(lost.exc_value, KeyboardInterrupt):
        _ignored_until = 0.0
        threading.Timer(0.05, signal.raise_signal, [stopped_by or signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(lost)


def is_stop(error: BaseException) -> bool:
    """An interrupt that strikes inside a library can come out as an error of any kind."""
    return isinstance(error, KeyboardInterrupt) or stopped_by is not None


def ignore_further_stops() -> None:
    global _ignored_until
    _ignored_until = float("inf")


def finish() -> None:
    # Nothing is left to tidy, so a further signal may simply end the process.
    for each in _STOPS:
        if signal.getsignal(each) is _interrupt:
            signal.signal(each, signal.SIG_DFL)
    # Spares the interpreter its last collections, which take longer than writing the report.
    gc.freeze()


def keep_compiled_code() -> None:
    """Keep compiled code on disk, unless the user has chosen otherwise. Call before importing JAX."""
    if "jax" in sys.modules or os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false"):
        return
    import platformdirs

    folder = (
        Path(os.environ.get("JAXEPI_CACHE") or platformdirs.user_cache_dir("jaxepi")).absolute() / "compiled"
    )
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        if cache.is_private(folder):
            cache.folder = folder
            os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
