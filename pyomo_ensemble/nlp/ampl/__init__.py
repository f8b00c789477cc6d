"""The NLP in full space as a file for an AMPL solver, written from arrays."""
