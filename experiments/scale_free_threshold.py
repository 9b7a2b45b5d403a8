"""The epidemic threshold falls toward zero as a scale-free network grows, and stays put on a random one.

SIR runs on graphs of rising size. An outbreak can spread if the chance T that an edge transmits exceeds
<k> / (<k^2> - <k>). The simulated threshold is the T at which the sizes of outbreaks from one case vary most
against their mean (Shu, Wang, Tang and Do 2015).
"""

import numpy as np
import pandas as pd
from _common import arguments
from matplotlib.figure import Figure

import jaxepi as je


def simulated_threshold(graph: object, runs: int, chances: np.ndarray) -> float:
    cases = je.ensemble(
        je.models.sir,
        {"gamma": 1.0},
        graph=graph,
        per_edge=True,
        over=je.grid({"beta": chances / (1 - chances)}),
        outputs={"cases": je.final("R")},
        initial={"I": 1},
        days=40,
        runs=runs,
    )["cases"]
    return chances[np.argmax((cases.std("run") / cases.mean("run")).to_numpy())]


def main() -> None:
    options = arguments(__doc__)
    sizes, runs = ([200], 32) if options.quick else ([100, 400, 1600], 256)
    rows = []
    for nodes in [*sizes, *([] if options.quick else [10**4, 10**5, 10**6])]:
        scale_free = je.scale_free_graph(nodes, 2.3)
        graphs = {"scale-free": scale_free, "random": je.random_graph(nodes, 4)}
        for kind, graph in list(graphs.items())[: 1 if options.quick else 2]:
            degrees = graph.sum(axis=0)
            theory = degrees.mean() / np.mean(degrees**2 - degrees)
            found = (
                simulated_threshold(graph, runs, np.geomspace(0.08, 0.45, 10)) if nodes in sizes else np.nan
            )
            rows.append((kind, nodes, degrees.mean(), theory, found))
    table = pd.DataFrame(rows, columns=["graph", "nodes", "mean degree", "theory", "simulated"])
    table.to_csv(options.out / "scale_free_threshold.csv", index=False)
    print(table.round(3).to_string(index=False))

    figure = Figure((5.6, 3.8), layout="constrained")
    axes = figure.subplots()
    for kind, part in table.groupby("graph"):
        (line,) = axes.semilogx(part["nodes"], part["theory"], label=kind)
        axes.plot(part["nodes"], part["simulated"], "o", color=line.get_color())
    axes.set(
        title="Simulated (dots) and from degrees (lines)",
        xlabel="nodes",
        ylabel="threshold chance for each edge",
    )
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    figure.savefig(options.out / "scale_free_threshold.png", dpi=130)


if __name__ == "__main__":
    main()
