"""CasADi single shooting: exact rotations, mapped over steps and members, IPOPT with the exact Hessian."""

from __future__ import annotations

import casadi
import numpy as np

from benchmarks.spins.problems import Problem


def design(problem: Problem, seed: int = 0) -> np.ndarray:
    omega, eps, weights = problem.members()
    state = casadi.SX.sym("M", 3)
    control = casadi.SX.sym("c", 2)
    member = casadi.SX.sym("s", 2)
    axis = problem.step * casadi.vertcat(member[1] * control[1], member[1] * control[0], member[0])
    angle = casadi.sqrt(casadi.sumsqr(axis) + 1e-12)
    once = casadi.cross(axis, state)
    turned = (
        state
        + casadi.sin(angle) / angle * once
        + (1 - casadi.cos(angle)) / angle**2 * casadi.cross(axis, once)
    )
    steps = casadi.Function("step", [state, control, member], [turned]).fold(problem.steps).expand()
    pulse = casadi.SX.sym("pulse", 2, problem.steps)
    each = casadi.SX.sym("each", 2)
    final_z = casadi.Function(
        "z", [pulse, each], [steps([0, 0, 1], pulse, casadi.repmat(each, 1, problem.steps))[2]]
    )
    controls = casadi.MX.sym("controls", 2, problem.steps)
    cost = final_z.map(len(omega))(controls, np.vstack([omega, eps])) @ weights
    cost += problem.price * problem.step * casadi.sumsqr(controls)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "mu_init": 1e-4}}
    solver = casadi.nlpsol(
        "pulse", "ipopt", {"x": casadi.vec(controls), "f": cost, "g": casadi.sum1(controls**2).T}, options
    )
    return solver(x0=problem.guess(seed).ravel(), ubg=problem.amplitude**2)["x"].full().reshape(-1, 2)
