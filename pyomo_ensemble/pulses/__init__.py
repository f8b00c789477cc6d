from pyomo_ensemble.pulses.units import Units
