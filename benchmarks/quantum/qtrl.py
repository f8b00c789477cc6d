"""qutip-qtrl's propagators and exact gradients for each member, summed for the same L-BFGS-B."""

import qutip
from qutip_qtrl import pulseoptim

from benchmarks.quantum.grape import descend, members
from benchmarks.quantum.problems import NODES, STEPS, guess_for


def _dynamics(p, member):
    drift = qutip.Qobj(sum(h * member[name] for h, name in p["drift"]))
    drives = [qutip.Qobj(h * member[name]) for h, name in p["controls"].values()]
    ends = [qutip.Qobj(p[end]) for end in ("start", "target")]
    kind = {"dyn_type": "UNIT"}
    if "collapse" in p:
        # It has only the squared distance to a target, which is scaled to match the loss at the start.
        drift = qutip.liouvillian(drift, [*map(qutip.Qobj, p["collapse"])])
        drives = [*map(qutip.liouvillian, drives)]
        ends = [qutip.operator_to_vector(end / end.norm("fro")) for end in ends]
        kind = {"dyn_type": "GEN_MAT", "fid_params": {"scale_factor": 0.5}}
    dynamics = pulseoptim.create_pulse_optimizer(drift, drives, *ends, STEPS, p["duration"], **kind).dynamics
    dynamics.initialize_controls(guess_for(p))
    return dynamics


def design(p, seconds):
    values, weights = members(p["ranges"], NODES)
    each = [_dynamics(p, member) for member in values]

    def loss(controls):
        total = 0.0
        gradient = 0.0
        for weight, dynamics in zip(weights, each):
            dynamics.update_ctrl_amps(controls)
            error = dynamics.fid_computer.get_fid_err()
            slopes = dynamics.fid_computer.get_fid_err_gradient()
            if "collapse" not in p:  # its fidelity is the overlap's size, not its square
                slopes = 2 * (1 - error) * slopes
                error = 1 - (1 - error) ** 2
            total = total + weight * error
            gradient = gradient + weight * slopes
        return total, gradient

    return descend(p, loss, seconds)
