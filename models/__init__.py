"""Model files to copy from; `pyomo ensemble example` lists them."""
