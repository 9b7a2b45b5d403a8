"""Figures of results. Each function returns a matplotlib `Figure`, and leaves pyplot and its settings alone.

A figure shows itself in a notebook. Elsewhere, save it with `figure.savefig("name.png")`.
"""

from jaxepi.plot._ensemble import ensemble, final_size
from jaxepi.plot._fit import fit
from jaxepi.plot._forecast import backtest, comparison, forecast
from jaxepi.plot._policy import policy
from jaxepi.plot._run import run
from jaxepi.plot._sensitivity import sensitivity, threshold
from jaxepi.plot._sweep import sweep
from jaxepi.plot._uncertainty import effective_r, profile, residuals

__all__ = [
    "backtest",
    "comparison",
    "effective_r",
    "ensemble",
    "final_size",
    "fit",
    "forecast",
    "policy",
    "profile",
    "residuals",
    "run",
    "sensitivity",
    "sweep",
    "threshold",
]
