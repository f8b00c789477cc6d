"""What keeps a method from handling a model's states and rows in bulk."""

from __future__ import annotations

from pyomo_ensemble.blocks.active import ActiveComponents


def edited_rows(active: ActiveComponents) -> str | None:
    """Why the rows must be taken from Pyomo one by one, if they must."""
    for stage in active.stages:
        if stage.definition.arguments.relaxed:
            return f"{stage.where} has relaxed collocation"
        if stage.previous is not None and stage.previous not in active.stages:
            return f"{stage.where} follows a deactivated stage"
        for rows in stage.dynamic_rows:
            if not (rows.active and rows.intact()):
                return f"rows of {rows.name} are deactivated or changed"
    return None


def obstacle_to_elimination(active: ActiveComponents) -> str | None:
    """Why the states do not follow from the shared variables, if they do not."""
    for stage in active.stages:
        if free := stage.definition.free_start:
            return f"{stage.where} leaves the start of {stage.definition.signature.states[free[0]]} free"
    return edited_rows(active)
