"""One spin in the rotating frame. `u` turns it about +y and `v` about +x, right-handedly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ensemble.common import inputs
from pyomo_ensemble.common.errors import ModelError
from pyomo_ensemble.common.inputs import Namespace
from pyomo_ensemble.common.types import Expression, UserRule
from pyomo_ensemble.systems.coefficients import Coefficient, DefaultParameter, evaluate, require_usual_names
from pyomo_ensemble.systems.promises import unit_norm
from pyomo_ensemble.systems.system import System

Direction = str | Sequence[float] | np.ndarray  # as "-y", or three numbers
_OMEGA = DefaultParameter("omega", 0.0)
_EPS = DefaultParameter("eps", 1.0)


def direction(where: str, given: Direction) -> np.ndarray:
    """A unit vector from "x", "-y", "+z" and the like, or from three numbers."""
    parts: object = given
    if isinstance(given, str):
        name = given.strip().lower()
        if name.lstrip("+-") in ("x", "y", "z") and len(name) < 3:
            return np.eye(3)["xyz".index(name[-1])] * (-1 if name[0] == "-" else 1) + 0.0
        parts = name.split(",")
    try:
        vector = np.array(parts, dtype=float)
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if vector.shape != (3,) or not 0 < np.linalg.norm(vector) < np.inf:
        raise ModelError(
            f"{where} is not a direction. Give x, y, z, -x, -y or -z, or three numbers such as 1,0,1."
        )
    return vector / np.linalg.norm(vector)


def bloch(
    *,
    T1: Coefficient | None = None,
    T2: Coefficient | None = None,
    offset: Coefficient = _OMEGA,
    scale: Coefficient = _EPS,
) -> System:
    """The Bloch equations: states Mx, My, Mz and controls u, v.

    T1, T2: relaxation times, if any. Mz relaxes to 1.
    offset, scale: the offset and the RF scale. By default they are the parameters `omega` and `eps`, or 0 and
        1 where the ensemble lacks those.

    Each argument is a number, a parameter's name, or a function of (t, s).
    """
    for name, time in {"T1": T1, "T2": T2}.items():
        if inputs.is_number(time) and time != np.inf:
            inputs.positive(f"bloch: {name}", time)

    def dynamics(t: Expression, x: Namespace, u: Namespace, s: Namespace) -> dict[str, Expression]:
        require_usual_names(s, offset, scale)
        omega = evaluate(offset, t, s)
        eps = evaluate(scale, t, s)
        r1, r2 = (0 if time is None else 1 / evaluate(time, t, s) for time in (T1, T2))
        about_y = eps * u.u
        about_x = eps * u.v
        return {
            "Mx": about_y * x.Mz - omega * x.My - r2 * x.Mx,
            "My": omega * x.Mx - about_x * x.Mz - r2 * x.My,
            "Mz": about_x * x.My - about_y * x.Mx + r1 * (1 - x.Mz),
        }

    return System(("Mx", "My", "Mz"), ("u", "v"), dynamics)


class Rotation(System):
    """The whole rotation as a unit quaternion: U = q0 - i (qx σx + qy σy + qz σz)."""

    promises = unit_norm(np.ones(4), True)

    @property
    def identity(self) -> dict[str, float]:
        return {"q0": 1.0, "qx": 0.0, "qy": 0.0, "qz": 0.0}

    def fidelity(self, axis: Direction, angle: float, *, phase: bool = True) -> UserRule:
        """A rule of (x, s): Re tr(U_target† U)/2, or its square, which takes U and -U alike.

        `angle` is in radians.
        """
        half = inputs.number("The rotation's angle", angle) / 2
        target = (
            np.append(np.cos(half), np.sin(half) * direction("The rotation's axis", axis)).round(15).tolist()
        )

        def rule(x: Namespace, s: Namespace | None = None) -> Expression:
            overlap = sum(weight * x[name] for weight, name in zip(target, self.states))
            return overlap if phase else overlap**2

        return rule


def rotation(*, offset: Coefficient = _OMEGA, scale: Coefficient = _EPS) -> Rotation:
    """The propagator of `bloch()` without relaxation, for universal rotations. Start it at `.identity`.

    offset, scale: as for `bloch`.
    """

    def dynamics(t: Expression, x: Namespace, u: Namespace, s: Namespace) -> dict[str, Expression]:
        require_usual_names(s, offset, scale)
        half = evaluate(scale, t, s) / 2
        a = half * u.v
        b = half * u.u
        c = evaluate(offset, t, s) / 2
        return {
            "q0": -(a * x.qx + b * x.qy + c * x.qz),
            "qx": a * x.q0 + b * x.qz - c * x.qy,
            "qy": b * x.q0 + c * x.qx - a * x.qz,
            "qz": c * x.q0 + a * x.qy - b * x.qx,
        }

    return Rotation(("q0", "qx", "qy", "qz"), ("u", "v"), dynamics)
