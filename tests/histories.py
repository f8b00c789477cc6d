"""Plays the policy against scripted results, with no model."""

import math
from dataclasses import replace

import numpy as np

from pyomo_ensemble.blocks.regridding import Change
from pyomo_ensemble.nlp.task import Offer, Report
from pyomo_ensemble.results.outcome import Ending, Stop
from pyomo_ensemble.solving.history import (
    Attempt,
    Check,
    Fault,
    Finish,
    Prepare,
    Proposals,
    Purpose,
    Run,
    Traits,
    Trouble,
    Verdict,
    Way,
)
from pyomo_ensemble.solving.planning import next_step
from pyomo_ensemble.solving.policy import Policy
from pyomo_ensemble.solving.request import Request
from pyomo_ensemble.solving.standing import Standing

FINER = Change(meshes={"run": None})
RICHER = Change(knots={"run": np.zeros(1)})


def traits(newton=1e5, gradient=1e5, full=1e6, **fields):
    reduced = Offer(newton, None if newton < math.inf else "its states are too many to eliminate")
    offers = {Way.SEARCH: Offer(gradient), Way.REDUCED: reduced, Way.FULL: Offer(full)}
    return Traits(offers, **{"members": 9, **fields})


def result(ending=Ending.CONVERGED, cost=1.0, *, work=0.0, stop=None, met=False, iterations=10, **fields):
    """How one attempt turns out. Other keywords are of its verdict, or of what that proposes."""
    proposed = {name: fields.pop(name) for name in list(fields) if name in vars(Proposals())}
    outcome = Stop.at(ending).of("solver", iterations)
    nlp_cost = fields.pop("nlp_cost", cost if outcome.converged else math.inf)
    verdict = Verdict(outcome, cost=cost, nlp_cost=nlp_cost, proposals=Proposals(**proposed), **fields)
    return {"report": Report(outcome, work, met_the_limits=met), "verdict": verdict, "stop": stop}


def gap(cost=1.0, **fields):
    return result(cost=cost, holds=False, repair=FINER, **fields)


def rough(cost, everywhere=True, **fields):
    return result(cost=cost, richer=RICHER, richest=RICHER, is_rough_everywhere=everywhere, **fields)


def infeasible(**fields):
    return result(Ending.INFEASIBLE, holds=False, keeps_limits=False, **fields)


def fault(trouble=Trouble.UNDEFINED):
    return {"fault": Fault(trouble, "no")}


def play(results, given=None, **request):
    """What is tried for these results in turn, the attempt that is delivered, and the standing at the end."""
    request = Request(**request)
    given = given or traits()
    history = ()
    while not isinstance(step := next_step(request, Policy(), given, history), Finish):
        assert isinstance(step, Prepare) and len(history) < len(results), f"it goes on with {step}"
        scripted = results[len(history)]
        attempt = Attempt(len(history), step, given, fault=scripted.get("fault"), stop=scripted.get("stop"))
        if attempt.fault is None:
            solve = next_step(request, Policy(), given, (*history, attempt))
            attempt = replace(attempt, runs=(Run(solve, scripted["report"]),), verdict=scripted["verdict"])
        assert (
            step.source is None or step.source in Standing(request, Policy(), given, history).worth_keeping()
        )
        history += (attempt,)
    assert len(history) == len(results), "it stops early"
    standing = Standing(request, Policy(), given, history)
    tried = [a.plan.guess.kind if a.plan.purpose is Purpose.GUESS else a.plan.purpose for a in history]
    return [kind.name for kind in tried], standing.leader and standing.leader.attempt.number, standing, step


def methods(given, stops, **request):
    """The methods of a first attempt whose runs end so, and the run that is checked."""
    request = Request(**request)
    attempt = Attempt(0, next_step(request, Policy(), given, ()), given)
    while not isinstance(step := next_step(request, Policy(), given, (attempt,)), Check):
        stop = stops[len(attempt.runs)]
        report = Report(stop.of("solver", step.budget or 10), has_started=stop.ending is not Ending.UNDEFINED)
        attempt = replace(attempt, runs=(*attempt.runs, Run(step, report)))
    return [run.step.way.name for run in attempt.runs], step.run
