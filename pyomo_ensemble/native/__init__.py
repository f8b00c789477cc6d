"""Machine code: a small language for kernels, its compiler, and threads."""
