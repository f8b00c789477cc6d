"""Controls: the shapes they may take, first guesses, and finished waveforms."""
