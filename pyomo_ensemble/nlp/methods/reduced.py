"""IPOPT in reduced space: it sees only the variables that all members share."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.native.lanes import block_count, thread_count
from pyomo_ensemble.nlp.ipopt.driver import IpoptRun, load_run, name_of, solve_with_ipopt
from pyomo_ensemble.nlp.obstacles import obstacle_to_elimination
from pyomo_ensemble.nlp.reduced.problem import ReducedNlp
from pyomo_ensemble.nlp.task import Nearness, Offer, Report, Task
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.results.outcome import Ending, Stop
from pyomo_ensemble.spectral.schemes import Gauss
from pyomo_ensemble.systems.matrix_system import MatrixSystem

_MOST_COUPLED = 100  # unknowns in one segment's LU, past which its kernels take too long to compile and run
_MOST_STATES = 40  # the same, for dynamics that are written out
_DENSE_SOLVER = 0.25  # of a vector operation, for each multiplication in IPOPT's own factorisation
_SLIGHTLY_BROKEN = 1e-2  # of a row's size: rows that are broken by less leave a start warm


def _coefficients_of(stage: StageParts) -> int:
    return 0 if stage.grid.basis is None else stage.grid.basis.size * len(stage.grid.channel_scales)


def _sweep_work(stage: StageParts, width: int) -> float:
    """With `width` variables so far; infinite if its kernels cannot be set up in good time."""
    definition = stage.definition
    mesh = stage.grid.mesh
    system = definition.arguments.system
    states = len(definition.signature.states)
    columns = system.matrices.columns if isinstance(system, MatrixSystem) else 1
    size = (mesh.order + isinstance(definition.scheme, Gauss)) * states // columns
    is_too_coupled = definition.matrices is not None and size > _MOST_COUPLED
    if definition.jump is not None or states > _MOST_STATES or is_too_coupled:
        return math.inf
    local = 0 if stage.basis is None else len(stage.coefficients.scales) * (stage.basis.degree + 1)
    factorising = columns * (size**3 + 2 * (states + local) * size**2)
    rates = len(definition.dynamics.tape.steps) * 10 * mesh.order
    hessian = (states + local) ** 2 * (mesh.order + 1) * states / 2 + width / 2 * states * (states + local)
    return block_count(stage.grid.members.size) * mesh.segments * (factorising + rates + hessian)


def _iteration_work(active: ActiveComponents) -> float:
    work = 0.0
    width = 0
    rows = 0
    for stage in active.stages:
        width += _coefficients_of(stage)
        work += _sweep_work(stage, width)
        rows += stage.grid.mesh.size * active.limits_states_of(stage)
        rows += stage.grid.members.size * any(q.measure.side for q in stage.quantities)
    return work + _DENSE_SOLVER * (width + rows) ** 3 / 3 + 30 * width * (width + rows)


def _on_working_sets(nlp: ReducedNlp, active: ActiveComponents, task: Task, watch: Watch) -> list[IpoptRun]:
    """Adds the rows that a run has broken, and goes on from there until it breaks none."""
    runs = []
    nlp.working.begin(nlp.y)
    while True:
        nlp.lay_out_rows()
        run = solve_with_ipopt(nlp, active, task, watch)
        runs.append(run)
        if not (run.converged or watch.stop):
            nlp.move_to(nlp.start)
            if nlp.working.take_every_limit(nlp.y):
                continue
        nlp.move_to(run.result.z)
        if not run.converged or not nlp.working.extend(nlp.y):
            return runs
        nlp.start = run.result.z
        task = _resumed(task, nlp.working.excess(nlp.y).max() < _SLIGHTLY_BROKEN)


def _resumed(task: Task, is_near: bool) -> Task:
    """A richer control keeps its way of lowering the barrier."""
    if task.nearness is Nearness.RICHER:
        return task
    return replace(task, nearness=Nearness.NEAR if is_near else Nearness.FAR)


class ReducedSpace:
    takes_ordered_sets = False

    def offer(self, active: ActiveComponents) -> Offer:
        if obstacle := obstacle_to_elimination(active):
            return Offer(obstacle=obstacle)
        work = _iteration_work(active)
        return Offer(work, None if work < math.inf else "its states are too many to eliminate")

    def solve(self, active: ActiveComponents, task: Task, watch: Watch) -> Report:
        nlp = ReducedNlp(active, thread_count(task.threads))
        nlp.move_to(nlp.start)
        if not np.isfinite(nlp.y).all():
            stop = Stop.at(Ending.UNDEFINED, "the collocation equations have no solution for the first guess")
            return Report(stop.of(name_of(nlp)), has_started=False)
        runs = _on_working_sets(nlp, active, task, watch)
        return load_run(nlp, active, runs, _iteration_work(active))
