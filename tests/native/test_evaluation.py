"""A tape with a root gives the same values in machine code as its closed form does."""

import numpy as np

from pyomo_ensemble.native.evaluation import evaluate
from pyomo_ensemble.tracing.roots import Root
from pyomo_ensemble.tracing.tape import Tape


def test_many_roots_keep_their_places_and_their_branch():
    square = Tape.record(lambda v: [v[0] * v[0] - v[1]], 2)
    lower = Root(square, guess=(-1.0,), sizes=(1.0,), others=1, origin=(1.0,))
    tape = Tape.record(lambda v: [lower([v[0] + v[2]])[0], 2.0], 3)
    rows = np.linspace(0.1, 50, 301)[:, None]
    columns = np.linspace(-1, 1, 101)
    roots, constant = evaluate(tape, [rows, 7.0, columns])
    exists = rows + columns > 1e-6
    assert (constant == 2).all() and np.isnan(roots[rows + columns < -1e-6]).all()
    np.testing.assert_allclose(roots[exists], -np.sqrt((rows + columns)[exists]), rtol=1e-12)
