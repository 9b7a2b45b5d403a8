"""The standard questions about any model: does it spread, how fast, how far, and where does it settle."""
