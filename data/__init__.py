"""Tables that the shipped model files read."""
