"""The kernels of the reduced space: values, gradients, rows of the Jacobian, and the Hessian.

Each handles the blocks of members from `first` to `last` over all segments of one element.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.native.emit import INTEGER, LANES, SCALAR, VECTOR, Array, Integer, Kernel, dot
from pyomo_ensemble.nlp.reduced.segment import KernelSignature, NodeValues, Segment, in_rows
from pyomo_ensemble.tracing.calculus import jacobian

_FEW_STATES = 6  # up to which loops over pairs of states are unrolled


def _blocks(k: Kernel) -> Iterator[tuple[Integer, Integer]]:
    """Each block, with its place in the scratch arrays."""
    first = k.integer("first")
    for block in k.range(first, k.integer("last")):
        yield block, block - first


def _add(target: Array, values: Iterable[Operand]) -> None:
    target[()] = [old + value for old, value in zip(target, values)]


def sweep(k: Kernel, signature: KernelSignature) -> None:
    """The states, each member's measures, and the rows."""
    s = Segment(k, signature)
    n = signature.states
    incoming = k.array("incoming", VECTOR, 0, n)
    outgoing = k.array("outgoing", VECTOR, 0, n)
    values = k.array("values", VECTOR, 0, signature.measures)
    rows = k.array("rows", VECTOR, 0, k.integer("slots"), signature.rows)
    for block, _ in _blocks(k):
        s.x[0] = incoming[block]
        values[block] = [0.0] * signature.measures
        for segment in k.range(s.count):
            s.enter(block, segment)
            s.advance()
            for j in s.nodes():
                s.path[block, segment * signature.order + j] = s.x[j]
                outputs = signature.functions(s.inputs(j))
                _add(
                    values[block],
                    [s.quadrature[segment, j] * value for value in outputs[: signature.measures]],
                )
                rows[block, s.slot_of[segment, j]] = outputs[signature.measures :]
            s.x[0] = s.x[s.last]
        outgoing[block] = s.x[0]


def _take(k: Kernel, passed: Array) -> Array:
    """What the following elements added up, leaving zeros for the next pass."""
    local = k.local(VECTOR, passed.shape[0])
    for i in k.range(passed.shape[0], unroll=passed.shape[0] <= 16):
        local[i] = passed[i]
        passed[i] = 0.0
    return local


def adjoint(k: Kernel, signature: KernelSignature) -> None:
    """Gradients, added to row `block * stride` of `gradient`; and the rates' multipliers if `keep`."""
    s = Segment(k, signature)
    n = signature.states
    gradient_tape = signature.lagrangian_gradient()
    gradient = k.array("gradient", VECTOR, 0, k.integer("columns"))
    kept = k.array("multipliers", VECTOR, 0, s.count, signature.order + 1, n)
    for block, _ in _blocks(k):
        costate = _take(k, k.array("costate_out", VECTOR, 0, n)[block])
        row = gradient[block * k.integer("stride")]
        for segment in k.range(s.count, reverse=True):
            s.enter(block, segment)
            s.load()
            s.factorise()
            multipliers, inputs = s.adjoint(costate)
            _add(costate, gradient_tape.select(range(n))(inputs(0)))
            slopes = NodeValues(k, gradient_tape.select(range(n, len(gradient_tape))), signature.order + 1)
            for j in s.nodes():
                slopes.evaluate(j, inputs(j))
            for local in k.range(signature.local):
                column = s.column_of[segment, local]
                for j in s.nodes():
                    row[column] = row[column] + dot(slopes.matrix(j, 1)[0], s.directions[j, n + local])
            with k.only_if(k.at_least(k.integer("keep"), 1)):
                for j in s.nodes():
                    kept[block, segment, j] = multipliers[j]
        _add(k.array("costate_in", VECTOR, 0, n)[block], costate)


def _fill_form(s: Segment, form: Array, a: Integer, pulled: Array, moved: Array, total: Array) -> None:
    """Row and column `a` of a segment's quadratic form, up to the diagonal. `total` is scratch."""
    for b in s.k.range(a + 1):
        total[0] = 0.0 if s.order else dot(pulled[1], moved[b, 1])
        for j in s.nodes():
            total[0] = total[0] + dot(pulled[j], [*moved[b, j], *s.directions[j, b]])
        entry = total[0]
        form[a, b] = entry
        form[b, a] = entry


def _split_form(
    s: Segment, form: Array, curvature: Array, mixed: Array, direct: Array, place: Integer
) -> None:
    """Into its blocks: states with states, local columns with states, and local columns with each other."""
    k = s.k
    n = s.n
    local = s.signature.local
    for i in k.range(n, unroll=n <= _FEW_STATES):
        for c in range(n):
            curvature[i * n + c] = form[i, c]
    for a in k.range(local):
        mixed[s.segment, place, a] = [form[n + a, i] for i in range(n)]
        for b in k.range(local):
            direct[s.segment, a, b] = direct[s.segment, a, b] + form[n + a, n + b]


def condense(k: Kernel, signature: KernelSignature) -> None:
    """The backward half of the Hessian: each segment's part of the second derivative of the cost to go."""
    s = Segment(k, signature)
    n = signature.states
    local = signature.local
    gradient_tape = signature.lagrangian_gradient()
    width = n + len(signature.moving)
    hessian = NodeValues(
        k, jacobian(gradient_tape, signature.layout.state_positions + signature.moving), signature.order + 1
    )
    steps = k.array("steps", VECTOR, 0, k.integer("chunk"), s.columns, n)
    mixed = k.array("mixed", VECTOR, 0, k.integer("chunk"), local, n)
    direct = k.array("direct", VECTOR, 0, local, local)
    pulled = k.local(VECTOR, s.last + 1, width)
    form = k.local(VECTOR, s.columns, s.columns)
    total = k.local(VECTOR, 1)
    few = n <= _FEW_STATES
    for block, place in _blocks(k):
        costate = _take(k, k.array("costate_out", VECTOR, 0, n)[block])
        curvature = _take(k, k.array("curvature_out", VECTOR, 0, n * n)[place])
        for segment in k.range(s.count, reverse=True):
            s.enter(block, segment)
            s.load()
            s.factorise()
            _, inputs = s.adjoint(costate)
            _add(costate, gradient_tape.select(range(n))(inputs(0)))
            for j in s.nodes():
                hessian.evaluate(j, inputs(j))
            moved = s.sensitivities()
            for a in k.range(s.columns):
                end = list(moved[a, s.last])
                steps[segment, place, a] = end
                pulled[s.last] = [0.0] * width
                for j in s.nodes():
                    change = [*moved[a, j], *s.directions[j, a]]
                    pulled[j] = [dot(row, change) for row in hessian.matrix(j, width)]
                for i in k.range(n, unroll=few):
                    pulled[s.last, i] = pulled[s.last, i] + dot([curvature[i * n + c] for c in range(n)], end)
                _fill_form(s, form, a, pulled, moved, total)
            _split_form(s, form, curvature, mixed, direct, place)
        _add(k.array("costate_in", VECTOR, 0, n)[block], costate)
        passed = k.array("curvature_in", VECTOR, 0, n * n)[place]
        for i in k.range(n * n, unroll=few):
            passed[i] = passed[i] + curvature[i]


def _inherited(k: Kernel, n: int) -> tuple[Array, Array]:
    """Derivatives of the state by (column, block, state), and how many columns reach each segment."""
    reach = k.array("reach", INTEGER, 0)
    chunk = k.integer("chunk")
    before = k.array("spread_in", VECTOR, 0, chunk, n)
    now = k.array("spread_out", VECTOR, 0, chunk, n)
    inherited = k.integer("inherited")
    for column in k.range(inherited):
        for _, place in _blocks(k):
            now[column, place] = before[column, place]
    for column in k.range(inherited, k.integer("columns")):
        now[column].clear()
    return now, reach


def _carry(step: Array, derivative: Array, before: list[Operand]) -> None:
    states = len(before)
    for i in step.kernel.range(states, unroll=states <= _FEW_STATES):
        derivative[i] = dot([step[c, i] for c in range(states)], before)


def expand(k: Kernel, sizes: tuple[int, int]) -> None:
    """The forward half of the Hessian: each segment's variables against all earlier ones."""
    n, local = sizes
    steps = k.array("steps", VECTOR, 0, k.integer("chunk"), n + local, n)
    mixed = k.array("mixed", VECTOR, 0, k.integer("chunk"), local, n)
    column_of = k.array("column_of", INTEGER, 0, local)
    lower = k.array("lower", SCALAR, 0, k.integer("columns"))
    spread, reach = _inherited(k, n)
    sums = k.local(VECTOR, local)
    few = local <= 16
    for segment in k.range(k.integer("segments")):
        for column in k.range(reach[segment]):
            for a in k.range(local, unroll=few):
                sums[a] = 0.0
            for _, place in _blocks(k):
                before = list(spread[column, place])
                for a in k.range(local, unroll=few):
                    sums[a] = sums[a] + dot(mixed[segment, place, a], before)
                _carry(steps[segment, place], spread[column, place], before)
            for a in k.range(local, unroll=few):
                row = column_of[segment, a]
                lower[row, column] = lower[row, column] + k.lane_sum(sums[a])
        for a in k.range(local):
            for _, place in _blocks(k):
                _add(spread[column_of[segment, a], place], steps[segment, place, n + a])


def _write_wanted(s: Segment, slopes: Array, moved: Array, spread: Array, reach: Integer) -> None:
    """The segment's rows that are wanted, each for its own lane. `spread` is by (column, 1, state)."""
    k = s.k
    n = s.n
    starts = k.array("wanted_starts", INTEGER, 0).from_row((s.block * s.count + s.segment) * LANES)
    effect = k.local(SCALAR, s.columns)
    for number in k.range(starts[0], starts[LANES]):
        j, function, lane, place = k.array("wanted", INTEGER, 0, 4)[number]
        row = k.array("row_slopes", SCALAR, 0, k.integer("columns"))[place]
        slope = [slopes.by_lane()[j, function, entry, lane] for entry in range(slopes.shape[2])]
        for a in k.range(s.columns):
            effect[a] = dot(slope, [*(moved.by_lane()[a, j, i, lane] for i in range(n)), *s.directions[j, a]])
        by_start = [effect[i] for i in range(n)]
        for column in k.range(reach):
            row[column] = dot(by_start, [spread.by_lane()[column, 0, i, lane] for i in range(n)])
        for a in k.range(s.signature.local):
            column = s.column_of[s.segment, a]
            row[column] = row[column] + effect[n + a]


def tangent(k: Kernel, signature: KernelSignature) -> None:
    """The derivatives of the rows that are `wanted` of one block, by (row, column)."""
    s = Segment(k, signature)
    n = signature.states
    positions = signature.layout.state_positions + signature.moving
    slopes_tape = jacobian(
        signature.functions.select(range(signature.measures, len(signature.functions))), positions
    )
    slopes = k.local(VECTOR, signature.order + 1, signature.rows, len(positions))
    spread, reach = _inherited(k, n)
    step = k.local(VECTOR, n, n)
    for block, place in _blocks(k):
        for segment in k.range(s.count):
            s.enter(block, segment)
            s.load()
            s.factorise()
            moved = s.sensitivities()
            if signature.rows:
                for j in k.range(signature.order + 1):
                    inputs = s.inputs(j, s.path[block, segment * signature.order + j])
                    slopes[j] = in_rows(slopes_tape(inputs), signature.rows)
                _write_wanted(s, slopes, moved, spread, reach[segment])
            for c in k.range(n, unroll=n <= _FEW_STATES):
                step[c] = moved[c, s.last]
            for column in k.range(reach[segment]):
                _carry(step, spread[column, place], list(spread[column, place]))
            for a in k.range(signature.local):
                _add(spread[s.column_of[segment, a], place], moved[n + a, s.last])
