"""The policy as tables: given these results, a solve tries these things and delivers that design."""

import math

import numpy as np
import pytest
from histories import FINER, RICHER, fault, gap, infeasible, methods, play, result, rough, traits

from pyomo_ensemble.nlp.task import Settings
from pyomo_ensemble.results.outcome import LEVELLED_OFF, Ending, Stop
from pyomo_ensemble.solving import conclusion
from pyomo_ensemble.solving.history import Trouble, Way

LATE = Ending.OUT_OF_TIME
CUT = result(LATE, holds=False, stop=LATE)
FAILED = result(Ending.FAILED, holds=False)
BROKEN = {"way": Way.SEARCH, "keeps_limits": False, "failures": {"limit": 2.0}}
LOOSE = result(holds=False, **BROKEN)
GOOD = Ending.GOOD_ENOUGH
ENSEMBLES_GUESSES = "WEAK STRAIGHT SEEDED SEEDED SEEDED"
LOOKS = traits(members=1, has_free_duration=True)

# By name: the results in turn, the request, what is tried, and the attempt that is delivered.
REFINEMENT = {
    "a pass ends it": ([result()], {}, "FIRST", 0),
    "a gap is repaired": ([gap(), gap(), result()], {}, "FIRST FINER FINER", 2),
    "a gap that no grid changes": ([gap(failures={"cost": 50.0})] * 7, {}, "FIRST" + " FINER" * 6, 6),
    "the search leaves a limit broken": ([LOOSE, result()], {}, "FIRST STRICTER", 1),
    "and goes on doing so": ([LOOSE] * 3, {}, "FIRST STRICTER STRICTER", 2),
    "a finer grid does not mend it": (
        [gap(**BROKEN), gap(**BROKEN), result()],
        {},
        "FIRST FINER STRICTER",
        2,
    ),
    "rounds run out": ([gap(), gap()], {"rounds": 1}, "FIRST FINER", 1),
    "a repair loses a pass": ([result(repair=FINER), FAILED], {}, "FIRST FINER", 0),
    "a finer grid does not fit": ([gap(), fault(Trouble.TOO_LARGE)], {}, "FIRST FINER", 0),
    "richer while it pays": ([rough(3), rough(2), rough(2 - 1e-6)], {}, "FIRST RICHER RICHER", 2),
    "richer everywhere before it ends": (
        [rough(3, False), rough(3, False), rough(3)],
        {},
        "FIRST RICHER RICHER",
        2,
    ),
    "richer is worse": ([rough(2), rough(3)], {}, "FIRST RICHER", 0),
    "richer fails": ([rough(2), FAILED], {}, "FIRST RICHER", 0),
    "repairs wait for a large gain": (
        [rough(3), gap(2, richer=RICHER), gap(2, richer=RICHER), result(cost=2)],
        {},
        "FIRST RICHER RICHER FINER",
        3,
    ),
    "a second solve keeps its grid": (
        [rough(2), rough(2)],
        {"given": traits(is_guess=False)},
        "FIRST RICHER",
        0,
    ),
    "unless a richer one pays": (
        [rough(3), rough(2), rough(2)],
        {"given": traits(is_guess=False)},
        "FIRST RICHER RICHER",
        1,
    ),
    "limits on states cap the work": (
        [rough(4), rough(3, work=3e9)],
        {"given": traits(limits_states=True)},
        "FIRST RICHER",
        1,
    ),
    "good enough": ([rough(2)], {"good_enough": 2.5}, "FIRST", 0),
    "just short of it": ([result(GOOD, 2.1), result(GOOD, 1.99)], {"good_enough": 2}, "FIRST TOP_UP", 1),
    "a top-up fails": ([result(GOOD, 2.1), FAILED], {"good_enough": 2}, "FIRST TOP_UP", 0),
}
RECOVERY = {
    "a weak guess helps": ([infeasible(), result()], {}, "FIRST WEAK", 1),
    "and is then repaired": ([infeasible(), gap(), result()], {}, "FIRST WEAK FINER", 2),
    "every guess fails": ([infeasible()] * 6, {}, f"FIRST {ENSEMBLES_GUESSES}", 0),
    "then the grid": (
        [infeasible(richest=RICHER), *[infeasible()] * 5, result()],
        {},
        f"FIRST {ENSEMBLES_GUESSES} FINER",
        6,
    ),
    "but only twice": (
        [infeasible(repair=FINER, is_inexact=True, work=1e10)] * 4,
        {},
        "FIRST WEAK FINER FINER",
        3,
    ),
    "one guess, whatever the work": ([infeasible(work=1e12)] * 2, {}, "FIRST WEAK", 0),
    "a finer grid turns infeasible": ([gap(), infeasible(), result()], {}, "FIRST FINER WEAK", 2),
    "one system": (
        [infeasible(), infeasible(), result()],
        {"given": traits(members=1)},
        "FIRST STRAIGHT SAME",
        2,
    ),
    "it had met the limits": ([result(Ending.STALLED, met=True), result()], {}, "FIRST CAUTIOUS", 1),
    "undefined at the guess": ([fault(), fault(), result()], {}, "FIRST WEAK STRAIGHT", 2),
    "a refusal is final": ([fault(Trouble.REFUSED)], {}, "FIRST", None),
    "it never moved": ([result(has_moved=False), result(cost=0.0)], {}, "FIRST DISTURBED", 1),
    "and was optimal": ([result(has_moved=False), result()], {}, "FIRST DISTURBED", 0),
    "a residue set the scales": (
        [result(sizes={"run": np.ones(1)}), result(cost=0.1)],
        {},
        "FIRST RESIZED",
        1,
    ),
    "other durations": (
        [result(cost=2), result(cost=3), result(cost=1), FAILED],
        {"given": LOOKS},
        "FIRST DURATION DURATION DURATION",
        2,
    ),
    "within their work": ([result(work=4e9)], {"given": LOOKS}, "FIRST", 0),
    "an option switches nothing off": (
        [infeasible(), result()],
        {"settings": Settings({"print_level": 0, "max_iter": 5000}, iterations=5000)},
        "FIRST WEAK",
        1,
    ),
    "but the user's limit holds": (
        [result(Ending.OUT_OF_ITERATIONS, holds=False, repair=FINER, is_inexact=True)],
        {"settings": Settings(iterations=10)},
        "FIRST",
        0,
    ),
}
HOPS = {
    "a better one is kept": (
        [result(cost=2), result(cost=1), result(cost=3)],
        {"hops": 2},
        "FIRST HOP HOP",
        1,
    ),
    "half may fail in a row": ([result(), FAILED, fault()], {"hops": 4}, "FIRST HOP HOP", 0),
    "a worse one is not repaired": ([result(), gap(2)], {"hops": 1}, "FIRST HOP", 0),
    "a better one is": ([result(), gap(0.5), result(cost=0.6)], {"hops": 1}, "FIRST HOP FINER", 2),
    "before any richer control": ([rough(2), FAILED, rough(2)], {"hops": 1}, "FIRST HOP RICHER", 2),
}
NAMED = {"names_a_solver": True}
SOLVERS = {
    "the engine leads": ([gap(), result(), result()], NAMED, "FIRST FINER CONFIRM", 2),
    "the last solve fails": ([result(), FAILED], NAMED, "FIRST CONFIRM", 0),
    "the engine is refused": ([fault(Trouble.REFUSED), gap(), result()], NAMED, "FIRST FIRST FINER", 2),
    "it is told not to lead": ([gap(), result()], NAMED | {"engine_first": False}, "FIRST FINER", 1),
    "integers": ([result()], NAMED | {"given": traits(is_smooth=False)}, "FIRST", 0),
}
TABLE = REFINEMENT | RECOVERY | HOPS | SOLVERS


@pytest.mark.parametrize("name", TABLE)
def test_what_is_tried_and_delivered(name):
    results, request, tried, delivered = TABLE[name]
    assert play(results, **request)[:2] == (tried.split(), delivered)


@pytest.mark.parametrize(
    "results, request_, delivered, ending",
    [
        ([rough(2), CUT], {}, 0, LATE),
        ([result(), result(cost=0.5), CUT], {"hops": 9}, 1, LATE),
        ([rough(2, stop=Ending.INTERRUPTED)], {}, 0, Ending.INTERRUPTED),
        ([result(), CUT], NAMED, 0, LATE),
        ([gap(1), result(LATE, 2, holds=False, stop=LATE)], {}, 0, LATE),
        ([result(stop=LATE)], {}, 0, None),  # nothing was left to do
    ],
)
def test_an_early_end_delivers_the_best_design_and_says_why(results, request_, delivered, ending):
    _, number, standing, finish = play(results, **request_)
    assert number == delivered and conclusion.early_ending(standing, standing.leader, finish) is ending


def test_a_guess_that_nothing_has_confirmed_is_not_optimal():
    standing = play([result(has_moved=False), FAILED])[2]
    outcome = conclusion.own_outcome(standing, standing.leader)
    assert outcome.ending is Ending.STALLED and not outcome.converged and "guess" in outcome.message


def test_infeasible_is_not_said_once_a_design_has_kept_the_limits():
    _, number, standing, _ = play([gap(), *[infeasible()] * 6])
    assert number == 0 and conclusion.own_outcome(standing, standing.leader).ending is not Ending.INFEASIBLE


DONE = Stop.at(Ending.CONVERGED)
SLOW = Stop.at(Ending.OUT_OF_ITERATIONS)
BROKE = Stop.at(Ending.FAILED)
CANNOT_START = Stop.at(Ending.UNDEFINED)
# By name: the model, how its runs end, the methods that run, and the run that is checked.
METHODS = {
    "small": (traits(), [DONE], "REDUCED", 0),
    "middling": (traits(3e6), [LEVELLED_OFF, DONE], "SEARCH REDUCED", 1),
    "large": (traits(1e8), [LEVELLED_OFF], "SEARCH", 0),
    "large, with duals": (traits(1e8, wants_multipliers=True), [LEVELLED_OFF, DONE], "SEARCH REDUCED", 1),
    "stiff": (traits(1e8, math.inf), [DONE], "REDUCED", 0),
    "stiff, with many states": (traits(math.inf, math.inf), [DONE], "FULL", 0),
    "limits on members": (traits(1e9, limits_states=True, needs_penalties=True), [DONE], "REDUCED", 0),
    "limits on one system": (traits(members=1, has_state_rows=True), [DONE], "FULL", 0),
    "guessed states": (traits(has_guessed_states=True), [DONE], "FULL", 0),
    "a free start": (traits(obstacle="a start is free"), [DONE], "FULL", 0),
    "unstable": (traits(instability="it grows"), [DONE], "FULL", 0),
    "the search cannot start": (traits(1e8), [CANNOT_START, DONE], "SEARCH REDUCED", 1),
    "nor can reduced space": (traits(), [CANNOT_START, DONE], "REDUCED FULL", 1),
    "a second try": (traits(), [BROKE, DONE], "REDUCED FULL", 1),
    "which fails too": (traits(), [BROKE, BROKE], "REDUCED FULL", 0),
    "but not when large": (traits(state_values=10**5), [BROKE], "REDUCED", 0),
    "one system goes on": (traits(members=1), [SLOW, BROKE, DONE], "REDUCED FULL REDUCED", 2),
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("options", [{}, {"print_level": 0, "mu_strategy": "monotone"}])
def test_which_methods_run(name, options):
    given, stops, ways, checked = METHODS[name]
    assert methods(given, stops, settings=Settings(options)) == (ways.split(), checked)


@pytest.mark.parametrize("space, way", [("full", "FULL"), ("reduced", "REDUCED")])
def test_a_space_that_is_asked_for_is_the_only_one(space, way):
    assert methods(traits(), [BROKE], space=space) == ([way], 0)


PLANT = traits(has_rough_check=True, limits_states=True, check_work=1e10)


@pytest.mark.parametrize(
    "results, options, tried, delivered",
    [
        ([result(is_rough=True), result()], {}, "FIRST CHECK", 1),
        ([result(is_rough=True), gap(), result()], {}, "FIRST CHECK FINER", 2),
        # A design that a full check has overturned is not delivered, nor is any that only passed roughly.
        ([rough(2, is_rough=True), result(is_rough=True), result(holds=False)], {}, "FIRST RICHER CHECK", 2),
        (
            [
                rough(2, is_rough=True),
                result(Ending.INTERRUPTED, is_rough=True, stop=Ending.INTERRUPTED),
                result(cost=2, stop=Ending.INTERRUPTED),
            ],
            {},
            "FIRST RICHER CHECK",
            2,
        ),
        # Under a time limit one is checked early, in case there is no time for the last check.
        (
            [
                rough(2, is_rough=True),
                rough(2),
                result(is_rough=True),
                result(holds=False, size=None, stop=Ending.OUT_OF_TIME),
            ],
            {"seconds": 10},
            "FIRST CHECK RICHER CHECK",
            1,
        ),
    ],
)
def test_only_what_is_checked_in_full_is_delivered(results, options, tried, delivered):
    assert play(results, PLANT, **options)[:2] == (tried.split(), delivered)
