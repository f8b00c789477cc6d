"""Solves one random model, sets it beside its twin, and mutates it.

python -m benchmarks.mixed.trial FIRST LAST prints a line of JSON for each seed from FIRST to LAST.
"""

import json
import sys
import time
from dataclasses import asdict, dataclass, field

import numpy as np
import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.mixed.drawing import draw
from benchmarks.mixed.judge import Judge
from benchmarks.mixed.members import covered
from benchmarks.mixed.models import build
from benchmarks.mixed.mutations import mutate
from benchmarks.mixed.problems import Problem, Structure, features
from benchmarks.mixed.twin import Control, Design, Twin

TOLERANCE = 1e-4  # that the solver is asked for, and that errors are measured in
FALSE_FROM = 3.0  # tolerances
OPTIONS = {"quiet": True, "timelimit": 60, "threads": 1}


@dataclass
class Trial:
    seed: int
    features: list[str]
    trap: str | None
    ending: str = "passed"  # or "failed", "refused" or "crashed"
    seconds: float = 0.0
    error: float = 0.0  # the largest of a pass, in tolerances
    figure: str = ""  # that has it
    mutations: dict[str, str] = field(default_factory=dict)
    remark: str = ""

    @property
    def is_false_pass(self) -> bool:
        return self.ending == "passed" and not self.error <= FALSE_FROM


def by_name(structure: Structure, points: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(structure.parameters, points))


def control_of(structure: Structure, waveform: pe.Waveform) -> Control:
    units = structure.units
    return Control(
        waveform.duration / units.time,
        waveform.edges / waveform.duration,
        lambda fractions: waveform(fractions * waveform.duration) / units.control,
    )


def delivered(structure: Structure, model: pyo.ConcreteModel, solution: pe.Solution) -> Design:
    """All that the twin learns of a solve."""

    def start(points: np.ndarray) -> np.ndarray:
        states = model.first.state_at(0.0, **by_name(structure, points))
        return states[structure.states[0]] / structure.units.state

    controls = [control_of(structure, solution.waveform.stage(stage.name)) for stage in structure.stages]
    variable = solution.variables["tuning"] if structure.design else 0.0
    return Design(controls, variable, start if structure.free_start else None)


def figure_errors(judge: Judge, solution: pe.Solution) -> dict[str, float]:
    structure = judge.structure
    check = solution.check
    reports = [("objective", solution.objective, check.objective, judge.objective, structure.units.cost)]
    reports += [
        (f.name, check[f.name].nlp, check[f.name].simulated, judge.figures[f.name], structure.unit_of(f))
        for f in structure.figures
    ]
    return {
        f"{source} {name}": abs(value / unit - truth.value) / truth.size
        for name, nlp, simulated, truth, unit in reports
        for source, value in (("NLP", nlp), ("simulated", simulated))
    }


def simulation_errors(twin: Twin, solution: pe.Solution) -> dict[str, float]:
    """Of three members, in the middle of each stage and at the end."""
    structure = twin.problem.structure
    inside = np.flatnonzero(covered(twin.members.points, None))
    picked = inside[[0, len(inside) // 3, -1]]
    moments = [(path, path.t[[0, -1]].mean()) for path in twin.paths]
    moments.append((twin.paths[-1], twin.paths[-1].t[-1, 0]))
    times = np.array([[moment] for _, moment in moments]) * structure.units.time
    simulated = solution.simulate(times, **by_name(structure, twin.members.points[:, picked]))
    true = np.stack([path.at(moment)[:, picked] for path, moment in moments], axis=1)
    sizes = np.max([np.abs(path.x).max(axis=(1, 2)) for path in twin.paths], axis=0)
    return {
        f"simulate {name}": np.abs(simulated[name] / structure.units.state - values).max() / size
        for name, values, size in zip((*structure.states, "root"), true, sizes)
    }


def solved(problem: Problem) -> tuple[pyo.ConcreteModel, pe.Solution]:
    model = build(problem)
    if problem.earlier:
        pe.solve(model, tolerance=TOLERANCE, options=OPTIONS)
        model.number.store_values(problem.numbers)
    return model, pe.solve(model, tolerance=TOLERANCE, options=OPTIONS)


def reasons(solution: pe.Solution) -> str:
    failed = [f"{f.label}: {f.remark()}." for f in solution.check.findings if not f.passed]
    return " ".join([*failed, *solution.check.causes, *solution.notes])


def attempt(problem: Problem) -> Trial:
    known = (problem.seed, sorted(features(problem)), problem.trap)
    try:
        model, solution = solved(problem)
    except Exception as error:
        return Trial(
            *known, "refused" if isinstance(error, pe.EnsembleError) else "crashed", remark=repr(error)
        )
    if not solution.check.passed:
        return Trial(*known, "failed", remark=reasons(solution))
    judge = Judge(Twin(problem, delivered(problem.structure, model, solution)))
    errors = figure_errors(judge, solution) | simulation_errors(judge.twin, solution) | judge.violations()
    worst = max(errors, key=lambda name: np.nan_to_num(errors[name], nan=np.inf))
    result = Trial(*known, error=float(errors[worst] / TOLERANCE), figure=worst)
    if not result.is_false_pass:
        result.mutations = mutate(model, judge)
    return result


def trial(seed: int) -> Trial:
    began = time.perf_counter()
    result = attempt(draw(seed))
    result.seconds = round(time.perf_counter() - began, 2)
    return result


if __name__ == "__main__":
    if len(sys.argv) != 3 or not all(word.isdigit() for word in sys.argv[1:]):
        sys.exit("Give the first seed and the last: python -m benchmarks.mixed.trial 0 9")
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        print(json.dumps(asdict(trial(seed))), flush=True)
