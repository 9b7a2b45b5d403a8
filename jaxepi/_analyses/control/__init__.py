"""The best schedule for an intervention."""
