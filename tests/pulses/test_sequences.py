"""Pulseq files of every version, beside pypulseq's own reading where it has one."""

import tracemalloc
from pathlib import Path

import numpy as np
import pypulseq
import pytest

import pyomo_ensemble as pe

BLOCKS = {1: "0 {} 0 0 0 0", 2: "0 {} 0 0 0 0", 3: "0 {} 0 0 0 0 0", 4: "9 {} 0 0 0 0 0", 5: "9 {} 0 0 0 0 0"}
RF = {
    1: "{peak} 1 2 {offset} {phase}",
    2: "{peak} 1 2 100 {offset} {phase}",
    3: "{peak} 1 2 100 {offset} {phase}",
    4: "{peak} 1 2 0 100 {offset} {phase}",
    5: "{peak} 1 2 0 250 100 0 0 {offset} {phase} e",
}


def block_pulses(minor, samples, phases=(0,), peak=500, offset=0):
    events = list(enumerate(phases, 1))
    lines = ["[VERSION]", "major 1", f"minor {minor}", "[BLOCKS]"]
    lines += [f"{n} {BLOCKS[minor].format(n)}" for n, _ in events]
    lines += ["[RF]", *(f"{n} {RF[minor].format(peak=peak, offset=offset, phase=p)}" for n, p in events)]
    lines += ["[SHAPES]", "shape_id 1", f"num_samples {samples}", "1", "0", "0", f"{samples - 3}"]
    lines += ["shape_id 2", f"num_samples {samples}", "0", "0", f"{samples - 2}"]
    return "\n".join(lines)


def read(text):
    Path("a.seq").write_text(text)
    return pe.pulses.read_shape("a.seq")


@pytest.mark.parametrize("minor", RF)
def test_every_version(minor):
    shape = read(block_pulses(minor, 500, phases=[np.pi / 2], offset=100))
    turns = 0.05 * (np.arange(500) + 0.5) / 500
    assert shape.scale() == (5e-4, 500) and shape.values == pytest.approx(1j * np.exp(2j * np.pi * turns))


def test_a_long_block_is_one_step():
    shape = read(block_pulses(3, 900_000_000, peak=70))
    assert shape.scale() == (900, 70) and len(shape.values) == 1


def test_a_block_far_off_resonance():
    shape = read(block_pulses(3, 25_000, peak=120, offset=-40_000))
    middles = 25e-3 * (np.cumsum(shape.widths) - shape.widths / 2)
    assert np.abs(shape.values - np.exp(-2j * np.pi * 40e3 * middles)).max() < 1e-6
    assert 2 * np.pi * 40e3 * 25e-3 * shape.widths.max() <= 0.02


def test_a_train_is_not_unpacked():
    text = block_pulses(4, 20_000, phases=np.arange(400) / 100)
    read(block_pulses(4, 10))
    tracemalloc.start()
    shape = read(text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "first of its 400 phases" in shape.reading and peak < 25e6  # unpacked, it would be 130 MB


def test_an_oversampled_gradient():
    text = block_pulses(5, 30).replace("9 1 0 0", "9 1 1 0").replace("250 100", "15 0")
    text += "\nshape_id 3\nnum_samples 5\n0.2\n0.4\n0.6\n0.8\n1\n[GRADIENTS]\n1 5 0 6 3 -1 0"
    gradient = read(text).gradient
    assert gradient / gradient[0] == pytest.approx(2 * np.arange(30) + 1)


@pytest.mark.parametrize("dwell", [0, 4e-6])
def test_beside_pypulseq(dwell):
    sequence = pypulseq.Sequence()
    sequence.add_block(
        *pypulseq.make_sinc_pulse(
            1, duration=2e-3, dwell=dwell, phase_offset=1, return_gz=True, slice_thickness=0.01
        )[:2]
    )
    sequence.write("a.seq")
    sequence.read("a.seq")
    rf = sequence.get_block(1).rf
    shape = pe.pulses.read_shape("a.seq")
    assert shape.duration == pytest.approx(2e-3) and shape.gradient is None
    assert shape.values * shape.peak == pytest.approx(rf.signal * np.exp(1j), abs=1e-3)


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("minor 4", "minor 6", "only 1.0 to 1.5"),
        ("500 1 2 0", "500 1 7 0", "shape 7, which is missing"),
        ("9 1 0 0 0 0 0", "9 2 0 0 0 0 0", "RF that is missing"),
        ("9 1 0 0 0 0 0", "9 1 0 0 3 0 0", "gradient that is missing"),
        ("500 1 2 0 100", "500 1 2 100", "has 8 entries"),
        ("\n498", "\n400", "num_samples says 500"),
    ],
)
def test_a_damaged_sequence_names_its_line(old, new, cause):
    with pytest.raises(pe.FileFormatError, match=f"line \\d+: .*{cause}"):
        read(block_pulses(4, 500).replace(old, new))


@pytest.mark.parametrize("conjugate", [False, True])
def test_a_long_block_far_off_resonance_is_scored_in_its_own_frame(conjugate):
    """For 2 s, 0.125 Hz tips by 90° about x, from z to -y. The offset then adds a quarter of a turn."""
    offset = 100_000.125 * (-1 if conjugate else 1)
    Path("a.seq").write_text(block_pulses(4, 2_000_000, peak=0.125, offset=offset))
    wanted = {"bandwidth": "0Hz", "centre": "100000.125Hz", "conjugate": conjugate}
    assert pe.pulses.profile("a.seq", target="excitation", **wanted).mean == pytest.approx(1, abs=1e-6)


def test_shims_in_columns_of_their_own():
    text = "# shim_mag_ID shim_phase_ID\n" + block_pulses(4, 500, phases=["0 {}"])
    assert read(text.format("0 0")).peak == 500
    with pytest.raises(pe.FileFormatError, match="shims its RF"):
        read(text.format("1 2"))
