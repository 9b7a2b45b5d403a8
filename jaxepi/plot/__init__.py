"""Figures of tables and Datasets. A result such as a `Run` or a `Fit` draws itself, with its `plot()`.

Both return a matplotlib `Figure`, and leave pyplot and its settings alone. A figure shows itself in a
notebook. Elsewhere, save it with `figure.savefig("name.png")`.
"""

from jaxepi.plot._fit import effective_r, profile
from jaxepi.plot._sweep import sensitivity, sweep, threshold

__all__ = ["effective_r", "profile", "sensitivity", "sweep", "threshold"]
