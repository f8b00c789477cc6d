import codecs
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from problems import INTEGRATOR, effort, solve
from scipy import stats

import pyomo_ensemble as pe

TABLE = "omega,eps,weight\n-0.5,0.9,1\n0.25,1.0,2\n1.5,1.1,1\n"


def members(*sources, **parameters):
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(*sources, **parameters)
    return np.array(
        [[*(m.e.parameter[name, n] for name in m.e.parameter_names), m.e.weight[n]] for n in m.e.members]
    )


def shifted(*sources, **parameters):
    """Each member ends at k plus what the control adds."""
    m = pyo.ConcreteModel()
    m.e = pe.Ensemble(*sources, **parameters)
    m.run = pe.Stage(INTEGRATOR, m.e, duration=1, initial=lambda s: {"x": s.k}, segments=2)
    return m


@pytest.mark.parametrize(
    "given, exact",
    [
        (pe.Normal(1, 2, 3), stats.norm(1, 2)),
        (pe.Uniform(1, 3, 4), stats.uniform(1, 2)),
        *(
            (given, given)
            for given in (stats.beta(0.5, 3), stats.gamma(2), stats.truncnorm(-1, 2), stats.binom(5, 0.3))
        ),
    ],
)
def test_gauss_rules_have_the_distributions_moments(given, exact):
    values, weights = members(k=given).T
    assert [weights @ values**n for n in range(7)] == pytest.approx(
        [exact.moment(n) for n in range(7)], rel=1e-7
    )


@pytest.mark.parametrize("solver", ["ensemble", "ipopt", "pounce"])
@pytest.mark.parametrize(
    "measure, sense, expected",
    [(pe.Mean(), 1, 1 / 3), (pe.Max(), 1, 1), (pe.Min(), -1, -1), (pe.CVaR(0.5), 1, 7 / 12)],
)
def test_measures_as_objectives(solver, measure, sense, expected):
    m = shifted(k=pe.Uniform(0, 2))
    m.cost = pyo.Objective(
        expr=m.run.terminal(lambda x, s: sense * x.x**2, measure) + sense * 1e-7 * effort(m.run), sense=sense
    )
    solution = solve(m, solver, 1e-3)
    assert solution.check.passed and solution.check.objective == pytest.approx(expected, abs=2e-3)


def test_variance_and_a_worst_case_between_nodes_as_constraints():
    m = shifted(k=pe.Uniform(0, 2))
    m.spread = pyo.Expression(expr=m.run.terminal(lambda x, s: x.x, pe.Variance()))
    m.cap = pyo.Constraint(
        expr=m.run.terminal(lambda x, s: x.x - s.k - 5 * (s.k - 0.613) ** 2, pe.Max()) <= 2
    )
    m.gain = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x) - 1e-6 * effort(m.run), sense=pyo.maximize)
    solution = solve(m)
    assert solution.check.passed and solution.objective == pytest.approx(3, abs=2e-4)
    assert [pyo.value(m.spread), solution.check["spread"].simulated] == pytest.approx([1 / 3] * 2)


def test_bands_have_their_own_goals():
    m = shifted(k=pe.Bands(low=pe.Uniform(0, 1), high=pe.Uniform(4, 6)))
    m.floor = m.run.endpoint(lambda x0, xT, s: xT.x >= 3, band="high")
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x, band="low") + 1e-6 * effort(m.run))
    assert solve(m).check.objective == pytest.approx(-0.5, abs=1e-5)


@pytest.mark.parametrize("grid", [pe.SparseGrid(), pe.Sobol()])
def test_grids_for_many_parameters(grid):
    m = shifted(grid, k=pe.Normal(0, 1), **dict.fromkeys("abcd", pe.Uniform(0, 1)))
    m.cost = pyo.Objective(
        expr=m.run.terminal(lambda x, s: (x.x - s.a * s.b) ** 2 + s.c * s.d) + 1e-7 * effort(m.run)
    )
    solution = solve(m, tolerance=1e-3)
    assert solution.check.passed and solution.objective == pytest.approx(1 + 1 / 9 - 1 / 16 + 1 / 4, abs=2e-3)


def test_a_long_table_is_thinned_and_checked_whole():
    rows = np.random.default_rng(0).uniform(size=(3000, 3))
    np.savetxt("map.csv", rows, delimiter=",", header="k,b,weight", comments="")
    m = shifted(pe.Table("map.csv"))
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: (x.x - pyo.exp(s.b)) ** 2) + 1e-9 * effort(m.run))
    solution = solve(m)
    assert solution.check.passed and solution.check.points == 3000 and len(m.e.members) < 100
    assert solution.check.objective == pytest.approx(
        np.cov(rows[:, 0] - np.exp(rows[:, 1]), aweights=rows[:, 2], bias=True), abs=1e-7
    )


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TABLE.encode(),
        TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        TABLE.encode("utf-16-be"),
        ("Feldkarte für März\n" + TABLE.replace(",", ";").replace(".", ",")).encode("cp1252"),
        ("B1 map, scan 3,\n,,\n" + TABLE.upper().replace("\n", "\n,,\n")).encode(),
        ("sep=;\n" + TABLE.replace(",", " ; ").replace("\n", ";\r")).encode(),
        b'"Weight","Omega","Eps"\n1,"-0,5","0,9"\n2,"0,25",1\n1,"1,5","1,1"',
    ],
)
def test_tables_as_spreadsheets_save_them(content):
    Path("map.csv").write_bytes(content)
    assert members(pe.Table("map.csv")).tolist() == [[-0.5, 0.9, 0.25], [0.25, 1, 0.5], [1.5, 1.1, 0.25]]


@pytest.mark.parametrize(
    "text, message",
    [
        (TABLE.replace(",2", ",-2"), "line 3: the weight -2 is negative"),
        (TABLE.replace("1.0", ""), "line 3: column 'eps' is empty"),
        (TABLE.replace("-0.5", "#N/A"), "line 2: column 'omega' holds '#N/A'"),
        (TABLE.replace("0.9", "nan"), "line 2"),
        (TABLE.replace(".", ","), "line 2.*no heading"),
        ("k;weight\n1.234;1\n2.500;1\n", "line 2.*ambiguous.*decimal="),
        ("k;weight\n1,5;1\n2.5;1\n", "ambiguous"),
        ("k,K\n1,2\n", "line 1"),
        ("1,2\n3,4\n", "header"),
        ("", "no rows"),
    ],
)
def test_faults_in_a_table_name_the_line(text, message):
    Path("map.csv").write_text(text)
    with pytest.raises(pe.FileFormatError, match=message):
        pe.Table("map.csv")


def test_a_column_of_labels_is_no_parameter_but_one_of_bad_numbers_is_an_error():
    Path("map.csv").write_text("tissue,k\nliver,1\nfat,3\n")
    assert members(pe.Table("map.csv")).tolist() == [[1, 0.5], [3, 0.5]]
    for cell in ("5 Hz", "n/a"):
        Path("map.csv").write_text(f"omega,k\n{cell},1\n{cell},3\n")
        with pytest.raises(pe.FileFormatError, match="line 2: column 'omega'"):
            pe.Table("map.csv")


def test_a_heading_in_an_unknown_code_page_is_not_guessed():
    Path("map.csv").write_bytes("сдвиг,k\n1,2\n".encode("cp1251"))
    with pytest.raises(pe.FileFormatError, match="line 1.*encoding="):
        pe.Table("map.csv")
    assert pe.Table("map.csv", encoding="cp1251").names == ("сдвиг", "k")
    assert pe.Table("map.csv", ["k"]).names == ("k",)
