"""One posterior under three targets, to the same effective size and on the same cores as pyABC."""

import numpy as np
from _harness import Row, peer_python, report, run_peer, timed

import jaxepi as je
from jaxepi._batching.blocks import cores

BOUNDS = {"beta": (0.1, 1.0), "sigma": (0.1, 1.0), "gamma": (0.05, 0.5)}
OUTPUTS = {"size": je.final("R"), "peak": je.peak("I"), "day": je.peak_day("I")}
RANGES = (60_000, 75_000), (5_000, 9_000), (79.5, 100.5)
POPULATION, EXPOSED, DAYS = 100_000, 10, 200
# pyABC keeps this share in each generation. Of 0.1, 0.2 and its default of 0.5, this was the fastest.
PARTICLES, ALPHA = 1000, 0.1


def ours(n):
    targets = {
        name: je.Target(each, ends) for (name, each), ends in zip(OUTPUTS.items(), RANGES, strict=True)
    }
    given = {"initial": {"E": EXPOSED}, "population": POPULATION, "days": DAYS}
    return je.abc(je.models.seir, unknowns=BOUNDS, targets=targets, n=n, progress=False, **given)


def gap(found, draws, weights):
    """The largest difference between the two posteriors' distribution functions, at our deciles."""
    mine, shares = found.draws(20_000), np.arange(1, 10) / 10
    below = [np.array(draws[x]) <= np.quantile(mine[x], shares)[:, None] for x in BOUNDS]
    return abs(np.array(below) @ weights - shares).max()


def main():
    request = {"bounds": BOUNDS, "ranges": RANGES, "population": POPULATION, "exposed": EXPOSED, "days": DAYS}
    request |= {"particles": PARTICLES, "alpha": ALPHA, "cores": cores()}
    one_thread_each = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    peer = run_peer(peer_python("pyabc", ["pyabc"]), "pyabc_seir.py", request, **one_thread_each)
    weights = np.array(peer["weights"]) / sum(peer["weights"])
    effective = int(np.ceil(1 / (weights**2).sum()))
    seconds, first, found = timed(lambda: ours(effective))
    apart = gap(found, peer["draws"], weights)
    # The Kolmogorov-Smirnov limit for two samples, at 0.1%.
    if not found.converged or apart > 1.95 * np.sqrt(1 / effective + 1 / found.ess):
        raise SystemExit(f"The two posteriors differ, by {apart:.3f} in probability.")
    work = "ABC of an SEIR model, three unknowns and three targets"
    rows = [
        Row(
            work, "jaxepi", seconds, first, note=f"{found.ess:,.0f} effective draws from {found.runs:,} runs"
        ),
        Row(
            work,
            f"pyABC {peer['version']} with odeint",
            peer["seconds"],
            note=f"{effective:,} from {peer['runs']:,} runs; the posteriors differ by {apart:.3f}",
        ),
    ]
    report("abc_speed", rows)


if __name__ == "__main__":
    main()
