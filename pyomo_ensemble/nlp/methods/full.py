"""The bundled IPOPT in full space: it sees every state."""

from __future__ import annotations

from pyomo.common.gc_manager import PauseGC

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.nlp.ipopt.driver import ENTRY_WORK, load_run, solve_with_ipopt
from pyomo_ensemble.nlp.obstacles import edited_rows
from pyomo_ensemble.nlp.preflight import require_valid_guess
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.nlp.reduced.problem import PyomoNlp
from pyomo_ensemble.nlp.task import Offer, Report, Task
from pyomo_ensemble.nlp.watch import Watch


def full_space_work(active: ActiveComponents) -> float:
    """Of one iteration. A row reads its own state at each node of its segment, and the others at two."""
    entries = 0
    for stage in active.stages:
        mesh = stage.grid.mesh
        states = len(stage.definition.signature.states)
        entries += mesh.size * stage.grid.members.size * states * (mesh.order + 1 + 2 * states)
    return ENTRY_WORK["full"] * entries


def suits_arrays(active: ActiveComponents, task: Task) -> bool:
    """Unless Pyomo's own rows hold something that the arrays lack."""
    has_own_scaling = task.settings.options.get("nlp_scaling_method") == "user-scaling"
    return bool(active.stages) and not has_own_scaling and edited_rows(active) is None


def _problem(active: ActiveComponents, task: Task) -> Nlp:
    if suits_arrays(active, task):
        from pyomo_ensemble.nlp.full.problem import FullNlp  # SciPy is slow to import

        return FullNlp(active)
    with PauseGC():  # collecting among a million new objects would double the time
        return PyomoNlp(active)


class FullSpace:
    takes_ordered_sets = False

    def offer(self, active: ActiveComponents) -> Offer:
        return Offer(full_space_work(active))

    def solve(self, active: ActiveComponents, task: Task, watch: Watch) -> Report:
        require_valid_guess(active)
        nlp = _problem(active, task)
        return load_run(nlp, active, solve_with_ipopt(nlp, active, task, watch), 0.0)
