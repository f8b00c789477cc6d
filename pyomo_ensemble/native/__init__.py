"""Traced expressions, and their compilation to machine code."""
