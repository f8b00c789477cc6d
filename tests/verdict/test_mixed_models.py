"""Random models in which features meet, each beside its twin in NumPy and SciPy."""

from collections import Counter

import pytest

from benchmarks.mixed import uncertainty
from benchmarks.mixed.drawing import draw, draw_without_limits, reference
from benchmarks.mixed.mutations import CAUGHT
from benchmarks.mixed.problems import DESIGNED, features
from benchmarks.mixed.structures import MEASURES
from benchmarks.mixed.suite import PROBLEMS
from benchmarks.mixed.trial import trial

FEASIBLE = (0, 15, 25, 40, 60, 80, 100, 120, 150, 180, 421)
TRAPS = (5, 135, 641)
LIMITS = "state control amplitude slew energy duration design path endpoint own final entry coefficient"
TABLES = "dynamics equations initial final bound jump terminal at integral path endpoint objective constraint"
FEATURES = {
    *("hand", "bilinear", "schrodinger", "lindblad", "vectors", "units", "second solve"),
    *("algebraic linear", "algebraic guess", "algebraic bound", "root bound", "varying bound"),
    *("0 parameters", "1 parameters", "2 parameters", "uniform", "normal", "samples", "bands"),
    *("jump", "free start", "free duration", "terminal", "at", "integral", *MEASURES),
    *(*DESIGNED, "none", "shared", "played", "zero_ends", "periodic", "continuous"),
    *("fixed coefficient", "bounded coefficient", "fixed state", "bounded state", "deactivated row"),
    *(f"{kind} limit" for kind in LIMITS.split()),
    *(f"table {word}" for word in (*TABLES.split(), "plain", "branch", "band")),
    *(f"trap table in {place}" for place in TABLES.split()),
    *(f"trap played {word}" for word in ("amplitude", "slew", "energy", "control", "zero_ends", "periodic")),
}


def test_the_seeds_cover_every_feature():
    problems = [draw_without_limits(seed) for seed in range(PROBLEMS)]
    counts = Counter(feature for problem in problems for feature in features(problem))
    assert set(counts) == FEATURES
    assert 0.07 < sum(problem.trap is not None for problem in problems) / PROBLEMS < 0.13


@pytest.mark.parametrize("seed", range(0, PROBLEMS, 37))
def test_the_reference_control_breaks_a_statement_only_in_a_trap(seed):
    problem = draw(seed)
    assert (max(reference(problem).violations().values(), default=0) > 1e-6) == (problem.trap is not None)


@pytest.mark.parametrize("seed", FEASIBLE)
def test_a_pass_agrees_with_the_twin_and_each_tightened_statement_is_named(seed):
    result = trial(seed)
    assert result.trap is None
    assert result.ending == "passed", result.remark
    assert not result.is_false_pass, f"{result.figure} is off by {result.error:.3g} tolerances"
    assert result.mutations
    assert {name: ending for name, ending in result.mutations.items() if ending != CAUGHT} == {}


@pytest.mark.parametrize("seed", TRAPS)
def test_a_trap_does_not_pass(seed):
    result = trial(seed)
    assert result.trap is not None
    assert result.ending in ("failed", "refused"), f"{result.trap}: {result.remark}"


@pytest.mark.parametrize("seed", [0, 4, 11, 12])
def test_correlations_tables_noise_chances_and_replays_agree_with_their_twin(seed):
    result = uncertainty.trial(seed)
    assert result["passed"] and result["error"] < 1 and result["is_kept"] and result["is_named"]
