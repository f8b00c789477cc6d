"""Files as other software writes them: each is read rightly, or refused with the flag that would do."""

from pathlib import Path

import numpy as np
import pypulseq
import pytest

import pyomo_ensemble as pe

TOPSPIN = (
    "##TITLE= x\n##NPOINTS= 7\t$$ edits\n##$SHAPE_LENGTH= 50\n"
    "##NPOINTS= 2\n##XYPOINTS= (XY..XY)\n100, 0\n50, 90\n##END=\n"
)
PBOX = "# Pbox  50.00  40 4095  0.0  0  1.0000 10.00000  6\n# pw (us)\n0.0 1023.0 1.0\n90 511.5 1.0\n"


def read(name, text, **how):
    Path(name).write_text(text)
    return pe.pulses.read_shape(name, **how)


@pytest.mark.parametrize(
    "name, text, duration, peak",
    [
        ("topspin3", TOPSPIN, 50e-6, None),
        ("origin.csv", "time_us,amplitude,phase\nus,kHz,deg\n0,10,0\n25,5,90\n", 50e-6, 10e3),
        ("pbox.RF", PBOX, 50e-6, 10e3),
        ("a.txt", "# x_Hz y_Hz dt_s\n1e4 0 2.5e-5\n0 5e3 2.5e-5\n", 50e-6, 10e3),
        ("a.csv", "time_ns,amplitude_mhz,phase_deg\n0,30,0\n1,15,90\n", 2e-9, 30e6),
        ("a.csv", "Time (ms);B1 (µT, 1H);Phase (°)\n0;5;0\n0,5;2,5;90\n", 1e-3, 212.887),
    ],
)
def test_a_file_that_says_what_it_holds(name, text, duration, peak):
    shape = read(name, text)
    assert shape.values == pytest.approx([1, 0.5j]) and shape.duration == pytest.approx(duration)
    assert shape.peak == (peak and pytest.approx(peak, rel=1e-5))


@pytest.mark.parametrize(
    "text, flag, how, values",
    [
        ("1e4 0 2.5e-5\n0 5e3 2.5e-5\n", "--columns x,y,dt", {"columns": "x,y,dt"}, [1, 0.5j]),
        ("1 0 1 0.2\n0.5 90 1 0.9\n", "FID-A", {"columns": "amplitude,phase,step,gradient"}, [1, 0.5j]),
        ("0.0 1.0\n12.5 0.5\n", "--columns time,amplitude", {"columns": "time,amplitude"}, [1, 0.5]),
        ("1000 0\n500 90\n", "--format simpson", {"format": "simpson"}, [1, 0.5j]),
        ("0.2\n0.1\n", "--columns amplitude", {"columns": "amplitude"}, [1, 0.5]),
        ("time_ms,amplitude_uT,phase_rad\n0,5,0\n1,5,0\n", "--nucleus", {"nucleus": "13C"}, [1, 1]),
    ],
)
def test_a_file_that_does_not(text, flag, how, values):
    with pytest.raises(pe.FileFormatError, match=flag):
        read("a.txt", text)
    assert read("a.txt", text, **how).values == pytest.approx(values)


def test_a_decoupling_pattern_is_tip_angles():
    shape = read("composite.DEC", "# tip angle, phase\n90.0 0.0\n180.0 90.0\n90.0 0.0\n")
    assert shape.values == pytest.approx([1, 1j, 1]) and shape.widths == pytest.approx([0.25, 0.5, 0.25])
    assert pe.pulses.profile(
        shape, rf_max="10kHz", target="inversion", bandwidth="0Hz"
    ).mean == pytest.approx(1)


def inverted_at(path, centre, **how):
    return pe.pulses.profile(path, target="inversion", bandwidth="0Hz", centre=centre, **how).mean


def test_a_frequency_column_moves_the_pulse():
    Path("a.csv").write_text(
        "time_ns,freq_MHz,phase_deg,amplitude_mhz\n" + "".join(f"{t},500,0,125\n" for t in range(4))
    )
    assert inverted_at("a.csv", "500MHz") == pytest.approx(1, abs=1e-4) and inverted_at("a.csv", "0Hz") < -0.9


def write_sequence(*pulses):
    sequence = pypulseq.Sequence()
    for pulse in pulses:
        sequence.add_block(pypulseq.make_block_pulse(np.pi, **{"duration": 4e-3, **pulse}))
        sequence.add_block(pypulseq.make_delay(1e-3), pypulseq.make_label("LIN", "INC", 1))
    sequence.write("a.seq")


def test_a_sequence_with_labels_phases_and_an_offset_in_ppm():
    write_sequence({"freq_ppm": -3.45}, {"freq_ppm": -3.45, "phase_offset": 2.04})
    with pytest.raises(pe.FileFormatError, match="--spectrometer"):
        pe.pulses.read_shape("a.seq")
    assert inverted_at("a.seq", "-3.45ppm", spectrometer="123.2MHz") == pytest.approx(1, abs=1e-4)


def test_a_sequence_of_several_pulses_lists_them():
    write_sequence({}, {"duration": 1e-3, "freq_offset": 2000})
    with pytest.raises(pe.FileFormatError, match=r"--pulse:\n  1: 4 ms.*\n  2: 1 ms.*\+2000 Hz"):
        pe.pulses.read_shape("a.seq")
    assert inverted_at("a.seq", "2kHz", number=2) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "name, text",
    [
        ("total.csv", "position,scale,weight\na,0.9,1\nb,1.0,2\nc,1.1,1\nTotal,3.0,4\n"),
        ("spaces.txt", "scale weight\n0.9 0.25\n1.0 0.5\n1.1 0.25\n"),
        ("rfprof.rf", "3 1\n0.9 0.25\n1.0 0.5\n1.1 0.25\n"),
    ],
)
def test_tables_of_rf_scales(name, text):
    Path(name).write_text(text)
    hard = read("hard.csv", "duration_us,amplitude_khz,phase_deg\n50,10,0\n")
    found = pe.pulses.profile(hard, target="inversion", bandwidth="0Hz", rf_table=name)
    assert found.mean == pytest.approx(0.5 + 0.5 * np.cos(0.1 * np.pi), abs=1e-7)


def test_topspins_second_table_is_passed_over_but_a_second_shape_is_refused():
    shape = read("a", TOPSPIN + "##XYPOINTS= (XY..XY)\n100, 0\n100, 0\n##END=\n")
    assert shape.values == pytest.approx([1, 0.5j]) and "first of its tables" in shape.reading
    with pytest.raises(pe.FileFormatError, match="one shape in a file"):
        read("a", TOPSPIN + TOPSPIN)


@pytest.mark.parametrize(
    "stated", ["Tp=2000.00 us, gB1max=375.0 Hz, f1=-300 Hz", "Tp = 2 ms, gB1max = 0.375 kHz"]
)
def test_wavemakers_duration_and_peak(stated):
    text = TOPSPIN.replace("##$SHAPE_LENGTH= 50", f"##$SHAPE_USER_DEF= {stated}")
    assert read("a", text).scale() == (2e-3, 375)


def test_a_numpy_map_of_rf_scales():
    np.save("b1.npy", np.array([[0.9, 1.0, np.nan], [1.0, 1.1, np.nan], [np.nan] * 3]))
    hard = read("hard.csv", "duration_us,amplitude_khz,phase_deg\n50,10,0\n")
    found = pe.pulses.profile(hard, target="inversion", bandwidth="0Hz", rf_table="b1.npy")
    assert found.mean == pytest.approx(0.5 + 0.5 * np.cos(0.1 * np.pi), abs=1e-7)


def test_a_first_point_on_the_tables_own_line():
    assert read("a", TOPSPIN.replace("(XY..XY)\n", "(XY..XY)  ")).values == pytest.approx([1, 0.5j])


@pytest.mark.parametrize(
    "name, header, duration, peak",
    [
        ("a", "##$SHAPE_PARAMETERS= Type: Wurst ; Length of Pulse [usec] 50.0 ; Power 20", 50e-6, None),
        ("a", "##$SHAPE_PARAMETERS= Length of Pulse (in usec): 20000", 0.02, None),
        ("a.RF", "# total pulse length 0.02 s\n# B1max 3.5 kHz", 0.02, 3500),
        ("a.RF", "#   Duration = 1.0 ms\n# B1max = 0.05 (B1max, kHz)", 1e-3, 50),
    ],
)
def test_other_ways_to_state_the_duration_and_the_peak(name, header, duration, peak):
    text = (
        TOPSPIN.replace("##$SHAPE_LENGTH= 50", header) if name == "a" else header + "\n0 1023 1\n90 511 1\n"
    )
    shape = read(name, text)
    assert (shape.duration, shape.peak) == (duration, peak)
