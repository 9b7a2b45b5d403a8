"""A whole Sobol analysis of the standard sweep's eight inputs, intervals included, against SALib."""

import numpy as np
from _harness import Row, peer_python, report, run_peer, timed

import jaxepi as je

N = 16_384
RANGES = {
    "alpha_E": (0.3, 1),
    "alpha_I": (0.02, 0.3),
    "kappa": (0.1, 0.5),
    "beta": (0.05, 0.3),
    "nu": (0.01, 0.1),
    "eps_CH": (0.02, 0.3),
    "mu": (1e-4, 0.1),
    "initial.E": (1, 800),
}
SETTING = {
    "model": je.models.seir_hcd,
    "parameters": {"a": 1.5},
    "outputs": {"I": je.peak("I"), "H": je.peak("H"), "D": je.final("D")},
    "population": 2.8e6,
    "days": 365,
    "rtol": 1e-4,
}


def main() -> None:
    python = peer_python("salib", ["SALib>=1.5", "numba"])
    peer = run_peer(python, "salib_sobol.py", {"ranges": RANGES, "n": N, "part": 2048})
    seconds, first, ours = timed(lambda: je.sobol(**SETTING, ranges=RANGES, n=N))
    for name in ("S1", "ST"):
        reach = peer["indices"][f"{name}_conf"] + (ours[f"{name}_high"] - ours[f"{name}_low"]).values / 2
        if (abs(ours[name].values - peer["indices"][name]) > reach).any():
            raise SystemExit(f"{name} differs from SALib's by more than the intervals allow.")
    table = je.sweep(**SETTING, over=dict(zip(RANGES, np.transpose(peer["rows"]), strict=True)))
    values, truth = np.column_stack([table[name] for name in SETTING["outputs"]]), np.array(peer["truth"])
    error = float((abs(values - truth) / np.maximum(truth, 1)).max())
    work, numba, odeint = f"Sobol indices, n = {N:,} ({ours.runs:,} runs)", peer["numba"], peer["odeint"]
    rows = [
        Row(work, "jaxepi", seconds, first, error, note="1,000 resamples; every run's error is checked"),
        Row(
            work,
            "SALib with numba",
            peer["salib"] + numba["runs"],
            numba["first"],
            numba["error"],
            2,
            f"100 resamples; sampling and analysis take {peer['salib']:.2g} s",
        ),
        Row(
            work,
            "SALib with odeint",
            peer["salib"] + odeint["runs"],
            error=odeint["error"],
            target=200,
            note=f"on every core, tolerance {odeint['tolerance']:g}; {len(truth):,} runs timed, and scaled",
        ),
    ]
    report("sobol", rows)


if __name__ == "__main__":
    main()
