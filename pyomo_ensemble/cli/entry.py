"""Loaded by every `pyomo` command, so it imports nothing heavy until one of ours runs."""

from __future__ import annotations

import argparse
import importlib
import logging
import sys
from pathlib import Path
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.common.plugin_base import SingletonPlugin, implements
from pyomo.opt import OptSolver, SolverFactory
from pyomo.scripting.interface import IPyomoScriptModifyInstance, IPyomoScriptPostprocess
from pyomo.scripting.pyomo_parser import add_subparser

from pyomo_ensemble.cli.parser import add_commands
from pyomo_ensemble.common.errors import EnsembleError
from pyomo_ensemble.common.types import Model


def _is_not_ours(record: logging.LogRecord) -> bool:
    """Pyomo logs an error that passes through a component, and ours are printed once, at the end."""
    return not isinstance(sys.exc_info()[1], EnsembleError)


def run_command(arguments: argparse.Namespace, unknown: list[str]) -> None:
    if unknown:
        arguments.parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    module, function = arguments.run.split(".")
    logging.getLogger("pyomo.core").addFilter(_is_not_ours)
    try:
        status = getattr(importlib.import_module(f"pyomo_ensemble.cli.{module}"), function)(arguments)
    except (EnsembleError, OSError) as error:
        named = isinstance(error, OSError) and error.filename
        sys.exit(f"ERROR: {error.filename}: {error.strerror}." if named else f"ERROR: {error}")  # type: ignore[union-attr]
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        logging.getLogger("pyomo.core").removeFilter(_is_not_ours)
    sys.exit(status or 0)


class RefineUnderAnySolver(SingletonPlugin):
    """Sends a model that has a stage through `ensemble`, which gives the last solve to the user's solver."""

    implements(IPyomoScriptModifyInstance, service=True)

    def apply(self, options: ConfigDict, model: Model, instance: Model) -> None:
        if "pyomo_ensemble.blocks.stage" in sys.modules and len(getattr(options, "solvers", None) or ()):
            from pyomo_ensemble.cli.solving import before_solve

            before_solve(instance, options.solvers[0])


class CheckAfterSolve(SingletonPlugin):
    """Checks and saves every solved model that has a stage, whichever solver ran."""

    implements(IPyomoScriptPostprocess, service=True)

    def apply(self, options: ConfigDict, instance: Model, results: Any) -> None:
        if "pyomo_ensemble.blocks.stage" in sys.modules:
            from pyomo_ensemble.cli.solving import after_solve

            after_solve(instance, results, options.solvers[0].solver_name, Path(options.model.filename).stem)


def _let_every_solver_be_named() -> None:
    """`pyomo solve` asks a solver for its flags before it loads the model, and some have no answer."""
    for name in SolverFactory:
        kind = SolverFactory.get_class(name)
        if isinstance(kind, type) and not hasattr(kind, "config_block"):
            setattr(kind, "config_block", OptSolver.config_block)  # noqa: B010


_let_every_solver_be_named()
add_commands(
    add_subparser(
        "ensemble",
        func=run_command,
        help="Design, check and export controls for ensembles.",
        description="Design, check and export controls for ensembles. "
        "Model files run under `pyomo solve --solver=ensemble`.",
    )
)
