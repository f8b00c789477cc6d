"""Checked solves, and series of them."""
