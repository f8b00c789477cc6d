"""Draws which features a problem has. Each is drawn on its own, wherever the others allow it."""

from dataclasses import replace
from random import Random

from benchmarks.mixed.problems import DESIGNED, ROOT, Figure, Limit, Stage, Structure, Units

SYSTEMS = ("hand",) * 6 + ("bilinear", "schrodinger", "lindblad")
MEASURES = ("Mean", "Variance", "Max", "Min", "CVaR")
MATRIX_STATES = {
    "bilinear": ("pos", "vel", "charge"),
    "schrodinger": ("re0", "re1", "im0", "im1"),
    "lindblad": ("p0", "p1", "re0_1", "im0_1"),
}


def chance(random: Random, probability: float) -> bool:
    return random.random() < probability


def draw_shapes(random: Random) -> list[str]:
    """At least one of them is designed."""
    designed = random.choice(DESIGNED)
    if chance(random, 0.4):
        return [designed]
    other = random.choice(
        (random.choice(DESIGNED), random.choice(DESIGNED), "none", "shared", *["played"] * 2)
    )
    return [other, designed] if other != "shared" and chance(random, 0.5) else [designed, other]


def draw_stage(random: Random, shapes: list[str], number: int) -> Stage:
    shape = shapes[number]
    is_own = shape not in ("none", "shared")
    possible = {
        "zero_ends": is_own and "phase" not in shape,
        "periodic": is_own,
        "continuous": is_own and number == 1 and not any("phase" in each for each in shapes),
    }
    promises = tuple(name for name, allowed in possible.items() if allowed and chance(random, 0.25))
    free_duration = shape not in ("shared", "played") and chance(random, 0.2)
    return Stage(("first", "second")[number], shape, free_duration, promises)


def draw_parameters(random: Random) -> dict[str, str]:
    kinds = {
        "p": random.choice(("uniform", "normal", "samples", "bands", "bands")),
        "q": random.choice(("uniform", "uniform", "normal", "samples")),
    }
    return dict(list(kinds.items())[: random.choice((0, 0, 1, 1, 1, 1, 2))])


def draw_names(random: Random, system: str, shapes: list[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Of the states and the controls."""
    controls = 2 if any("phase" in shape for shape in shapes) else random.choice((1, 2))
    states = random.choice((2, 3))
    if system != "hand":
        return MATRIX_STATES[system], ("push", "pull")[:controls]
    if chance(random, 0.3):
        vector = ("drive[0]", "drive[1]") if controls == 2 else ("push",)
        return tuple(f"level[{n}]" for n in range(states)), vector
    return ("pos", "vel", "charge")[:states], ("push", "pull")[:controls]


def draw_units(random: Random, system: str) -> Units:
    if chance(random, 0.5):
        return Units()
    units = Units(*(10.0 ** random.choice((-6, -3, 0, 2, 5)) for _ in range(4)))
    return units if system in ("hand", "bilinear") else replace(units, state=1.0)


def draw_edit(random: Random, shapes: list[str], parameters: dict[str, str], free_start: bool) -> str | None:
    """The twin must know where the entry stands: a step or a corner, or the member with the least values."""
    edits = []
    if {"steps", "spline1"} & set(shapes):
        edits += ["fixed coefficient", "bounded coefficient"] * 3
    if "normal" not in parameters.values() and not (free_start and parameters):
        edits += ["fixed state", "bounded state", "deactivated row"]
    return random.choice(edits) if edits and chance(random, 0.3) else None


def draw_band(random: Random, structure: Structure) -> str | None:
    return "low" if structure.parameters.get("p") == "bands" and chance(random, 0.6) else None


def draw_measure(random: Random, structure: Structure) -> str:
    """A kink across the members needs a grid that may be refined, and starts that are given."""
    if not structure.parameters or structure.free_start:
        return "Mean"
    return random.choice(("Mean", *(MEASURES[:-1] if structure.is_pinned else MEASURES)))


def draw_figures(random: Random, structure: Structure) -> tuple[Figure, ...]:
    """The one that the model's own constraint watches comes last."""
    last = len(structure.stages) - 1
    figures = [
        Figure(f"effort_{stage.name}", "effort", "integral", number, "Mean")
        for number, stage in enumerate(structure.stages)
    ]
    for name, place, stage, probability in (
        ("miss", "terminal", last, 1.0),
        ("waypoint", "at", 0, 0.3),
        ("exposure", "integral", random.randint(0, last), 0.3),
        ("watched", "terminal", random.randint(0, last), 0.35),
    ):
        if chance(random, probability):
            measure = draw_measure(random, structure)
            figures.append(Figure(name, name, place, stage, measure, draw_band(random, structure)))
    return tuple(figures)


def draw_bounds(random: Random, kind: str, stage: int, index: int) -> list[Limit]:
    sides = random.choice(((1,), (-1,), (1, -1)))
    return [Limit(kind, stage, side, index, varies=chance(random, 0.3)) for side in sides]


def draw_control_limits(random: Random, structure: Structure, number: int) -> list[Limit]:
    shape = structure.stages[number].shape
    probabilities = {
        "amplitude": 0.0 if "phase" in shape else 0.35,
        "slew": {"phase1": 1.0, "shared": 0.0}.get(shape, 0.3),
        "energy": 0.25,
    }
    limits = [Limit(kind, number, 1) for kind, often in probabilities.items() if chance(random, often)]
    if chance(random, 0.3):
        limits += draw_bounds(random, "control", number, random.randrange(len(structure.controls)))
    return [] if shape == "none" else limits


def draw_stage_limits(random: Random, structure: Structure, number: int) -> list[Limit]:
    limits = draw_control_limits(random, structure, number)
    if chance(random, 0.25):
        limits += draw_bounds(random, "state", number, random.choice((0, 1)))
    if structure.algebraic == "bound":
        limits.append(Limit("state", number, -structure.branch, ROOT))
    elif structure.algebraic and chance(random, 0.25):
        limits += draw_bounds(random, "state", number, ROOT)
    if structure.stages[number].free_duration:
        limits += [Limit("duration", number, side) for side in (1, -1)]
    return limits


def edited_limits(structure: Structure) -> list[Limit]:
    if structure.edit in (None, "deactivated row"):
        return []
    on_state = structure.is_pinned
    shapes = DESIGNED if on_state else ("steps", "spline1")
    number = next(n for n, stage in enumerate(structure.stages) if stage.shape in shapes)
    return [Limit("entry" if on_state else "coefficient", number, int(structure.edit.startswith("bounded")))]


def draw_final(random: Random, structure: Structure) -> list[Limit]:
    """On a state that no parameter affects."""
    last = len(structure.stages) - 1
    if structure.system == "hand":
        return [Limit("final", last, 0, 2)] if len(structure.states) == 3 and chance(random, 0.4) else []
    return [Limit("final", last, 0, 1)] if not structure.parameters and chance(random, 0.4) else []


def draw_limits(random: Random, structure: Structure) -> tuple[Limit, ...]:
    numbers = range(len(structure.stages))
    limits = [limit for number in numbers for limit in draw_stage_limits(random, structure, number)]
    for kind in ("path", "endpoint"):
        if chance(random, 0.3) or (kind == "path" and structure.edit == "deactivated row"):
            side = random.choice((1, -1))
            limits.append(Limit(kind, random.choice(numbers), side, band=draw_band(random, structure)))
    watched = structure.figures[-1]
    if watched.name == "watched":
        limits.append(Limit("own", watched.stage, -1 if watched.measure == "Min" else 1))
    if structure.design:
        limits += [Limit("design", 0, side) for side in (1, -1)]
    return (*limits, *draw_final(random, structure), *edited_limits(structure))


def table_places(structure: Structure) -> dict[str, str | None]:
    """The places that could read a table, each with its band."""
    present = {
        "dynamics": True,
        "initial": True,
        "objective": True,
        "equations": structure.algebraic,
        "jump": structure.jump,
        "bound": any(limit.varies for limit in structure.limits),
        "constraint": any(limit.kind == "own" for limit in structure.limits)
        and structure.figures[-1].measure == "Mean",
    }
    places: dict[str, str | None] = {place: None for place, is_there in present.items() if is_there}
    places |= {f.place: f.band for f in structure.figures if f.rule in ("miss", "waypoint", "exposure")}
    return places | {n.kind: n.band for n in structure.limits if n.kind in ("path", "endpoint", "final")}


def draw_tables(random: Random, structure: Structure) -> tuple[tuple[str, str], ...]:
    tables = []
    for place, band in table_places(structure).items():
        is_common = place in ("dynamics", "initial", "objective", "terminal")
        if chance(random, 0.15 if is_common else 0.35):
            tables.append((place, "band" if band else random.choice(("plain", "plain", "branch"))))
    return tuple(tables)


def draw_structure(number: int) -> Structure:
    random = Random(f"structure {number}")
    system = random.choice(SYSTEMS)
    shapes = draw_shapes(random)
    states, controls = draw_names(random, system, shapes)
    parameters = draw_parameters(random)
    may_start_free = system in ("hand", "bilinear") and "normal" not in parameters.values()
    free_start = may_start_free and chance(random, 0.15)
    structure = Structure(
        system=system,
        states=states,
        controls=controls,
        algebraic=random.choice((None, None, None, "linear", "guess", "bound")) if system == "hand" else None,
        branch=random.choice((1, -1)),
        parameters=parameters,
        stages=tuple(draw_stage(random, shapes, n) for n in range(len(shapes))),
        jump=len(shapes) == 2 and chance(random, 0.45),
        free_start=free_start,
        design=chance(random, 0.25),
        edit=draw_edit(random, shapes, parameters, free_start),
        solves_twice=chance(random, 0.15),
        units=draw_units(random, system),
    )
    structure = replace(structure, figures=draw_figures(random, structure))
    structure = replace(structure, limits=draw_limits(random, structure))
    return replace(structure, tables=draw_tables(random, structure))
