"""Each module has `design(problem)`, which returns the controls by (step, (u, v))."""
