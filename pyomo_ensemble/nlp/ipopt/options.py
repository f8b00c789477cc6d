"""IPOPT's options for a model with stages. Those that the user gave come on top."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.common.types import Options
from pyomo_ensemble.nlp.sizes import Scaling
from pyomo_ensemble.nlp.task import Nearness, Task

# MUMPS's default ordering and scaling fill in badly when many members share a few variables.
MUMPS_OPTIONS: Options = {"mumps_pivot_order": 6, "mumps_permuting_scaling": 0}
_PUSHED = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
WITH_MULTIPLIERS: Options = {
    **{f"warm_start_{name}": 1e-9 for name in (*_PUSHED, "mult_bound_push")},
    "warm_start_init_point": "yes",
    "acceptable_iter": 1,
}
_COLD: Options = {"mu_init": 1e-4}
_WARM: Options = {"mu_init": 1e-7, "bound_push": 1e-5, "bound_frac": 1e-5}
_SMALL_MULTIPLIER = 1e-6  # most bounds are idle at an optimum
# The excess of the scaled rows that a cautious step may cause. Further out, a steep limit may have no slope.
_CAUTION: Options = {"theta_max_fact": 0.02, "theta_min_fact": 1e-6}


def _confirming(tolerance: float) -> Options:
    """For a start that is optimal already. Along a flat valley, more digits would take hundreds of steps."""
    return dict.fromkeys(_PUSHED, 1e-7) | {
        "mu_init": 1e-8,
        "bound_mult_init_method": "mu-based",
        "acceptable_tol": 10 * tolerance,
        "acceptable_obj_change_tol": tolerance / 100,
        "acceptable_iter": 2,
    }


def _accuracy_options(tolerance: float, scaling: Scaling) -> Options:
    accuracy = min(1e-8, tolerance * 1e-3)
    roomiest = 1 / scaling.rows.min(initial=1.0)
    scales = np.append(scaling.rows, scaling.variables)
    return {
        "tol": max(accuracy, 1e-12),
        "nlp_scaling_method": "user-scaling",
        "dual_inf_tol": 1e20,
        "compl_inf_tol": 1e20,
        "constr_viol_tol": max(accuracy, 1e-12) * 10 * roomiest,
        "acceptable_tol": 100 * accuracy,
        "acceptable_dual_inf_tol": 1e20,
        "acceptable_compl_inf_tol": 1e20,
        "acceptable_constr_viol_tol": 10 * accuracy * roomiest,
        "acceptable_iter": 8,
        # IPOPT applies these three before it scales, so they must suit the smallest and the largest units.
        "bound_relax_factor": 1e-12 / scales.max(initial=1.0),
        "nlp_lower_bound_inf": -1e19 / scales.min(initial=1.0),
        "nlp_upper_bound_inf": 1e19 / scales.min(initial=1.0),
    }


def bundled_options(task: Task, scaling: Scaling, limits_states: bool) -> Options:
    options = MUMPS_OPTIONS | _COLD | _accuracy_options(task.tolerance, scaling)
    options |= {
        "mumps_scaling": 0,
        "mumps_mem_percent": 100,
        "honor_original_bounds": "yes",
        "bound_mult_init_method": "mu-based",
        "option_file_name": "",  # a stray ipopt.opt is meant for an executable
    }
    if task.is_warm:
        options |= _WARM | {"slack_bound_push": 1e-5}
    if task.nearness is Nearness.THERE:
        options |= _confirming(task.tolerance)
    if task.nearness is Nearness.RICHER and limits_states:
        options["mu_strategy"] = "adaptive"
    return options | (_CAUTION if task.is_cautious else {})


def _levelled_off(tolerance: float) -> Options:
    """In full space it crawls along a flat valley, long after the objective has all the digits asked for."""
    return {
        "acceptable_tol": tolerance / 10,
        "acceptable_constr_viol_tol": tolerance / 20,
        "acceptable_compl_inf_tol": tolerance / 200,
        "acceptable_obj_change_tol": tolerance / 1000,
        "acceptable_iter": 5,
    }


def executable_options(task: Task) -> Options:
    """For IPOPT's executable, and solvers that take its options."""
    if task.nearness is not Nearness.THERE:
        return (_WARM if task.is_warm else _COLD) | _levelled_off(task.tolerance)
    return _confirming(task.tolerance) | {
        "acceptable_constr_viol_tol": task.tolerance / 200,
        "bound_mult_init_method": "constant",  # pounce has no other
        "bound_mult_init_val": _SMALL_MULTIPLIER,
    }
