"""Solves one random problem, and sets our figures beside the true ones."""

import time
from dataclasses import dataclass

import pyomo_ensemble as pe
from benchmarks.verdicts.judge import judge
from benchmarks.verdicts.models import build
from benchmarks.verdicts.problems import Problem, draw

TOLERANCE = 1e-4  # that the solver is asked for, and that its errors are measured in
SECONDS = 60  # for one problem, so that a hard one does not hold up the rest


@dataclass
class Trial:
    seed: int
    ending: str  # "passed", "failed", "refused" or "crashed"
    seconds: float
    falseness: float = 0.0  # of a pass: its largest error, in tolerances
    remark: str = ""


def falseness(problem: Problem, solution: pe.Solution) -> tuple[float, str]:
    metre, _, force, second = problem.scales
    unit = metre ** (4 if problem.measure == "variance" else 2)
    stages = []
    start = 0.0
    for name in solution.stages:
        part = solution.waveform.stage(name)

        def control(t, part=part, start=start):
            return part((t - start) * second)[0] / force

        stages.append((start + part.edges / second, control))
        start += part.duration / second
    truth = judge(problem, stages)
    errors = {
        "risk": abs(solution.check["risk"].simulated / unit - truth.risk) / truth.size,
        "objective": abs(solution.check.objective / unit - truth.objective) / truth.objective,
        "the NLP's objective": abs(solution.objective / unit - truth.objective) / truth.objective,
        "limit": truth.excess,
    }
    worst = max(errors, key=errors.get)
    return errors[worst] / TOLERANCE, worst


def trial(seed: int) -> Trial:
    problem = draw(seed)
    began = time.perf_counter()
    try:
        options = {"quiet": True, "timelimit": SECONDS, "threads": 1}
        solution = pe.solve(build(problem), tolerance=TOLERANCE, options=options)
    except Exception as error:
        ending = "refused" if isinstance(error, pe.EnsembleError) else "crashed"
        return Trial(seed, ending, time.perf_counter() - began, remark=repr(error))
    seconds = time.perf_counter() - began
    if not solution.check.passed:
        return Trial(seed, "failed", seconds, remark=" ".join(solution.check.causes + solution.notes))
    return Trial(seed, "passed", seconds, *falseness(problem, solution))
