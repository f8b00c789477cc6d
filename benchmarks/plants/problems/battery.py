"""The most charge into a lithium cell in 20 minutes, without plating lithium or passing 45 °C.

The anode is one particle of 20 shells, in which diffusion and the reaction quicken with heat. The data are
plausible, and those of no real cell.
"""

SHELLS = 20

INITIAL = {"filled": [0.1] * SHELLS, "T": 298.0}  # shares of the capacity, and K
CONTROLS = {"current": (0, 4)}  # capacities an hour
UNCERTAIN = {"diffusion": (0.8, 1.2), "resistance": (0.9, 1.1), "cooling": (0.8, 1.2)}
BOUNDS = {"T": (None, 318)}
DURATION = 1200  # s
BEST = -0.71033


def quickening(x, fn):
    return fn.exp(3600 * (1 / 298 - 1 / x.T))


def rates(t, x, u, s, fn):
    speed = s.diffusion * quickening(x, fn) / 2500
    inner = [speed * k**2 / SHELLS * (x.filled[k] - x.filled[k - 1]) for k in range(1, SHELLS)]
    inward = [0.0, *inner, u.current / 3600 / 3]
    volumes = [((k + 1) ** 3 - k**3) / 3 / SHELLS**3 for k in range(SHELLS)]
    return {
        "filled": [(inward[k + 1] - inward[k]) / volumes[k] for k in range(SHELLS)],
        "T": 0.008 * s.resistance * u.current**2 - s.cooling * (x.T - 298) / 400,
    }


def anode_potential(t, x, u, s, fn):
    """In V, against lithium."""
    surface = x.filled[SHELLS - 1]
    at_rest = 0.2 - 0.13 * surface + 0.5 * fn.exp(-30 * surface)
    return at_rest - 0.0514 * fn.asinh(s.resistance * u.current / quickening(x, fn))


def running_cost(t, x, u, s):
    """Heat ages the cell."""
    return (-u.current + 0.2 * ((x.T - 298) / 20) ** 2) / 3600


LIMITS = {anode_potential: (0.045, None)}
