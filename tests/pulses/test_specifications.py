"""What people ask of a pulse, judged on the exported file by exact rotations."""

import functools
import re
from pathlib import Path

import independent
import numpy as np
import pyomo.environ as pyo
import pypulseq
import pytest
from problems import NORTH, pyomo, solve

import pyomo_ensemble as pe

SHORT = {"bandwidth": "10kHz", "rf_max": "10kHz", "duration": "150us"}
BAND = np.linspace(-5e3, 5e3, 41)


def designed(**specification):
    solution = solve(pe.pulses.Specification(**specification).model())
    assert solution.check.passed
    return solution


def played(solution, offsets):
    """The field in Hz, and the magnetisation by offset."""
    pe.pulses.export(solution, "shape.csv", "csv", overwrite=True)
    _, lengths, amplitudes, degrees = np.loadtxt("shape.csv", delimiter=",", skiprows=1).T
    field = amplitudes * np.exp(1j * np.radians(degrees))
    return field, independent.after_steps(field, lengths, offsets)


def test_a_flip_angle_under_a_limit_on_power():
    field, ends = played(designed(target="excitation", flip="30deg", rf_rms="3kHz", **SHORT), BAND)
    assert (ends @ [0.5, 0, 0.75**0.5]).mean() > 0.999
    assert np.sqrt(np.mean(np.abs(field) ** 2)) == pytest.approx(3e3, rel=1e-3)


@pytest.mark.parametrize("wanted", [{"target": "saturation"}, {"target": "excitation", "phase": "free"}])
def test_any_phase_will_do(wanted):
    assert np.abs(played(designed(**wanted, **SHORT), BAND)[1][:, 2]).max() < 0.02


def test_a_linear_phase_is_reported_as_a_delay():
    wanted = {"target": "excitation", "phase": "linear", "bandwidth": "10kHz"}
    ends = played(designed(rf_max="10kHz", duration="40us", **wanted), BAND)[1]
    delay = pe.pulses.profile("shape.csv", **wanted).delay
    assert 1e-6 < delay < 40e-6
    assert ((ends[:, 0] + 1j * ends[:, 1]) * np.exp(-2j * np.pi * BAND * delay)).real.min() > 0.999


def test_a_stop_band_holds_however_far_out():
    wanted = {"target": "inversion", "bandwidth": "1.3kHz", "stop_outside": "3kHz"}
    solution = designed(rf_max="1650Hz", duration="2ms", **wanted)
    offsets = np.arange(1500, 300e3, 50)
    kept = played(solution, np.r_[-offsets, offsets])[1][:, 2].min()
    found = pe.pulses.profile("shape.csv", **wanted)
    assert found.mean > 0.99 and kept > 0.9735 and found.outside == pytest.approx(kept, abs=2e-4)
    pe.pulses.export(solution, "coarse.csv", "csv", points=20)
    assert pe.pulses.profile("coarse.csv", **wanted).outside < kept


def test_a_specification_out_of_reach_says_what_to_relax():
    flags = (
        "--target inversion --bandwidth 40kHz --rf-max 5kHz --duration 60us --starts 1 --hops 0 --out a.json"
    )
    assert re.search(
        "not met.*a mean of .*longer --duration.*--rf-max", pyomo("ensemble", "design", *flags.split())
    )


@functools.cache
def phase_modulated():
    return designed(target="inversion", bandwidth="25kHz", rf_max="15.5kHz", duration="125us")


@pytest.mark.parametrize(
    "format, pattern, per_point",
    [
        ("bruker", r"INTEGFAC= (\S+)", False),
        ("varian", r"INTEGRAL (\S+)", False),
        ("siemens", r"AMPINT:\s(\S+)", True),
    ],
)
def test_a_console_works_out_the_right_power(format, pattern, per_point):
    result = pe.pulses.export(phase_modulated(), "shape", format)
    integral = float(re.search(pattern, Path("shape").read_text())[1]) / (result.points if per_point else 1)
    assert 180 / 360 / (125e-6 * integral) == pytest.approx(15.5e3, rel=1e-3)


def test_each_nucleus_gets_a_shape():
    x, y, z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    drives = {
        "hx": np.kron(x, np.eye(2)),
        "hy": np.kron(y, np.eye(2)),
        "nx": np.kron(np.eye(2), x),
        "ny": np.kron(np.eye(2), y),
    }
    pair = pe.systems.schrodinger(np.kron(z, z), drives)
    m = pyo.ConcreteModel()
    m.units = pe.pulses.Units("1 kHz")
    guess = {"hx": 0.5, "hy": 0, "nx": 0, "ny": 0.25}
    m.pulse = pe.Stage(pair, duration=2 * np.pi, initial=pair.state([1, 0, 0, 0]), guess=guess)
    solution = pe.check(m)
    pe.pulses.export(solution, "pair.shape", "bruker")
    proton, nitrogen = (pe.pulses.read_shape(f"pair_{name}.shape") for name in "hn")
    assert proton.peak * proton.values == pytest.approx(
        500
    ) and nitrogen.peak * nitrogen.values == pytest.approx(250j)
    assert len(solution.plot_controls().axes) >= 4


def test_rf_and_its_gradient_go_to_pulseq():
    def rates(t, x, u, s):
        return {
            "Mx": u.u * x.Mz - u.g * s.z * x.My,
            "My": u.g * s.z * x.Mx - u.v * x.Mz,
            "Mz": u.v * x.My - u.u * x.Mx,
        }

    m = pyo.ConcreteModel()
    m.units = pe.pulses.Units("1 kHz")
    m.slab = pe.Ensemble(z=pe.Uniform(-1, 1))
    guess = {"u": 0.25, "v": 0, "g": lambda t: 1 + t / (2 * np.pi)}
    m.pulse = pe.Stage(
        pe.System(NORTH, ["u", "v", "g"], rates), m.slab, duration=2 * np.pi, initial=NORTH, guess=guess
    )
    pe.pulses.export(
        pe.check(m), "a.seq", "pulseq", gradients={"g": "10 mT/m"}, dead_time="150us", ringdown="30us"
    )
    sequence = pypulseq.Sequence(pypulseq.Opts(rf_dead_time=150e-6, rf_ringdown_time=30e-6))
    sequence.read("a.seq")
    block = sequence.get_block(1)
    during = np.interp(block.rf.delay + block.rf.t, block.gz.delay + block.gz.tt, block.gz.waveform)
    assert sequence.check_timing()[0] and block.rf.signal == pytest.approx(250j, rel=1e-5)
    assert during / 42.576e6 == pytest.approx(0.01 * (1 + block.rf.t / 1e-3), rel=1e-4)


def test_hops_keep_the_best():
    def build():
        return pe.pulses.Specification(
            target="refocusing", bandwidth="20kHz", rf_max="10kHz", duration="200us"
        ).model()

    m = build()
    first = solve(build())
    hopped = solve(m, hops=6)
    assert hopped.check.passed and hopped.check.objective >= first.check.objective - 1e-9
    assert pe.check(m).check.objective == pytest.approx(hopped.check.objective, abs=1e-9)
