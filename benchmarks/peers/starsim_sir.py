"""Starsim's SIR on its fastest random network, redrawn at each step, after a small run to compile it."""

import json
import sys
import time

import starsim as ss


def run(request, agents):
    disease = ss.SIR(
        beta=ss.perday(request["chance"]),
        init_prev=ss.bernoulli(request["first_share"]),
        dur_inf=ss.expon(scale=ss.days(1 / request["recovery"])),
        p_death=0,
    )
    network = ss.RandomNet(n_contacts=request["contacts"])
    sim = ss.Sim(
        n_agents=agents,
        diseases=disease,
        networks=network,
        start=ss.days(0),
        dur=ss.days(request["steps"] - 1),
        dt=ss.days(1),
        use_aging=False,
        copy_inputs=False,
        verbose=0,
    )
    sim.run()
    return 1 - sim.results.sir.n_susceptible[-1] / agents


if __name__ == "__main__":
    request = json.load(sys.stdin)
    run(request, 2000)
    began = time.perf_counter()
    share = run(request, request["agents"])
    print(
        json.dumps({"version": ss.__version__, "seconds": time.perf_counter() - began, "share": float(share)})
    )
