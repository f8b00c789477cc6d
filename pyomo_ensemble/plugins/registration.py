"""Tells Pyomo about the solvers, without loading them."""

from __future__ import annotations

import importlib
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory

from pyomo_ensemble.plugins.new_interface import NewEnsembleSolver

_SOLVERS = {
    "ensemble": (
        "EnsembleSolver",
        "Designs the controls of pyomo_ensemble stages, with a check by simulation",
    ),
    "ipopt": ("ipopt_solver", "The Ipopt NLP solver: an executable if there is one, else the one in casadi"),
}


def register_solvers() -> None:
    for name, (attribute, summary) in _SOLVERS.items():

        def create(*, _attribute: str = attribute, **keywords: object) -> Any:
            return getattr(importlib.import_module("pyomo_ensemble.plugins.solvers"), _attribute)(**keywords)

        pyo.SolverFactory.register(name, summary)(create)

    NewSolverFactory.register("ensemble", "ensemble_v2", _SOLVERS["ensemble"][1])(NewEnsembleSolver)
