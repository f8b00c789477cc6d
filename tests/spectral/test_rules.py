import math

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.special import roots_jacobi

from pyomo_ensemble.spectral.bases import LagrangeBasis, SplineBasis
from pyomo_ensemble.spectral.lgl import lobatto
from pyomo_ensemble.spectral.mesh import Mesh
from pyomo_ensemble.spectral.quadrature import Rule, gauss_legendre, smolyak, tensor, thin

EDGES = np.array([0, 0.1, 0.35, 0.4, 0.8, 1])


@pytest.mark.parametrize("order", [2, 5, 20, 101, 500])
def test_lgl_rule(order):
    rule = lobatto(order)
    assert rule.nodes[1:-1] == pytest.approx(roots_jacobi(order - 1, 1, 1)[0], abs=1e-14)
    assert rule.weights @ rule.nodes ** (2 * order - 2) == pytest.approx(2 / (2 * order - 1), rel=1e-12)
    assert rule.differentiation @ rule.nodes**order == pytest.approx(
        order * rule.nodes ** (order - 1), abs=1e-8
    )
    assert rule.integration @ rule.nodes**2 == pytest.approx((rule.nodes**3 + 1) / 3, abs=1e-12)
    points = np.linspace(-1, 1, 37)
    assert rule.interpolation(points) @ rule.nodes**order == pytest.approx(points**order, abs=1e-12)


def test_mesh_integrates_and_interpolates():
    mesh = Mesh(EDGES, 9)
    times = np.linspace(0, 1, 50)
    assert (mesh.weights * np.exp(mesh.points)).sum() == pytest.approx(math.e - 1, abs=1e-14)
    assert mesh.interpolate(np.exp(mesh.points), times) == pytest.approx(np.exp(times), abs=1e-13)


@pytest.mark.parametrize("degree", range(5))
def test_splines_match_scipy(degree):
    basis = SplineBasis(EDGES, degree)
    times = np.linspace(0, 1, 97)
    coefficients = np.random.default_rng(degree).normal(size=(basis.size, 2))
    expected = BSpline(basis.knots, coefficients, degree)
    assert basis.curve(coefficients)(times) == pytest.approx(expected(times), abs=1e-12)
    assert basis.fit(expected) == pytest.approx(coefficients, abs=1e-11)


def test_lagrange_basis_holds_polynomials():
    basis = LagrangeBasis(EDGES, 4)
    times = np.linspace(0, 1, 31)
    assert basis.curve(basis.anchors[:, None] ** 4)(times)[:, 0] == pytest.approx(times**4, abs=1e-13)


def test_tensor_and_sparse_grids_integrate_monomials():
    for rule in (
        tensor([gauss_legendre(4)] * 4),
        smolyak([lambda level: gauss_legendre(level + 1)] * 4, [3] * 4),
    ):
        assert rule.weights.sum() == pytest.approx(1)
        assert rule.weights @ (rule.points ** [2, 0, 4, 0]).prod(axis=1) == pytest.approx(1 / 15)


def test_thinning_keeps_moments_with_few_positive_weights():
    points = np.random.default_rng(0).normal(size=(2000, 2))
    few = thin(Rule(points, np.full(2000, 1 / 2000)), [6, 6])
    assert few.size <= 28 and few.weights.min() > 0
    assert few.weights @ (few.points ** [3, 2]).prod(axis=1) == pytest.approx(
        (points ** [3, 2]).prod(axis=1).mean()
    )
