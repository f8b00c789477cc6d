"""A second route: Pyomo's own arithmetic runs what the user wrote, and must agree with the tapes.

The solver and the simulation share the tapes, so neither could see a fault in tracing.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pyomo_ensemble.blocks.algebraic import Algebraic
from pyomo_ensemble.blocks.deferred import private
from pyomo_ensemble.common.types import Expression, Operand
from pyomo_ensemble.results.findings import Finding
from pyomo_ensemble.simulation.floors import TIMES
from pyomo_ensemble.simulation.simulator import Run
from pyomo_ensemble.tracing.binding import present_value
from pyomo_ensemble.tracing.rounding import rounding_of
from pyomo_ensemble.tracing.rules import Source, Traced
from pyomo_ensemble.tracing.tape import Tape
from pyomo_ensemble.tracing.walker import TapeExpression, Walker
from pyomo_ensemble.verdict.ledger import Ledger, key_of
from pyomo_ensemble.verdict.recording import Recording
from pyomo_ensemble.verdict.uses import timing_rules

_INSTANTS = (7, 19, 32)  # of the simulated times: the end, and two that no round number falls on
_ROUNDINGS = 1e5  # by which two ways of summing may differ
_ROOT_ERROR = 1e-8  # of an algebraic variable, where its equations are nearly singular


class Evaluation(Walker):
    """Numbers from Pyomo's own operations; NaN where one fails, as on a branch that is not taken."""

    def __init__(
        self,
        leaf: Callable[[Expression], float],
        named: Callable[[Expression], float | None] = lambda node: None,
    ) -> None:
        super().__init__(leaf, named)
        self.has_met_a_tape = False

    def _arguments_of(self, node: Expression) -> Sequence[Expression]:
        is_tape = node.__class__ is TapeExpression
        self.has_met_a_tape |= is_tape
        return node.inputs if is_tape and node.is_opaque else node.args

    def _combined(self, node: Expression, values: list[Operand]) -> float:
        try:
            if node.__class__ is TapeExpression and node.is_opaque:
                value = float(node.tape.evaluate(values)[0])
            else:
                value = float(private.operate(node, values))
        except (ArithmeticError, ValueError, TypeError):  # the last for a complex root
            value = math.nan
        self._seen[id(node)] = node, value
        return value


def _by_pyomo(source: Source, inputs: Sequence[float], algebraic: Mapping[int, float]) -> np.ndarray:
    """`inputs` are those of the rule's signature, and `algebraic` values by their placeholder's id."""
    values = {id(variable): inputs[position] for position, variable in source.placeholders.items()}
    values |= algebraic
    evaluation = Evaluation(lambda leaf: values[id(leaf)] if id(leaf) in values else present_value(leaf))
    return np.array([evaluation(expression) for expression in source.expressions], dtype=float)


def _finding(source: Source, gaps: np.ndarray, allowed: np.ndarray) -> Finding:
    """Of the output that is furthest off. Where either route gives no number, there is nothing to compare."""
    excess = np.nan_to_num(gaps / allowed, nan=0.0, posinf=np.finfo(float).max)
    label = f"{source.where}, as Pyomo evaluates it"
    if not excess.max(initial=0.0) > 1:
        return Finding(label, "constraint", 0.0, 1.0)
    worst = np.unravel_index(excess.argmax(), excess.shape)
    return Finding(label, "constraint", float(gaps[worst]), max(float(allowed[worst]), sys.float_info.min))


def _compared(source: Source, tape: Tape, inputs: Sequence[Operand], by_pyomo: np.ndarray) -> Finding:
    """`by_pyomo` is by (output, point). The rounding is worked out only if it is needed."""
    values = np.broadcast_to(tape.evaluate(inputs), by_pyomo.shape)
    gaps = np.where(np.isfinite(values) & np.isfinite(by_pyomo), np.abs(values - by_pyomo), np.nan)
    allowed = _ROUNDINGS * np.finfo(float).eps * np.abs(values)
    if (gaps > allowed).any():
        allowed = allowed + _ROUNDINGS * rounding_of(tape, inputs)
    return _finding(source, gaps, allowed)


class _Witness:
    """At a few simulated points of one stage, each of another member and time."""

    def __init__(self, recording: Recording, points: np.ndarray, run: Run) -> None:
        record = recording.record
        self._recording = recording
        members = np.linspace(0, len(points) - 1, len(_INSTANTS)).astype(int)
        times = TIMES[list(_INSTANTS)]
        own = [*points[members].T, *run.path[:, list(_INSTANTS), members], *run.start[:, members]]
        controls = list(record.curve(times).T)
        self._inputs = [times, *controls, *record.constants, *own]
        clock = record.start_time + times * record.duration
        parameters = recording.stage.definition.population.parameters_at(clock, own[: points.shape[1]])
        self._as_written = np.array([clock, *controls, *parameters, *own[points.shape[1] :]]).T.tolist()
        self._algebraic = record.algebra.evaluate(self._inputs)
        algebraic = recording.stage.definition.algebraic
        placeholders = [] if algebraic is None else [*map(id, algebraic.placeholders.values())]
        self._by_placeholder = [dict(zip(placeholders, values)) for values in self._algebraic.T.tolist()]

    def _values(self, source: Source) -> np.ndarray:
        pairs = zip(self._as_written, self._by_placeholder)
        return np.array([_by_pyomo(source, inputs, algebraic) for inputs, algebraic in pairs]).T

    def of_rule(self, traced: Traced, source: Source) -> Finding:
        return _compared(source, self._recording.tape_of(traced), self._inputs, self._values(source))

    def of_equations(self, algebraic: Algebraic, source: Source) -> Finding:
        """The algebraic variables must satisfy them."""
        equations = algebraic.equations.flattened()
        numbers = [algebraic.number_of(leaf) for leaf in equations.externals]

        def inputs_at(values: np.ndarray) -> list[Operand]:
            leaves = zip(equations.externals, numbers)
            return [
                *np.transpose(self._as_written),
                *(present_value(v) if n is None else values[n] for v, n in leaves),
            ]

        here = inputs_at(self._algebraic)
        allowed = _ROUNDINGS * rounding_of(equations.tape, here)
        steps = _ROOT_ERROR * (np.abs(self._algebraic) + algebraic.sizes[:, None])
        for signs in np.random.default_rng(0).choice([-1.0, 1.0], (4, len(steps), 1)):
            moved = equations.tape.evaluate(inputs_at(self._algebraic + signs * steps))
            allowed = allowed + np.abs(moved - equations.tape.evaluate(here))
        return _finding(source, np.abs(self._values(source)), allowed)


def _of_timing(traced: Traced, source: Source) -> Finding:
    flat = traced.flattened()
    inputs = [np.zeros(1), *map(present_value, flat.externals)]
    return _compared(source, flat.tape, inputs, _by_pyomo(source, [], {})[:, None])


def witness_findings(recording: Recording, points: np.ndarray, run: Run, ledger: Ledger) -> list[Finding]:
    """One for each rule that the user wrote. `run` is of these members, at `TIMES`."""
    witness = _Witness(recording, points, run)
    algebraic = recording.stage.definition.algebraic
    findings = []
    for use in recording.uses:
        if (source := use.traced.as_written.source) is not None:
            findings.append(ledger.answer(witness.of_rule(use.traced, source), key_of(source)))
    if algebraic is not None and (source := algebraic.equations.source) is not None:
        findings.append(ledger.answer(witness.of_equations(algebraic, source), key_of(source)))
    for traced in timing_rules(recording.stage):
        if traced.source is not None:
            findings.append(ledger.answer(_of_timing(traced, traced.source), key_of(traced.source)))
    return findings


def witness_cause(label: str) -> str:
    return (
        f"{label}, differs from our trace of it, so no figure can be trusted. Write that rule in another "
        "way, and report this as a fault of pyomo_ensemble."
    )
