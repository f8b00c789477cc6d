"""Pyomo entries that are made on demand; the only place that touches Pyomo's private attributes."""
