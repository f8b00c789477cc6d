"""Parameters that change during the run, as stationary processes with C(t) = a² exp(-|t| / τ).

A process has two descriptions. Its bath gives exact means of linear dynamics. Its paths serve all else: each
is a cosine series over the whole run, whose coefficients are further parameters of a member.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.limits import require_at_most
from pyomo_ensemble.common.types import Operand
from pyomo_ensemble.tracing.tape import apply, total

_LEVELS = (4, 6, 8, 12, 16, 24)  # few choices, so that a chain's figures share one hierarchy
_CUT = 1e-6  # that a hierarchy may miss of a free decay
_MOST_MODES = 512  # a rule's cost grows with them
_MOST_SWITCHES = 2000  # in a run, on average; no series of modes follows more
_PLACED_SWITCHES = 14  # whose times get Sobol coordinates; later ones are merely random


@dataclass(frozen=True, eq=False)
class Bath:
    """A Markov chain among a few `values`. Amplitudes of √weight obey the symmetric `generator`."""

    values: np.ndarray
    weights: np.ndarray
    generator: np.ndarray


class Noise(ABC):
    """`modes` is the number of cosines in the design's paths. The check's have twice as many."""

    is_gaussian = False
    order: int | None = None

    def __init__(self, size_name: str, size: float, correlation_time: float, modes: int) -> None:
        kind = type(self).__name__
        self.size = inputs.positive(f"{kind}: {size_name}", inputs.number(f"{kind}: {size_name}", size))
        where = f"{kind}: the correlation time"
        self.correlation_time = inputs.positive(where, inputs.number(where, correlation_time))
        self.modes = inputs.whole(f"{kind}: modes", modes)
        require_at_most(f"{kind}: modes", self.modes, _MOST_MODES, "Give fewer")

    @property
    def width(self) -> int:
        """The coefficients of a path."""
        return 2 * self.modes

    @property
    @abstractmethod
    def scores(self) -> int:
        """The standard normal numbers from which a path is made."""

    @abstractmethod
    def paths(self, scores: np.ndarray, horizon: float) -> np.ndarray:
        """By (path, mode): the coefficients of cos(k π t / horizon)."""

    @abstractmethod
    def levels(self, coupling: float, horizon: float, is_linear: bool) -> int:
        """That its bath needs, if it turns the state at `coupling` radians in a unit of time."""

    def finer(self, levels: int) -> int:
        """For the check's own bath."""
        return levels

    def bath(self, levels: int) -> Bath:
        """The Hermite hierarchy, on its Gauss nodes. With two levels that is telegraph noise."""
        couplings = np.sqrt(np.arange(1, levels))
        nodes, vectors = np.linalg.eigh(np.diag(couplings, 1) + np.diag(couplings, -1))
        vectors = vectors * np.where(vectors[0] < 0, -1.0, 1.0)
        generator = -(vectors.T * np.arange(levels)) @ vectors / self.correlation_time
        return Bath(self.size * nodes, vectors[0] ** 2, generator)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size!r}, {self.correlation_time!r}, {self.modes}, {self.order})"

    def __deepcopy__(self, memo: dict[int, object]) -> Noise:
        return self


class Telegraph(Noise):
    """Noise that jumps between ±amplitude, on average once in two correlation times.

    amplitude: its size.
    correlation_time: τ in C(t) = amplitude² exp(-|t| / τ).
    modes: the cosines in each sample path, where no exact mean serves.
    """

    def __init__(self, amplitude: float, correlation_time: float, *, modes: int = 32) -> None:
        super().__init__("amplitude", amplitude, correlation_time, modes)

    @property
    def scores(self) -> int:
        return 2 + _PLACED_SWITCHES

    def levels(self, coupling: float, horizon: float, is_linear: bool) -> int:
        return 2

    def paths(self, scores: np.ndarray, horizon: float) -> np.ndarray:
        """The scores give the count of switches, the first sign, and the switches' times."""
        from scipy.special import ndtr
        from scipy.stats import poisson

        mean = horizon / (2 * self.correlation_time)
        if mean > _MOST_SWITCHES:
            raise ModelError(
                f"Telegraph noise switches {mean:,.0f} times in this run, too often for sample paths. Model "
                "it as a rate of dephasing instead."
            )
        levels = ndtr(scores).clip(1e-12, 1 - 1e-12)
        counts = np.searchsorted(
            poisson.cdf(np.arange(int(mean + 8 * math.sqrt(mean)) + 12), mean), levels[:, 0]
        )
        random = np.random.default_rng(np.frombuffer(scores[0].tobytes(), np.uint32))
        more = random.random((len(scores), max(int(counts.max()) - _PLACED_SWITCHES, 0)))
        times = np.hstack([levels[:, 2:], more])
        times = np.sort(np.where(np.arange(times.shape[1]) < counts[:, None], times, 1.0), axis=1)
        angles = np.pi * np.arange(1, self.width)
        coefficients = np.zeros((len(scores), self.width))
        coefficients[:, 0] = 1.0
        for number in range(int(counts.max())):
            own = counts > number
            step = 2.0 if number % 2 else -2.0
            coefficients[own, 0] += step * (1 - times[own, number])
            coefficients[own, 1:] -= 2 * step * np.sin(times[own, number, None] * angles) / angles
        return coefficients * np.where(levels[:, 1:2] < 0.5, -self.size, self.size)


class OrnsteinUhlenbeck(Noise):
    """Gaussian noise that forgets its past exponentially.

    std: its standard deviation.
    correlation_time: τ in C(t) = std² exp(-|t| / τ).
    order: of the Hermite hierarchy that gives exact means of linear dynamics. Left out, it is chosen.
    modes: the cosines in each sample path, where no exact mean serves.
    """

    is_gaussian = True

    def __init__(
        self, std: float, correlation_time: float, *, order: int | None = None, modes: int = 32
    ) -> None:
        super().__init__("std", std, correlation_time, modes)
        self.order = inputs.optional_whole("OrnsteinUhlenbeck: order", order)
        require_at_most("OrnsteinUhlenbeck: order", self.order, 4 * _LEVELS[-1], "Give a lower one")

    @property
    def scores(self) -> int:
        return self.width

    def _misses(self, levels: int, coupling: float, horizon: float) -> float:
        """Of the mean of exp(i ∫ noise), whose closed form is known."""
        from scipy.linalg import expm

        bath = self.bath(levels)
        start = np.sqrt(bath.weights)
        rates = bath.generator + 1j * coupling * np.diag(bath.values / self.size)
        spans = horizon / self.correlation_time * 0.5 ** np.arange(8)
        exact = np.exp(-((coupling * self.correlation_time) ** 2) * (spans + np.expm1(-spans)))
        found = [start @ expm(rates * span * self.correlation_time) @ start for span in spans]
        return float(np.abs(found - exact).max())

    def levels(self, coupling: float, horizon: float, is_linear: bool) -> int:
        if self.order is not None:
            return self.order + 1
        choices = _LEVELS[0 if is_linear else 2 :]
        return next((n for n in choices if self._misses(n, coupling, horizon) < _CUT), choices[-1])

    def finer(self, levels: int) -> int:
        return levels + max(levels // 2, 3)

    def paths(self, scores: np.ndarray, horizon: float) -> np.ndarray:
        span = horizon / self.correlation_time
        modes = np.arange(self.width)
        signs = (-1.0) ** modes
        denominators = span**2 + (np.pi * modes) ** 2
        norms = np.where(modes, 0.5, 1.0)
        edges = span * np.where(modes % 2, 1 + math.exp(-span), -math.expm1(-span)) / denominators
        integrals = span * (2 * np.diag(norms) - edges[:, None] * (1 + np.outer(signs, signs))) / denominators
        covariance = (integrals + integrals.T) / 2 / np.outer(norms, norms)
        return self.size * scores @ np.linalg.cholesky(covariance).T


def series(coefficients: Sequence[Operand], angle: Operand) -> Operand:
    """Σ c_k cos(k angle). The cosines come first, since all members share them."""
    cosines = [1.0, apply("cos", angle)]
    twice = 2 * cosines[1]
    while len(cosines) < len(coefficients):
        cosines.append(twice * cosines[-1] - cosines[-2])
    return total(coefficient * cosine for coefficient, cosine in zip(coefficients, cosines))
