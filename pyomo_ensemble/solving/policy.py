"""The tuned numbers by which a solve decides. Work is in vector operations, of about a nanosecond each."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # The choice of method, by the work of one iteration of IPOPT in reduced space.
    cheap_newton: float = 1e6  # below this, a search would gain less than it takes to set up
    polish_newton: float = 6e6  # up to this, IPOPT follows the search to find the last digits
    constrained_newton: float = 3e7  # up to this, it deals with constraints faster than penalties do
    search_advantage: float = 5.0  # gradients that such an iteration must cost, for a search to pay
    small_model: int = 40_000  # state values, up to which the full space is a quick second try
    quick_full_space: float = (
        1e8  # of an iteration there, up to which one system with limits goes there first
    )
    patience: int = 150  # iterations in reduced space for one system, which gains little from it
    second_try: int = 200  # iterations in full space after that has failed
    second_try_work: float = 5e9  # near infeasibility, an ensemble's full space is slow to factorise
    fewest_iterations: int = 20  # with which any try is worth making

    clearly_worse: float = 100.0  # times a gain worth having: another solver's result then gives way to ours

    # Other guesses.
    tries_other_guesses: bool = True
    durations: tuple[float, ...] = (0.25, 0.5, 0.75)  # between a free one's limits, on a logarithmic scale
    seeds: tuple[int, ...] = (1, 2, 3)
    guess_iterations: int = 300  # a guess that needs more is no better than the last
    runaway_model: int = 250_000  # state values, up to which the full space is tried under limits
    recovery_work: float = 8e9  # after which no further guess is tried
    look_around_work: float = 3e9  # the same, once there is an optimum
    attempt_work: float = 5e7  # of setting up a small problem and checking its result
    better: float = 1e-3  # of the objective's size; less may be the coarse mesh's doing

    # Finer grids.
    rounds_for_members: int = 10  # that must be allowed, for a plant to start with few members
    setbacks: int = 2  # finer grids for a solve that has failed, since a coarse one can fake that
    cold_gap: float = 100.0  # tolerances: after a larger gap, the last optimum is no warm start
    futile_rounds: int = 6  # grids in a row that leave a gap as it was; fewer may miss a narrow feature
    same_gap: float = 0.01  # the share by which a gap must change to have felt a finer grid
    stricter: float = 30.0  # times closer, to which a search that left a limit broken must then keep it
    strictest: float = 1e3  # so twice; if that does not do, the cause is another

    # Richer controls.
    enriches: bool = True
    large_gain: float = 10.0  # times the least that is worth a richer control; past it, repairs wait
    kept_for_repairs: int = 10  # rounds
    richer_work: float = 1e10  # under limits on the states, at the usual tolerance
    richer_work_of_an_ensemble: float = 3e9  # which leaves out the checks, and those grow with it
    usual_tolerance: float = 1e-4
    next_work: float = 2.0  # times the last richer control's
    next_work_of_an_ensemble: float = 10.0  # which then takes more solves to find its worst members
    large_full_space: int = 30_000  # state values, from which on another solver's iteration takes seconds

    # Full checks on the way, under a time limit.
    quick_check: float = 1e9  # below this work, one can wait until the limit has struck
    work_between_checks: float = 2.0  # times that of one, so that they take a third of the time at most

    # Hops, and a goal that the simulation just misses.
    hop_patience: float = 0.5  # of the hops, which may fail in a row
    hop_share: float = 0.1  # of the tolerance: a smaller gain counts as a failure
    top_ups: int = 12
    overshoot: float = 1.5  # times the miss, by which the NLP must then pass the goal
