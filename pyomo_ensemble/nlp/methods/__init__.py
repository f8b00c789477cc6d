"""The ways to solve the NLP once, with one file for each."""
