"""A first-order search, whose gradient needs no factorisation."""
