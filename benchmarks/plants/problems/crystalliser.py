"""Cools a batch so that its seeds grow large and few new crystals form, at 4 % supersaturation at most.

The new crystals are described by the moments of their sizes. The data are plausible, and of no real salt.
"""

# kg/kg, °C, and the seeds' first size as the unit of length.
INITIAL = {"solute": 0.17, "T": 50.0, "seed": 1.0, "moments": [0.0] * 4}
CONTROLS = {"jacket": (25, 52)}  # °C
GUESS = {"jacket": 48}
UNCERTAIN = {"growth": (0.85, 1.15), "nucleation": (0.7, 1.3)}
BOUNDS = {}
DURATION = 60  # min
BEST = -2.3807
SEEDS = 0.002  # kg/kg


def supersaturation(t, x, u, s, fn=None):
    return x.solute / (0.0629 + 0.00246 * x.T - 7.14e-6 * x.T**2) - 1


def rates(t, x, u, s, fn):
    excess = supersaturation(t, x, u, s)
    growth = 1.2 * s.growth * fn.exp(0.03 * (x.T - 50)) * excess
    births = 20 * s.nucleation * excess**2 * (x.seed**3 + x.moments[3])
    deposit = 3 * SEEDS * growth * (x.seed**2 + x.moments[2])
    return {
        "solute": -deposit,
        "T": 8 * (u.jacket - x.T) + 60 * deposit,
        "seed": growth,
        "moments": [births, *(k * growth * x.moments[k - 1] for k in (1, 2, 3))],
    }


def final_cost(x, s):
    return 0.1 * x.moments[3] - x.seed


LIMITS = {supersaturation: (None, 0.04)}
