"""Plays a control at any parameter values, with no use of the collocation."""
