"""How a parameter varies, with one file for each distribution."""
