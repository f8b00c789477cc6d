"""Nodes, weights, meshes and bases, in NumPy alone."""
