"""Integrates stiff members with SciPy's LSODA, as one banded system."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping

import numpy as np

from pyomo_ensemble.common.deadline import require_time
from pyomo_ensemble.common.types import KernelArgument
from pyomo_ensemble.native.emit import INTEGER, LANES, SCALAR, VECTOR, Kernel
from pyomo_ensemble.native.jit import compiled
from pyomo_ensemble.native.lanes import block_count, to_lanes
from pyomo_ensemble.native.rates import RatesSignature
from pyomo_ensemble.simulation.explicit import write_channels
from pyomo_ensemble.spectral.mesh import locate

_MOST_STEPS = 100_000  # between two stops
_MOST_FAILURES = 40  # in the search for the members that make the whole fail
_FINEST_ACCURACY = 1e-12  # below this LSODA gives up


def _write_rates(k: Kernel, signature: RatesSignature) -> None:
    """Rates at one instant, for states that lie by (member, state) as LSODA's band needs."""
    code = signature.code(k)
    instant = k.array("instant", SCALAR, 1)
    x = code.scratch()
    rates = code.scratch()
    source, target = (k.array(name, SCALAR, 0, LANES, code.size) for name in ("source", "target"))
    constants = k.array("constants", SCALAR, signature.constants)
    parameters = k.array("parameters", VECTOR, 0, signature.parameters)
    channels = write_channels(k, signature.channels, k.array("piece", INTEGER, 1)[0], instant[0])
    for block in k.range(k.integer("blocks")):
        for lane in k.range(LANES):
            for n in code.states():
                x.by_lane()[n, lane] = source[block, lane, n]
        code.evaluate([instant[0], *channels, *constants, *parameters[block]], x, rates)
        for lane in k.range(LANES):
            for n in code.states():
                target[block, lane, n] = rates.by_lane()[n, lane]


class StiffIntegrator:
    """`arguments` are the explicit kernel's: the controls, the constants and the matrices."""

    def __init__(
        self,
        signature: RatesSignature,
        arguments: Mapping[str, KernelArgument],
        breaks: np.ndarray,
        times: np.ndarray,
    ) -> None:
        self.kernel = compiled(_write_rates, signature)
        self.arguments = arguments
        self.breaks = breaks
        self.times = times
        self.failures = 0

    def path(self, parameters: np.ndarray, start: np.ndarray) -> np.ndarray:
        """By (time, state, member). A member that cannot be integrated is NaN."""
        path = self._together(parameters, start)
        members = start.shape[1]
        if path is not None:
            return path
        self.failures += 1
        if members == 1 or self.failures > _MOST_FAILURES:
            return np.full((len(self.times), *start.shape), np.nan)
        halves = np.array_split(np.arange(members), 2)
        return np.concatenate([self.path(parameters[:, half], start[:, half]) for half in halves], axis=2)

    def _together(self, parameters: np.ndarray, start: np.ndarray) -> np.ndarray | None:
        """By (time, state, member), as one system; None if that fails."""
        from scipy.integrate import ODEintWarning, odeint

        (size, members) = start.shape
        blocks = block_count(start.shape[1])
        source, target = np.zeros((2, blocks * LANES * size))
        instant = np.zeros(1)
        piece = np.zeros(1, dtype=np.int64)
        own: dict[str, KernelArgument] = {
            "source": source,
            "target": target,
            "instant": instant,
            "piece": piece,
            "blocks": blocks,
        }
        call = self.kernel.bind({**self.arguments, **own, "parameters": to_lanes(parameters)})

        def rates(x: np.ndarray, elapsed: float, first: float) -> np.ndarray:
            require_time()
            source[: len(x)] = x
            instant[0] = first + elapsed
            call()
            return target[: len(x)]

        accuracy, longest, _ = np.asarray(self.arguments["settings"])
        accuracy = max(accuracy, _FINEST_ACCURACY)
        floors = np.tile(accuracy * self.arguments["floors"], members)
        settings = {"ml": size - 1, "mu": size - 1, "rtol": accuracy, "atol": floors, "hmax": longest}
        state = start.T.ravel()
        path = np.empty((len(self.times), members * size))
        path[self.times <= self.breaks[0]] = state
        for first, last in itertools.pairwise(self.breaks):
            piece[0] = locate(np.asarray(self.arguments["edges"]), first)[0]
            inside = (first < self.times) & (self.times <= last)
            # Time counts from the piece's start, where a fast transient needs the digits.
            elapsed = np.concatenate([[first], self.times[inside], [last]]) - first
            elapsed[elapsed < 1e-15] = 0.0
            with warnings.catch_warnings():
                warnings.simplefilter("error", ODEintWarning)
                try:
                    values = odeint(
                        rates, state, elapsed, (first,), tcrit=elapsed[-1:], mxstep=_MOST_STEPS, **settings
                    )
                except ODEintWarning:
                    return None
            if not np.isfinite(values).all():
                return None
            path[inside] = values[1:-1]
            state = values[-1]
        return path.reshape(-1, members, size).transpose(0, 2, 1)
