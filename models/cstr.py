"""IDAES's dynamic CSTR, which saponifies ethyl acetate, when the rate constant is known to ±30 %.

The tank starts full of cold feed. Find the least heating after which at most 18 mol/m³ of ester is left,
without passing 320 K. The flowsheet is plain IDAES; `from_dae` makes it robust.
"""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import SaponificationReactionParameterBlock
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR
from pyomo.dae import Integral

import pyomo_ensemble as pe

FEED = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}  # mol/m³


def flowsheet():
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=True, time_set=[0, 3], time_units=pyo.units.s)
    fs.water = SaponificationParameterBlock()
    fs.reaction = SaponificationReactionParameterBlock(property_package=fs.water)
    fs.tank = tank = CSTR(
        property_package=fs.water,
        reaction_package=fs.reaction,
        has_holdup=True,
        has_equilibrium_reactions=False,
        has_heat_of_reaction=True,
        has_heat_transfer=True,
    )
    tank.inlet.temperature.fix(303.15)
    tank.inlet.pressure.fix(101325)
    tank.inlet.flow_vol.fix(1e-3)
    tank.outlet.flow_vol.fix(1e-3)  # with the volume fixed instead, the index would be 2
    tank.volume[0].fix(1.5e-3)
    tank.outlet.temperature[0].fix(303.15)
    for name, concentration in FEED.items():
        tank.inlet.conc_mol_comp[:, name].fix(concentration)
        if name != "H2O":
            tank.outlet.conc_mol_comp[0, name].fix(concentration)
    tank.heat_duty.setlb(0)
    tank.heat_duty.setub(2e5)

    m.not_too_hot = pyo.Constraint(fs.time, rule=lambda m, t: m.fs.tank.outlet.temperature[t] <= 320)
    m.purity = pyo.Constraint(expr=tank.outlet.conc_mol_comp[3, "EthylAcetate"] <= 18)
    fs.effort = Integral(fs.time, wrt=fs.time, rule=lambda fs, t: (fs.tank.heat_duty[t] / 1e5) ** 2)
    m.cost = pyo.Objective(expr=fs.effort)
    return m


def build(spread=0.3):
    rate = pe.Uniform(3.132e6 * (1 - spread), 3.132e6 * (1 + spread))
    return pe.from_dae(flowsheet(), ["fs.tank.heat_duty"], {"fs.reaction.arrhenius": rate})


model = build()
