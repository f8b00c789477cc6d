"""What `pyomo ensemble design` spends on a pulse, unless it is told otherwise."""

from __future__ import annotations

STARTS = 24  # a wide band has many local optima, and one start in five or so finds the best
TOLERANCE = 1e-5  # good pulses differ in the fourth or fifth digit
