"""Basin hopping: part of the best control is drawn anew, and the result is kept if it is better."""

from __future__ import annotations

import numpy as np

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.assembly import guessed_coefficients
from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.nlp.session import worthwhile_gain
from pyomo_ensemble.solving.refinement import Attempt, Refiner
from pyomo_ensemble.solving.snapshots import Snapshot

# A shorter window falls back to the same optimum, and a longer one is no better than a new start.
_WINDOW = (0.1, 0.25)  # of a stage
_STRENGTH = 0.3  # of a usual guess; a weak one leaves the solver room on every side
_PATIENCE = 0.5  # of the hops, which may fail in a row


def _disturb(stages: list[DiscreteStage], random: np.random.Generator) -> None:
    designed = [stage for stage in stages if stage.arguments.designed]
    stage = designed[random.integers(len(designed))]
    width = random.uniform(*_WINDOW)
    assert stage.basis is not None
    inside = np.abs(stage.basis.anchors - random.uniform(width / 2, 1 - width / 2)) <= width / 2
    drawn = guessed_coefficients(stage, int(random.integers(1, 2**31)))
    if not stage.polar:
        drawn = np.clip(_STRENGTH * drawn, *stage.arguments.control_limits().T[..., None])
    stage.coefficients.store(np.where(inside, drawn, stage.coefficients.read()))
    for each in stages:
        each.states.store(each.simulate())


def hop(refiner: Refiner, best: Attempt, hops: int, seed: int) -> Attempt:
    """Leaves the best design in the model."""
    model = refiner.model
    session = refiner.session
    random = np.random.default_rng(seed)
    stages = ActiveComponents(model).stages
    used = refiner.used
    first = best
    kept = Snapshot(model)
    made = 0
    last_gain = 0
    while made < hops and made - last_gain < _PATIENCE * hops and any(s.arguments.designed for s in stages):
        if session.must_stop or refiner.is_satisfied(best):
            break
        _disturb(stages, random)
        attempt = refiner.attempt(warm=False)
        made = made + 1
        if attempt.nlp_cost < best.cost:  # else a finer grid would only confirm that it is worse
            attempt = refiner.repair(attempt)
        if attempt.audit.check.passed and attempt.rank < best.rank:
            least = worthwhile_gain(best.cost, best.audit.objective_size, session.tolerance / 10)
            last_gain = made if best.cost - attempt.cost > least else last_gain
            best = attempt
            kept = Snapshot(model)
        kept.restore(model)
        refiner.used = used
        session.progress(f"hop {made} of {hops}: best objective {best.audit.check.objective}")
    best.notes = first.notes
    if last_gain and first.audit.check.objective is not None:
        figures = f"{first.audit.check.objective:.8g} to {best.audit.check.objective:.8g}"
        best.notes = [*first.notes, f"{made} hops took the simulated objective from {figures}."]
    return best
