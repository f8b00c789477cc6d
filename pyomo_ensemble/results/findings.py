"""What the check found, and its summary."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

from pyomo_ensemble.common.prefixes import with_prefix
from pyomo_ensemble.common.types import Json

LabUnits = Json | None  # as a solution holds them

_MOST_SAMPLES = 8  # unnamed values at single times that a summary lists one by one
_SAMPLES = "values at single times"
_MOST_NAMED = 8  # parameters of a worst member, in a summary
MOST_ALIKE = 5  # stages, or findings of theirs, that a summary lists one by one


def time_in(units: LabUnits, time: float, digits: int = 6) -> str:
    """In the model's units, and in seconds where those are known."""
    lab = f" ({with_prefix(time / (2 * math.pi * units['reference_hz']), 's')})" if units else ""
    return f"{time:.{digits}g}{lab}"


def _parameter_in(units: LabUnits, name: str, value: float) -> str:
    if units and name in units["offsets"]:
        return f"{name} = {value:.6g} ({with_prefix(round(value * units['reference_hz'], 6), 'Hz', 4)})"
    return f"{name} = {value:.6g}"


@dataclass
class Finding:
    """One figure of the check. `error` is the NLP's gap to simulation, or how far a limit is broken.

    A limit's `margin` is the limit less the worst value, or the reverse for a lower limit, in its own units.
    It is negative when broken. `place` and `time` say where a limit is tightest, or a measure is worst.
    """

    label: str
    kind: str  # "objective", "constraint", or the name of a measure
    error: float
    allowed: float
    nlp: float | None = None
    simulated: float | None = None
    stage: str | None = None
    worst: float | None = None  # the worst member's value; the largest, where the objective does not say
    best: float | None = None  # the smallest member's value, where the objective does not say
    place: dict[str, float] = field(default_factory=dict)
    time: float | None = None
    sampling_error: float | None = None  # of `simulated` or of `share`, where a sample gave that
    share: float | None = None  # of the members that keep a chance constraint
    probability: float | None = None  # the share that it asks for
    margin: float | None = None

    @property
    def passed(self) -> bool:
        return self.error <= self.allowed

    def is_tighter_than(self, other: Finding) -> bool:
        """Among the parts of one limit: the most broken, or else the one with the least margin."""
        if self.error or other.error or self.margin is None or other.margin is None:
            return not self.error / self.allowed <= other.error / other.allowed
        return self.margin < other.margin

    def remark(self, units: LabUnits = None) -> str:
        place = [] if self.time is None else [f"t = {time_in(units, self.time)}"]
        place += [_parameter_in(units, name, value) for name, value in self.place.items()][:_MOST_NAMED]
        place += [f"and {len(self.place) - _MOST_NAMED} more"] if len(self.place) > _MOST_NAMED else []
        where = f" at {', '.join(place)}" if place else ""
        if self.share is not None:
            error = f" ± {100 * self.sampling_error:.2g}" if self.sampling_error else ""
            reached = f"for {100 * self.share:.5g}{error} % of the members"
            return f"holds {reached}" if self.passed else f"BROKEN: it holds only {reached}"
        if self.kind == "constraint":
            if not self.passed:
                return f"BROKEN by {-(self.margin or 0) if (self.margin or 0) < 0 else self.error:.3g}{where}"
            if self.error > 1e-3 * self.allowed:
                return f"holds to within {self.error:.1e}{where}"
            if self.margin is None:
                return "holds"
            return f"holds, margin {self.margin if self.margin > 1e-3 * self.allowed else 0:.3g}{where}"
        parts = [] if self.passed else [f"GAP {self.error:.2g}"]
        if self.sampling_error:
            parts.append(f"sampled to ±{self.sampling_error:.1e}")
        if self.best is not None:
            parts.append(f"members from {self.best:.6g} to {self.worst:.6g}")
        elif self.worst is not None:
            parts.append(f"worst {self.worst:.6g}{where}")
        return "; ".join(parts)


def pattern_of(name: str) -> str:
    """What the like parts of a train have in common."""
    return re.sub(r"\d+", "#", name)


def _folded(findings: list[Finding]) -> dict[str, list[Finding]]:
    """Many that have passed and are alike: a fit's values at its samples, or those of a train's stages."""
    groups: dict[str, list[Finding]] = {}
    for f in (f for f in findings if f.passed and f.stage is not None and f.share is None):
        is_sample = f.label.startswith(f"{f.stage}.at_")
        groups.setdefault(_SAMPLES if is_sample else f"of {pattern_of(f.label)}", []).append(f)
    return {
        name: group
        for name, group in groups.items()
        if (len(group) > _MOST_SAMPLES if name == _SAMPLES else len({f.stage for f in group}) > MOST_ALIKE)
    }


def _remark_on(group: list[Finding]) -> str:
    values = [finding.simulated for finding in group if finding.simulated is not None]
    margins = [finding.margin for finding in group if finding.margin is not None]
    if not values:
        return f"hold, least margin {max(min(margins), 0.0):.3g}" if margins else "hold"
    return "agree" if ".at_" in group[0].label else f"agree; from {min(values):.6g} to {max(values):.6g}"


@dataclass
class Check:
    """The result of simulating the control independently. `check[label]` gives a finding."""

    passed: bool
    objective: float | None
    tolerance: float
    points: int
    findings: list[Finding]
    causes: list[str]

    def __getitem__(self, label: str) -> Finding:
        # An objective that is one measure shares its label, and the measure also knows the worst member.
        for finding in self.findings[::-1]:
            if finding.label == label:
                return finding
        raise KeyError(f"The check has no {label!r}, only {', '.join(f.label for f in self.findings)}.")

    def __bool__(self) -> bool:
        return self.passed

    @property
    def verdict(self) -> str:
        if not self.points:
            return "NOT CHECKED: the control has not been simulated."
        extent = f" at {self.points:,} parameter values" if self.points > 1 else ""
        word = "passed" if self.passed else "FAILED"
        return f"Check {word}: simulated independently{extent}, tolerance {self.tolerance:g}."

    def rows(self, units: LabUnits = None) -> list[tuple[str, str, str, str]]:
        def figure(value: float | None) -> str:
            return "" if value is None else f"{value:.8g}"

        groups = _folded(self.findings)
        hidden = {id(finding) for group in groups.values() for finding in group}
        rows = [
            (
                f.label if f.kind == "constraint" else f"{f.label} ({f.kind})",
                figure(f.nlp),
                figure(f.simulated),
                f.remark(units),
            )
            for f in self.findings
            if id(f) not in hidden
        ]
        return rows + [(f"{len(group)} {name}", "", "", _remark_on(group)) for name, group in groups.items()]

    def __str__(self) -> str:
        return self.summary()

    def summary(self, units: LabUnits = None) -> str:
        rows = [("", "NLP", "simulated", ""), *self.rows(units)] if self.findings else []
        width = max((len(label) for label, _, simulated, _ in rows if simulated), default=0)
        figures = [
            f"{label:<{width}} {nlp:>14} {simulated:>14}".rstrip() for label, nlp, simulated, _ in rows
        ]
        # A limit has no figures, so its long name may take their room.
        table = [f"  {own:<{width + 30}}  {row[3]}".rstrip() for own, row in zip(figures, rows)]
        return "\n".join([self.verdict, *table, *self.causes])
