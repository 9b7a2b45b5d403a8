"""Engines: from a model and its inputs to a run."""
