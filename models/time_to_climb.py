"""The fastest climb of a supersonic aircraft to 65,600 ft and Mach 1, in feet, slugs and seconds.

The data are those of Bryson, Desai and Hoffman (1969), and the least time is about 320 s. Their table of
thrust has gaps outside the flight envelope, which are filled here by smooth extrapolation.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ensemble as pe

# fmt: off
HEIGHTS = 5000 * np.arange(19)
density = pe.Lookup(HEIGHTS, 1e-6 * np.array([2377, 2048, 1756, 1496, 1267, 1066, 890.7, 738.2, 587.3, 462.3,
                                              363.9, 286.5, 225.6, 177.7, 139.2, 109.1, 85.71, 67.43, 53.15]))
sound = pe.Lookup(HEIGHTS, [1116.5, 1097.1, 1077.4, 1057.4, 1036.9, 1016.1, 994.8, 973.1, *[968.1] * 6,
                            970.9, 974.3, 977.6, 981.0, 984.3])
MACH = [0, .4, .6, .7, .75, .8, .9, 1, 1.2, 1.4, 1.6, 1.8]
lift_slope = pe.Lookup(MACH, [*[3.44] * 6, 3.58, 4.44, 3.44, 3.01, 2.86, 2.44])
base_drag = pe.Lookup(MACH, [*[.013] * 6, .014, .031, .041, .039, .036, .035])
induced = pe.Lookup(MACH, [*[.54] * 6, .75, .79, .78, .89, .93, .93])
thrust = pe.Lookup((np.linspace(0, 1.8, 10), 1000 * np.array([0, 5, 10, 15, 20, 25, 30, 40, 50, 70])), [
    [24.2, 21.7, 19.0, 16.4, 14.0, 11.8,  9.8,  6.2,  3.3, -1.2],
    [28.0, 24.6, 21.1, 18.1, 15.2, 12.8, 10.7,  6.9,  3.9, -0.4],
    [28.3, 25.2, 21.9, 18.7, 15.9, 13.4, 11.2,  7.3,  4.4,  0.2],
    [30.8, 27.2, 23.8, 20.5, 17.3, 14.7, 12.3,  8.1,  4.9,  0.7],
    [34.5, 30.3, 26.6, 23.2, 19.8, 16.8, 14.1,  9.4,  5.6,  1.1],
    [37.9, 34.3, 30.4, 26.8, 23.3, 19.8, 16.8, 11.2,  6.8,  1.4],
    [36.1, 38.0, 34.9, 31.3, 27.3, 23.6, 20.1, 13.4,  8.3,  1.7],
    [33.3, 36.6, 38.5, 36.1, 31.6, 28.1, 24.2, 16.2, 10.0,  2.2],
    [32.5, 36.4, 39.0, 38.7, 35.7, 32.0, 28.1, 19.3, 11.9,  2.9],
    [32.3, 35.9, 38.3, 38.8, 37.3, 34.6, 31.1, 21.7, 13.3,  3.1],
], name="thrust")  # in 1000 lb
# fmt: on
GRAVITY, WING, IMPULSE = 32.174, 530, 1600


def flight(t, x, u, s):
    mach, force = x.v / sound(x.h), WING * density(x.h) * x.v**2 / 2
    push, lift = 1000 * thrust(mach, x.h), force * lift_slope(mach) * u.attack
    drag = force * base_drag(mach) + induced(mach) * lift * u.attack
    return {
        "h": x.v * pyo.sin(x.angle),
        "v": (push * pyo.cos(u.attack) - drag) / x.mass - GRAVITY * pyo.sin(x.angle),
        "angle": ((push * pyo.sin(u.attack) + lift) / x.mass - GRAVITY * pyo.cos(x.angle)) / x.v,
        "mass": -push / (GRAVITY * IMPULSE),
    }


model = m = pyo.ConcreteModel()
m.climb = pe.Stage(
    pe.System(("h", "v", "angle", "mass"), ("attack",), flight),
    duration=(100, 800),
    initial={"h": 0, "v": 424.26, "angle": 0, "mass": 42000 / GRAVITY},
    final={"h": 65600, "v": 968.148, "angle": 0},
    bounds={"h": (0, 69000), "v": (1, 2000), "angle": (-0.6981, 0.6981), "attack": (-0.7854, 0.7854)},
)
m.time = pyo.Objective(expr=m.climb.duration)
