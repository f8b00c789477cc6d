"""Solve, check and refine in one call."""

from __future__ import annotations

import time
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.deferred.lazy import Lazy
from pyomo_ensemble.blocks.regridding import is_scaled_copy
from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import InfeasibleError, ModelError
from pyomo_ensemble.common.files import say
from pyomo_ensemble.common.types import Model, Solver
from pyomo_ensemble.nlp.backends.bundled import edited_rows, solve_reduced
from pyomo_ensemble.nlp.backends.choice import backend_for
from pyomo_ensemble.nlp.session import Session
from pyomo_ensemble.results.outcome import Outcome
from pyomo_ensemble.solution import Solution
from pyomo_ensemble.solving.hopping import hop
from pyomo_ensemble.solving.recovery import first_attempt
from pyomo_ensemble.solving.refinement import ROUNDS, Attempt, Refiner
from pyomo_ensemble.solving.snapshots import Snapshot, own_variables
from pyomo_ensemble.verdict.audit import audit

SCALED_COPY = (
    "After core.scale_model the stages are plain rows, which can be solved but neither refined nor checked. "
    "Solve that model with SolverFactory('ipopt'), call propagate_solution, and then pe.check on the "
    "original."
)


@dataclass
class Job:
    """Our own options. Any other goes to the NLP solver."""

    session: Session
    starts: int = 1
    seed: int = 0
    rounds: int = ROUNDS
    workers: int | None = None
    executor: Executor | str | None = None
    engine_first: bool = True
    hops: int = 0

    @staticmethod
    def from_options(given: Mapping[str, Any]) -> Job:
        """From values, or from their texts as a command line gives them."""
        options = {name: value for name, value in given.items() if value is not None}

        def numeric(name: str, default: Any) -> Any:
            value = options.pop(name, default)
            try:
                return float(value) if isinstance(value, str) else value
            except ValueError:
                raise ModelError(f"The option {name} is {value!r}. Give a number.") from None

        def count(name: str, default: int | None, least: int = 1) -> Any:
            return inputs.optional_whole(f"The option {name}", numeric(name, default), least)

        def flag(name: str, default: bool) -> bool:
            value = str(options.pop(name, default)).lower()
            if value not in ("true", "yes", "1", "false", "no", "0"):
                raise ModelError(f"The option {name} is {value!r}. Give yes or no.")
            return value in ("true", "yes", "1")

        session = Session(
            options, tee=flag("tee", False), quiet=flag("quiet", False), threads=count("threads", None)
        )
        session.tolerance = inputs.positive(
            "The tolerance", inputs.number("The tolerance", numeric("tolerance", 1e-4))
        )
        for name in ("timelimit", "max_wall_time"):
            if name in options:
                seconds = inputs.positive(f"The option {name}", numeric(name, None))
                session.deadline = min(session.deadline, time.time() + seconds)
        if "good_enough" in options:
            session.good_enough = inputs.number("The option good_enough", numeric("good_enough", None))
        session.space = options.pop("space", "auto")
        if session.space not in ("auto", "reduced", "full"):
            raise ModelError(f"The option space is {session.space!r}. Give 'auto', 'reduced' or 'full'.")
        rounds = count("max_refinements", ROUNDS, 0)
        refine = flag("refine", True)
        counts = count("starts", 1), count("seed", 0, 0), rounds if refine else 0, count("workers", None)
        executor = options.pop("executor", None) or options.pop("scheduler", None)
        # A limit on iterations is meant for a solver that does all the work.
        engine_first = flag("engine_first", "max_iter" not in options)
        return Job(session, *counts, executor, engine_first, count("hops", 0, 0))


def solution_of(model: Model, attempt: Attempt) -> Solution:
    ours = ("_discrete", "_quantity")
    variables = {
        v.name: v.value for v in own_variables(model) if v.parent_block().__dict__.keys().isdisjoint(ours)
    }
    units = [
        v for b in model.block_data_objects() for v in vars(b).values() if hasattr(type(v), "reference_hz")
    ]
    found = attempt.audit
    return Solution(
        found.objective,
        found.check,
        attempt.outcome,
        found.stages,
        found.objective_tape,
        attempt.sense < 0,
        variables,
        units[0].to_data() if units else None,
        notes=attempt.notes,
    )


def active_in(model: Model) -> ActiveComponents:
    if not hasattr(model, "block_data_objects") or isinstance(model, Lazy):
        raise ModelError(f"The model is {model!r}. Give a Pyomo ConcreteModel.")
    if is_scaled_copy(model):
        raise ModelError(SCALED_COPY)
    active = ActiveComponents(model)
    if not active.stages:
        raise ModelError("The model has no active Stage. Add one: m.pulse = pe.Stage(...).")
    return active


def _design(
    model: Model, solver: Solver, job: Job, leads: bool = False
) -> tuple[Refiner, Attempt, list[float | None]]:
    """The refined design, with each start's objective. If it `leads`, another solver follows."""
    session = job.session
    attempt = None
    starts: list[float | None] = []
    refiner = Refiner(model, backend_for(solver), session, job.rounds)
    if job.starts > 1:
        from pyomo_ensemble.solving.multistart import best_start

        settings = job.rounds, job.starts, job.seed, job.executor, job.workers
        attempt, starts = best_start(model, solver, session, *settings)
    notes = [] if attempt is None else attempt.notes
    attempt = attempt or refiner.repair(first_attempt(refiner))
    if job.hops:
        attempt = hop(refiner, attempt, job.hops, job.seed)
    refiner.active = ActiveComponents(model)
    attempt = refiner.enrich(attempt, for_full_space=leads)
    attempt.notes = list(dict.fromkeys(notes + attempt.notes))
    return refiner, attempt, starts


def _engine_can_lead(active: ActiveComponents) -> bool:
    has_sets = any(active.model.component_data_objects(pyo.SOSConstraint, active=True))
    return active.is_continuous() and not has_sets and edited_rows(active) is None


def _after_the_engine(
    model: Model, solver: Solver, job: Job
) -> tuple[Refiner, Attempt, list[float | None]] | None:
    """The engine finds the grid and a start, and the user's solver makes the last solve. None if it fails."""
    session = job.session
    guess = Snapshot(model)
    try:
        with session.without_options():
            engine, found, starts = _design(model, "ensemble", job, leads=True)
    except ModelError:  # another solver may take what the engine cannot, such as an external function
        guess.restore(model)
        return None
    if session.must_stop:
        found.notes.append("Only the solver 'ensemble' has run.")
        return engine, found, starts
    if not found.outcome.converged:
        guess.restore(model)
        return None
    refiner = Refiner(model, backend_for(solver), session, job.rounds)
    refiner.used = engine.used
    kept = Snapshot(model)
    with session.from_an_optimum():
        attempt = refiner.repair(refiner.attempt(warm=True))
    if session.must_stop and found.audit.check.passed and not attempt.audit.check.passed:
        kept.restore(model)
        found.notes.append(
            f"{attempt.outcome.solver} did not finish; this design is that of the solver 'ensemble'."
        )
        return engine, found, starts
    effort = f"{engine.iterations} iterations, {engine.seconds:.2f} s"
    attempt.notes = [
        *dict.fromkeys(found.notes + attempt.notes),
        f"The solver 'ensemble' found the grid and the start ({effort}); engine_first=no leaves that out.",
    ]
    return refiner, attempt, starts


def run_job(model: pyo.Block, solver: Solver, job: Job) -> Solution:
    active = active_in(model)
    active.validate()
    leads = (
        backend_for(solver) is not solve_reduced
        and job.engine_first
        and job.rounds
        and _engine_can_lead(active)
    )
    with job.session.catching_interrupts():
        refiner, attempt, starts = (leads and _after_the_engine(model, solver, job)) or _design(
            model, solver, job
        )
    if refiner.used:
        attempt.notes.append(f"The resolution was refined in {refiner.used} round{'s' * (refiner.used > 1)}.")
    solution = solution_of(model, refiner.finish(attempt))
    solution.starts = starts
    return solution


def solve(
    model: pyo.Block,
    solver: Solver = "ensemble",
    *,
    starts: int = 1,
    tolerance: float = 1e-4,
    options: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
) -> Solution:
    """Solves, checks and refines; loads the values into the model; prints a summary; returns the solution.

    `options` holds ours (`timelimit`, `good_enough`, `hops`, `seed`, `refine`, `max_refinements`, `workers`,
    `threads`, `scheduler`, `space`, `engine_first`, `tee`, `quiet`) and any of the NLP solver's. Starts
    run on `executor`, or on local processes. An infeasible problem raises `InfeasibleError`; any other
    failure shows in `solution.check`.
    """
    if options is not None and not isinstance(options, Mapping):
        raise ModelError(f"options is {options!r}. Give a dictionary, such as {{'max_iter': 200}}.")
    job = Job.from_options(
        {"starts": starts, "tolerance": tolerance, "executor": executor, **(options or {})}
    )
    solution = run_job(model, solver, job)
    if solution.solver.status == "infeasible":
        broken = [
            f"{f.label} is {f.remark(solution.units)}"
            for f in solution.check.findings
            if f.kind == "constraint" and not f.passed
        ]
        stages = ", ".join(f"Stage {name!r}" for name in solution.stages)
        error = InfeasibleError("\n  ".join([f"{stages}: {solution.check.causes[0]}", *broken]))
        error.solution = solution
        raise error
    if not job.session.quiet:
        say(solution)
    return solution


def check(model: pyo.Block, *, tolerance: float = 1e-4, solver: Outcome | None = None) -> Solution:
    """Checks the values that the model holds, as after a solver that was called directly."""
    active = active_in(model)
    outcome = solver or Outcome("The model's own values", "optimal", "taken as they are")
    active.validate()
    found = audit(active, outcome, inputs.positive("The tolerance", tolerance))
    return solution_of(model, Attempt(outcome, found, active.sense))
