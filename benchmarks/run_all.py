"""Run the benchmarks one after another, and write their summary and plot into docs/performance.md."""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from _harness import HERE, RESULTS, Row, duration, markdown, times

BENCHMARKS = (
    "sweep",
    "fit",
    "release",
    "simulate",
    "gradients",
    "scale",
    "sobol",
    "strata",
    "draws",
    "stiff",
    "patches",
    "policies",
    "stochastic",
    "filtering",
    "abc_speed",
    "agents",
    "reading",
    "sbml",
    "petab_fit",
)
WITHOUT_PEERS = "release", "draws", "policies"
DOCS = HERE.parent / "docs"
OPENING, CLOSING = "<!-- Written by benchmarks/run_all.py -->", "<!-- End of what it writes -->"
GPU_OPENING = "<!-- Written by benchmarks/run_all.py --gpu -->"


def machine():
    import jax

    processor = Path("/proc/cpuinfo")
    about = processor.read_text() if processor.exists() else ""
    named = re.search(r"model name\s*: (.*)", about)
    # A virtual machine gives every generation one name, and they differ several times in speed.
    kind = re.search(r"cpu family\s*: (\d+)\s+model\s*: (\d+)", about)
    details = [f"family {kind[1]}, model {kind[2]}"] if kind else []
    details += ["AVX-512"] if "avx512f" in about else ["AVX2"] if "avx2" in about else []
    vectors = f" ({', '.join(details)})" if details else ""
    return (
        f"Measured on {os.cpu_count()} cores of {named[1] if named else platform.processor()}{vectors}, "
        f"with Python {platform.python_version()} and JAX {version('jax')} "
        f"on its {jax.devices()[0].device_kind} device."
    )


def plot_work_against_precision():
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    colours = ["#0072B2", "#56B4E9", "#E69F00", "#009E73", "#000000", "#D55E00", "#CC79A7", "#777777"]
    curves = json.loads((RESULTS / "sweep.curves").read_text())
    for (name, points), colour, marker in zip(curves.items(), colours, "oxsD^vP*", strict=False):
        seconds, errors = zip(*points, strict=True)
        axes.loglog(errors, seconds, color=colour, marker=marker, label=name)
    axes.axvline(1e-4, color="0.6", linestyle=":")
    axes.set(
        xlabel="worst relative error (dotted: the most allowed)", ylabel="seconds for the standard sweep"
    )
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    (DOCS / "images").mkdir(exist_ok=True)
    figure.savefig(DOCS / "images" / "work_precision.png", dpi=110)


def against_best_peers(rows):
    """One line for each job that has a peer."""
    lines = [
        "| Job | jaxepi | Its first call | Fastest peer | Peer's time | Peer over jaxepi |",
        "| --- " * 6 + "|",
    ]
    for work in dict.fromkeys(row.work for row in rows):
        ours, *others = (row for row in rows if row.work == work)
        peers = [row for row in others if not row.contender.startswith(("jaxepi", "release"))]
        if (
            peers
            and ours.contender.startswith("jaxepi")
            and (not work.startswith("Reading") or "one region" in work)
        ):
            best = min(peers, key=lambda row: row.seconds)
            cells = (
                work,
                *map(duration, (ours.seconds, ours.first_call)),
                best.contender,
                duration(best.seconds),
            )
            lines.append(f"| {' | '.join(cells)} | {times(best.seconds / ours.seconds)} |")
    return "\n".join(lines) + "\n"


def write_section(opening, tables):
    page = DOCS / "performance.md"
    before, rest = page.read_text(encoding="utf-8").split(opening)
    section = f"{opening}\n\n{machine()}\n\n{tables}\n{CLOSING}"
    page.write_text(before + section + rest.split(CLOSING, 1)[1], encoding="utf-8")


def write_page():
    files = [RESULTS / f"{name}.json" for name in BENCHMARKS if name not in WITHOUT_PEERS]
    if missing := [file.stem for file in files if not file.exists()]:
        raise SystemExit(f"The page needs results of every benchmark. Run these too: {' '.join(missing)}")
    rows = [Row(**row) for file in files for row in json.loads(file.read_text())]
    write_section(OPENING, against_best_peers(rows))
    plot_work_against_precision()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=BENCHMARKS, help="keep the last results of the others")
    parser.add_argument("--gpu", action="store_true", help="run gpu.py alone, and write its section")
    given = parser.parse_args()
    if given.gpu:
        subprocess.run([sys.executable, HERE / "gpu.py"], check=True)
        write_section(
            GPU_OPENING, markdown([Row(**x) for x in json.loads((RESULTS / "gpu.json").read_text())])
        )
    else:
        os.environ["JAX_PLATFORMS"] = "cpu"
        for name in BENCHMARKS if given.only is None else given.only:
            subprocess.run([sys.executable, HERE / f"{name}.py"], check=True)
        write_page()
