"""The elimination of states, with derivatives of what remains."""
