"""What becomes of each member by the end of a stage: its measures, its margins and its end states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.report.members import findings_of, is_covered
from pyomo_ensemble.report.playing import ACCURACY
from pyomo_ensemble.report.populations import populations
from pyomo_ensemble.report.style import unit_of
from pyomo_ensemble.results.design import Design
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.records import IDLE, StageRecord
from pyomo_ensemble.simulation.simulator import Simulator

_SPINS = (("Mx", "My", "Mz"), ("q0", "qx", "qy", "qz"))
_MOST_LIMITS = 3
_NEAR = 0.5  # of the largest margin: how far the least one lies below it
_ALIKE = 1e-6  # of a value: members that differ by less are alike


@dataclass
class Outcome:
    """Curves by member that share one scale; a lone one has no label. `finding` says where it is worst."""

    name: str
    curves: dict[str, np.ndarray]
    unit: str = ""
    finding: Finding | None = None

    @property
    def is_margin(self) -> bool:
        return self.finding is not None and self.finding.kind == "constraint"

    @property
    def spread(self) -> float:
        """Among the members, over their size."""
        values = np.array([*self.curves.values()])
        gaps = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
        return float(np.nan_to_num(gaps).max() / (np.abs(np.nan_to_num(values)).max() or 1.0))


def _is_telling(margin: Outcome) -> bool:
    """Members must differ in it. A flowsheet bounds every variable, so a bound must also come near."""
    assert margin.finding is not None
    sizes = np.abs(np.nan_to_num(margin.curves[""]))
    return margin.finding.allowed < sizes.max() < IDLE / 2 and margin.spread > (
        _NEAR if "bounds on " in margin.name else _ALIKE
    )


def figures_at(solution: Design, chain: list[StageRecord], points: np.ndarray) -> list[Outcome]:
    """The last stage's measures, NaN outside their bands; then the margins of its tightest limits."""
    stage = chain[-1]
    findings = {finding.label: finding for finding in findings_of(solution, [stage])}
    values = Simulator(chain, ACCURACY).sample(points).values

    def within(own: np.ndarray, band: str | None) -> np.ndarray:
        is_shown = stage.domain.in_band(points, band) & is_covered(stage, points) & np.isfinite(own)
        return np.where(is_shown, own, np.nan)

    measures = [
        Outcome(m.label, {"": within(values[m], m.band)}, finding=findings.get(m.label))
        for m in stage.measures
        if stage.reads_members(m.tape)
    ]
    margins: dict[str, np.ndarray] = {}
    for limit in (limit for limit in stage.limits if limit in values and limit.label in findings):
        own = within(-values[limit], limit.band)
        margins[limit.label] = np.fmin(margins.get(limit.label, own), own)
    limits = [
        Outcome(f"margin of {label}", {"": own}, finding=findings[label]) for label, own in margins.items()
    ]
    limits.sort(key=lambda own: np.nanmin(own.curves[""], initial=np.inf) / own.finding.allowed)  # type: ignore[union-attr]
    return measures + [limit for limit in limits if _is_telling(limit)][:_MOST_LIMITS]


def end_states_at(solution: Design, chain: list[StageRecord], points: np.ndarray) -> list[Outcome]:
    """A spin's parts share a scale, and so do populations. Any other state has its own."""
    stage = chain[-1]
    end = Simulator(chain, ACCURACY).run(points, {})[stage].end
    inputs = stage.layout.inputs(1.0, stage.curve(np.ones(1)), stage.constants, points, end)
    algebraic = np.broadcast_to(stage.algebra.evaluate(inputs), (len(stage.algebraic), 1, len(points)))[:, 0]
    states = dict(zip(stage.states + stage.algebraic, [*end, *algebraic]))
    if levels := populations(stage, states):
        return [Outcome(f"end {name}", own) for name, own in levels.items()]
    spins = [
        Outcome("end state", {n: states.pop(n) for n in names})
        for names in _SPINS
        if set(names) <= set(states)
    ]
    return spins + [
        Outcome(name, {"": values}, unit_of(solution, name, [stage])) for name, values in states.items()
    ]
