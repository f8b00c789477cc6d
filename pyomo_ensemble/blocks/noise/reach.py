"""What noise reaches, and what may not be asked of that."""

from __future__ import annotations

from pyomo_ensemble.blocks.parts import StageParts
from pyomo_ensemble.blocks.rows.alike import reads_parameters
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.tracing.rules import Traced


def _noise_axes(stage: StageParts) -> tuple[int, ...]:
    population = stage.definition.population
    return population.domain.noisy[: len(population.noises)]


def feels_noise(stage: StageParts, traced: Traced) -> bool:
    return bool(_noise_axes(stage)) and reads_parameters(stage, traced.tape, _noise_axes(stage))


def worst_case_refusal(stage: StageParts, what: str) -> ModelError:
    noises = stage.definition.population.noises
    gaussian = [name for name, noise in noises.items() if noise.is_gaussian]
    reason = (
        f"a worst case over the Gaussian noise {gaussian[0]!r} has no meaning"
        if gaussian
        else f"no sample finds the worst of all the ways in which {next(iter(noises))!r} may switch"
    )
    return ModelError(
        f"{stage.where}: {what} is for every member, but {reason}. Use path or endpoint with probability=, "
        "or the measure Mean() or CVaR(a)."
    )


def require_no_limit_on_noise(stage: StageParts) -> None:
    """Of the stage's arguments."""
    definition = stage.definition
    for number, name in enumerate(definition.signature.states if _noise_axes(stage) else ()):
        is_bounded = any(side is not None for side in definition.arguments.bounds.get(name, ()))
        if (is_bounded or number in definition.ended) and reads_parameters(
            stage, None, _noise_axes(stage), number
        ):
            raise worst_case_refusal(stage, f"the {'bound on' if is_bounded else 'final value of'} {name}")


def require_no_entries_under_noise(stage: StageParts, user: str) -> None:
    """The members' states are those of a few paths, or of none."""
    if _noise_axes(stage):
        raise ModelError(
            f"{stage.where} has noise, so its members do not stand for all that may happen, as {user} "
            "assumes. State it with terminal, at, integral, or a probability."
        )
