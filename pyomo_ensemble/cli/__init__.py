"""`pyomo ensemble ...` and the hooks into `pyomo solve`."""
