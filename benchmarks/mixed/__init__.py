"""Seeded random models in which all features meet, each with a twin in NumPy and SciPy."""
