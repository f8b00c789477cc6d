"""Doubles a nuclear core's power in 100 s without overshooting by 4 %. Ours goes in as a Pyomo.DAE model.

It has point kinetics with three groups of delayed neutrons, and feedback from the fuel and the coolant.
The prompt neutrons are a hundred times quicker than anything else. The data are of no real core.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_ensemble as pe

DELAYED = (0.0016, 0.0038, 0.0011)  # shares of the neutrons
DECAYS = (0.026, 0.19, 1.4)  # 1/s
LIFETIME = 5e-5  # s

# Shares of full power, and K above the start.
INITIAL = {"power": 0.5, "precursors": [0.5] * 3, "fuel": 0.0, "coolant": 0.0}
CONTROLS = {"rods": (0, 0.008)}
GUESS = {"rods": 0.002}
UNCERTAIN = {"doppler": (1.8e-5, 2.2e-5), "transfer": (0.18, 0.22)}
BOUNDS = {"power": (None, 1.04), "fuel": (None, 260)}
LIMITS = {}
DURATION = 100  # s
BEST = 2.438


def rates(t, x, u, s, fn):
    reactivity = u.rods - s.doppler * x.fuel - 1e-4 * x.coolant
    delayed = sum(share * (x.precursors[k] - x.power) for k, share in enumerate(DELAYED))
    heat = s.transfer * (x.fuel - x.coolant)
    return {
        "power": (reactivity * x.power + delayed) / LIFETIME,
        "precursors": [decay * (x.power - x.precursors[k]) for k, decay in enumerate(DECAYS)],
        "fuel": 80 * (x.power - 0.5) - heat,
        "coolant": 0.2 * heat - x.coolant,
    }


def running_cost(t, x, u, s):
    return (x.power - 1) ** 2 + 1e3 * u.rods**2


def build():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, DURATION))
    m.groups = pyo.RangeSet(0, 2)
    m.doppler = pyo.Param(initialize=2e-5, mutable=True)
    m.transfer = pyo.Param(initialize=0.2, mutable=True)
    m.rods = pyo.Var(m.t, bounds=CONTROLS["rods"], initialize=GUESS["rods"])
    m.power = pyo.Var(m.t, bounds=BOUNDS["power"])
    m.precursors = pyo.Var(m.groups, m.t)
    m.fuel = pyo.Var(m.t, bounds=BOUNDS["fuel"])
    m.coolant = pyo.Var(m.t)
    m.reactivity = pyo.Var(m.t)
    m.heat = pyo.Var(m.t)
    for name, start in (("power", 0.5), ("precursors", 0.5), ("fuel", 0), ("coolant", 0)):
        state = m.component(name)
        m.add_component(f"d_{name}", DerivativeVar(state, wrt=m.t))
        (state[:, 0] if name == "precursors" else state[0]).fix(start)

    @m.Constraint(m.t)
    def feedback(m, t):
        return m.reactivity[t] == m.rods[t] - m.doppler * m.fuel[t] - 1e-4 * m.coolant[t]

    @m.Constraint(m.t)
    def cooling(m, t):
        return m.heat[t] == m.transfer * (m.fuel[t] - m.coolant[t])

    @m.Constraint(m.t)
    def neutrons(m, t):
        delayed = sum(DELAYED[k] * (m.precursors[k, t] - m.power[t]) for k in m.groups)
        return LIFETIME * m.d_power[t] == m.reactivity[t] * m.power[t] + delayed

    @m.Constraint(m.groups, m.t)
    def decay(m, k, t):
        return m.d_precursors[k, t] == DECAYS[k] * (m.power[t] - m.precursors[k, t])

    @m.Constraint(m.t)
    def fuel_balance(m, t):
        return m.d_fuel[t] == 80 * (m.power[t] - 0.5) - m.heat[t]

    @m.Constraint(m.t)
    def coolant_balance(m, t):
        return m.d_coolant[t] == 0.2 * m.heat[t] - m.coolant[t]

    m.miss = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.power[t] - 1) ** 2 + 1e3 * m.rods[t] ** 2)
    m.cost = pyo.Objective(expr=m.miss)
    uncertain = [(m.component(name), pe.Uniform(*span)) for name, span in UNCERTAIN.items()]
    return pe.from_dae(m, controls=[m.rods], uncertain=uncertain, quiet=True)
