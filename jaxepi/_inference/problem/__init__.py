"""From the arguments of a fit to a loss on the unit box."""
