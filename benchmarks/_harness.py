"""What the benchmarks share: timing, peers in their own environments, and the rows of the report."""

import json
import os
import subprocess
import sys
import time
import timeit
import venv
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
RESULTS = HERE / "results"


@dataclass
class Row:
    """One contender on one piece of work. `seconds` is scaled up where only a part was timed."""

    work: str
    contender: str
    seconds: float
    first_call: float | None = None
    error: float | None = None
    note: str = ""


def timed(call: Callable[[], Any], repeats: int = 5) -> tuple[float, float, Any]:
    """The best of `repeats` later calls, the first call, and its result. `call` must wait for its work."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - began)
    return min(seconds[1:]), seconds[0], result


def in_turns(timers: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, float]:
    """The least seconds that each timer reports. They take turns, so that a slow spell hits them all."""
    laps = [{name: timer() for name, timer in timers.items()} for _ in range(rounds)]
    return {name: min(lap[name] for lap in laps) for name in timers}


def seconds_of(call: Callable[[], Any], repeats: int = 1) -> Callable[[], float]:
    """A timer for `in_turns`: the best of `repeats` calls in a row."""
    return lambda: min(timeit.repeat(call, "gc.enable()", number=1, repeat=repeats))


def peer_python(name: str, requirements: Sequence[str]) -> Path:
    """The Python of an environment that holds `requirements` alone. It is made once, and kept."""
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    folder = cache / "jaxepi-peers" / f"{name}-py{sys.version_info.minor}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp = folder / "requirements.json"
    if not stamp.exists() or json.loads(stamp.read_text()) != list(requirements):
        venv.create(folder, with_pip=True, clear=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *requirements], check=True)
        stamp.write_text(json.dumps(list(requirements)))
    return python


def run_peer(python: Path | str, script: str, request: Any, **environment: str) -> Any:
    """Run `benchmarks/peers/<script>`. It reads `request` as JSON, and prints its answer as a last line."""
    done = subprocess.run(
        [python, HERE / "peers" / script],
        input=json.dumps(request),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        env=os.environ | environment,
    )
    return json.loads(done.stdout.splitlines()[-1])


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:,.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def times(ratio: float) -> str:
    return f"{ratio:,.0f} ×" if ratio >= 100 else f"{ratio:.3g} ×"


def markdown(rows: Sequence[Row]) -> str:
    """A table for each piece of work."""
    lines = []
    for work in dict.fromkeys(row.work for row in rows):
        ours, *_ = group = [row for row in rows if row.work == work]
        lines += [
            f"**{work}**",
            "",
            "| Contender | Time | First call | Error | Time over first row | Note |",
        ]
        lines.append("| --- " * 6 + "|")
        for row in group:
            ratio = row.seconds / ours.seconds
            error = "" if row.error is None else f"{row.error:.1e}"
            cells = (
                row.contender,
                duration(row.seconds),
                duration(row.first_call),
                error,
                times(ratio),
                row.note,
            )
            lines.append(f"| {' | '.join(cells)} |")
        lines.append("")
    return "\n".join(lines)


def report(name: str, rows: Sequence[Row]) -> None:
    """Print the rows, and keep them for the performance page."""
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.json").write_text(json.dumps([asdict(row) for row in rows], indent=1))
    print(markdown(rows))
