"""The deterministic engine, on diffrax."""
