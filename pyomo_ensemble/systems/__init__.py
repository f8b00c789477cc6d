"""Ready systems: Bloch, bilinear, Schrödinger, Lindblad, rotations and gates, phase neurons."""

from pyomo_ensemble.systems.densities import lindblad
from pyomo_ensemble.systems.gates import gate
from pyomo_ensemble.systems.kets import schrodinger
from pyomo_ensemble.systems.linear import bilinear
from pyomo_ensemble.systems.neurons import neuron
from pyomo_ensemble.systems.spins import bloch, rotation

__all__ = ["bilinear", "bloch", "gate", "lindblad", "neuron", "rotation", "schrodinger"]
