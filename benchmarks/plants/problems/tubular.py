"""Starts up a cooled tubular reactor with the least unconverted outflow, with no hot spot above 1.12.

Source: the axial dispersion model of Heinemann and Poore (1981), without dimensions, on finite volumes; its
data were not checked against that paper. The task, and 10 % uncertainty in reaction and cooling, are added.
"""

from types import SimpleNamespace

PECLET = 5


def transport(v):
    """Flow and dispersion, with a feed of 1 and Danckwerts's conditions at both ends."""
    cells = len(v)
    inner = [(v[k] + v[k + 1]) / 2 - (v[k + 1] - v[k]) * (cells / PECLET) for k in range(cells - 1)]
    flux = [1.0, *inner, v[cells - 1]]
    return [(flux[k] - flux[k + 1]) * cells for k in range(cells)]


def rates(t, x, u, s, fn):
    cells = range(len(x.c))
    reaction = [s.damkoehler * x.c[k] * fn.exp(25 - 25 / x.T[k]) for k in cells]
    matter = transport(x.c)
    heat = transport(x.T)
    return {
        "c": [matter[k] - reaction[k] for k in cells],
        "T": [heat[k] + 0.5 * reaction[k] - s.cooling * (x.T[k] - u.coolant) for k in cells],
    }


def running_cost(t, x, u, s):
    return x.c[len(x.c) - 1] + 10 * (u.coolant - 1) ** 2


def with_cells(cells, best):
    return SimpleNamespace(
        INITIAL={"c": [0.0] * cells, "T": [1.0] * cells},
        CONTROLS={"coolant": (0.9, 1.1)},
        GUESS={"coolant": 0.95},  # safe: at 1 the reactor ignites
        UNCERTAIN={"damkoehler": (0.15, 0.184), "cooling": (2.25, 2.75)},
        BOUNDS={f"T[{k}]": (None, 1.12) for k in range(cells)},
        LIMITS={},
        DURATION=4,  # residence times
        BEST=best,
        rates=rates,
        running_cost=running_cost,
    )
