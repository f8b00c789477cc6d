"""Functions that kernels compute in all lanes at once agree with NumPy, also at the ends of their range."""

import numpy as np
import pytest

from pyomo_ensemble.native.emit import VECTOR
from pyomo_ensemble.native.jit import compiled
from pyomo_ensemble.native.lanes import to_lanes
from pyomo_ensemble.tracing.tape import Tape, apply

RANDOM = np.random.default_rng(0)
EDGES = [0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 2e-308, 1.7e308, 709.7, 709.9, -745.0, -746.5]
VALUES = np.concatenate(
    [
        EDGES,
        RANDOM.uniform(-700, 700, 2000),
        10 ** RANDOM.uniform(-320, 308, 2000),
        RANDOM.normal(1, 1e-3, 2002),
    ]
)


def write(k, tape):
    values = k.array("values", VECTOR, 0)
    for block in k.range(k.integer("blocks")):
        values[block] = tape([values[block]])[0]


@pytest.mark.parametrize(
    "operation, more, accuracy", [("exp", (), 5e-16), ("log", (), 7e-16), ("pow", (0.8,), 2e-13)]
)
def test_they_match_numpy(operation, more, accuracy):
    tape = Tape.record(lambda v: [apply(operation, v[0], *more)], 1)
    given = VALUES[(operation != "pow") | (-np.inf < VALUES)]
    values = to_lanes(given)
    compiled(write, tape).bind({"values": values, "blocks": len(values)})()
    found = values.ravel()[: len(given)]
    np.testing.assert_allclose(found, tape.evaluate([given])[0], rtol=accuracy, atol=1e-323)
