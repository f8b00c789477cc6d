"""Ways to sum up the members' values in one number, with one file for each."""
