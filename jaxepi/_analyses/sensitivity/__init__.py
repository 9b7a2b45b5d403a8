"""Which inputs drive an output: near one point, or over whole ranges."""
