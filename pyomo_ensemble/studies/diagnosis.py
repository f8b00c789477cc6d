"""What may be wrong with a model, from IDAES's statistics and diagnostics, in the user's own names."""

from __future__ import annotations

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ensemble.blocks.active import ActiveComponents
from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.relations import RelationRows
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Component, Model
from pyomo_ensemble.nlp.obstacles import obstacle_to_elimination
from pyomo_ensemble.nlp.preflight import require_valid_guess
from pyomo_ensemble.nlp.reduced.problem import PyomoNlp
from pyomo_ensemble.parameters.domain import describe_place
from pyomo_ensemble.solving.jobs import active_in
from pyomo_ensemble.tracing.binding import present_value

_SHOWN = 5  # entries of each list; the rest are counted


def _place_of(entry: Component, stage: StageParts) -> tuple[str | None, float | None, int | None]:
    """The state, the fraction of the stage and the member that an entry belongs to, where it has them."""
    component = entry.parent_component()
    index = entry.index()
    index = index if isinstance(index, tuple) else (index,)
    block = stage.block
    mesh = stage.grid.mesh
    if isinstance(component, RelationRows):
        if component.relation.on_path:
            return None, float(mesh.points[index[:2]]), index[2]
        return None, None, index[0]
    if component is stage.states or (
        component is block.collocation and not stage.definition.arguments.relaxed
    ):
        return index[0], mesh.nodes[index[1]], index[-1]
    if component is block.start or component is block.component("final"):
        return index[0], None, index[-1]
    return None, None, None


def _described(entry: Component) -> str:
    """A variable or a row by name, with its stage, state, time and member."""
    component = entry.parent_component()
    is_relation = isinstance(component, RelationRows)
    stage = component.relation.stage if is_relation else vars(entry.parent_block()).get("_parts")
    if stage is None:
        return entry.name
    state, time, member = _place_of(entry, stage)
    parts = [stage.where]
    if state:
        parts.append(f"state {state}")
    if time is not None:
        parts.append(f"t = {stage.definition.times(time):.6g}")
    if member is not None and stage.definition.arguments.ensemble is not None:
        population = stage.definition.population
        parts.append(
            f"member {member} with {describe_place(population.domain.place(population.rule.points[member]))}"
        )
    return f"{entry.name} ({', '.join(parts)})"


def _listed(lines: Iterable[str], otherwise: str) -> list[str]:
    found = list(lines)
    more = [f"and {len(found) - _SHOWN:,} more"] if len(found) > _SHOWN else []
    return [f"  {line}" for line in (found[:_SHOWN] + more or [otherwise])]


def _freedom(active: ActiveComponents, statistics: Any) -> list[str]:
    model = active.model
    reason = obstacle_to_elimination(active)
    freedom = statistics.degrees_of_freedom(model)
    lines = [
        f"Degrees of freedom: {freedom:,}",
        f"  {statistics.number_unfixed_variables_in_activated_equalities(model):,} free variables in "
        f"{statistics.number_activated_equalities(model):,} equalities; "
        f"{statistics.number_activated_inequalities(model):,} inequalities",
    ]
    for stage in active.stages:
        states = ", ".join(stage.definition.signature.states)
        controls = stage.coefficients.read().size if stage.definition.arguments.designed else 0
        lines.append(
            f"  {stage.where}: states {states}; {stage.grid.mesh.size:,} nodes × "
            f"{stage.grid.members.size:,} members; {controls:,} control coefficients"
        )
    if freedom < 0:
        lines.append(
            "  There are too many equalities. `final` holds for every member; use an objective instead."
        )
    return lines + ([f"  The 'ensemble' solver will use the full space, since {reason}."] if reason else [])


def _scaling(active: ActiveComponents) -> list[str]:
    lines = ["Scaling (the size by which solvers see each name divided):"]
    for stage in active.stages:
        variables = [stage.states, *([stage.coefficients] if stage.definition.arguments.designed else [])]
        scales = ", ".join(f"{name} {scale:g}" for v in variables for name, scale in zip(v.axes[0], v.scales))
        lines.append(f"  {stage.where}: {scales}")
    variables = list(active.model.component_data_objects(pyo.Var, active=True))
    large = sorted((v for v in variables if abs(v.value) > 1e4), key=lambda v: -abs(v.value))
    lines += _listed(
        (f"large value {v.value:.3g}: {_described(v)}" for v in large), "No variable is above 1e4."
    )
    with np.errstate(all="ignore"):
        nlp = PyomoNlp(active)
        nlp.move_to(nlp.start)
        norms = np.sqrt(np.bincount(nlp.jacobian_pattern[0], nlp.jacobian() ** 2, len(nlp.lower)))
        extreme = [n for n in np.argsort(-np.abs(np.log(norms))) if 0 < norms[n] < 1e-4 or norms[n] > 1e4]
    rows = (f"gradient of size {norms[n]:.3g}: {_described(nlp.graph.rows[n])}" for n in extreme)
    return lines + _listed(rows, "No constraint's gradient is below 1e-4 or above 1e4.")


def _evaluation(active: ActiveComponents, toolbox: Any) -> list[str]:
    lines = ["Evaluation errors:"]
    try:
        require_valid_guess(active)
        lines.append("  Every rate and rule is a number at the present values.")
    except ModelError as error:
        lines.append(f"  {error}")
    stream = io.StringIO()
    toolbox.display_potential_evaluation_errors(stream)
    warnings = {}
    for name, _, text in (line.strip().partition(": ") for line in stream.getvalue().splitlines()):
        # One example of each fault for each state.
        if (
            text.startswith("Potential")
            and (key := (name.split(",")[0], text.split(" in ")[0])) not in warnings
        ):
            row = active.model.find_component(name)
            warnings[key] = f"{name if row is None else _described(row)}: {text[:160]}"
    return lines + _listed(warnings.values(), "IDAES finds no expression that the bounds leave unsafe.")


def _violations(active: ActiveComponents, statistics: Any) -> list[str]:
    residuals = statistics.large_residuals_set(active.model, 1e-6, return_residual_values=True)
    broken = [(np.inf if residual is None else float(residual), row) for row, residual in residuals.items()]
    for variable in active.model.component_data_objects(pyo.Var, active=True):
        value = variable.value
        if value is not None and (excess := abs(value - np.clip(value, variable.lb, variable.ub))) > 1e-6:
            broken.append((excess, variable))
    broken.sort(key=lambda pair: -pair[0])
    lines = (f"by {excess:.3g}: {_described(entry)}" for excess, entry in broken)
    return ["Most violated constraints and bounds:", *_listed(lines, "None is violated by more than 1e-6.")]


def diagnose(model: Model) -> str:
    """A report at the model's present values: degrees of freedom, scaling, evaluation errors, violations."""
    from idaes.core.util import DiagnosticsToolbox, model_statistics

    active = active_in(model.clone() if hasattr(model, "clone") else model)
    for variable in active.model.component_data_objects(pyo.Var, active=True):
        variable.set_value(present_value(variable), skip_validation=True)
    sections = [
        _freedom(active, model_statistics),
        _scaling(active),
        _evaluation(active, DiagnosticsToolbox(active.model)),
        _violations(active, model_statistics),
    ]
    return "\n\n".join("\n".join(section) for section in sections)
