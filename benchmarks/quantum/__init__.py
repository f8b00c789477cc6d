"""Gates and transfers of 32 to 128 real states, beside a GRAPE in NumPy and qutip-qtrl."""
