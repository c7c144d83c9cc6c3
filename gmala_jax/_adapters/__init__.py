"""Ways to make a `Model`: from NumPyro, from PyMC, or from a density and its constraints."""
