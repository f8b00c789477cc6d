"""Runs the IPOPT that comes in the casadi wheel."""
