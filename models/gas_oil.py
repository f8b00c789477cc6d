"""Three rate constants of the catalytic cracking of gas oil, fitted to 20 measurements.

The problem and its data are those of COPS 3.0, where the least misfit is 5.2366e-3.
"""

import pyomo.environ as pyo

import pyomo_ensemble as pe

# fmt: off
TIMES = [.025, .05, .075, .1, .125, .15, .175, .2, .225, .25, .3, .35, .4, .45, .5, .55, .65, .75, .85, .95]
OIL = [.8105, .6208, .5258, .4345, .3903, .3342, .3034, .2735, .2405, .2283,
       .2071, .1669, .153, .1339, .1265, .12, .099, .087, .077, .069]
GAS = [.2, .2886, .301, .3215, .3123, .2716, .2551, .2258, .1959, .1789,
       .1457, .1198, .0909, .0719, .0561, .046, .028, .019, .014, .01]
# fmt: on

model = m = pyo.ConcreteModel()
m.k = pyo.Var(range(3), bounds=(0, None), initialize=0)


def cracking(t, x, u, s):
    return {"oil": -(m.k[0] + m.k[2]) * x.oil**2, "gas": m.k[0] * x.oil**2 - m.k[1] * x.gas}


m.run = pe.Stage(pe.System(("oil", "gas"), (), cracking), duration=0.95, initial={"oil": 1, "gas": 0})
m.misfit = pyo.Objective(
    expr=sum(
        m.run.at(time, lambda x, s: (x.oil - oil) ** 2 + (x.gas - gas) ** 2)
        for time, oil, gas in zip(TIMES, OIL, GAS)
    )
)
