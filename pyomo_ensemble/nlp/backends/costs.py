"""Estimates of what each way to solve a model would cost, in vector operations of about a nanosecond."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.native.lanes import block_count
from pyomo_ensemble.nlp.search.stepping import MOST_STEPS
from pyomo_ensemble.nlp.search.sweeps import gradient_work, stepping_of
from pyomo_ensemble.spectral.schemes import Gauss
from pyomo_ensemble.systems.matrix_system import MatrixSystem

_MOST_COUPLED = 100  # unknowns in one segment's LU, past which its kernels take too long to compile and run
_MOST_STATES = 40
_DENSE_SOLVER = 0.25  # of a vector operation, for each multiplication in IPOPT's own factorisation


def newton_work(active: ActiveComponents) -> float:
    """Of one iteration of IPOPT in reduced space; infinite if that cannot be set up in good time."""
    work = 0.0
    width = 0
    rows = 0
    for stage in active.stages:
        mesh = stage.mesh
        states = len(stage.signature.states)
        matrices = stage.matrices
        system = stage.arguments.system
        columns = system.matrices.columns if isinstance(system, MatrixSystem) else 1
        size = (mesh.order + isinstance(stage.scheme, Gauss)) * states // columns
        if stage.jump is not None or states > _MOST_STATES or (matrices is not None and size > _MOST_COUPLED):
            return math.inf
        channels = 0 if stage.basis is None else len(stage.coefficients.scales)
        local = 0 if stage.basis is None else channels * (stage.basis.degree + 1)
        width += stage.basis.size * channels if stage.arguments.designed and stage.basis else 0
        each: float = (
            columns * (size**3 + 2 * (states + local) * size**2)
            + len(stage.dynamics.tape.steps) * 10 * mesh.order
        )
        each += (states + local) ** 2 * (mesh.order + 1) * states / 2 + width / 2 * states * (states + local)
        work += block_count(stage.population.rule.size) * mesh.segments * each
        rows += mesh.size * active.limits_states_of(stage)
        rows += stage.population.rule.size * any(q.measure.side for q in stage.quantities)
    return work + _DENSE_SOLVER * (width + rows) ** 3 / 3 + 30 * width * (width + rows)


def search_work(active: ActiveComponents) -> float:
    """Of one gradient by explicit steps; infinite if a stage is too stiff for them."""
    work = 0.0
    for stage in active.stages:
        stepping = stepping_of(stage, 1, np.ones(1))
        work += gradient_work(stage, stepping) if len(stepping.edges) < MOST_STEPS else math.inf
    return work
