"""The designed pulses in data/ have the qualities that its README states."""

import re

import independent
import numpy as np
import pytest
from problems import ROOT

import pyomo_ensemble as pe


def inverted(turns):
    return -turns.apply([0, 0, 1])[:, 2]


def turned_about_x(turns):
    return turns.as_quat() @ [0.5**0.5, 0, 0, 0.5**0.5]


@pytest.mark.parametrize(
    "name, bandwidth, scales, quality",
    [
        ("inversion_25khz", 25e3, [1], inverted),
        ("wide_inversion", 100e3, [1], inverted),
        ("universal_rotation", 120e3, [0.95, 1, 1.05], turned_about_x),
    ],
)
def test_stated_quality(name, bandwidth, scales, quality):
    waveform = pe.pulses.read_shape(ROOT / "data" / f"{name}.shape").waveform(pe.pulses.Units("1 Hz"))
    offsets, weights = independent.gauss(-bandwidth / 2, bandwidth / 2, 180)
    mean = np.mean([weights @ quality(independent.propagators(waveform, offsets, eps)) for eps in scales])
    assert re.search(rf"`{name}.shape` .* {mean:.4f} \|", (ROOT / "data" / "README.md").read_text())
