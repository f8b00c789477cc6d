"""Brings any of a range of patients to a depth of 50 on a scale of 100, and none below 35.

A drug passes from the arm's blood into three compartments and the brain. Eight of a patient's numbers are
uncertain. They are of the size that is published for propofol, and are no advice on a dose.
"""

INITIAL = {"arm": 0.0, "blood": 0.0, "muscle": 0.0, "fat": 0.0, "brain": 0.0}  # mg, and mg/l in the brain
CONTROLS = {"infusion": (0, 60)}  # mg/min
_TYPICAL = {
    "clearing": 0.38,
    "to_muscle": 0.3,
    "from_muscle": 0.067,
    "to_fat": 0.196,
    "from_fat": 0.0035,
    "to_brain": 0.456,
    "volume": 4.27,
    "potency": 3.4,
}
UNCERTAIN = {name: (0.92 * value, 1.08 * value) for name, value in _TYPICAL.items()}
BOUNDS = {"blood": (None, 35)}
DURATION = 30  # min
BEST = 1.6044


def rates(t, x, u, s, fn):
    mixing = 12 * x.arm
    to_muscle = s.to_muscle * x.blood - s.from_muscle * x.muscle
    to_fat = s.to_fat * x.blood - s.from_fat * x.fat
    return {
        "arm": u.infusion - mixing,
        "blood": mixing - s.clearing * x.blood - to_muscle - to_fat,
        "muscle": to_muscle,
        "fat": to_fat,
        "brain": s.to_brain * (x.blood / s.volume - x.brain),
    }


def wakefulness(t, x, u, s, fn=None):
    return 100 / (1 + (x.brain / s.potency) ** 3)


def running_cost(t, x, u, s):
    return ((wakefulness(t, x, u, s) - 50) / 50) ** 2 + 1e-5 * u.infusion**2


LIMITS = {wakefulness: (35, None)}
