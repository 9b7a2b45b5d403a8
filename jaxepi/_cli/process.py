"""Settings for a process that is ours alone. The library never makes them."""

import gc
import io
import os
import sys
import tempfile
from pathlib import Path


def prepare() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Imports and tracing make millions of objects that all stay alive, and each collection walks them again.
    gc.set_threshold(200_000, 20, 100)


def keep_compiled_code() -> None:
    """Turn on JAX's persistent cache, unless the user has chosen otherwise. Call before importing JAX."""
    if "jax" in sys.modules:
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        import platformdirs

        folder = Path(os.environ.get("JAXEPI_CACHE") or platformdirs.user_cache_dir("jaxepi")) / "compiled"
        try:
            # What is in it gets run, so it is for its owner only.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
