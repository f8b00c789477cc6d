import pyomo.environ as pyo
import pytest
from problems import regulator, solve
from pyomo.gdp import Disjunct, Disjunction

import pyomo_ensemble as pe


def chosen(first, second):
    """At the optimum u is -1/2, which only the second disjunct allows."""
    solve(m := regulator())
    m.gentle = Disjunct()
    m.gentle.limit = m.run.path(lambda t, x, u, s: u.u >= -0.4)
    m.firm = Disjunct()
    m.firm.limit = m.run.path(lambda t, x, u, s: u.u >= -0.6)
    m.either = Disjunction(expr=[m.gentle, m.firm])
    m.gentle.indicator_var.value = first
    m.firm.indicator_var.value = second
    return m


def broken(m):
    return [finding.label for finding in pe.check(m).check.findings if not finding.passed]


def test_only_the_chosen_disjunct_binds_and_the_model_stays_as_it_is():
    m = chosen(False, True)
    assert pe.check(m).check.passed and m.gentle.active and m.gentle.ctype is Disjunct
    assert broken(chosen(True, False)) == ["gentle.limit"]


def test_a_choice_that_is_not_allowed_fails():
    assert broken(chosen(False, False)) == ["either"]
    m = chosen(False, True)
    m.rule = pyo.LogicalConstraint(expr=m.firm.indicator_var.implies(m.gentle.indicator_var))
    assert broken(m) == ["rule"]


def test_no_choice_is_refused():
    with pytest.raises(pe.ModelError, match=r"gentle.indicator_var is neither true nor false"):
        pe.check(chosen(None, True))
