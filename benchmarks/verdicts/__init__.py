"""Seeded random problems, whose verdicts SciPy judges."""
