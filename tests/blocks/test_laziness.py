import io

import pyomo.environ as pyo
import pytest
from problems import inversion, solve

import pyomo_ensemble as pe

STATES = 3 * 9 * 3
ROWS = 3 * 8 * 3


@pytest.fixture
def model():
    m = inversion(pe.Uniform(-0.5, 0.5, 2), segments=2, order=4)
    m.floor = m.pulse.path(lambda t, x, u, s: x.Mx >= -2)
    solve(m)
    return m


def test_solving_and_cloning_build_no_states_or_rows(model):
    for m in (model.clone(), model):
        assert not (m.pulse.x.made or m.pulse.collocation.made or m.floor.made)


def test_indexing_builds_one_state_with_its_value(model):
    assert model.pulse.x["Mz", 5, 1].value == pytest.approx(
        model.pulse.state_at(pyo.value(model.pulse.time[5]), omega=0)["Mz"]
    )
    assert len(model.pulse.x.made) == 1
    assert len(list(model.pulse.x["Mz", 8, :])) == 3
    with pytest.raises(KeyError):
        model.pulse.x["Mz", 9, 0]


def test_pprint_shows_every_row(model):
    stream = io.StringIO()
    model.pprint(stream)
    assert f"x : Size={STATES}" in stream.getvalue() and f"collocation : Size={ROWS}" in stream.getvalue()


def test_a_writer_gets_the_whole_model(model):
    model.write("model.nl")
    with open("model.nl") as stream:
        variables, constraints = map(int, stream.readlines()[1].split()[:2])
    assert (variables, constraints) == (STATES + 8, ROWS + 9 + 4 + 8 * 3)


def test_idaes_sees_a_complete_and_satisfied_model(model):
    from idaes.core.util.model_statistics import degrees_of_freedom, large_residuals_set

    assert degrees_of_freedom(model) == 8
    assert not large_residuals_set(model, 1e-7)
