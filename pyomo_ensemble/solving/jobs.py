"""Solve, check and refine in one call."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.deferred.lazy import Lazy
from pyomo_ensemble.blocks.disjunctions import as_chosen
from pyomo_ensemble.blocks.sizing import renew_sizes
from pyomo_ensemble.blocks.stages import is_scaled_copy
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import InfeasibleError, ModelError
from pyomo_ensemble.common.files import say
from pyomo_ensemble.common.types import Model, Solver
from pyomo_ensemble.dae.source import sources_in
from pyomo_ensemble.nlp.ipopt.conventions import empty_logs, library_options
from pyomo_ensemble.nlp.ipopt.library import require_known_options
from pyomo_ensemble.nlp.methods.base import Method, solve_once
from pyomo_ensemble.nlp.methods.full import FullSpace
from pyomo_ensemble.nlp.methods.outside import method_for
from pyomo_ensemble.nlp.obstacles import obstacle_to_elimination
from pyomo_ensemble.nlp.preflight import require_objective_to_vary
from pyomo_ensemble.nlp.task import Task
from pyomo_ensemble.nlp.watch import Watch
from pyomo_ensemble.results.outcome import UNSOLVED, Ending, Outcome, Stop
from pyomo_ensemble.results.unmixing import unmixed
from pyomo_ensemble.solution import Solution
from pyomo_ensemble.solving import conclusion
from pyomo_ensemble.solving.history import Finish
from pyomo_ensemble.solving.policy import Policy
from pyomo_ensemble.solving.request import Request, request_from
from pyomo_ensemble.solving.runner import Runner
from pyomo_ensemble.solving.snapshots import own_variables
from pyomo_ensemble.solving.standing import Standing
from pyomo_ensemble.verdict.audit import Audit, audit

SCALED_COPY = (
    "After core.scale_model the stages are plain rows, which can be solved but neither refined nor checked. "
    "Solve that model with SolverFactory('ipopt'), call propagate_solution, and then pe.check on the "
    "original."
)


def watch_for(request: Request) -> Watch:
    """Its time limit runs from now. A solver's own log is progress enough."""
    return Watch(request.seconds, request.quiet or request.settings.tee)


def active_in(model: Model) -> ActiveComponents:
    if not hasattr(model, "block_data_objects") or isinstance(model, Lazy):
        raise ModelError(f"The model is {model!r}. Give a Pyomo ConcreteModel.")
    if is_scaled_copy(model):
        raise ModelError(SCALED_COPY)
    active = ActiveComponents(model)
    if not active.stages:
        raise ModelError("The model has no active Stage. Add one: m.pulse = pe.Stage(...).")
    return active


def _solution_of(active: ActiveComponents, found: Audit, outcome: Outcome) -> Solution:
    """The model holds the values that were checked."""
    model = active.model
    ours = ("_parts", "_quantity")
    variables = {
        v.name: v.value for v in own_variables(model) if v.parent_block().__dict__.keys().isdisjoint(ours)
    }
    units = [
        v for b in model.block_data_objects() for v in vars(b).values() if hasattr(type(v), "reference_hz")
    ]
    sources = list(sources_in(model))
    notes = [note for _, source in sources for note in source.notes]
    notes += [note for stage in active.stages for note in stage.definition.population.notes]
    return Solution(
        found.objective,
        found.check_after(outcome),
        outcome,
        unmixed(found.stages),
        found.objective_tape,
        active.sense < 0,
        variables,
        units[0].to_data() if units else None,
        notes=list(dict.fromkeys(notes)),
        _source=sources[0][1].to_data(sources[0][0]) if sources else None,
    )


def _concluded(runner: Runner, standing: Standing, finish: Finish) -> Solution:
    """With no design at all, the first error is raised."""
    leader = standing.leader
    if leader is None:
        attempts = (attempt for line in standing.lines for attempt in line.attempts)
        raise runner.errors[next(attempt.number for attempt in attempts if attempt.fault)]
    outcome = conclusion.own_outcome(standing, leader)
    ending = conclusion.early_ending(standing, leader, finish)
    early = outcome if ending is None else outcome.ended(Stop.at(ending))
    # A design that has passed is no worse for the limit that kept the solve from a better one.
    found = runner.kept[leader.attempt.number].audit
    solution = _solution_of(ActiveComponents(runner.model), found, outcome if outcome.converged else early)
    solution.solver = early
    solution.starts = conclusion.start_objectives(standing)
    solution.notes += conclusion.notes_of(standing, leader, ending)
    solution.history = conclusion.history_rows(standing, leader)
    return solution


def _make_ready(active: ActiveComponents, named: Method | None, request: Request) -> None:
    """Refuses what no method could mend."""
    active.validate(ordered_sets=named is not None and named.takes_ordered_sets)
    require_objective_to_vary(active)
    if named is None and request.space == "reduced" and (reason := obstacle_to_elimination(active)):
        raise ModelError(f"The states cannot be eliminated: {reason}. Leave out the option space='reduced'.")
    if named is None or isinstance(named, FullSpace):
        if request.settings.options:
            require_known_options(library_options(request.settings.options))
        empty_logs(request.settings)


def run_job(model: pyo.Block, solver: Solver, request: Request, watch: Watch) -> Solution:
    active = active_in(model)
    named = method_for(solver)
    _make_ready(active, named, request)
    renew_sizes(model)
    runner = Runner(model, named, replace(request, names_a_solver=named is not None), Policy(), watch)
    starter = None
    if request.starts > 1:
        from pyomo_ensemble.solving.multistart import run_starts  # its workers are slow to import

        starter = partial(run_starts, runner, solver)
    with watch.catching_interrupts():
        standing, finish = runner.run(starter)
    return _concluded(runner, standing, finish)


def solve_plain(model: Model, solver: Solver, request: Request) -> Outcome:
    """A model without stages, once."""
    active = ActiveComponents(model)
    method = method_for(solver) or FullSpace()
    watch = watch_for(request)
    _make_ready(active, method, request)
    goal = None if request.good_enough is None else active.sense * request.good_enough
    with watch.catching_interrupts():
        return solve_once(method, active, Task(request.settings, request.tolerance, goal=goal), watch).outcome


def _infeasible_error(solution: Solution) -> InfeasibleError:
    broken = [
        f"{f.label} is {f.remark(solution.units)}"
        for f in solution.check.findings
        if f.kind == "constraint" and not f.passed
    ]
    stages = ", ".join(f"Stage {name!r}" for name in solution.stages)
    error = InfeasibleError("\n  ".join([f"{stages}: {solution.check.causes[0]}", *broken]))
    error.solution = solution
    return error


def solve(
    model: pyo.Block,
    solver: Solver = "ensemble",
    *,
    starts: int = 1,
    tolerance: float = 1e-4,
    options: Mapping[str, object] | None = None,
    executor: Executor | None = None,
) -> Solution:
    """Solves, checks and refines a model, loads its values, prints a summary, and gives the `Solution`.

    solver: "ensemble", or any NLP solver that Pyomo knows.
    starts: how many guesses to try. They run on `executor`, or on local processes.
    tolerance: of each figure, relative to its size. It also sets how far the control is refined.
    options: ours (`timelimit`, `good_enough`, `hops`, `seed`, `refine`, `max_refinements`, `workers`,
        `threads`, `scheduler`, `space`, `engine_first`, `tee`, `quiet`), and any of the NLP solver's.

    An infeasible problem raises `InfeasibleError`; any other failure shows in `solution.check`.

    >>> m = pyo.ConcreteModel()
    >>> m.carts = pe.Ensemble(gain=pe.Uniform(0.5, 2))
    >>> cart = pe.System(["x"], ["push"], lambda t, x, u, s: {"x": s.gain * u.push})
    >>> m.go = pe.Stage(cart, m.carts, duration=1, initial={"x": 0})
    >>> m.arrives = m.go.endpoint(lambda x0, xT, s: xT.x >= 1)
    >>> m.effort = pyo.Objective(expr=m.go.integral(lambda t, x, u, s: u.push**2))
    >>> solution = solve(m, options={"quiet": True})
    >>> solution.check.passed, round(solution.objective, 3)
    (True, 4.0)
    """
    if options is not None and not isinstance(options, Mapping):
        raise ModelError(f"options is {options!r}. Give a dictionary, such as {{'max_iter': 200}}.")
    # Our own plugins stand for a method, which does not see the options that are set on them.
    preset = dict(solver.options) if hasattr(solver, "chosen_executable") else {}  # type: ignore[union-attr]
    named = preset.pop("solver", None)
    solver = named or solver
    own = {"starts": starts, "tolerance": tolerance, "executor": executor}
    request = request_from(own | preset | dict(options or {}))
    solution = run_job(model, solver, request, watch_for(request))
    if solution.solver.ending is Ending.INFEASIBLE:
        raise _infeasible_error(solution)
    if not request.quiet:
        say(solution)
    return solution


def check(model: pyo.Block, *, tolerance: float = 1e-4, solver: Outcome | None = None) -> Solution:
    """Simulates the control that a model holds, and gives it as a `Solution` with the verdict.

    model: as a solver has left it, or one that only plays waveforms. Of a disjunction it takes the disjuncts
        that are chosen, and checks that the choice is allowed.
    tolerance: of each figure, relative to its size.
    solver: how that solver ended, if it is known.

    >>> m = pyo.ConcreteModel()
    >>> m.spins = pe.Ensemble(eps=pe.Uniform(0.9, 1.1))
    >>> hard = pe.Waveform.from_steps([[1, 0]], duration=3.14159)
    >>> m.pulse = pe.Stage(pe.systems.bloch(), m.spins, control=hard, initial={"Mx": 0, "My": 0, "Mz": 1})
    >>> m.height = pyo.Expression(expr=m.pulse.terminal(lambda x, s: x.Mz))
    >>> round(check(m).check["height"].simulated, 4)
    -0.9836
    """
    model = as_chosen(active_in(model).model)
    active = active_in(model)
    active.validate()
    renew_sizes(model)
    found = audit(active, inputs.positive("The tolerance", tolerance))
    return _solution_of(active, found, solver or UNSOLVED.of("The model's own values"))
