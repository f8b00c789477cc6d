import numpy as np
import plain_collocation
import pyomo.environ as pyo
import pytest
from problems import inversion, solve

import pyomo_ensemble as pe
from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.nlp.full.multipliers import multipliers_at_start
from pyomo_ensemble.nlp.full.problem import FullNlp
from pyomo_ensemble.nlp.reduced import chain
from pyomo_ensemble.nlp.reduced import dense as dense_chain
from pyomo_ensemble.nlp.reduced import problem as reduced
from pyomo_ensemble.nlp.reduced.dense import DenseChain
from pyomo_ensemble.nlp.reduced.problem import PyomoNlp, ReducedNlp
from pyomo_ensemble.nlp.reduced.sparse import SparseChain
from pyomo_ensemble.nlp.search.problem import SearchProblem
from pyomo_ensemble.spectral.schemes import Radau


def random_rates(seed, library):
    a, b, c = 0.5 * np.random.default_rng(seed).normal(size=(3, 2, 2))

    def rates(t, x, u, k):
        return [
            sum(
                a[i, j] * library.sin(k * x[j] + t) + b[i, j] * u[j] * x[1 - j] + c[i, j] * u[j] ** 2
                for j in range(2)
            )
            for i in range(2)
        ]

    return rates


def tangled_model(seed, **more):
    """Everything that the reduced space has to differentiate through, at once."""
    rates = random_rates(seed, pyo)
    m = pyo.ConcreteModel()
    m.gain = pyo.Var(initialize=0.8)

    def dynamics(t, x, u, s):
        return dict(zip("ab", rates(t, [x.a, x.b], [m.gain * u.u, u.v], s.k)))

    forward, backward = (pe.System(names, ("u", "v"), dynamics) for names in (("a", "b"), ("b", "a")))
    m.e = pe.Ensemble(k=pe.Uniform(0.5, 1.5, 10))
    mesh = {"segments": 3, "order": 3, **more}
    m.one = pe.Stage(
        forward, m.e, duration=(0.5, 1), initial=lambda s: {"a": m.gain**2 * s.k, "b": 0.3}, **mesh
    )
    m.two = pe.Stage(
        backward,
        m.e,
        duration=(0.4, 1),
        initial=m.one,
        bounds={"a": (None, 9)},
        control=pe.Phase(1),
        amplitude=0.7,
        **mesh,
    )
    m.fork = pe.Stage(
        backward, m.e, initial=m.one.then(lambda x, s: {"a": m.gain * x.a * x.b + s.k}), control=m.one, **mesh
    )
    m.path = m.two.path(lambda t, x, u, s: x.a * x.b + u.u * t <= m.gain)
    m.ends = m.two.endpoint(lambda x0, xT, s: x0.a * xT.b <= s.k)
    m.pick = pyo.Constraint(expr=m.one.x["a", 4, 2] * m.fork.x["b", 7, 9] * m.gain <= 1)
    spread = m.two.terminal(lambda x, s: x.a * m.gain, pe.Variance())
    tail = m.fork.integral(lambda t, x, u, s: x.a**2 * u.v + t, pe.CVaR(0.5))
    m.cost = pyo.Objective(
        expr=spread
        + tail
        + m.one.integral(lambda t, x, u, s: x.b * u.u) * m.fork.terminal(lambda x, s: x.b**3)
    )
    return m


def dense(pattern, values, shape):
    matrix = np.zeros(shape)
    np.add.at(matrix, pattern, values)
    return matrix


SPACES = {
    "reduced": lambda a: ReducedNlp(a, 1),
    "sparse": lambda a: ReducedNlp(a, 1),
    "rows": PyomoNlp,
    "full": FullNlp,
}


@pytest.fixture(params=[DenseChain, SparseChain])
def kind_of_chain(request, monkeypatch):
    monkeypatch.setattr(reduced, "cheapest_chain", lambda stages: (request.param, 1.0))


@pytest.mark.parametrize("scheme", [pe.Lobatto(), Radau(), pe.Gauss()], ids=repr)
def test_the_derivatives_of_path_rows_match_finite_differences(kind_of_chain, scheme):
    nlp = ReducedNlp(ActiveComponents(tangled_model(4, collocation=scheme)), 1)
    random = np.random.default_rng(0)
    chosen = np.sort(random.permutation(len(nlp.bulk.outputs))[:40])
    rows = np.append(np.arange(nlp.generic), nlp.generic + chosen)
    multipliers = np.zeros(nlp.generic + len(nlp.bulk.outputs))
    multipliers[rows] = random.normal(size=len(rows))

    def at(z):
        nlp.move_to(z)
        gradient, slopes, hessian = nlp.dense_derivatives(multipliers, chosen)
        values = np.concatenate([[nlp.objective], nlp.constraints, nlp.y[nlp.bulk.outputs[chosen]]])
        return values, np.vstack([gradient, slopes]), hessian

    _, slopes, hessian = at(nlp.start)
    for step in random.normal(size=(3, nlp.size)):
        values, moved, _ = (
            (a - b) / 2e-5 for a, b in zip(at(nlp.start + 1e-5 * step), at(nlp.start - 1e-5 * step))
        )
        assert slopes @ step == pytest.approx(values, rel=1e-6, abs=1e-6)
        assert hessian @ step == pytest.approx(np.append(1.0, multipliers[rows]) @ moved, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("scheme", [pe.Lobatto(), Radau()], ids=repr)
def test_the_states_of_either_chain_satisfy_the_models_own_rows(kind_of_chain, scheme):
    m = tangled_model(5, collocation=scheme)
    nlp = ReducedNlp(ActiveComponents(m), 1)
    nlp.load(nlp.start)
    residuals = [pyo.value(row.body) for stage in (m.one, m.two) for row in stage.collocation.values()]
    assert np.abs(residuals).max() < 1e-11


@pytest.mark.parametrize("seed, space", [(0, "reduced"), (1, "sparse"), (2, "rows"), (3, "full")])
def test_derivatives_match_finite_differences(seed, space, monkeypatch):
    kind = SparseChain if space == "sparse" else DenseChain
    monkeypatch.setattr(reduced, "cheapest_chain", lambda stages: (kind, 1.0))
    nlp = SPACES[space](ActiveComponents(tangled_model(seed)))
    random = np.random.default_rng(seed)
    multipliers = random.normal(size=len(nlp.lower))

    def at(z):
        nlp.move_to(z)
        slopes = np.vstack(
            [nlp.gradient(), dense(nlp.jacobian_pattern, nlp.jacobian(), (len(multipliers), nlp.size))]
        )
        return np.append(nlp.objective, nlp.constraints), slopes

    _, slopes = at(nlp.start)
    lower = dense(nlp.hessian_pattern, nlp.hessian(0.7, multipliers), (nlp.size,) * 2)
    for step in random.normal(size=(4, nlp.size)):
        values, moved = (
            (a - b) / 2e-6 for a, b in zip(at(nlp.start + 1e-6 * step), at(nlp.start - 1e-6 * step))
        )
        assert slopes @ step == pytest.approx(values, rel=1e-6, abs=1e-6)
        assert (lower + np.tril(lower, -1).T) @ step == pytest.approx(
            np.append(0.7, multipliers) @ moved, rel=1e-5, abs=1e-5
        )


def test_the_searchs_gradient_matches_finite_differences():
    problem = SearchProblem(ActiveComponents(tangled_model(0)), [], 1)
    random = np.random.default_rng(0)
    multipliers = random.normal(size=len(problem.lower))

    def merit(z):
        problem.move_to(z)
        return problem.objective + multipliers @ problem.constraints

    merit(problem.start)
    gradient = problem.gradient(multipliers)
    for step in 1e-6 * random.normal(size=(4, problem.size)):
        assert gradient @ step == pytest.approx(
            (merit(problem.start + step) - merit(problem.start - step)) / 2, rel=1e-6
        )


@pytest.mark.parametrize("order", [3, 9])
def test_kernels_match_the_plain_implementation(order):
    rates = random_rates(5, pyo)
    m = pyo.ConcreteModel()
    system = pe.System(
        ("a", "b"), ("u", "v"), lambda t, x, u, s: dict(zip("ab", rates(t, list(x), list(u), s.k)))
    )
    m.e = pe.Ensemble(k=pe.Uniform(0.5, 1.5, 2))
    m.run = pe.Stage(system, m.e, duration=2, initial={"a": 1, "b": 0}, segments=3, order=order)
    m.run.coefficient.fix()
    waveform = solve(m).waveform
    plain = random_rates(5, np)
    expected = plain_collocation.sweep(
        lambda t, x: plain(t, x, waveform(t), 1.5), [1, 0], np.linspace(0, 2, 4), order
    )
    assert [[m.run.x[name, n, 2].value for name in "ab"] for n in m.run.nodes] == pytest.approx(
        expected, abs=1e-11
    )


@pytest.mark.parametrize("order", [3, 5])
def test_interleaved_groups_of_states_agree_with_the_full_space(order):
    def rates(t, x, u, s):
        return {"a": s.k * x.c + u.u, "b": -x.b * u.u, "c": -pyo.sin(x.a), "d": x.b - x.d**2, "e": u.u**2}

    def optimum(solver):
        m = pyo.ConcreteModel()
        m.e = pe.Ensemble(k=pe.Uniform(1, 2, 2))
        system = pe.System(tuple("abcde"), "u", rates)
        m.run = pe.Stage(system, m.e, duration=1, initial=dict.fromkeys("abcde", 1), segments=3, order=order)
        m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: (x.a * x.d) ** 2 + x.b * x.c + x.e))
        return solve(m, solver)

    engine = optimum("ensemble")
    full = optimum("ipopt")
    assert "reduced" in engine.solver.solver and engine.solver.iterations < 10
    assert engine.objective == pytest.approx(full.objective, abs=1e-7)


def test_threads_and_chunks_do_not_change_derivatives(kind_of_chain, monkeypatch):
    model = inversion(pe.Uniform(-1, 1, 150), segments=4, order=4)
    results = []
    for threads, chunk in [(1, 100), (2, 3)]:
        monkeypatch.setattr(chain, "_WORK_PER_THREAD", 1)
        monkeypatch.setattr(dense_chain, "_CHUNK", chunk)
        nlp = ReducedNlp(ActiveComponents(model), threads)
        nlp.move_to(nlp.start)
        results.append(np.r_[nlp.objective, nlp.gradient(), nlp.hessian(1.0, np.ones(len(nlp.lower)))])
    assert results[0] == pytest.approx(results[1], abs=1e-13)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_end_state_converges_at_twice_the_order(order):
    logistic = pe.System("x", (), lambda t, x, u, s: {"x": x.x * (1 - x.x)})
    errors = []
    for segments in (8, 16):
        m = pyo.ConcreteModel()
        m.run = pe.Stage(logistic, duration=3, initial={"x": 0.1}, segments=segments, order=order)
        solve(m)
        errors.append(abs(m.run.state_at(3)["x"] - 1 / (1 + 9 * np.exp(-3))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * order, abs=0.15)


@pytest.mark.parametrize("state, limit, rounds", [("Mx", 0.95, 1), ("My", 0.3, 0)])
def test_the_multipliers_of_an_optimum_make_it_stationary(state, limit, rounds):
    m = inversion(amplitude=1.2, bounds={"v": (-0.3, 0.3)})
    m.gentle = m.pulse.path(lambda t, x, u, s: x[state] <= limit)
    assert solve(m, max_refinements=rounds).solver.converged
    nlp = FullNlp(ActiveComponents(m))
    rows, (lower, upper) = multipliers_at_start(nlp, np.ones(len(nlp.lower) + nlp.size))
    gradient = nlp.gradient() - lower + upper
    np.add.at(gradient, nlp.jacobian_pattern[1], nlp.jacobian() * rows[nlp.jacobian_pattern[0]])
    assert np.abs(gradient).max() < 1e-5 < np.abs(rows[: nlp.generic]).max()
