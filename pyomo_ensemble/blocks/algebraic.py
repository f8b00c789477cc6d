"""A stage's algebraic variables, as functions of its states and controls."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Expression, Operand
from pyomo_ensemble.systems.system import System
from pyomo_ensemble.tracing.algebra import Unsolvable, solved, structure_of
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.rules import Signature, Traced, relation_sides, trace
from pyomo_ensemble.tracing.tape import Tape


class Algebraic:
    """Rules are traced on `placeholders`; `eliminate` then puts the equations' solution in their place."""

    def __init__(
        self, where: str, system: System, signature: Signature, shared: Mapping[str, Expression]
    ) -> None:
        self.where = where
        self.names = system.algebraic
        self.signature = signature
        self.placeholders = {name: pyo.Var(name=f"x.{name}") for name in self.names}
        for variable in self.placeholders.values():
            variable.construct()
        self.shared = {"x": self.placeholders, "xT": self.placeholders, "s": shared}
        assert system.equations is not None
        self.equations = trace(
            f"{where}: the equations", system.equations, "txus", signature, self._residuals, self.shared
        )
        self.solution: Traced
        self.signs: Traced  # which change where linear equations become singular
        self.sizes = np.ones(len(self.names))

    def _residuals(self, returned: object) -> list[Expression]:
        where = f"{self.where}: the equations"
        parts = relation_sides(where, list(returned.values()) if isinstance(returned, Mapping) else returned)
        if len(parts) != len(self.names) or not all(equal for *_, equal in parts):
            raise ModelError(
                f"{where} give {sum(equal for *_, equal in parts)} equalities and {len(parts)} "
                "relations in all, for "
                f"{len(self.names)} algebraic variables. Return one equality for each; limits go in path."
            )
        return [left - right for left, right, _ in parts]

    def number_of(self, leaf: Expression) -> int | None:
        return next((n for n, own in enumerate(self.placeholders.values()) if own is leaf), None)

    def _positions(self, traced: Traced) -> dict[int, int]:
        """By algebraic variable that the rule reads: its position among the inputs."""
        places = {id(leaf): self.signature.size + rank for rank, leaf in enumerate(traced.externals)}
        return {
            n: places[id(leaf)] for n, leaf in enumerate(self.placeholders.values()) if id(leaf) in places
        }

    def solve(self, start: Sequence[float], guesses: Sequence[float], bounds: np.ndarray) -> None:
        """`start` holds typical values of the signature's inputs. The guesses and the bounds pick a root."""
        equations = self.equations
        size = self.signature.size
        positions = self._positions(equations)
        beyond = size + len(equations.externals)
        unknowns = [positions.get(n, beyond + n) for n in range(len(self.names))]
        if spare := structure_of(equations.tape, unknowns).undetermined:
            raise ModelError(
                f"{self.where}: the equations do not determine "
                f"{', '.join(self.names[n] for n in spare)}, so the index "
                "is above 1. Differentiate the equation that holds no algebraic variable, until one "
                "appears in it."
            )
        guessed = dict(zip(unknowns, guesses))
        values = [
            *start,
            *(
                guessed[n] if n in guessed else present_value(leaf)
                for n, leaf in enumerate(equations.externals, size)
            ),
        ]
        try:
            found = solved(equations.tape, unknowns, values, bounds)
        except Unsolvable as error:
            names = ", ".join(self.names[n] for n in error.unknowns)
            raise ModelError(
                f"{self.where}: no solution of the equations was found for {names} at the start. "
                "Give a guess for each, or check the start and the guess of the controls."
            ) from None
        kept = [rank for rank in range(len(equations.externals)) if size + rank not in guessed]
        positions_kept = [*range(size), *(size + n for n in kept)]

        def renumbered(tape: Tape) -> Traced:
            compact = Tape.record(lambda v: tape(dict(zip(positions_kept, v))), len(positions_kept))
            return Traced(compact, self.signature, [equations.externals[rank] for rank in kept])

        self.solution = renumbered(found.unknowns)
        self.signs = renumbered(found.signs)
        self.sizes = np.abs(np.nan_to_num(found.unknowns.evaluate(values), posinf=0.0, neginf=0.0))

    def eliminate(self, traced: Traced) -> Traced:
        positions = self._positions(traced)
        size = self.signature.size
        solution = self.solution
        if not positions:
            return traced
        own = [leaf for n, leaf in enumerate(traced.externals, size) if n not in positions.values()]
        externals = list({id(leaf): leaf for leaf in (*own, *solution.externals)}.values())

        def compose(inputs: list[Operand]) -> list[Operand]:
            values = dict(zip(map(id, externals), inputs[size:]))
            found = solution.tape(inputs[:size] + [values[id(leaf)] for leaf in solution.externals])
            values |= zip(map(id, self.placeholders.values()), found)
            return traced.tape(inputs[:size] + [values[id(leaf)] for leaf in traced.externals])

        return Traced(Tape.record(compose, size + len(externals)), self.signature, externals, traced)
