"""Rahman's PEtab problem, from reading its files to the best known minimum, beside pyPESTO with AMICI.

AMICI has no wheels, and needs a C++ compiler, SWIG and BLAS. To include it, install
pypesto[amici,petab,fides] in an environment of its own, and name its Python in PYPESTO_PYTHON.
"""

import math
import os
from pathlib import Path

import petab.v1  # noqa: F401  (neither side's imports are timed)
from _harness import Row, report, run_peer, timed

import jaxepi as je

DATA = Path(os.environ.get("JAXEPI_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
PATH, BEST_KNOWN, WITHIN = DATA / "petab" / "Rahman_MBS2016" / "Rahman_MBS2016.yaml", 21.153486, 1e-5
WORK = "Rahman's PEtab problem, from its files to the best known minimum"


def by_jaxepi():
    problem = je.read_petab(PATH)
    # The nominal values are the minimum already, so the first start is put in the middle of the bounds.
    middle = {name: math.sqrt(low * high) for name, (low, high, _) in problem.unknowns.items()}
    return -je.fit(problem, middle, progress=False).log_likelihood


def row(contender, seconds, least, note):
    if least > BEST_KNOWN + WITHIN:
        note += f"; stopped at {least:.6f}, short of the minimum"
    return Row(WORK, contender, seconds, seconds, abs(least / BEST_KNOWN - 1), note)


if __name__ == "__main__":
    _, seconds, least = timed(by_jaxepi, 1)
    rows = [row("jaxepi", seconds, least, "64 starts, with compilation")]
    if python := os.environ.get("PYPESTO_PYTHON"):
        found = run_peer(python, "pypesto_rahman.py", {"path": str(PATH), "goal": BEST_KNOWN + WITHIN})
        note = f"stopped after {found['starts']} starts, with compilation"
        rows.append(row("pyPESTO with AMICI and Fides", found["seconds"], found["least"], note))
    else:
        print("pyPESTO with AMICI is left out, since PYPESTO_PYTHON names no environment that has them.")
    report("petab_fit", rows)
