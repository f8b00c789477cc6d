"""One checked open-loop control for a continuum of systems, by pseudospectral collocation in Pyomo.

Names load on first use, since every `pyomo` command imports this package.
"""

from __future__ import annotations

import importlib
from typing import Any

from pyomo_ensemble.plugins import registration

__version__ = "0.1.0"

_HOMES = {
    "common.errors": "EnsembleError FileFormatError InfeasibleError ModelError SolverError",
    "controls.base": "Lagrange Phase Relaxed Spline Steps",
    "parameters.distributions.base": "Bands Normal Random Samples Uniform",
    "blocks.ensemble": "Ensemble",
    "parameters.grids": "Sobol SparseGrid",
    "measures.base": "CVaR Max Mean Min Variance",
    "blocks.stage": "Stage",
    "systems.system": "System",
    "parameters.distributions.table": "Table",
    "solution": "Solution",
    "results.storage": "load",
    "controls.waveform": "Waveform",
    "studies.convergence": "convergence",
    "studies.diagnosis": "diagnose",
    "solving.jobs": "check solve",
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
