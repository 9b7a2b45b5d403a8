"""How far the data determine the unknowns of a fit."""
