"""The verdict: whether every figure and limit of a design holds in simulation."""
