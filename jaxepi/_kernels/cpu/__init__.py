"""The target for CPUs: a row in each lane of a vector."""
