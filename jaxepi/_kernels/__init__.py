"""A `vmap` of our own: a pure JAX function of one row becomes code with a row in each lane or thread."""
