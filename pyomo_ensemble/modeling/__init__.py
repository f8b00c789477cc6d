"""The Pyomo blocks that model files are written with."""
