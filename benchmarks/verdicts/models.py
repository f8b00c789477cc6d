"""A random problem as a user would write it, in its own units."""

import numpy as np
import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.verdicts.problems import CEILING, LEVEL, MOST_CONTROL, MOST_ENERGY, PRICE, Problem

MEASURES = {"mean": pe.Mean(), "max": pe.Max(), "cvar": pe.CVaR(LEVEL), "variance": pe.Variance()}


def _distribution(law):
    if isinstance(law, np.ndarray):
        return pe.Samples(law)
    if law.dist.name == "norm":
        return pe.Normal(law.mean(), law.std())
    return pe.Uniform(*law.support()) if law.dist.name == "uniform" else law


def build(problem: Problem) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    names = [f"p{n}" for n in range(len(problem.laws))]
    metre, speed, force, second = problem.scales.tolist()
    m.family = pe.Ensemble(**dict(zip(names, map(_distribution, problem.laws))))

    def values(s):
        return [s[name] for name in names]

    def rates(t, x, u, s):
        first, other = problem.rates(pyo, t / second, x.x / metre, x.y / speed, u.u / force, values(s))
        return {"x": first * metre / second, "y": other * speed / second}

    def miss(t, x, u, s):
        return metre**2 * problem.miss(pyo, t / second, x.x / metre, x.y / speed, values(s))

    def below(t, x, u, s):
        return problem.limited(pyo, t / second, x.x, values(s)) <= CEILING * metre

    bounds = {"u": (-MOST_CONTROL * force, MOST_CONTROL * force)}
    bounds |= {"x": (None, CEILING * metre)} if problem.limit == "bounds" else {}
    last = {"x": 0, "y": 0}
    effort = 0
    time = 0
    for number, duration in enumerate(second * np.array(problem.durations)):
        last = pe.Stage(
            pe.System(("x", "y"), ("u",), rates),
            m.family,
            duration=(duration / 2, 1.5 * duration) if problem.is_free else duration,
            initial=last,
            bounds=bounds,
            control=getattr(pe, problem.control)(),
        )
        m.add_component(f"stage{number}", last)
        effort += last.integral(lambda t, x, u, s: u.u**2) / (force**2 * second)
        time += last.duration / second
        if problem.limit == "path":
            m.add_component(f"below{number}", last.path(below))

    def measured(measure):
        if problem.on_path:
            return last.integral(lambda t, x, u, s: miss(t, x, u, s) / second, measure)
        return last.terminal(lambda x, s: miss(0, x, None, s), measure)

    m.risk = pyo.Expression(expr=measured(MEASURES[problem.measure]))
    risk = m.risk + (measured(pe.Mean()) * metre**2 if problem.measure == "variance" else 0)
    unit = metre**4 if problem.measure == "variance" else metre**2
    m.cost = pyo.Objective(expr=risk + unit * PRICE * (effort + time))
    if problem.limit == "end":
        m.below = last.endpoint(lambda start, end, s: end.x <= CEILING * metre)
    if problem.limit == "energy":
        m.below = pyo.Constraint(expr=effort <= MOST_ENERGY)
    return m
