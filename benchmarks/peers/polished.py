"""pyomo_ensemble on the universal rotation, with the second solve that its model file describes."""

from __future__ import annotations

import runpy

import numpy as np

import pyomo_ensemble as pe
from benchmarks.peers.ours import FINE_STEPS, MODELS, checked, steps_of
from benchmarks.problems import Problem


def design(problem: Problem, seed: int = 0) -> np.ndarray:
    names = runpy.run_path(str(MODELS / "universal_rotation.py"))
    finer = names["build"](450, control=pe.Phase(degree=1), guess=checked(names["model"]))
    return steps_of(checked(finer), FINE_STEPS)
