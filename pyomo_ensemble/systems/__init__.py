"""Ready systems: Bloch, bilinear, Lindblad, rotations and gates, phase neurons."""

from pyomo_ensemble.systems.linear import bilinear
from pyomo_ensemble.systems.neurons import neuron
from pyomo_ensemble.systems.quantum import gate, lindblad
from pyomo_ensemble.systems.spins import bloch, rotation

__all__ = ["bilinear", "bloch", "gate", "lindblad", "neuron", "rotation"]
