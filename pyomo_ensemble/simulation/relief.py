"""By how much a limit is eased, around the entries and rows that a user has loosened."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Patch(NamedTuple):
    """From one fraction of a stage to another, around one member or for all."""

    first: float
    last: float
    member: int | None
    amount: float


def _neighbourhood(members: np.ndarray, member: int | None) -> np.ndarray:
    """By (end, parameter): the nearest other values that members have. Those themselves are outside."""
    ends = np.full((2, members.shape[1]), np.inf) * [[-1], [1]]
    if member is not None:
        own = members[member]
        ends[0] = np.where(members < own, members, -np.inf).max(axis=0)
        ends[1] = np.where(members > own, members, np.inf).min(axis=0)
    return ends


@dataclass(frozen=True, eq=False)
class Relief:
    """Members that are eased alike form a group."""

    edges: np.ndarray
    amounts: np.ndarray  # by (group, interval)
    neighbourhoods: list[np.ndarray]  # by group: (member, end, parameter)

    @staticmethod
    def of(patches: list[Patch], members: np.ndarray) -> Relief:
        """`members` are the design's, by (member, parameter)."""
        edges = np.unique([0.0, 1.0, *(time for patch in patches for time in patch[:2])])
        owners = {member: n for n, member in enumerate(dict.fromkeys(patch.member for patch in patches))}
        amounts = np.zeros((len(owners), len(edges) - 1))
        for patch in patches:
            own = amounts[owners[patch.member], slice(*np.searchsorted(edges, patch[:2]))]
            np.maximum(own, patch.amount, out=own)
        distinct, group = np.unique(amounts, axis=0, return_inverse=True)
        near = np.array([_neighbourhood(members, member) for member in owners])
        return Relief(edges, distinct, [near[group.ravel() == n] for n in range(len(distinct))])

    def __call__(self, times: np.ndarray, points: np.ndarray) -> np.ndarray:
        """By (time, member). Without parameters, the points stand for any member."""
        last = len(self.edges) - 2
        before, after = (
            np.clip(np.searchsorted(self.edges, times + shift) - 1, 0, last) for shift in (-1e-12, 1e-12)
        )
        found = np.zeros((len(times), len(points)))
        for amounts, near in zip(self.amounts, self.neighbourhoods):
            ends = near[:, :, None, : points.shape[1]]
            is_near = ((ends[:, 0] < points) & (points < ends[:, 1])).all(axis=2).any(axis=0)
            found[:, is_near] = np.maximum(
                found[:, is_near], np.maximum(amounts[before], amounts[after])[:, None]
            )
        return found
