"""Solve, check and refine, from one start or several."""
