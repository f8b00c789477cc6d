"""The constraints of a stage: collocation, limits on members, and limits on the control."""
