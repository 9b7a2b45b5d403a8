"""Calibration: from observations and unknowns to a result with a verdict."""
