"""How time and memory grow with members, segments and states."""

import time
import timeit
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.harness import Row, work
from benchmarks.quantum import ours, problems
from benchmarks.spins.peers.ours import build, checked
from benchmarks.spins.problems import PROBLEMS
from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.native import jit
from pyomo_ensemble.nlp.search.problem import SearchProblem

CHAINS_GOAL = 0.5  # the loss at which a chain stops


def spins(members: int, segments: int) -> Row:
    def run() -> float:
        began = time.perf_counter()
        problem = replace(PROBLEMS["inversion"], counts=(members // 20, 20), steps=16)
        checked(build(problem, segments=segments, order=4))
        return time.perf_counter() - began

    return {"seconds": min(run() for _ in range(4))}


def members_and_segments(folder: str) -> Iterator[Row]:
    for members, segments in (400, 16), (4000, 16), (400, 160):
        result = work(folder, "growth:spins", members, segments)
        yield {
            "members": members,
            "segments": segments,
            "s": f"{result['seconds']:.3g}",
            "peak MB": result["megabytes"],
        }


def _by_hand() -> pyo.ConcreteModel:
    """32 pendulums on springs, pushed at one end."""

    def rates(t, x, u, s):
        pulls = [0, *(s.k * (b - a) for a, b in zip(x.angle, list(x.angle)[1:])), 0]
        forces = [pulls[n + 1] - pulls[n] - pyo.sin(a) + u.push * int(n == 0) for n, a in enumerate(x.angle)]
        return {"angle": list(x.speed), "speed": forces}

    m = pyo.ConcreteModel()
    system = pe.System({"angle": 32, "speed": 32}, ["push"], rates)
    m.springs = pe.Ensemble(k=pe.Uniform(0.9, 1.1))
    start = {"angle": np.exp(-np.arange(32) / 2).tolist(), "speed": [0] * 32}
    m.run = pe.Stage(system, m.springs, duration=10, initial=start, bounds={"push": (-1, 1)})
    m.cost = pyo.Objective(expr=m.run.integral(lambda t, x, u, s: u.push**2 + sum(v**2 for v in x.angle)))
    return m


def chain(length: int) -> Row:
    """A first solve, which compiles; and one gradient on nine members. A length of 0 is the one by hand."""
    translate = jit._translate
    compiling = []

    def timed_translate(source: str) -> bytes:
        began = time.perf_counter()
        code = translate(source)
        compiling.append(time.perf_counter() - began)
        return code

    jit._translate = timed_translate
    began = time.perf_counter()
    p = problems.chain(length, CHAINS_GOAL) if length else None
    solution = checked(ours.build(p), good_enough=CHAINS_GOAL) if p else checked(_by_hand())
    result = {
        "seconds": time.perf_counter() - began,
        "compiling": sum(compiling),
        "loss": solution.check.objective,
    }
    # Over the same time. A longer chain turns faster, so it still needs more steps.
    model = ours.build(p | {"duration": 5.0}, 8) if p else _by_hand()
    active = ActiveComponents(model)
    problem = SearchProblem(active, [], 1)
    matrices = active.stages[0].definition.matrices

    def gradient() -> None:
        problem.move_to(problem.start)
        problem.gradient(np.zeros(len(problem.lower)))

    return result | {
        "gradient": min(timeit.repeat(gradient, number=1, repeat=30)),
        "entries": matrices and len(matrices.value),
        "products": problem._steppings[0].evaluations,
    }


def chains(folder: str) -> Iterator[Row]:
    for length in 5, 6, 7, 8, 0:
        result = work(folder, "growth:chain", length)
        yield {
            "system": f"{length} spins" if length else "pendulums, by hand",
            "real states": 2 ** (length + 1) if length else 64,
            "non-zeros": result["entries"] or "",
            "products a sweep": round(result["products"]),
            "ms a gradient": f"{1e3 * result['gradient']:.3g}",
            "s to solve and check": f"{result['seconds']:.3g}",
            "of which compiling": f"{result['compiling']:.2g}",
            "peak MB": result["megabytes"],
        }
