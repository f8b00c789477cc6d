"""An AMPL solver on a file that is written from arrays, which spares building each row in Pyomo."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pyomo.opt import ProblemFormat, SolverResults
from pyomo.solvers.plugins.solvers.ASL import ASL
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.deadline import time_limit
from pyomo_ensemble.common.types import Options, PyomoSolver
from pyomo_ensemble.nlp.ampl.expressions import can_be_written
from pyomo_ensemble.nlp.ampl.problem_file import ProblemFile
from pyomo_ensemble.nlp.duals import MULTIPLIER_SUFFIXES, import_suffix, load_duals
from pyomo_ensemble.nlp.full.multipliers import multipliers_at_start
from pyomo_ensemble.nlp.full.problem import FullNlp
from pyomo_ensemble.nlp.ipopt.driver import require_numbers
from pyomo_ensemble.nlp.ipopt.library import Result
from pyomo_ensemble.nlp.ipopt.options import WITH_MULTIPLIERS
from pyomo_ensemble.nlp.methods.full import suits_arrays
from pyomo_ensemble.nlp.methods.interfaces import Answer, Call, run_classic
from pyomo_ensemble.nlp.sizes import scaling_of
from pyomo_ensemble.nlp.task import Task

_FOR_PYOMOS_WRITER = ("symbolic_solver_labels", "file_determinism")


def _needs_pyomos_writer(active: ActiveComponents, task: Task) -> bool:
    """Our file has no names, integers or ordered sets, and no suffixes but for multipliers."""
    model = active.model
    for suffix in model.component_objects(pyo.Suffix, active=True):
        is_foreign = suffix.import_enabled() and suffix.local_name not in MULTIPLIER_SUFFIXES
        if is_foreign or (suffix.export_enabled() and len(suffix)):
            return True
    has_sets = any(True for _ in model.component_data_objects(pyo.SOSConstraint, active=True))
    has_names = any(map(task.settings.keywords.get, _FOR_PYOMOS_WRITER))
    return has_sets or has_names or not active.is_continuous()


def writable_nlp(solver: PyomoSolver, active: ActiveComponents, task: Task) -> FullNlp | None:
    """None if the solver or the model needs Pyomo's own rows."""
    reads_nl = isinstance(solver, ASL | IPOPT) and solver.problem_format() == ProblemFormat.nl
    if not (reads_nl and suits_arrays(active, task)) or _needs_pyomos_writer(active, task):
        return None
    nlp = FullNlp(active, with_quadratures=True)
    return nlp if all(map(can_be_written, nlp.compositions())) else None


@contextmanager
def _folder(is_kept: bool) -> Iterator[Path]:
    if is_kept:
        yield Path(tempfile.mkdtemp(prefix="pyomo_ensemble_"))
        return
    with tempfile.TemporaryDirectory(prefix="pyomo_ensemble_", ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def _column(entries: Mapping[str, Mapping[str, float]], letter: str, count: int, name: str) -> np.ndarray:
    return np.array([entries.get(f"{letter}{n}", {}).get(name, 0.0) for n in range(count)])


def _result_in(results: SolverResults, file: ProblemFile, nlp: FullNlp) -> Result:
    solution = results.solution(0)
    values, *bounds = (
        _column(solution.variable, "v", nlp.size, name) for name in ("Value", *MULTIPLIER_SUFFIXES[1:])
    )
    duals = _column(solution.constraint, "c", len(nlp.lower), "Dual")
    return file.unscaled(values, duals, np.array(bounds))


def _build_what_takes_multipliers(active: ActiveComponents) -> None:
    if any(import_suffix(active.model, name) is not None for name in MULTIPLIER_SUFFIXES):
        for stage in active.stages:
            len(stage.states)
            len(stage.block.start)


def solve_from_arrays(
    solver: PyomoSolver,
    nlp: FullNlp,
    active: ActiveComponents,
    is_warm: bool,
    call_with: Callable[[Options], Call],
) -> Answer:
    """`is_warm` sends IPOPT's multipliers too. `call_with` adds options to the call as it is then."""
    nlp.move_to(nlp.start)
    require_numbers(nlp, active)
    scaling = scaling_of(nlp, active.stages)
    found = multipliers_at_start(nlp, np.append(scaling.rows, scaling.variables)) if is_warm else None
    start = None if found is None else Result(0, nlp.start, *found)
    file = ProblemFile(nlp, scaling)
    with _folder(bool(call_with({}).keywords.get("keepfiles"))) as folder:
        file.write(folder / "problem.nl", start)
        call = call_with({} if start is None else WITH_MULTIPLIERS)
        keywords = {name: value for name, value in call.keywords.items() if name not in _FOR_PYOMOS_WRITER}
        call = replace(call, keywords=keywords | {"suffixes": list(MULTIPLIER_SUFFIXES)})
        results = run_classic(solver, str(folder / "problem.nl"), call)
    has_iterate = len(results.solution) > 0 and len(results.solution(0).variable) == nlp.size
    if has_iterate:
        result = _result_in(results, file, nlp)
        with time_limit(math.inf):  # the result is kept, however late
            nlp.load(np.clip(result.z, nlp.lowest, nlp.highest))
            if len(results.solution(0).constraint):
                _build_what_takes_multipliers(active)
                load_duals(nlp, active, result.multipliers, result.bound_multipliers)
    return Answer.of(results, has_iterate)
