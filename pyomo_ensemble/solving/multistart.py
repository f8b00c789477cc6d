"""Several seeded starts of one model, ranked by simulation."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from pyomo_ensemble.common.types import Model, Solver
from pyomo_ensemble.nlp.backends.choice import backend_for
from pyomo_ensemble.nlp.session import Session
from pyomo_ensemble.solving.recovery import reseed
from pyomo_ensemble.solving.refinement import Attempt, Refiner
from pyomo_ensemble.solving.snapshots import Snapshot
from pyomo_ensemble.solving.workers import pack, run_jobs


def _one_start(
    packed: bytes, solver: Solver, session: Session, rounds: int, seed: int
) -> tuple[Attempt, Snapshot] | None:
    if session.must_stop:
        return None
    model = cloudpickle.loads(packed)
    own = _Quiet(session)
    if seed:
        reseed(model, seed)
    refiner = Refiner(model, backend_for(solver), own, rounds)
    attempt = refiner.finish(refiner.repair(refiner.attempt(False)))
    attempt.notes = [note for note in attempt.notes if not note.startswith("Stopped")]
    return attempt, Snapshot(model)


class _Quiet(Session):
    """A start's own session. One thread makes its result the same wherever it runs."""

    def __init__(self, shared: Session) -> None:
        self.__dict__.update(vars(replace(shared, quiet=True, threads=1)), _shared=shared)

    @property
    def must_stop(self) -> bool:
        self.interrupted = self._shared.interrupted  # type: ignore[attr-defined]
        return super().must_stop


def best_start(
    model: Model,
    solver: Solver,
    session: Session,
    rounds: int,
    starts: int,
    seed: int,
    executor: Any,
    workers: int | None,
) -> tuple[Attempt | None, list[float | None]]:
    """Loads the best start into the model. The first start is the model's own guess."""
    seeds = {n: (n and 100_003 * seed + n,) for n in range(starts)}
    job = partial(_one_start, pack(model), solver, session, rounds)
    objectives: list[float | None] = [None] * starts
    best: tuple[Any, Attempt, Snapshot] | None = None
    errors = []
    for done, (number, result) in enumerate(run_jobs(job, seeds, session, executor, workers), 1):
        if isinstance(result, BaseException):
            errors.append(result)
        elif result is not None:
            attempt, snapshot = result
            objectives[number] = attempt.audit.check.objective
            # Among starts that are equal to within the tolerance, one that passed the check wins.
            handicap = 0.0 if attempt.audit.check.passed else session.tolerance * attempt.audit.objective_size
            rank = (attempt.rank[0], attempt.cost + handicap, number)
            best = (rank, attempt, snapshot) if best is None or rank < best[0] else best
            session.progress(f"start {done} of {starts}: best objective {best[1].audit.check.objective}")
    if best is None:
        if errors and not session.must_stop:
            raise errors[0]
        return None, objectives
    best[2].restore(model)
    finished = [value for value in objectives if value is not None]
    if finished:
        ordered = sorted(finished, key=lambda value: best[1].sense * value)
        best[1].notes.append(
            f"{len(finished)} of {starts} starts finished. Before any finer control, their simulated "
            f"objectives ran from {ordered[0]:.8g} (median {np.median(finished):.8g}) to {ordered[-1]:.8g}."
        )
    best[1].notes += [f"{len(errors)} starts failed, the first with: {error}" for error in errors[:1]]
    return best[1], objectives
