"""From a user's rule to a tape, and the tape's derivatives."""
