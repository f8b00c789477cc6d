"""What the check found, and its summary."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyomo_ensemble.modeling.domain import describe_place


@dataclass
class Finding:
    """One figure of the check. `error` is the NLP's gap to simulation, or how far a limit is broken."""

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

    @property
    def passed(self) -> bool:
        return self.error <= self.allowed

    @property
    def remark(self) -> str:
        where = describe_place(({} if self.time is None else {"t": self.time}) | self.place)
        where = f" at {where}" if where else ""
        if self.kind == "constraint":
            return "holds" if self.passed else f"BROKEN by {self.error:.3g}{where}"
        parts = [] if self.passed else [f"GAP {self.error:.2g}"]
        if self.best is not None:
            parts.append(f"members from {self.best:.6g} to {self.worst:.6g}")
        elif self.worst is not None:
            parts.append(f"worst {self.worst:.6g}{where}")
        return "; ".join(parts)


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
        for finding in self.findings:
            if finding.label == label:
                return finding
        raise KeyError(f"The check has no {label!r}, only {', '.join(f.label for f in self.findings)}.")

    def __bool__(self) -> bool:
        return self.passed

    @property
    def verdict(self) -> str:
        extent = f" at {self.points:,} parameter values" if self.points > 1 else ""
        word = "passed" if self.passed else "FAILED"
        return f"Check {word}: simulated independently{extent}, tolerance {self.tolerance:g}."

    def rows(self) -> list[tuple[str, str, str, str]]:
        def figure(value: float | None) -> str:
            return "" if value is None else f"{value:.8g}"

        return [
            (
                f.label if f.kind == "constraint" else f"{f.label} ({f.kind})",
                figure(f.nlp),
                figure(f.simulated),
                f.remark,
            )
            for f in self.findings
        ]

    def __str__(self) -> str:
        rows = [("", "NLP", "simulated", ""), *self.rows()]
        width = max(len(row[0]) for row in rows)
        table = [
            f"  {label:<{width}} {nlp:>14} {simulated:>14}  {remark}".rstrip()
            for label, nlp, simulated, remark in rows
        ]
        return "\n".join([self.verdict, *table, *self.causes])
