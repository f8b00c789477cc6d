"""What commands share: loading a model file, solver options, and delivering a solution."""

from __future__ import annotations

import argparse
import runpy
import sys
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict

from pyomo_ensemble.blocks.stages import stages_of
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.files import say
from pyomo_ensemble.common.types import Model
from pyomo_ensemble.nlp.methods.interfaces import Answer
from pyomo_ensemble.nlp.methods.outside import outcome_of
from pyomo_ensemble.solution import Solution
from pyomo_ensemble.solving.jobs import check


def run_file(path: str) -> dict[str, Any]:
    if not Path(path).is_file() or not path.endswith(".py"):
        raise ModelError(
            f"{path} is not a Python model file. `pyomo ensemble example` lists some to start from."
        )
    sys.path.insert(0, str(Path(path).resolve().parent))
    return runpy.run_path(path)


def model_in(path: str) -> Any:
    """As `pyomo solve` finds it."""
    names = run_file(path)
    models = list({id(value): value for value in names.values() if isinstance(value, pyo.Model)}.values())
    if "pyomo_create_model" in names:
        models = [names["pyomo_create_model"](Bunch(), Bunch())]
    elif isinstance(names.get("model"), pyo.Model):
        models = [names["model"]]
    if len(models) != 1:
        raise ModelError(f"{path} defines {len(models)} models. Name the one to use `model`.")
    return models[0] if models[0].is_constructed() else models[0].create_instance()


def options_from(arguments: argparse.Namespace) -> dict[str, Any]:
    pairs = [word.partition("=") for word in arguments.solver_options.split()]
    if not all(name and value for name, _, value in pairs):
        raise ModelError(f"--solver-options is {arguments.solver_options!r}. Give 'NAME=VALUE NAME=VALUE'.")
    own = {
        name: getattr(arguments, name, None)
        for name in ("tolerance", "starts", "hops", "seed", "workers", "scheduler")
    }
    options = own | {"timelimit": arguments.time_limit} | {name: value for name, _, value in pairs}
    return {name: value for name, value in options.items() if value is not None}


def deliver(solution: Solution, path: str) -> int:
    """Saves the solution, passed or not, and gives the exit status."""
    say(
        f"Saved {solution.save(path)}" + ("" if solution.check.passed else ", although its check FAILED"),
    )
    return int(not solution.check.passed)


def before_solve(model: Model, settings: ConfigDict) -> None:
    """`settings` are those of `pyomo solve` for its solver. A remote manager is left to itself."""
    if (
        stages_of(model)
        and settings.solver_name not in ("ensemble", "ipopt")
        and settings.manager in (None, "serial")
    ):
        settings.options["solver"] = settings.solver_name
        settings.solver_name = "ensemble"


def after_solve(model: Model, results: Any, solver: str, stem: str) -> None:
    if not stages_of(model):
        return
    solution = getattr(model.solutions, "latest", None) if solver in ("ensemble", "ipopt") else None
    if solution is None:
        seconds = results.solver.time if isinstance(results.solver.time, float) else 0.0
        solution = check(model, solver=outcome_of(solver, Answer.of(results), seconds))

        say(solution)
    if deliver(solution, f"{stem}.solution.json"):
        sys.exit(1)
