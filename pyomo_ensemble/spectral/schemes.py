"""The variants of collocation."""

from __future__ import annotations

from pyomo_ensemble.common import inputs


class Relaxed:
    """The paper's Problem 2: collocation at all nodes, to a residual norm of at most c N^(1 - alpha)."""

    def __init__(self, c: float = 1.0, alpha: float = 4.0) -> None:
        self.c = inputs.positive("Relaxed: c", inputs.number("Relaxed: c", c))
        self.alpha = inputs.number("Relaxed: alpha", alpha)

    def radius(self, order: int) -> float:
        return self.c * order ** (1 - self.alpha)

    def __repr__(self) -> str:
        return f"Relaxed(c={self.c:g}, alpha={self.alpha:g})"
