"""Models in several styles, against Pyomo.DAE's own collocation and against SciPy."""

import io
import re
import runpy

import casadi
import independent
import numpy as np
import pyomo.environ as pyo
import pytest
from problems import ROOT, solve
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_ensemble as pe


def batch_reactor():
    """Indexed states, fixed starts, an algebraic variable and an objective at the end."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.species = pyo.Set(initialize=["A", "B"])
    m.barrier = pyo.Param(initialize=2500, mutable=True)
    m.c = pyo.Var(m.species, m.t, initialize=0.5)
    m.k = pyo.Var([1, 2], m.t, initialize=1)
    m.T = pyo.Var(m.t, bounds=(298, 398), initialize=340)
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.first = pyo.Constraint(m.t, rule=lambda m, t: m.k[1, t] == 4000 * pyo.exp(-m.barrier / m.T[t]))
    m.second = pyo.Constraint(m.t, rule=lambda m, t: m.k[2, t] == 6.2e5 * pyo.exp(-5000 / m.T[t]))

    @m.Constraint(m.species, m.t)
    def balance(m, j, t):
        made = m.k[1, t] * m.c["A", t] ** 2
        return m.dc[j, t] == (-made if j == "A" else made - m.k[2, t] * m.c["B", t])

    m.c["A", 0].fix(1)
    m.c["B", 0].fix(0)
    m.product = pyo.Objective(expr=m.c["B", 1], sense=pyo.maximize)
    return m, ["T"]


def crane():
    """A mass matrix, starts and ends as constraints, a design variable, a path limit and a late start."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(1, 4))
    m.spring = pyo.Var(bounds=(0.1, 5), initialize=1)
    m.x, m.y, m.v, m.w, m.force = (pyo.Var(m.t, initialize=0) for _ in range(5))
    m.dx, m.dy, m.dv, m.dw = (DerivativeVar(state) for state in (m.x, m.y, m.v, m.w))
    m.speeds = pyo.Constraint(m.t, [0, 1], rule=lambda m, t, n: m.dy[t] == m.w[t] if n else m.v[t] == m.dx[t])
    m.cart = pyo.Constraint(
        m.t, rule=lambda m, t: 2 * m.dv[t] + m.dw[t] * pyo.cos(m.y[t]) - m.force[t] == 0.2 * pyo.sin(2 * t)
    )
    m.swing = pyo.Constraint(
        m.t, rule=lambda m, t: m.dv[t] * pyo.cos(m.y[t]) + m.dw[t] == -m.spring * pyo.sin(m.y[t])
    )
    m.ends = pyo.ConstraintList()
    for state in (m.x, m.y, m.v, m.w):
        m.ends.add(state[1] == 0)
    m.ends.add(m.x[4] == 1)
    m.slow = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] <= 0.45)
    m.work = Integral(m.t, wrt=m.t, rule=lambda m, t: m.force[t] ** 2 + m.y[t] ** 2)
    m.cost = pyo.Objective(expr=m.work + 0.1 * (m.spring - 2) ** 2 + m.v[4] ** 2)
    return m, [m.force]


def tanks():
    """Nested blocks with units, a fixed input, and a level that is wanted halfway."""
    m = pyo.ConcreteModel()
    units = pyo.units
    m.t = ContinuousSet(initialize=[0, 5, 10])
    m.feed = pyo.Var(m.t, bounds=(0, 2), initialize=0.5, units=units.m**3 / units.s)

    @m.Block([1, 2])
    def tank(b, n):
        time = b.model().t
        b.area = pyo.Var(initialize=n, units=units.m**2)
        b.area.fix()
        b.level = pyo.Var(time, initialize=1, bounds=(0.01, 9), units=units.m)
        b.out = pyo.Var(time, initialize=0.5, units=units.m**3 / units.s)
        b.rise = DerivativeVar(b.level, units=units.m / units.s)
        b.drain = pyo.Constraint(
            time, rule=lambda b, t: b.out[t] == 0.5 * units.m**2.5 / units.s * pyo.sqrt(b.level[t])
        )
        b.level[0].fix(1)

    @m.Constraint([1, 2], m.t)
    def balance(m, n, t):
        own = m.tank[n]
        return own.area * own.rise[t] + own.out[t] == (m.feed[t] if n == 1 else m.tank[1].out[t])

    m.halfway = pyo.Constraint(expr=m.tank[2].level[5] >= 1.3 * units.m)
    m.use = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.feed[t] - 0.5 * units.m**3 / units.s) ** 2)
    m.cost = pyo.Objective(expr=m.use + (m.tank[2].level[10] - units.m) ** 2 * units.m**4 / units.s)
    return m, ["feed"]


def by_collocation(m):
    """Pyomo.DAE sums an Integral by trapezoids, so each becomes a state, as exact as the others."""
    for integral in list(m.component_objects(Integral)):
        m.total = pyo.Var(m.t, initialize=0)
        m.growth = DerivativeVar(m.total)
        rule = INTEGRANDS[integral.name]
        m.grows = pyo.Constraint(m.t, rule=lambda m, t: m.growth[t] == rule(m, t))
        m.total[m.t.first()].fix(0)
        m.cost.expr = pyo.expr.replace_expressions(m.cost.expr, {id(integral): m.total[m.t.last()]})
        m.del_component(integral)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=80, ncp=3)
    assert pyo.check_optimal_termination(pyo.SolverFactory("ipopt").solve(m))
    return pyo.value(next(m.component_data_objects(pyo.Objective)))


INTEGRANDS = {"work": lambda m, t: m.force[t] ** 2 + m.y[t] ** 2, "use": lambda m, t: (m.feed[t] - 0.5) ** 2}


def printed(m):
    text = io.StringIO()
    m.pprint(text)
    return re.sub(
        r" +\w+ :\s+Reals", "", text.getvalue()
    )  # without Stale, which any solve changes everywhere


@pytest.mark.parametrize("style", [batch_reactor, crane, tanks])
def test_it_agrees_with_pyomos_own_collocation(style):
    m, controls = style()
    before = printed(m)
    solution = solve(pe.from_dae(m, controls), tolerance=1e-5)
    assert solution.check.passed and printed(m) == before
    assert solution.check.objective == pytest.approx(by_collocation(m), rel=1e-4)


@pytest.mark.parametrize(
    "measure, reduce", [(pe.Mean(), np.average), (pe.Min(), lambda values, weights: min(values))]
)
def test_an_uncertain_param_and_start(measure, reduce):
    m, controls = batch_reactor()
    uncertain = {"barrier": pe.Uniform(2400, 2600), "c[A,0]": pe.Uniform(0.9, 1.1)}
    solution = solve(pe.from_dae(m, controls, uncertain, measure=measure))
    barrier, start, weights = independent.box((2400, 2600), (0.9, 1.1), (6, 5))

    def rates(t, c, u):
        a, b = c.reshape(2, -1)
        made = 4000 * np.exp(-barrier / u[0]) * a**2
        return np.r_[-made, made - 6.2e5 * np.exp(-5000 / u[0]) * b]

    ends = independent.integrate(rates, solution.waveform, np.r_[start, 0 * start])[1][-1, len(start) :]
    assert solution.check.passed and solution.waveform.names == ("T",)
    assert solution.check["product"].simulated == pytest.approx(reduce(ends, weights=weights), rel=1e-6)
    assert solution.simulate(**{"barrier": barrier, "c[A,0]": start})["c[B]"] == pytest.approx(ends, rel=1e-6)


def test_constraints_hold_for_every_value_of_a_fixed_var():
    m, controls = tanks()
    solution = solve(pe.from_dae(m, controls, [(m.tank[2].area, pe.Uniform(1.5, 2.5))]))
    levels = solution.simulate(5, **{"tank[2].area": np.linspace(1.5, 2.5)})["tank[2].level"]
    assert solution.check.passed and levels.min() == pytest.approx(1.3, rel=1e-4) and levels.max() > 1.35


def second_set(m):
    m.z = ContinuousSet(bounds=(0, 1))
    m.wall = pyo.Var(m.t, m.z)


def unmatched(m):
    m.del_component(m.second)


def higher_index(m):
    m.del_component(m.second)
    m.held = pyo.Constraint(m.t, rule=lambda m, t: m.c["B", t] == 0.1 * t)


@pytest.mark.parametrize(
    "change, message",
    [
        (second_set, "z is a continuous set beside the time.*wrt=model.z"),
        (unmatched, r"no equation determines k\[2.*controls"),
        (higher_index, r"index is above 1.*held.*k\[2"),
    ],
)
def test_models_that_cannot_be_taken(change, message):
    m, controls = batch_reactor()
    change(m)
    with pytest.raises(pe.ModelError, match=message):
        pe.from_dae(m, controls)


def cstr_by_idas(waveform, factor):
    """The ester that is left and the highest temperature, from the balances written out for SUNDIALS."""
    x = casadi.SX.sym("x", 3)
    z = casadi.SX.sym("z", 2)
    heat = casadi.SX.sym("heat", 4)
    (ester, energy, time) = casadi.vertsplit(x)
    (kelvin, rate) = casadi.vertsplit(z)
    capacity = 55388 * 75.327
    renewal = 1e-3 / 1.5e-3
    width = casadi.SX.sym("width")
    duty = casadi.polyval(heat, time) / 1.5e-3
    slopes = [
        renewal * (100 - ester) - rate,
        renewal * capacity * (303.15 - kelvin) + 49000 * rate + duty,
        1 / width,
    ]
    law = factor * 3.132e6 * casadi.exp(-43000 / 8.314462618 / kelvin) * ester**2
    problem = {"x": x, "z": z, "p": casadi.vertcat(heat, width), "ode": width * casadi.vertcat(*slopes)}
    problem["alg"] = casadi.vertcat(energy / capacity - (kelvin - 303.15), rate - law)
    step = casadi.integrator(
        "tank", "idas", problem, 0, np.linspace(0.1, 1, 10), {"reltol": 1e-9, "abstol": 1e-6}
    )
    state = [100, 0]
    algebraic = [303.15, 1200]
    hottest = 0
    inside = np.linspace(0.1, 0.9, 4)
    for start, length in zip(waveform.edges, np.diff(waveform.edges)):
        piece = np.polyfit(inside, waveform(start + length * inside)[:, 0], 3)
        run = step(x0=[*state, 0], z0=algebraic, p=[*piece, length])
        state = run["xf"].full()[:2, -1]
        algebraic = run["zf"].full()[:, -1]
        hottest = max(hottest, run["zf"].full()[0].max())
    return state[0], hottest


def test_idaes_cstr_is_made_robust():
    names = runpy.run_path(str(ROOT / "models" / "cstr.py"))
    robust = solve(names["model"])
    nominal = solve(pe.from_dae(names["flowsheet"](), ["fs.tank.heat_duty"]))
    assert robust.check.passed and nominal.check.passed
    ester, kelvin = np.transpose([cstr_by_idas(robust.waveform, f) for f in np.linspace(0.7, 1.3, 5)])
    assert ester.max() == pytest.approx(18, rel=2e-4) and kelvin.max() <= 320 * (1 + 1e-4)
    assert cstr_by_idas(nominal.waveform, 0.7)[0] > 20


def test_the_cstr_with_a_fixed_volume_has_index_two():
    m = runpy.run_path(str(ROOT / "models" / "cstr.py"))["flowsheet"]()
    m.fs.tank.outlet.flow_vol.unfix()
    m.fs.tank.volume.fix(1.5e-3)
    with pytest.raises(pe.ModelError, match="index is above 1.*conc_water_eqn.*flow_vol"):
        pe.from_dae(m, ["fs.tank.heat_duty"])
