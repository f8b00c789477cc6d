"""One checked open-loop control for a continuum of systems, by pseudospectral collocation in Pyomo.

Names load on first use, since every `pyomo` command imports this package.
"""

from __future__ import annotations

import importlib
from typing import Any

from pyomo_ensemble import registration

__version__ = "0.1.0"

_HOMES = {
    "errors": "EnsembleError FileFormatError InfeasibleError ModelError SolverError",
    "modeling.controls": "Lagrange Phase Relaxed Spline Steps",
    "modeling.distributions": "Bands Normal Random Samples Uniform",
    "modeling.ensemble": "Ensemble",
    "modeling.grids": "Sobol SparseGrid",
    "modeling.measures": "CVaR Max Mean Min Variance",
    "modeling.stage": "Stage",
    "modeling.system": "System",
    "modeling.table": "Table",
    "results.solution": "Solution",
    "results.storage": "load",
    "results.waveform": "Waveform",
    "studies.convergence": "convergence",
    "studies.diagnosis": "diagnose",
    "studies.solving": "check solve",
    "studies.sweeps": "shortest sweep",
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names.split()}
_SUBPACKAGES = ("pulses", "systems")

__all__ = sorted([*_MODULE_OF, *_SUBPACKAGES])


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__


registration.register_solvers()
