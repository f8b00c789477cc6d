"""The pulse problems, and the one simulation that judges every tool's answer."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre


@dataclass(frozen=True)
class Problem:
    """Offsets within ±`width` and RF scales within 1 ± `error`; the cost is energy minus quality."""

    width: float
    error: float
    duration: float
    amplitude: float
    steps: int
    counts: tuple[int, int]
    price: float = 0.0
    rotation: bool = False  # 90° about x at three RF scales, else inversion
    chirped: bool = False
    smooth_phase: bool = False  # for a tool that has such a control
    goal: float | None = None  # the quality at which a tool stops

    @property
    def step(self) -> float:
        return self.duration / self.steps

    def members(self, counts: tuple[int, int] | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Offsets, scales and weights, on LGL nodes."""
        (offsets, first), (scales, second) = map(_lobatto, counts or self.counts)
        if self.rotation:
            scales = np.array([-1.0, 0.0, 1.0])
            second = np.full(3, 1 / 3)
        omega, eps = np.meshgrid(self.width * offsets, 1 + self.error * scales, indexing="ij")
        return omega.ravel(), eps.ravel(), np.outer(first, second).ravel()

    def guess(self, seed: int = 0) -> np.ndarray:
        """A smooth control, the same for every tool."""
        times = (np.arange(self.steps) + 0.5) * self.step
        if self.chirped:
            phase = self.width * times * (times / self.duration - 1)
            return self.amplitude * np.column_stack([np.sin(phase), np.cos(phase)])
        waves = np.cos(np.pi * np.outer(times / self.duration, range(4))) @ np.random.default_rng(
            seed
        ).normal(size=(4, 2))
        return 0.5 * self.amplitude * waves / np.abs(waves).max(axis=0)

    def judge(self, controls: np.ndarray) -> dict[str, float]:
        """By exact rotations of equal steps, on a grid three times as dense."""
        from scipy.spatial.transform import Rotation

        omega, eps, weights = self.members((3 * self.counts[0], 3 * self.counts[1] - 2))
        total = Rotation.identity(len(omega))
        step = self.duration / len(controls)
        for u, v in controls:
            total = Rotation.from_rotvec(step * np.column_stack([eps * v, eps * u, omega])) * total
        quality = (
            total.as_quat() @ [0.5**0.5, 0, 0, 0.5**0.5] if self.rotation else -total.apply([0, 0, 1])[:, 2]
        )
        return {
            "cost": self.price * step * (controls**2).sum() - weights @ quality,
            "mean": weights @ quality,
            "worst": quality.min(),
            "peak": np.linalg.norm(controls, axis=1).max(),
        }


def _lobatto(count: int) -> tuple[np.ndarray, np.ndarray]:
    if count == 1:
        return np.zeros(1), np.ones(1)
    top = legendre.Legendre.basis(count - 1)
    nodes = np.r_[-1, top.deriv().roots().real, 1]
    return nodes, 1 / (count * (count - 1) * top(nodes) ** 2)


PROBLEMS = {
    "inversion": Problem(1, 0.1, 7.5398, 2, 32, (13, 5), price=1e-4),
    "wide_inversion": Problem(5, 0, 2 * np.pi * 6, 1, 600, (136, 1), chirped=True, goal=0.992),
    "universal_rotation": Problem(3, 0.05, 2 * np.pi * 12, 1, 1200, (84, 3), rotation=True, goal=0.999),
}
