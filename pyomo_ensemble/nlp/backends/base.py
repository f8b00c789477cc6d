"""What every NLP back end provides."""

from __future__ import annotations

from typing import Protocol

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.nlp.session import Session
from pyomo_ensemble.results.outcome import Outcome


class Backend(Protocol):
    def __call__(self, active: ActiveComponents, session: Session, warm: bool) -> Outcome:
        """Solves the NLP once from the model's values, and loads its last or best iterate into the model.

        `warm` says that the start is near the optimum. It stops by the session's deadline. A failure to
        converge is an outcome; only a solver that cannot run raises SolverError.
        """
