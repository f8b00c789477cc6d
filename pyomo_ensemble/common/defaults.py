"""What `pyomo ensemble design` spends on a pulse, unless it is told otherwise."""

from __future__ import annotations

STARTS = 8  # a wide band has many local optima
HOPS = 60  # the best optima lie near other good ones
TOLERANCE = 1e-5  # good pulses differ in the fourth or fifth digit
