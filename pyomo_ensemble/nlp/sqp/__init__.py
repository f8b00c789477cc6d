"""Sequential quadratic programming in reduced space, for limits along the path."""
