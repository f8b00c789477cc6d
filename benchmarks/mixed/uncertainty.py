"""Random models that mix correlated, tabulated and many parameters with noise, chances and replays.

The plant is z' = (i - a) z + b (x + iy) + eta, in the complex plane. Its twin is in closed form: given a, the
end is linear in b and in the noise. The twin builds each replay anew from the first stage's steps.
"""

import math
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.special import ndtr

import pyomo_ensemble as pe
from benchmarks.harness import Row

PROBLEMS = 72
SOURCES = ("correlated", "table", "many")
NOISES = (None, "Telegraph", "OrnsteinUhlenbeck")
STEPS = 3
TOLERANCE = 1e-3
_MANY = 12
_ROWS = 60
_PRICE = 0.1  # of the effort


@dataclass(frozen=True)
class Problem:
    source: str
    covariance: np.ndarray  # of a and b, whose means are 1
    rows: np.ndarray  # by (row, parameter), for a table
    noise: str | None
    noise_size: float
    correlation_time: float
    duration: float
    replays: list[tuple[float, float, bool]]  # phase, scale, reverse
    probability: float | None


def draw(seed: int) -> Problem:
    random = np.random.default_rng(seed)
    source = SOURCES[seed % 3]
    noise = NOISES[seed // 3 % 3]
    deviations = random.uniform(0.03, 0.15, 2)
    correlation = 0.0 if source == "many" else random.uniform(-0.9, 0.9)
    covariance = np.outer(deviations, deviations) * [[1, correlation], [correlation, 1]]
    has_chance = noise != "Telegraph" and random.random() < 0.7  # the twin needs a Gaussian end
    return Problem(
        source,
        covariance,
        random.multivariate_normal([1, 1], covariance, _ROWS),
        noise,
        random.uniform(0.05, 0.2),
        random.uniform(0.5, 3),
        random.uniform(0.5, 1.5),
        [
            (random.uniform(-3, 3), random.uniform(0.5, 1.5), bool(random.integers(2)))
            for _ in range(random.integers(3))
        ],
        random.uniform(0.7, 0.97) if has_chance else None,
    )


def _ensemble(problem: Problem) -> pe.Ensemble:
    eta = getattr(pe, problem.noise)(problem.noise_size, problem.correlation_time) if problem.noise else 0
    if problem.source == "correlated":
        return pe.Ensemble(pe.Correlated({"a": 1, "b": 1}, problem.covariance), eta=eta)
    if problem.source == "table":
        return pe.Ensemble(pe.Table({"a": problem.rows[:, 0], "b": problem.rows[:, 1]}), eta=eta)
    of_a, of_b = np.sqrt(np.diag(problem.covariance))
    parts = {f"b{k}": pe.Normal(1 / _MANY, of_b / math.sqrt(_MANY)) for k in range(_MANY)}
    return pe.Ensemble(a=pe.Normal(1, of_a), **parts, eta=eta)


def model_of(problem: Problem) -> tuple[pyo.ConcreteModel, pe.Stage]:
    """With its last stage."""

    def rates(t, z, u, s):
        gain = sum(s[f"b{k}"] for k in range(_MANY)) if problem.source == "many" else s.b
        return {"re": -s.a * z.re - z.im + gain * u.x + s.eta, "im": z.re - s.a * z.im + gain * u.y}

    plant = pe.System(("re", "im"), ("x", "y"), rates)
    m = pyo.ConcreteModel()
    m.plants = _ensemble(problem)
    m.first = last = pe.Stage(
        plant, m.plants, duration=problem.duration, initial={"re": 0, "im": 0}, control=pe.Steps(STEPS)
    )
    for number, replay in enumerate(problem.replays):
        last = pe.Stage(plant, m.plants, initial=last, control=m.first.replayed(*replay))
        m.add_component(f"again{number}", last)
    m.miss = pyo.Expression(expr=last.terminal(lambda z, s: (z.re - 1) ** 2 + z.im**2))
    m.cost = pyo.Objective(expr=m.miss + _PRICE * m.first.integral(lambda t, z, u, s: u.x**2 + u.y**2))
    if problem.probability:
        m.reach = last.endpoint(lambda z0, zT, s: zT.re >= 1, probability=problem.probability)
    return m, last


def _given_decay(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Values of a, their weights, the mean of b for each, and the variance that b then has left."""
    if problem.source == "table":
        return problem.rows[:, 0], np.full(_ROWS, 1 / _ROWS), problem.rows[:, 1], 0.0
    (of_a, together), (_, of_b) = problem.covariance
    scores = np.linspace(-6, 6, 601)
    weights = np.exp(-(scores**2) / 2)
    shifts = scores * math.sqrt(of_a)
    return 1 + shifts, weights / weights.sum(), 1 + together / of_a * shifts, of_b - together**2 / of_a


def twin(problem: Problem, steps: np.ndarray) -> tuple[float, float]:
    """The mean miss, and the share of members that reach the target, under the first stage's x + iy."""
    train = np.concatenate(
        [steps]
        + [scale * np.exp(1j * phase) * steps[:: -1 if back else 1] for phase, scale, back in problem.replays]
    )
    decays, weights, gains, gain_variance = _given_decay(problem)
    poles = 1j - decays[:, None]
    left = problem.duration / STEPS * np.arange(len(train), -1, -1)
    response = -np.diff(np.exp(poles * left) / poles) @ train
    cells = 400
    ages = (np.arange(cells) + 0.5) * left[0] / cells
    kicks = np.exp(poles * ages) * left[0] / cells * problem.noise_size * bool(problem.noise)
    memory = np.exp(-np.abs(ages - ages[:, None]) / problem.correlation_time)
    along, across = ((part @ memory * part).sum(axis=1) for part in (kicks.real, kicks.imag))
    miss = np.abs(gains * response - 1) ** 2 + gain_variance * np.abs(response) ** 2 + along + across
    spread = np.sqrt(gain_variance * response.real**2 + along + 1e-30)
    return weights @ miss, weights @ ndtr((gains * response.real - 1 + TOLERANCE) / spread)


def trial(seed: int) -> Row:
    """`error` is in tolerances. `is_named` says that a chance fails once it is raised past the design."""
    problem = draw(seed)
    m, last = model_of(problem)
    solution = pe.solve(m, tolerance=TOLERANCE, options={"quiet": True, "threads": 1, "timelimit": 60})
    middles = (np.arange(STEPS) + 0.5) * problem.duration / STEPS
    miss, share = twin(problem, solution.waveform(middles) @ [1, 1j])
    row = {"passed": solution.check.passed, "error": 0.0, "is_kept": True, "is_named": True}
    if solution.check.passed:
        finding = solution.check["miss"]
        row["error"] = abs(finding.simulated - miss) / finding.allowed
    if solution.check.passed and problem.probability:
        row["is_kept"] = share >= problem.probability - 1e-9
        m.surer = last.endpoint(lambda z0, zT, s: zT.re >= 1, probability=(1 + share) / 2)
        row["is_named"] = not pe.check(m, tolerance=TOLERANCE).check["surer"].passed
    return row


def suite(folder: str) -> Iterator[Row]:
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(trial, range(PROBLEMS)))
    yield {
        "models": PROBLEMS,
        "passed": sum(row["passed"] for row in rows),
        "largest error of a pass, in tolerances": f"{max(row['error'] for row in rows):.2f}",
        "chances not kept": sum(not row["is_kept"] for row in rows),
        "raised chances not named": sum(not row["is_named"] for row in rows),
    }
