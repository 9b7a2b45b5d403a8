"""Models that were written elsewhere, read into the public declaration."""
