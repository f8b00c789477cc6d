"""Draws a problem's numbers, and sets its limits so that a reference control keeps them."""

from dataclasses import replace
from random import Random

import numpy as np

from benchmarks.mixed.judge import Judge, Reach
from benchmarks.mixed.problems import PIECES, ROOT, Limit, Problem, Structure
from benchmarks.mixed.structures import chance, draw_structure
from benchmarks.mixed.twin import Control, Design, Twin

SEEDS_OF_A_STRUCTURE = 5
RANGES = {
    "frequency": (0.8, 1.4),
    "spread": (0.02, 0.1),
    "gain": (0.8, 1.2),
    "drag": (0.2, 0.45),
    "start": (0.4, 0.7),
    "kick": (0.1, 0.3),
    "knob": (-0.5, 0.5),
    "target": (0.1, 0.6),
    "price": (0.1, 0.3),
    "moment": (0.3, 0.6),
    "peak": (0.4, 0.8),
    "angle": (0.6, 1.1),
    "duration_0": (1.0, 1.5),
    "duration_1": (0.8, 1.2),
}
ON_MEMBERS = ("state", "path", "endpoint", "own")
ON_THE_CONTROL = ("amplitude", "slew", "energy", "control")


def reference_control(problem: Problem, number: int) -> Control:
    """A parabola, which keeps every promise; or a constant, where only the phase is free."""
    structure = problem.structure
    numbers = problem.numbers
    shape = structure.stages[number].shape
    if shape == "shared":
        return reference_control(problem, 0)
    peak = numbers["peak"] * np.array([np.cos(numbers["angle"]), np.sin(numbers["angle"])])

    def at(times: np.ndarray) -> np.ndarray:
        if shape == "played":
            return np.array(problem.played)[(times * PIECES).astype(int)]
        height = np.ones_like(times) if "phase" in shape else 4 * times * (1 - times) * (shape != "none")
        return np.outer(height, peak[: len(structure.controls)])

    return Control(numbers[f"duration_{number}"], np.linspace(0, 1, PIECES + 1), at)


def reference(problem: Problem) -> Judge:
    controls = [reference_control(problem, number) for number in range(len(problem.structure.stages))]
    return Judge(Twin(problem, Design(controls)))


def draw_limit(random: Random, structure: Structure, limit: Limit, reach: Reach) -> float:
    """The room that it leaves covers the gap between the reference and a control of the stage's shape."""
    is_loose = structure.is_rigid and limit.kind in ON_MEMBERS
    if limit.index == ROOT and structure.algebraic == "bound":
        return 0.0
    if structure.is_positive(limit):
        floor = {"slew": 0.5, "own": 1.0 if is_loose else 1e-5}.get(limit.kind, 0.0)
        return reach.value * random.uniform(1.15, 1.8) + floor
    room = random.uniform(0.1, 0.3) if limit.kind in ("duration", "design") else random.uniform(0.05, 0.4)
    return reach.value + limit.side * (room + 3 * is_loose)


def draw_played(random: Random, structure: Structure) -> tuple[tuple[float, ...], ...]:
    inner = [tuple(random.uniform(-0.6, 0.6) for _ in structure.controls) for _ in range(PIECES - 2)]
    zero = (0.0,) * len(structure.controls)
    return (zero, *inner, zero)


def table_traps(problem: Problem) -> list[Problem]:
    """A branch is sure to be taken only in the dynamics, whose given start lies on it."""
    structure = problem.structure
    starts_on_branch = structure.system == "hand" and not structure.free_start
    return [
        replace(problem, numbers=problem.numbers | {f"shift_{place}": 2.6}, trap=f"table in {place}")
        for place, mode in structure.tables
        if mode != "branch" or (place == "dynamics" and starts_on_branch)
    ]


def promise_traps(problem: Problem) -> list[Problem]:
    played = (*problem.played[:-1], (0.3,) * len(problem.structure.controls))
    return [
        replace(problem, played=played, trap=f"played {promise}")
        for stage in problem.structure.stages
        for promise in stage.promises
        if stage.shape == "played" and promise != "continuous"
    ]


def limit_traps(problem: Problem) -> list[Problem]:
    structure = problem.structure
    return [
        replace(problem, trap=f"played {limit.kind}")
        for limit in structure.limits
        if structure.stages[limit.stage].shape == "played" and limit.kind in ON_THE_CONTROL
    ]


def with_limits(random: Random, problem: Problem) -> Problem:
    """Those of a trap leave room as well, so that it fails for its one reason."""
    structure = problem.structure
    numbers = dict(problem.numbers)
    for limit, reach in reference(problem).reaches.items():
        numbers[limit.name] = draw_limit(random, structure, limit, reach)
        if problem.trap == f"played {limit.kind}" and structure.stages[limit.stage].shape == "played":
            is_positive = structure.is_positive(limit)
            numbers[limit.name] = 0.8 * reach.value if is_positive else reach.value - 0.03 * limit.side
    return replace(problem, numbers=numbers)


def earlier_numbers(problem: Problem) -> dict[str, float]:
    """Another aim, slightly other dynamics, and more room."""
    numbers = problem.numbers
    limits = {limit.name: numbers[limit.name] + 0.1 * limit.side for limit in problem.structure.limits}
    return limits | {"target": numbers["target"] - 0.2, "frequency": 1.02 * numbers["frequency"]}


def draw_without_limits(seed: int) -> Problem:
    """It needs no simulation, and has all the features of `draw(seed)`."""
    structure = draw_structure(seed // SEEDS_OF_A_STRUCTURE)
    random = Random(f"numbers {seed}")
    numbers = {name: random.uniform(*ends) for name, ends in RANGES.items()}
    numbers |= {f"shift_{place}": 0.0 for place, _ in structure.tables}
    problem = Problem(seed, structure, numbers, draw_played(random, structure), {})
    traps = table_traps(problem) + promise_traps(problem) + limit_traps(problem)
    return Random(f"trap {seed}").choice(traps) if traps and chance(random, 0.16) else problem


def draw(seed: int) -> Problem:
    problem = with_limits(Random(f"limits {seed}"), draw_without_limits(seed))
    return replace(problem, earlier=earlier_numbers(problem)) if problem.structure.solves_twice else problem
