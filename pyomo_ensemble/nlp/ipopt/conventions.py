"""What IPOPT's executable does for a Pyomo user, done for the library."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np
from pyomo.core.base.suffix import SuffixFinder

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.types import Options
from pyomo_ensemble.nlp.ipopt.library import Result
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.nlp.sizes import Scaling
from pyomo_ensemble.nlp.task import Settings

_OF_AMPL = ("halt_on_ampl_error", "wantsol", "objno")  # they steer the executable's reader alone
_RENAMED = {"outlev": "print_level", "maxit": "max_iter"}


def library_options(options: Mapping[str, object]) -> Options:
    """Without AMPL's own options, and without the prefix that sends one through a file."""
    named = {name.removeprefix("OF_"): value for name, value in options.items()}
    return {_RENAMED.get(name, name): value for name, value in named.items() if name not in _OF_AMPL}


def _log_files(settings: Settings) -> list[str]:
    paths = settings.keywords.get("logfile"), library_options(settings.options).get("output_file")
    return [str(path) for path in paths if path]


def empty_logs(settings: Settings) -> None:
    """For a job to begin with, since each of its solves adds to them."""
    for path in _log_files(settings):
        Path(path).write_bytes(b"")


@contextmanager
def log_readers(settings: Settings) -> Iterator[list[TextIO]]:
    """The console and the files that should get the log."""
    with ExitStack() as stack:
        files = [stack.enter_context(open(path, "a", encoding="utf-8")) for path in _log_files(settings)]
        yield [sys.stdout, *files] if settings.tee else [*files]


def given_multipliers(nlp: Nlp, active: ActiveComponents, settings: Settings) -> Result:
    """From the suffixes that a warm start exports; zeros if there is none."""
    start = Result(0, nlp.start, np.zeros(len(nlp.lower)), np.zeros((2, nlp.size)))
    if str(library_options(settings.options).get("warm_start_init_point")) == "yes":
        variables, rows = nlp.built_entries()
        duals, lower, upper = (
            SuffixFinder(name, 0.0, active.model) for name in ("dual", "ipopt_zL_in", "ipopt_zU_in")
        )
        for row, number in rows:
            start.multipliers[number] = -active.sense * duals.find(row)
        for variable, column in variables:
            start.bound_multipliers[:, column] = abs(lower.find(variable)), abs(upper.find(variable))
    return start


def given_scaling(nlp: Nlp, active: ActiveComponents) -> Scaling:
    """From the suffix `scaling_factor`, on the model or on its blocks."""
    find = SuffixFinder("scaling_factor", 1.0, active.model).find
    rows = [*map(find, nlp.graph.rows), *[1.0] * (len(nlp.lower) - nlp.generic)]
    objective = 1.0 if active.objective is None else find(active.objective)
    return Scaling(objective, np.array([*map(find, nlp.variables)], dtype=float), np.array(rows, dtype=float))
