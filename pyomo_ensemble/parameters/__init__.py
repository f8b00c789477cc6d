"""The uncertain parameters: their ranges, and the members that stand for them."""
