"""The equation as a user writes it, the checks on it, and the form that the solvers see."""
