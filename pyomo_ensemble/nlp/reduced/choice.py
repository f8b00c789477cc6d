"""What each kind of chain would cost, in vector operations for the derivatives of one iteration."""

from __future__ import annotations

import math
from collections.abc import Sequence

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.native.emit import LANES
from pyomo_ensemble.native.lanes import block_count
from pyomo_ensemble.native.sparse import pattern_of
from pyomo_ensemble.nlp.reduced.chain import Chain
from pyomo_ensemble.nlp.reduced.dense import DenseChain
from pyomo_ensemble.nlp.reduced.sparse import SparseChain
from pyomo_ensemble.spectral.schemes import Lobatto
from pyomo_ensemble.systems.matrix_system import MatrixSystem
from pyomo_ensemble.tracing.calculus import sparse_jacobian

_MOST_COUPLED = 100  # unknowns in one dense LU of matrices, past which the search is always quicker
_MOST_DENSE_STATES = 16  # of a system by hand; dense code grows as their square, and takes long to compile
_MOST_DENSE_MATRICES = 40  # states; a gate's columns share one small factorisation
_HIGHEST_SPARSE_ORDER = 16  # the code for one entry of the sparse factors grows as its cube
_FACTORISATIONS = 4  # of each segment: for Newton's method, the adjoint and the tangent


def coefficients_of(stage: StageParts) -> int:
    return 0 if stage.grid.basis is None else stage.grid.basis.size * len(stage.grid.channel_scales)


def _dense_work(stage: StageParts, width: int) -> float:
    definition = stage.definition
    mesh = stage.grid.mesh
    system = definition.arguments.system
    states = len(definition.signature.states)
    is_matrix = isinstance(system, MatrixSystem)
    columns = system.matrices.columns if isinstance(system, MatrixSystem) else 1
    # Beside a scheme's own points it solves for the end, or for all the nodes if a rule reads them.
    others = 0 if isinstance(stage.scheme, Lobatto) else 1 if is_matrix else mesh.order - 1
    size = (mesh.order + others) * states // columns
    is_too_coupled = definition.matrices is not None and size > _MOST_COUPLED
    most = _MOST_DENSE_MATRICES if is_matrix or mesh.order > _HIGHEST_SPARSE_ORDER else _MOST_DENSE_STATES
    if states > most or is_too_coupled:
        return math.inf
    local = 0 if stage.basis is None else len(stage.coefficients.scales) * (stage.basis.degree + 1)
    factorising = columns * (size**3 + 2 * (states + local) * size**2)
    rates = len(definition.dynamics.tape.steps) * 10 * mesh.order
    hessian = (states + local) ** 2 * (mesh.order + 1) * states / 2 + width / 2 * states * (states + local)
    return block_count(stage.grid.members.size) * mesh.segments * (factorising + rates + hessian)


def _sparse_work(stage: StageParts, width: int) -> float:
    definition = stage.definition
    mesh = stage.grid.mesh
    order = mesh.order
    if isinstance(definition.arguments.system, MatrixSystem) or order > _HIGHEST_SPARSE_ORDER:
        return math.inf
    states = len(definition.signature.states)
    rows, columns, _ = sparse_jacobian(definition.dynamics.tape, tuple(definition.signature.span("x")))
    pattern = pattern_of(states, rows, columns)
    solving = (len(pattern.columns) + states) * order**2
    factorising = _FACTORISATIONS * (pattern.products * order**3 + solving)
    rates = len(definition.dynamics.tape.steps) * 10 * order
    tiles = 1 + width / 2 / LANES
    member = tiles * solving + tiles**2 * LANES * states * order / 2
    members = stage.grid.members.size
    return mesh.segments * (block_count(members) * (factorising + rates) + members * member)


def _keeps_its_states(stage: StageParts) -> bool:
    """Whether a jump, if it has one, is a map of the same states that reads no control."""
    jump = stage.definition.jump
    return jump is None or (
        set(jump.signature.states) == set(stage.definition.signature.states) and not jump.reads("u")
    )


def cheapest_chain(stages: Sequence[StageParts]) -> tuple[type[Chain], float]:
    """With its work, which is infinite if neither kind takes these stages."""
    works: dict[type[Chain], float] = {DenseChain: 0.0, SparseChain: 0.0}
    width = 0
    for stage in stages:
        if not _keeps_its_states(stage):
            return DenseChain, math.inf
        width += coefficients_of(stage)
        works[DenseChain] += _dense_work(stage, width)
        works[SparseChain] += _sparse_work(stage, width)
    return min(works.items(), key=lambda pair: pair[1])
