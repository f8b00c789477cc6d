"""Rockets, gliders and aircraft."""

import math

import pyomo.environ as pyo
from pyomo.environ import cos, exp, sin, sqrt

import pyomo_ensemble as pe
from benchmarks.classics.catalogue import COPS, PSOPT, published


@published(1.01283, COPS)
def goddard_rocket():
    def rates(t, x, u, s):
        drag = 310 * x.v**2 * exp(-500 * (x.h - 1))
        return {"h": x.v, "v": (u.thrust - drag) / x.mass - 1 / x.h**2, "mass": -2 * u.thrust}

    m = pyo.ConcreteModel()
    start = {"h": 1, "v": 0, "mass": 1}
    bounds = {"h": (1, None), "v": (0, None), "mass": (0.6, 1), "thrust": (0, 3.5)}
    m.go = pe.Stage(
        pe.System(list(start), ["thrust"], rates),
        duration=(0.01, 1),
        initial=start,
        final={"mass": 0.6},
        bounds=bounds,
    )
    m.height = pyo.Objective(expr=m.go.terminal(lambda x, s: x.h), sense=pyo.maximize)
    return m


@published(0.554577, COPS)
def particle_steering():
    def rates(t, x, u, s):
        return {"x": x.vx, "y": x.vy, "vx": 100 * cos(u.angle), "vy": 100 * sin(u.angle)}

    m = pyo.ConcreteModel()
    start = dict.fromkeys(["x", "y", "vx", "vy"], 0)
    m.go = pe.Stage(
        pe.System(list(start), ["angle"], rates),
        duration=(0, 10),
        initial=start,
        final={"y": 5, "vx": 45, "vy": 0},
        bounds={"angle": (-math.pi / 2, math.pi / 2)},
    )
    m.time = pyo.Objective(expr=m.go.duration)
    return m


@published(1255.05, f"{COPS}, on 100 trapezoids")
def hang_glider():
    def rates(t, x, u, s):
        away = (x.x / 100 - 2.5) ** 2
        rise = x.vy - 2.5 * (1 - away) * exp(-away)
        force = 0.5 * 1.13 * 14 * sqrt(x.vx**2 + rise**2) / 100
        drag = 0.034 + 0.069662 * u.lift**2
        return {
            "x": x.vx,
            "y": x.vy,
            "vx": -force * (u.lift * rise + drag * x.vx),
            "vy": force * (u.lift * x.vx - drag * rise) - 9.81,
        }

    m = pyo.ConcreteModel()
    speeds = {"vx": 13.23, "vy": -1.288}
    m.go = pe.Stage(
        pe.System(["x", "y", "vx", "vy"], ["lift"], rates),
        duration=(1, 200),
        initial={"x": 0, "y": 1000, **speeds},
        final={"y": 900, **speeds},
        bounds={"lift": (0, 1.4), "x": (0, None), "vx": (0, None)},
    )
    m.reach = pyo.Objective(expr=m.go.terminal(lambda x, s: x.x), sense=pyo.maximize)
    return m


@published(34.1412, PSOPT)
def shuttle_reentry():
    def rates(t, x, u, s):
        radius = 20_902_900 + x.h
        degrees = u.attack * 180 / math.pi
        gravity = 0.14076539e17 / radius**2
        force = 0.5 * 0.002378 * exp(-x.h / 23_800) * x.v**2 * 2690 * 32.174 / 203_000
        lift = force * (-0.20704 + 0.029244 * degrees)
        drag = force * (0.07854 - 0.61592e-2 * degrees + 0.621408e-3 * degrees**2)
        along = x.v / radius * cos(x.climb)
        return {
            "h": x.v * sin(x.climb),
            "latitude": along * cos(x.heading),
            "v": -drag - gravity * sin(x.climb),
            "climb": lift / x.v * cos(u.bank) + along - gravity / x.v * cos(x.climb),
            "heading": lift * sin(u.bank) / (x.v * cos(x.climb))
            + along * sin(x.heading) * pyo.tan(x.latitude),
        }

    m = pyo.ConcreteModel()
    degree = math.pi / 180
    start = {"h": 260_000, "latitude": 0, "v": 25_600, "climb": -degree, "heading": 90 * degree}
    steep = (-89 * degree, 89 * degree)
    bounds = {
        "h": (0, None),
        "v": (1, None),
        "latitude": steep,
        "climb": steep,
        "attack": steep,
        "bank": (-89 * degree, degree),
    }
    m.go = pe.Stage(
        pe.System(list(start), ["attack", "bank"], rates),
        duration=(100, 4000),
        initial=start,
        final={"h": 80_000, "v": 2500, "climb": -5 * degree},
        bounds=bounds,
    )
    m.crossrange = pyo.Objective(expr=m.go.terminal(lambda x, s: x.latitude / degree), sense=pyo.maximize)
    return m


@published(1.4204, PSOPT)
def moon_lander():
    def rates(t, x, u, s):
        return {"h": x.v, "v": u.thrust / x.mass - 1, "mass": -u.thrust / 2.349}

    m = pyo.ConcreteModel()
    start = {"h": 1, "v": -0.783, "mass": 1}
    m.go = pe.Stage(
        pe.System(list(start), ["thrust"], rates),
        duration=(0, 1000),
        initial=start,
        final={"h": 0, "v": 0},
        bounds={"thrust": (0, 1.227), "h": (-20, 20), "v": (-20, 20), "mass": (0.01, 1)},
    )
    m.fuel = pyo.Objective(expr=m.go.integral(lambda t, x, u, s: u.thrust))
    return m


@published(3.780858, PSOPT)
def f8_aircraft():
    def rates(t, x, u, s):
        a = x.a
        pitch = x.pitch
        q = x.q
        w = u.tail
        return {
            "a": -0.877 * a
            + q
            - 0.088 * a * q
            + 0.47 * a**2
            - 0.019 * pitch**2
            - a**2 * q
            + 3.846 * a**3
            - 0.215 * w
            + 0.28 * a**2 * w
            + 0.47 * a * w**2
            + 0.63 * w**3,
            "pitch": q,
            "q": -4.208 * a
            - 0.396 * q
            - 0.47 * a**2
            - 3.564 * a**3
            - 20.967 * w
            + 6.265 * a**2 * w
            + 46 * a * w**2
            + 61.4 * w**3,
        }

    m = pyo.ConcreteModel()
    level = dict.fromkeys(["a", "pitch", "q"], 0)
    m.go = pe.Stage(
        pe.System(list(level), ["tail"], rates),
        duration=(1, 10),
        initial=level | {"a": 0.4655},
        final=level,
        bounds={"tail": (-0.05236, 0.05236)},
    )
    m.time = pyo.Objective(expr=m.go.duration)
    return m


@published(1.712314, PSOPT)
def greatest_range():
    m = pyo.ConcreteModel()
    system = pe.System(
        ["x", "y", "v"], ["c", "s"], lambda t, x, u, s: {"x": x.v * u.c, "y": x.v * u.s, "v": 0.5 - u.s}
    )
    m.go = pe.Stage(system, duration=2, initial={"x": 0, "y": 0, "v": 0}, final={"y": 0.1})
    m.unit = m.go.path(lambda t, x, u, s: u.c**2 + u.s**2 == 1)
    m.reach = pyo.Objective(expr=m.go.terminal(lambda x, s: x.x), sense=pyo.maximize)
    return m
