"""One problem to a file, for any library that has `exp` and the like. `BEST` is the best known objective."""
