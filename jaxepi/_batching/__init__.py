"""Running any pure function over many rows: blocks, threads and devices."""
