"""One NLP solve on a fixed grid, in reduced or full space."""
