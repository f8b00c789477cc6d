"""Stiff processes with limits on their states, beside CasADi."""
