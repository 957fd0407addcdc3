"""A model as the solvers see it: its coefficients, its events and its noise."""
