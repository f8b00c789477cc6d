"""qutip-qtrl's GRAPE on the members' block-diagonal Bloch generator.

It has neither an energy term nor a limit on the norm, so it solves an easier problem: each control is
bounded on its own, and it stops at the mean that the others reach.
"""

from __future__ import annotations

import numpy as np
import qutip
from qutip_qtrl import pulseoptim

from benchmarks.problems import Problem

SECONDS, GOAL = 150, 0.9996


def design(problem: Problem, seed: int = 0) -> np.ndarray:
    omega, eps, weights = problem.members()
    about_x, about_y, about_z = (np.cross(np.eye(3), axis) for axis in np.eye(3))
    drift, *driven = (
        qutip.Qobj(np.kron(np.diag(f), g)) for f, g in [(omega, about_z), (eps, about_y), (eps, about_x)]
    )
    north = qutip.Qobj(np.kron(np.sqrt(weights), [0, 0, 1])[:, None])
    optimiser = pulseoptim.create_pulse_optimizer(
        drift,
        driven,
        north,
        -north,
        problem.steps,
        problem.duration,
        amp_lbound=-problem.amplitude,
        amp_ubound=problem.amplitude,
        fid_err_targ=1 - GOAL,
        max_iter=2000,
        max_wall_time=SECONDS,
        dyn_type="GEN_MAT",
        fid_type="TRACEDIFF",
        fid_params={"scale_factor": 0.5},
    )
    optimiser.dynamics.initialize_controls(problem.guess(seed))
    return optimiser.run_optimization().final_amps
