"""A finished design as plain data, and its file."""
