"""A stage's control, played again: turned, scaled or backwards."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.types import Block, Expression, Operand
from pyomo_ensemble.controls.channels import rf_channels
from pyomo_ensemble.spectral.curves import Curve
from pyomo_ensemble.tracing.tape import apply


@dataclass(frozen=True)
class Replay:
    """What `stage.replayed(...)` gives, for another stage's `control`."""

    stage: Block
    phase: float | Expression = 0.0
    scale: float | Expression = 1.0
    reverse: bool = False

    @staticmethod
    def of(stage: Block, controls: Sequence[str], phase: object, scale: object, reverse: object) -> Replay:
        where = f"Stage {stage.name!r}: replayed"
        if not isinstance(reverse, bool | np.bool_):
            raise ModelError(f"{where}: reverse is {reverse!r}. Give True or False.")
        replay = Replay(
            stage,
            inputs.amount(f"{where}: phase", phase),
            inputs.amount(f"{where}: scale", scale),
            bool(reverse),
        )
        if replay.turns and not drives_among(controls):
            raise ModelError(
                f"{where} has a phase, but no two of its controls ({', '.join(controls) or 'none'}) are the "
                "x and y of one drive. For the opposite sign, give scale=-1."
            )
        return replay

    @property
    def turns(self) -> bool:
        return inputs.is_pyomo(self.phase) or self.phase != 0

    def after(self, earlier: Replay | None) -> Replay:
        """Of the stage that this one's has replayed."""
        if earlier is None:
            return self
        phase = self.phase + earlier.phase
        return Replay(earlier.stage, phase, self.scale * earlier.scale, self.reverse != earlier.reverse)


def drives_among(controls: Sequence[str]) -> list[tuple[int, int]]:
    """The positions of each drive's x and y, as an export names them."""
    pairs = rf_channels(controls).values()
    return [(controls.index(x), controls.index(y)) for x, y in pairs if x in controls and y in controls]


def turned(
    controls: Sequence[Operand],
    drives: Sequence[tuple[int, int]],
    scale: Operand,
    cosine: Operand,
    sine: Operand,
) -> list[Operand]:
    """Each drive's x + iy times cosine + i sine, and every control times the scale."""
    played = list(controls)
    for x, y in drives:
        played[x] = cosine * controls[x] - sine * controls[y]
        played[y] = sine * controls[x] + cosine * controls[y]
    return [scale * value for value in played]


def turned_curve(curve: Curve, names: Sequence[str], phase: float, scale: float) -> Curve:
    columns = list(np.moveaxis(curve.coefficients, -1, 0))
    played = turned(columns, drives_among(names), scale, apply("cos", phase), apply("sin", phase))
    return Curve(curve.edges, np.stack(played, axis=-1)) if played else curve
