"""A sweep on disk: a Zarr store that is filled block by block, and resumed."""
