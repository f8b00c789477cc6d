"""What `blocks/deferred` assumes of Pyomo's private attributes. A failure names what a new Pyomo changed."""

import re

import pyomo.environ as pyo
import pytest
from problems import ROOT
from pyomo.core.base.expression import ExpressionData
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import OptSolver, SolverResults

from pyomo_ensemble.blocks.deferred import private


def sample():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2])
    m.p = pyo.Param([1], initialize=3.0)
    m.c = pyo.Constraint([1], rule=lambda m, n: m.x[n] <= 1)
    m.e = pyo.Expression(expr=m.x[1] ** 2)
    return m


def loads_through_a_symbol_map(m):
    results = SolverResults()
    solution = private.solution_by_symbol()
    symbols = SymbolMap()
    symbols.addSymbol(m.x[2], "v")
    solution.variable["v"] = {"Value": 7.0}
    results.solution.insert(solution)
    private.attach_symbols(results, symbols)
    m.solutions.load_from(results)
    return m.x[2].value == 7


ASSUMPTIONS = {
    "_data": ("holds a component's entries by index", lambda m: m.x._data[1] is m.x[1] and m.p._data[1] == 3),
    "_apply_operation": ("works out one node", lambda m: m.e.expr._apply_operation([3, 2]) == 9),
    "_lb": ("is a variable's lower bound", lambda m: m.x[1].setlb(2) or m.x[1]._lb == 2),
    "_ub": ("is a variable's upper bound", lambda m: m.x[1].setub(3) or m.x[1]._ub == 3),
    "_index": ("is an entry's index", lambda m: m.x[2]._index == 2),
    "_component": ("is a weak reference to an entry's component", lambda m: m.x[1]._component() is m.x),
    "_constructed": ("backs is_constructed", lambda m: m.x._constructed and not pyo.Var()._constructed),
    "_anonymous_sets": (
        "holds the sets to construct first",
        lambda m: m.x.index_set() in m.x._anonymous_sets,
    ),
    "_create_objects_for_deepcopy": (
        "is called by clone",
        lambda m: callable(m.x._create_objects_for_deepcopy),
    ),
    "_domain": ("is a variable's domain", lambda m: m.x[1]._domain is pyo.Reals),
    "_active": ("is a row's switch", lambda m: m.c.deactivate() or not (m.c._active or m.c[1]._active)),
    "_arg": (
        "is the slot of a named expression's body",
        lambda m: ExpressionData._arg.__get__(m.e) is m.e.expr,
    ),
    "_instance": (
        "is a weak reference from the solutions to the model",
        lambda m: m.solutions._instance() is m,
    ),
    "_options_string_to_dict": (
        "reads options",
        lambda m: OptSolver._options_string_to_dict("a=1") == {"a": 1},
    ),
    "_cuid": ("says how a solution names its variables", loads_through_a_symbol_map),
    "_smap": ("maps a result's symbols to variables", loads_through_a_symbol_map),
}


@pytest.mark.parametrize("name", ASSUMPTIONS)
def test_pyomo_still_works_as_assumed(name):
    meaning, holds = ASSUMPTIONS[name]
    assert holds(sample()), f"In this Pyomo it is no longer true that {name} {meaning}."


def test_only_one_folder_touches_them():
    use = re.compile(rf"\.({'|'.join(ASSUMPTIONS)})\b")
    sources = [path for path in (ROOT / "pyomo_ensemble").rglob("*.py") if path.parent.name != "deferred"]
    assert not [f"{path.name}: {name}" for path in sources for name in use.findall(path.read_text("utf-8"))]
