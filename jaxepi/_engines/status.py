"""Status codes for how a run ended: integers, which pass through `vmap` and storage. They never change."""

import numpy as np

OK = 0
INVALID_INPUT = 1
SOLVER_FAILED = 2
NEGATIVE_PEOPLE = 3
NOT_ACCURATE = 4
NOT_RUN = 5
TOO_LARGE = 6
RATE_JUMPED = 7
CHATTER = 8
NOT_ENDEMIC = 9

_MEANINGS = {
    "ok": "the run succeeded",
    "invalid_input": "an input is NaN or outside its domain, or the initial state does not fit into the "
    "population",
    "solver_failed": "the solver could not go on: a rate became NaN or infinite, or the model is too stiff "
    "for a given solver= or step= (check the rate functions, and leave those out)",
    "negative_people": "a compartment went below zero: a rate is negative, or the step is too long",
    "not_accurate": "no solver reached the accuracy asked for: loosen rtol, or declare jumps in a rate with "
    "Piecewise",
    "not_run": "the job was stopped before it reached this run",
    "too_large": "the run grew too large for its engine: shorten it, or use the binomial engine or the ODE",
    "rate_jumped": "a rate rose and fell again within one step: declare it with Piecewise, or shorten the "
    "step",
    "chatter": "a measure, or a rate that jumps at a threshold, chatters: it switches on and off without "
    "end. Declare it with two thresholds well apart, as in scale(..., start='I > 10000', end='I < 2000'), "
    "or give it review=7 or shortest=14",
    "not_endemic": "there is no endemic equilibrium to start from: R0 must be above 1, births or waning "
    "must renew the susceptible, every species needs a size, and nothing may pile up, as the dead or steady "
    "imports do",
}
NAMES, REASONS = tuple(_MEANINGS), tuple(_MEANINGS.values())

# The CF convention, by which xarray and NetCDF tools label coded values.
ATTRIBUTES = {"flag_values": list(range(len(NAMES))), "flag_meanings": " ".join(NAMES)}


def describe_failures(counts: np.ndarray) -> str:
    """A sentence that counts failed runs by cause, from the `np.bincount` of their statuses."""
    parts = [f"{count:,} because {REASONS[code]}" for code, count in enumerate(counts) if code and count]
    return f"{counts[1:].sum():,} of {counts.sum():,} runs failed: {'; '.join(parts)}."
