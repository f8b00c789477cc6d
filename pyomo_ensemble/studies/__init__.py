"""Series of solves: sweeps, convergence tables and diagnosis."""
