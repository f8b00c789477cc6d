"""Scales, meshes and orders, chosen from plain data."""
