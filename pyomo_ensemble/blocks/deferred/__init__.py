"""Pyomo entries that are made on wanted; the only place that touches Pyomo's private attributes."""
