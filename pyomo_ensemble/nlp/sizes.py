"""How large the user's own variables are, which neither a value of 0 nor an open bound tells."""

from __future__ import annotations

import numpy as np
from pyomo.common.collections import ComponentMap

from pyomo_ensemble.blocks.transcription import DiscreteStage
from pyomo_ensemble.tracing.binding import is_free
from pyomo_ensemble.tracing.calculus import jacobian

_TIMES = np.array([0.2, 0.5, 0.8])
_NUDGE = 0.3  # of its size, by which each state is moved off zero


def telling_sizes(stages: list[DiscreteStage]) -> ComponentMap:
    """By free variable in the dynamics: the change in it that moves some state by that state's own size."""
    found = ComponentMap()
    for stage in (
        s for s in stages if s.matrices is None and any(map(is_free, s.dynamics.flattened().externals))
    ):
        binding = stage.bind([stage.dynamics], polar=False)
        sizes = stage.trial.state_sizes
        layout = binding.layout
        own = stage.dynamics.flattened().externals
        slopes = jacobian(
            binding.tape((stage.dynamics, True)), tuple(range(layout.first_constant, layout.first_parameter))
        )
        states = (stage.present_start()[:, :1] + _NUDGE * sizes[:, None])[:, None]
        with np.errstate(all="ignore"):
            values = layout.evaluate(
                slopes,
                _TIMES,
                stage.curve()(_TIMES),
                binding.constants(),
                stage.population.rule.points[:1],
                states,
            )
            effects = np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0)).reshape(
                len(sizes), layout.constants, -1
            )
            telling = 1 / (effects.max(axis=2) / sizes[:, None]).max(axis=0)
        for leaf, size in zip(binding.externals, telling.tolist()):
            if is_free(leaf) and any(leaf is other for other in own):
                found[leaf] = min(size, found.get(leaf, np.inf))
    return found
