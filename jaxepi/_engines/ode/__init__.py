"""The deterministic engine: the ODE methods and their step size control."""
