import functools
import re
from pathlib import Path

import independent
import nmrglue
import numpy as np
import pyomo.environ as pyo
import pypulseq
import pytest
from problems import NORTH, solve, solved
from scipy.spatial.transform import Rotation

import pyomo_ensemble as pe
from pyomo_ensemble.pulses.formats import FORMATS

OFF_CENTRE = {"target": "excitation", "bandwidth": "4kHz", "centre": "8kHz"}
SHORT = {"bandwidth": "10kHz", "rf_max": "10kHz", "duration": "150us"}


def designed(starts=1, **specification):
    solution = solve(pe.pulses.Specification(**specification).model(), starts=starts, workers=1)
    assert solution.check.passed
    return solution


@functools.cache
def off_centre():
    return designed(rf_max="5kHz", duration="205us", **OFF_CENTRE)


def field_in(path, format, peak):
    """x + iy in Hz, read with no help from the package."""
    if format == "pulseq":
        sequence = pypulseq.Sequence()
        sequence.read(path)
        assert sequence.check_timing()[0]
        return sequence.get_block(1).rf.signal
    rows = [
        re.split(r"[,\s;]+", line.strip())
        for line in Path(path).read_text().splitlines()
        if re.match(r" *\d", line)
    ]
    a, b, *rest = np.array([row[: 4 if format == "csv" else 2] for row in rows], dtype=float).T
    amplitude, degrees = {
        "bruker": (a / 100 * peak, b),
        "varian": (b / 1023 * peak, a),
        "siemens": (a * peak, np.degrees(b)),
        "simpson": (a, b),
        "csv": rest,
    }[format]
    return amplitude * np.exp(1j * np.radians(degrees))


@pytest.mark.parametrize("format", FORMATS)
def test_an_off_centre_band_is_excited_along_x_and_not_its_mirror(format):
    result = pe.pulses.export(off_centre(), "shape", format)
    band = np.linspace(6e3, 10e3, 21)
    field = field_in("shape", format, result.peak)
    assert np.abs(field).max() == pytest.approx(result.peak, rel=1e-5) and not result.warnings
    assert independent.after_steps(field, result.duration / len(field), band)[:, 0].min() > 0.995
    assert independent.after_steps(field, result.duration / len(field), -band)[:, 0].mean() < 0.5
    assert pe.pulses.profile("shape", duration="205us", **OFF_CENTRE).mean == pytest.approx(
        result.written, abs=1e-6
    )


def test_the_conjugate_excites_the_mirror_image():
    result = pe.pulses.export(off_centre(), "shape", "varian", conjugate=True)
    mirrored = independent.after_steps(
        field_in("shape", "varian", result.peak), 205e-6 / result.points, [-8e3]
    )
    assert mirrored[0, 2] == pytest.approx(0, abs=0.05) and result.written > 0.999
    assert pe.pulses.profile("shape", conjugate=True, **OFF_CENTRE).mean > 0.999


def test_headers():
    result = pe.pulses.export(off_centre(), "shape", "bruker", points=100, title="=A1\n##NPOINTS= 3 $$ µ")
    with pytest.warns(UserWarning):  # at the rows, which it takes for stray lines
        header = nmrglue.bruker.read_jcamp("shape")
    field = field_in("shape", "bruker", 1)
    assert header["SHAPE_TOTROT"] == 90
    assert 90 / 360 / (205e-6 * header["SHAPE_INTEGFAC"]) == pytest.approx(result.peak, rel=1e-5)
    assert header["SHAPE_BWFAC"] == pytest.approx(4e3 * 205e-6) and header["SHAPE_LENGTH"] == 205
    assert header["_coreheader"][0] == "##TITLE= A1 NPOINTS 3 u" and "##NPOINTS= 100" in header["_coreheader"]
    assert "205 µs" in str(result) and "kHz" in str(result)
    pe.pulses.export(off_centre(), "shape.pta", "siemens", points=100)
    sums = [float(pe.pulses.read_shape("shape.pta").header[key]) for key in ("AMPINT", "POWERINT", "ABSINT")]
    assert sums == pytest.approx(
        [100 * header["SHAPE_INTEGFAC"], (abs(field) ** 2).sum(), abs(field).sum()], abs=1e-3
    )


@pytest.mark.parametrize(
    "sampling", [{"points": 41}, {"points": 300}, {"raster": "0.5us"}, {"raster": "2us"}]
)
def test_pulseq_passes_its_timing_check_at_any_sampling(sampling):
    result = pe.pulses.export(off_centre(), "pulse.seq", "pulseq", **sampling)
    field = field_in("pulse.seq", "pulseq", None)
    offsets, weights = independent.gauss(6e3, 10e3, 20)
    assert weights @ independent.after_steps(field, result.duration / len(field), offsets)[
        :, 0
    ] == pytest.approx(result.written, abs=1e-6)


def test_too_few_points_warn_and_files_are_replaced_only_on_request():
    assert "lost quality" in str(pe.pulses.export(off_centre(), "shape", "bruker", points=5))
    with pytest.raises(FileExistsError, match="--force"):
        pe.pulses.export(off_centre(), "shape", "varian")
    assert len(pe.pulses.read_shape("shape").values) == 5
    pe.pulses.export(off_centre(), "shape", "varian", overwrite=True)
    assert pe.pulses.read_shape("shape").format == "varian"


def test_stages_export_one_by_one_or_joined():
    sequence = solved("sequence")
    joined = pe.pulses.export(sequence, "all", "simpson", points=300, duration="300us")
    part = pe.pulses.export(sequence, "part", "simpson", points=100, duration="100us", stage="flip")
    assert field_in("part", "simpson", 0) == pytest.approx(field_in("all", "simpson", 0)[100:200], abs=0.05)
    assert [joined.written, part.written] == pytest.approx([sequence.objective] * 2, abs=1e-4)
    with pytest.raises(pe.ModelError, match="no units"):
        pe.pulses.export(sequence, "none", "simpson")


def test_any_system_exports_as_csv():
    pe.pulses.export(solved("hager"), "u.csv", "csv", points=200)
    table = np.genfromtxt("u.csv", delimiter=",", names=True)
    assert table["u"] == pytest.approx(
        solved("hager").waveform(table["time"] + table["duration"] / 2)[:, 0], abs=1e-5
    )


def test_a_shape_is_a_guess_or_a_fixed_stage():
    Path("hard.RF").write_text("90 1023 1\n")
    lab = pe.pulses.Units("10kHz")
    m = pyo.ConcreteModel()
    waveform = pe.pulses.read_shape("hard.RF").waveform(lab, duration="50us", rf_max="5kHz")
    m.fixed = pe.Stage(pe.systems.bloch(), initial=NORTH, control=waveform)
    m.guessed = pe.Stage(pe.systems.bloch(), initial=NORTH, duration=waveform.duration, guess=waveform)
    for stage in (m.fixed, m.guessed):
        assert list(stage.state_at(waveform.duration).values()) == pytest.approx([1, 0, 0], abs=1e-6)


def test_a_transfer_with_smooth_ends_over_measured_rf():
    Path("rf.csv").write_text("B1 scale;Weight\n0,9;1\n1;3\n1,05;1\n")
    solution = designed(target="transfer", start="y", end="-z", rf_table="rf.csv", smooth_ends=True, **SHORT)
    omega, weights = independent.gauss(-0.5, 0.5, 30)
    means = [
        -weights @ independent.magnetisation(solution.waveform, omega, eps, (0, 1, 0))[:, 2]
        for eps in (0.9, 1, 1.05)
    ]
    assert (
        np.average(means, weights=[1, 3, 1]) == pytest.approx(solution.check.objective, abs=1e-6)
        and min(means) > 0.99
    )
    assert independent.dense(solution.waveform)[[0, -1]] == pytest.approx(0, abs=1e-8)


def test_a_refocusing_pulse_of_constant_amplitude():
    solution = designed(
        3, target="refocusing", axis="y", constant_amplitude=True, **SHORT | {"duration": "250us"}
    )
    errors = independent.propagators(solution.waveform, np.linspace(-0.5, 0.5)) * Rotation.from_rotvec(
        [0, np.pi, 0]
    )
    assert errors.magnitude().max() < 0.1
    pe.pulses.export(solution, "shape", "bruker")
    assert np.abs(pe.pulses.read_shape("shape").values) == pytest.approx(1, abs=1e-6)
    for axis in ("y", "-y"):
        assert pe.pulses.profile("shape", target="refocusing", axis=axis, bandwidth="10kHz").mean > 0.999


def test_the_worst_case_with_a_stop_band_and_relaxation():
    band = {"bandwidth": "2kHz", "rf_max": "4kHz", "duration": "400us", "stop_bands": [("6kHz", "8kHz")]}
    solution = designed(target="inversion", worst_case=True, t2="40ms", t1="1s", **band)
    assert independent.magnetisation(solution.waveform, np.linspace(-0.25, 0.25))[:, 2].max() < -0.99
    assert independent.magnetisation(solution.waveform, np.linspace(1.5, 2))[:, 2].min() > 0.99
    assert 0.98 < solution.check["quality"].worst < 0.999
