"""Arms, cranes, chains and vehicles."""

import math

import pyomo.environ as pyo
from pyomo.environ import cos, exp, sin, sqrt

import pyomo_ensemble as pe
from benchmarks.classics.catalogue import COPS, PSOPT, published


def _fastest(rates, controls, start, end, **stage):
    m = pyo.ConcreteModel()
    m.go = pe.Stage(pe.System(list(start), controls, rates), initial=start, final=end, **stage)
    m.time = pyo.Objective(expr=m.go.duration)
    return m


@published(5.06848, PSOPT)
def hanging_chain():
    m = pyo.ConcreteModel()
    m.go = pe.Stage(
        pe.System(["y"], ["slope"], lambda t, x, u, s: {"y": u.slope}),
        duration=1,
        initial={"y": 1},
        final={"y": 3},
    )
    m.length = pyo.Constraint(expr=m.go.integral(lambda t, x, u, s: sqrt(1 + u.slope**2)) == 4)
    m.energy = pyo.Objective(expr=m.go.integral(lambda t, x, u, s: x.y * sqrt(1 + u.slope**2)))
    return m


@published(2.988662, PSOPT)
def two_link_arm():
    def rates(t, x, u, s):
        c = cos(x.bend)
        n = sin(x.bend)
        inertia = 31 / 36 + 9 / 4 * n**2
        return {
            "a": (n * (9 / 4 * c * x.a**2 + 2 * x.b**2) + 4 / 3 * (u.p - u.q) - 3 / 2 * c * u.q) / inertia,
            "b": -(n * (7 / 2 * x.a**2 + 9 / 4 * c * x.b**2) - 7 / 3 * u.q + 3 / 2 * c * (u.p - u.q))
            / inertia,
            "bend": x.b - x.a,
            "turn": x.a,
        }

    rest = {"a": 0, "b": 0, "bend": 0.5, "turn": 0}
    return _fastest(
        rates, ["p", "q"], rest, rest | {"turn": 0.522}, duration=(1, 10), bounds={"p": (-1, 1), "q": (-1, 1)}
    )


@published(5.1513e-3, PSOPT)
def container_crane():
    def rates(t, x, u, s):
        a, b, c, da, db, dc = x.z
        return {
            "z": [
                9 * da,
                9 * db,
                9 * dc,
                9 * (u.p + 17.2656 * c),
                9 * u.q,
                -9 / b * (u.p + 27.0756 * c + 2 * db * dc),
            ]
        }

    m = pyo.ConcreteModel()
    bounds = {"p": (-2.83374, 2.83374), "q": (-0.80865, 0.71265), "z[3]": (-2.5, 2.5), "z[4]": (-1, 1)}
    m.go = pe.Stage(
        pe.System({"z": 6}, ["p", "q"], rates),
        duration=1,
        initial={"z": [0, 22, 0, 0, -1, 0]},
        final={"z": [10, 14, 0, 2.5, 0, 0]},
        bounds=bounds,
    )
    m.swing = pyo.Objective(expr=m.go.integral(lambda t, x, u, s: 4.5 * (x.z[2] ** 2 + x.z[5] ** 2)))
    return m


@published(28.63041, PSOPT)
def reorientation():
    def rates(t, x, u, s):
        (a, b, c, d) = x.q
        (p, q, r) = x.w
        i = 5621
        j = 4547
        k = 2364
        return {
            "q": [
                (p * d - q * c + r * b) / 2,
                (p * c + q * d - r * a) / 2,
                (q * a - p * b + r * d) / 2,
                -(p * a + q * b + r * c) / 2,
            ],
            "w": [
                (u.torque[0] - (k - j) * q * r) / i,
                (u.torque[1] - (i - k) * p * r) / j,
                (u.torque[2] - (j - i) * p * q) / k,
            ],
        }

    m = pyo.ConcreteModel()
    start = {"q": [0, 0, 0, 1], "w": [0, 0, 0]}
    end = {"q[0]": math.sin(math.radians(75)), "q[1]": 0, "q[2]": 0, "w": [0, 0, 0]}
    m.go = pe.Stage(
        pe.System({"q": 4, "w": 3}, {"torque": 3}, rates),
        duration=(1, 100),
        initial=start,
        final=end,
        bounds={"torque": (-50, 50)},
    )
    m.time = pyo.Objective(expr=m.go.duration)
    return m


@published(9.14138, COPS)
def robot_arm():
    def rates(t, x, u, s):
        inertia = ((5 - x.r) ** 3 + x.r**3) / 3
        turning = {"daz": u.faz / (inertia * sin(x.el) ** 2), "del_": u.fel / inertia}
        return {"r": x.dr, "az": x.daz, "el": x.del_, "dr": u.fr / 5, **turning}

    rest = {"r": 4.5, "az": 0, "el": math.pi / 4, "dr": 0, "daz": 0, "del_": 0}
    forces = ["fr", "faz", "fel"]
    bounds = {"r": (0, 5), "az": (-math.pi, math.pi), "el": (0, math.pi)} | dict.fromkeys(forces, (-1, 1))
    return _fastest(rates, forces, rest, rest | {"az": 2 * math.pi / 3}, duration=(1, 50), bounds=bounds)


@published(4.32117, "a turn and a straight line")
def jennings_car():
    def rates(t, x, u, s):
        return {"angle": u.turn, "x": cos(x.angle), "y": sin(x.angle)}

    start = {"angle": math.pi / 2, "x": 4, "y": 0}
    return _fastest(rates, ["turn"], start, {"x": 0, "y": 0}, duration=(0.1, 50), bounds={"turn": (-2, 2)})


@published(4.571044, PSOPT)
def obstacles():
    def rates(t, x, u, s):
        return {"x": 2.138 * cos(u.az), "y": 2.138 * sin(u.az)}

    m = pyo.ConcreteModel()
    bounds = {"az": (-10, 10), "x": (0, 2), "y": (0, 2)}
    lines = {"az": 0, "x": lambda t: 1.2 * t, "y": lambda t: 1.6 * t}
    m.go = pe.Stage(
        pe.System(["x", "y"], ["az"], rates),
        duration=1,
        initial={"x": 0, "y": 0},
        final={"x": 1.2, "y": 1.6},
        bounds=bounds,
        guess=lines,
    )
    m.discs = m.go.path(
        [(0.4, 0.5), (0.8, 1.5)], lambda t, x, u, s, a, b: (x.x - a) ** 2 + (x.y - b) ** 2 >= 0.1
    )
    m.cost = pyo.Objective(expr=m.go.integral(lambda *at: sum(v**2 for v in rates(*at).values())))
    return m


@published(2030.85609, "Betts (2010)")
def alp_rider():
    def rates(t, x, u, s):
        return {
            "a": -10 * x.a + u.p + u.q,
            "b": -2 * x.b + u.p + 2 * u.q,
            "c": -3 * x.c + 5 * x.d + u.p - u.q,
            "d": 5 * x.c - 3 * x.d + u.p + 3 * u.q,
        }

    def size(x):
        return x.a**2 + x.b**2 + x.c**2 + x.d**2

    m = pyo.ConcreteModel()
    start = dict(a=2, b=1, c=2, d=1)
    end = dict(a=2, b=3, c=1, d=-2)
    m.go = pe.Stage(pe.System(list(start), ["p", "q"], rates), duration=20, initial=start, final=end)
    peaks = (3, 3, 12), (3, 6, 10), (3, 10, 6), (8, 15, 4)
    m.terrain = m.go.path(
        lambda t, x, u, s: size(x) >= 0.01 + sum(h * exp(-w * (t - c) ** 2) for h, c, w in peaks)
    )
    m.cost = pyo.Objective(expr=m.go.integral(lambda t, x, u, s: 100 * size(x) + 0.01 * (u.p**2 + u.q**2)))
    return m
