"""Reactors and populations."""

import pyomo.environ as pyo

import pyomo_ensemble as pe
from benchmarks.classics.catalogue import COPS, PSOPT, published


@published(-0.0480556, COPS)
def catalyst_mixing():
    def rates(t, x, u, s):
        return {"a": u.share * (10 * x.b - x.a), "b": u.share * (x.a - 10 * x.b) - (1 - u.share) * x.b}

    m = pyo.ConcreteModel()
    m.go = pe.Stage(
        pe.System(["a", "b"], ["share"], rates),
        duration=1,
        initial={"a": 1, "b": 0},
        bounds={"share": (0, 1)},
    )
    m.cost = pyo.Objective(expr=m.go.terminal(lambda x, s: x.a + x.b - 1))
    return m


@published(1.344093, PSOPT)
def fishing():
    def rates(t, x, u, s):
        return {
            "prey": x.prey * (1 - x.hunters - 0.4 * u.fish),
            "hunters": x.hunters * (x.prey - 1 - 0.2 * u.fish),
        }

    m = pyo.ConcreteModel()
    start = {"prey": 0.5, "hunters": 0.7}
    m.go = pe.Stage(
        pe.System(list(start), ["fish"], rates), duration=12, initial=start, bounds={"fish": (0, 1)}
    )
    m.cost = pyo.Objective(expr=m.go.integral(lambda t, x, u, s: (x.prey - 1) ** 2 + (x.hunters - 1) ** 2))
    return m


@published(19.8721, COPS)
def pinene():
    measured = {
        1230: [88.35, 7.3, 2.3, 0.4, 1.75],
        3060: [76.4, 15.6, 4.5, 0.7, 2.8],
        4920: [65.1, 23.1, 5.3, 1.1, 5.8],
        7800: [50.4, 32.9, 6.0, 1.5, 9.3],
        10680: [37.5, 42.7, 6.0, 1.9, 12.0],
        15030: [25.9, 49.1, 5.9, 2.2, 17.0],
        22620: [14.0, 57.4, 5.1, 2.6, 21.0],
        36420: [4.5, 63.1, 3.8, 2.9, 25.7],
    }
    m = pyo.ConcreteModel()
    m.k = k = pyo.Var(range(5), bounds=(0, None), initialize=0)

    def rates(t, x, u, s):
        a, _, c, _, e = x.c
        exchange = k[3] * c - k[4] * e
        return {"c": [-(k[0] + k[1]) * a, k[0] * a, k[1] * a - k[2] * c - exchange, k[2] * c, exchange]}

    m.go = pe.Stage(pe.System({"c": 5}, [], rates), duration=36420, initial={"c": [100, 0, 0, 0, 0]})
    misses = [
        m.go.at(t, lambda x, s: sum((a - b) ** 2 for a, b in zip(x.c, row))) for t, row in measured.items()
    ]
    m.misfit = pyo.Objective(expr=sum(misses))
    return m


@published(None, "InfiniteOpt.jl")
def pandemic():
    def rates(t, x, u, s):
        new = (1 - u.apart) * 0.727 * x.S * x.I
        return {"S": -new, "E": new - s.onset * x.E, "I": s.onset * x.E - 0.303 * x.I, "R": 0.303 * x.I}

    m = pyo.ConcreteModel()
    start = {"S": 1 - 1e-5, "E": 1e-5, "I": 0, "R": 0}
    m.virus = pe.Ensemble(onset=pe.Uniform(0.1, 0.6))
    bounds = dict.fromkeys(start, (0, None)) | {"apart": (0, 0.8), "I": (0, 0.02)}
    m.go = pe.Stage(
        pe.System(list(start), ["apart"], rates), m.virus, duration=200, initial=start, bounds=bounds
    )
    m.cost = pyo.Objective(expr=m.go.integral(lambda t, x, u, s: u.apart))
    return m
