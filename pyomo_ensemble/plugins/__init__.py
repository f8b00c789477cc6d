"""What Pyomo sees: the solvers `ensemble` and `ipopt`, and their results."""
