"""A random problem as plain data. Its numbers have no units; `Units` gives the model's."""

from dataclasses import dataclass

DESIGNED = ("spline1", "spline2", "spline3", "steps", "phase0", "phase1", "lagrange")
STEPPED = ("steps", "phase0", "played")
PIECES = 6  # of a control or a mesh that is not left to refinement
ORDER = 5  # of a mesh that an edit pins
BANDS = {"low": (-1.0, -0.3), "high": (0.3, 1.0)}
SAMPLES = ((-1.0, -0.2, 0.4, 1.0), (0.2, 0.4, 0.3, 0.1))  # values and weights
DEVIATION = 1 / 3  # of a normal parameter, so that limits cover -1 to 1 as for the others
TABLE_EDGE = 1.5  # every table goes from minus this to this
DECAY = 0.1  # of the bilinear and the open quantum system
ROOT = -1  # the algebraic variable comes after the states


@dataclass(frozen=True)
class Units:
    state: float = 1.0
    control: float = 1.0
    time: float = 1.0
    cost: float = 1.0


@dataclass(frozen=True)
class Stage:
    name: str
    shape: str  # one of DESIGNED, or "none", "shared" or "played"
    free_duration: bool
    promises: tuple[str, ...]  # of "zero_ends", "periodic" and "continuous"


@dataclass(frozen=True)
class Figure:
    """A named measure. Its rule is the method of `Rules` that `rule` names."""

    name: str
    rule: str
    place: str  # "terminal", "at" or "integral"
    stage: int
    measure: str
    band: str | None = None


@dataclass(frozen=True)
class Limit:
    """A statement that a quantity keeps to one side of the number of this limit's name, or equals it."""

    kind: str
    stage: int
    side: int  # 1 from above, -1 from below, and 0 for an equality
    index: int = 0  # of the state or the control
    varies: bool = False  # with time
    band: str | None = None

    @property
    def name(self) -> str:
        index = "root" if self.index == ROOT else self.index
        return f"{self.kind}_{index}_{('equal', 'high', 'low')[self.side]}_in_{self.stage}"


@dataclass(frozen=True)
class Structure:
    """All that compiled code depends on."""

    system: str  # "hand", "bilinear", "schrodinger" or "lindblad"
    states: tuple[str, ...]
    controls: tuple[str, ...]
    algebraic: str | None  # "linear", or what picks among the roots: "guess" or "bound"
    branch: int  # 1 for the upper root, and -1 for the lower
    parameters: dict[str, str]  # the distribution of p, and of q
    stages: tuple[Stage, ...]
    jump: bool
    free_start: bool  # of the first state
    design: bool  # the model has a variable of its own
    edit: str | None
    solves_twice: bool
    units: Units
    figures: tuple[Figure, ...] = ()
    limits: tuple[Limit, ...] = ()
    tables: tuple[tuple[str, str], ...] = ()  # (place, "plain", "branch" or "band")

    @property
    def is_quantum(self) -> bool:
        return self.system in ("schrodinger", "lindblad")

    @property
    def is_pinned(self) -> bool:
        return self.edit in ("fixed state", "bounded state", "deactivated row")

    @property
    def is_rigid(self) -> bool:
        """Whether a limit that binds between the members would be beyond refinement."""
        return self.is_pinned or (self.free_start and bool(self.parameters))

    def name_of(self, limit: Limit) -> str:
        """Of the state, algebraic variable or control that the limit is on."""
        if limit.kind in ("control", "coefficient"):
            return self.controls[limit.index]
        return "root" if limit.index == ROOT else self.states[limit.index]

    def unit_of(self, figure: Figure) -> float:
        return self.units.cost ** (2 if figure.measure == "Variance" else 1)

    def is_positive(self, limit: Limit) -> bool:
        """Whether the limit is on a magnitude, and so moves by factors."""
        if limit.kind == "own":
            return self.figures[-1].measure == "Variance"
        return limit.kind in ("amplitude", "slew", "energy")


@dataclass(frozen=True)
class Problem:
    seed: int
    structure: Structure
    numbers: dict[str, float]  # each becomes a mutable Param
    played: tuple[tuple[float, ...], ...]  # by (step, control), for a stage that plays a waveform
    earlier: dict[str, float]  # the numbers that differ in a first solve
    trap: str | None = None  # why no design may pass


def features(problem: Problem) -> set[str]:
    structure = problem.structure
    flags = {
        "vectors": "[" in structure.states[0],
        "jump": structure.jump,
        "free start": structure.free_start,
        "free duration": any(stage.free_duration for stage in structure.stages),
        "second solve": structure.solves_twice,
        "units": structure.units != Units(),
        "varying bound": any(limit.varies for limit in structure.limits),
        "root bound": any(limit.index == ROOT for limit in structure.limits),
        f"algebraic {structure.algebraic}": structure.algebraic,
        f"{structure.edit}": structure.edit,
        f"trap {problem.trap}": problem.trap,
    }
    found = {name for name, present in flags.items() if present}
    found |= {structure.system, f"{len(structure.parameters)} parameters", *structure.parameters.values()}
    found |= {word for stage in structure.stages for word in (stage.shape, *stage.promises)}
    found |= {word for figure in structure.figures for word in (figure.place, figure.measure)}
    found |= {f"{limit.kind} limit" for limit in structure.limits}
    return found | {f"table {word}" for table in structure.tables for word in table}
