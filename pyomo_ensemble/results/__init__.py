"""Waveforms, their simulation, the check and the solution file."""
