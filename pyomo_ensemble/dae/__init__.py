"""From an undiscretised Pyomo.DAE or IDAES model to a model with a stage."""
