"""The NLP with its states, in arrays and without a Pyomo expression for each row."""
