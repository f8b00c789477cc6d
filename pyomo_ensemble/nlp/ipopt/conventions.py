"""What IPOPT's executable does for a Pyomo user, done for the library."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TextIO

import numpy as np
from pyomo.core.base.suffix import SuffixFinder

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.common.types import Options
from pyomo_ensemble.nlp.ipopt.library import Result, Scaling
from pyomo_ensemble.nlp.problem import Nlp
from pyomo_ensemble.nlp.session import Session

_OF_AMPL = ("halt_on_ampl_error", "wantsol", "objno")  # they steer the executable's reader alone
_RENAMED = {"outlev": "print_level", "maxit": "max_iter"}


def library_options(options: Options) -> Options:
    """Without AMPL's own options, and without the prefix that sends one through a file."""
    named = {name.removeprefix("OF_"): value for name, value in options.items()}
    return {_RENAMED.get(name, name): value for name, value in named.items() if name not in _OF_AMPL}


@contextmanager
def log_readers(session: Session) -> Iterator[list[TextIO]]:
    """The console and the files that should get the log. Each solve of a job adds to them."""
    with ExitStack() as stack:
        readers = [sys.stdout] if session.tee else []
        for path in filter(
            None, (session.keywords.get("logfile"), library_options(session.options).get("output_file"))
        ):
            readers.append(
                stack.enter_context(open(path, "a" if path in session.logs else "w", encoding="utf-8"))
            )
            session.logs.add(path)
        yield readers


def given_multipliers(nlp: Nlp, active: ActiveComponents, session: Session) -> Result:
    """From the suffixes that a warm start exports; zeros if there is none."""
    start = Result(0, nlp.start, np.zeros(len(nlp.lower)), np.zeros((2, nlp.size)))
    if str(library_options(session.options).get("warm_start_init_point")) == "yes":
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
