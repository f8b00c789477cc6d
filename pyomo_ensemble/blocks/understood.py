"""Refuses whatever in a model would otherwise be left out of the solve or of the check."""

from __future__ import annotations

from collections.abc import Iterable

import pyomo.environ as pyo

from pyomo_ensemble.blocks.definition import Definition
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Block, Component, Model

# What a solve honours, or what states nothing by itself.
_UNDERSTOOD = {
    *(pyo.Block, pyo.Var, pyo.Param, pyo.Expression, pyo.Objective, pyo.Constraint, pyo.Suffix),
    *(
        pyo.Set,
        pyo.SetOf,
        pyo.RangeSet,
        pyo.BooleanVar,
        pyo.BuildAction,
        pyo.BuildCheck,
        pyo.ExternalFunction,
    ),
}
_INERT = ("Port", "Connector")  # by name, since their packages are slow to import
_MINLP = "and solve with a solver for integers, such as 'highs' or 'mindtpy'"
_DISCRETISE = (
    "Build the model with pe.from_dae, or discretise it with "
    "TransformationFactory('dae.collocation').apply_to(model)"
)
_GDP = (
    f"Apply TransformationFactory('gdp.bigm') or 'gdp.hull', {_MINLP}. "
    "Or call GDPopt's own solve, and then pe.check"
)
_REMEDIES = {
    "Disjunction": _GDP,
    "Disjunct": _GDP,
    "LogicalConstraint": f"Apply TransformationFactory('core.logical_to_linear'), {_MINLP}",
    "Complementarity": "Apply TransformationFactory('mpec.simple_nonlinear')",
    "SOSConstraint": "Use a solver that takes ordered sets, such as 'scip' or 'cbc'. "
    f"For a Piecewise, pass pw_repn='INC' {_MINLP}",
    "ContinuousSet": _DISCRETISE,
    "DerivativeVar": _DISCRETISE,
    "Integral": _DISCRETISE,
    "Arc": "Apply TransformationFactory('network.expand_arcs')",
}


def _is_harmless(component: Component) -> bool:
    if component.ctype.__name__ == "ContinuousSet":
        return "scheme" in component.get_discretization_info()
    return component.is_indexed() and not any(getattr(entry, "active", True) for entry in component.values())


def require_understood(model: Model, ordered_sets: bool, also: Iterable[type] = ()) -> None:
    """`ordered_sets` says that the solver may take SOS constraints, which the check then looks at."""
    known = _UNDERSTOOD.union(also) | ({pyo.SOSConstraint} if ordered_sets else set())
    for block in model.block_data_objects(active=True):
        kinds = block.collect_ctypes(descend_into=False) - known
        for kind in sorted(kinds, key=lambda kind: kind.__name__, reverse=True):
            for component in block.component_objects(kind, active=True, descend_into=False):
                if kind.__name__ not in _INERT and not _is_harmless(component):
                    remedy = _REMEDIES.get(kind.__name__, "Transform it into constraints, or deactivate it")
                    raise ModelError(
                        f"{component.name} is an active {kind.__name__}, which this solve would "
                        f"leave out. {remedy}."
                    )


def _fate(block: Block, model: Model) -> str | None:
    """What has taken a block out of the model, if anything has."""
    while block is not None and block is not model:
        if not block.active:
            return "is deactivated"
        block = block.parent_block()
    return None if block is model else "is no longer on this model"


def require_live_stage(user: str, stage: StageParts, model: Model) -> None:
    if fate := _fate(stage.block, model):
        raise ModelError(
            f"{user} uses {stage.where}, which {fate}, so nothing would tie it to the dynamics. "
            f"Restore the stage, or build {user} again without it."
        )


def require_positive_duration(definition: Definition) -> None:
    duration = definition.clock_values()[1]
    if not duration > 0:
        raise ModelError(f"{definition.where}: duration is {duration:g} at present. It must be positive.")


def _has_a_fixed_end(stage: StageParts) -> bool:
    last = stage.grid.mesh.size - 1
    fixed = sum(entry.fixed for index, entry in stage.states.made.items() if index[1] == last)
    return fixed >= len(stage.definition.signature.states) * stage.grid.members.size


def _is_gone(component: Component | None) -> bool:
    """A component that never was on a model goes by its class's name."""
    if component is None:
        return True
    return component.parent_block() is None and component.name != type(component).__name__


def require_live_sources(stage: StageParts, model: Model) -> None:
    """What a stage was built from must still be what the model holds."""
    previous = stage.previous
    ensemble = stage.definition.arguments.ensemble
    is_cut_off = previous is not None and _fate(previous.block, model) and stage.block.start.active
    if previous is not None and is_cut_off and not _has_a_fixed_end(previous):
        require_live_stage(f"The start of {stage.where}", previous, model)
    if stage.owner.block.parent_block() is None:
        require_live_stage(f"The control of {stage.where}", stage.owner, model)
    nodes = [node for traced in stage.rules for node in (*traced.externals, *traced.leaves)]
    sources = [node.parent_component() for node in nodes] + ([] if ensemble is None else [ensemble])
    if gone := list(filter(_is_gone, sources)):
        name = "a component" if gone[0] is None else gone[0].name
        raise ModelError(
            f"{stage.where} was built with {name}, which has been deleted or replaced since. "
            "Change a component's value with set_value, or build the stage again."
        )


def require_single_start(stage: StageParts) -> None:
    """Fixing a start that is already given would leave a redundant or a false equation."""
    start = stage.block.start
    for index, entry in stage.states.made.items():
        if entry.fixed and index[1] == 0 and start.active:
            row = index[0] if len(index) == 2 else (index[0], index[2])
            given = (
                stage.definition.depth
                or stage.definition.signature.states.index(index[0]) in stage.definition.started
            )
            if given and (start.pending or (row in start.made and start.made[row].active)):
                source = "initial" if stage.previous is None else stage.previous.where
                raise ModelError(
                    f"{stage.where}: its start is given twice, by {source} and by fixing {entry.name}. "
                    "Unfix it, or deactivate its row of the stage's `start`."
                )
