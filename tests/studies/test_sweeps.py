import contextlib
import csv
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_ensemble as pe

MODEL = """
import os, time
from pathlib import Path
import pyomo.environ as pyo
import pyomo_ensemble as pe

def build(duration, start=1):
    with open(Path(__file__).with_name("calls"), "a") as log:
        print(duration, os.getpid(), file=log)
    while duration == 3 and Path(__file__).with_name("hold").exists():
        time.sleep(0.05)
    if start == "crash":
        os._exit(1)
    m = pyo.ConcreteModel()
    cart = pe.System("x", "u", lambda t, x, u, s: {"x": u.u})
    m.run = pe.Stage(cart, duration=duration, initial={"x": start})
    effort = m.run.integral(lambda t, x, u, s: u.u**2)
    m.cost = pyo.Objective(expr=m.run.terminal(lambda x, s: x.x**2) + effort)
    return m
"""
COMMAND = ["pyomo", "ensemble", "sweep", "job.py", "--set", "duration=1,2,3,4"]
OPTIMA = [1 / 2, 1 / 3, 1 / 4, 1 / 5]


@pytest.fixture
def build(tmp_path):
    names = {"__file__": str(tmp_path / "job.py"), "__name__": "job"}
    Path("job.py").write_text(MODEL)
    exec(MODEL, names)
    return names["build"]


def calls():
    return (
        [tuple(map(float, line.split())) for line in Path("calls").read_text().splitlines()]
        if Path("calls").exists()
        else []
    )


def wait_for(condition):
    deadline = time.time() + 120
    while not (result := condition()):
        assert time.time() < deadline
        time.sleep(0.05)
    return result


def simulated(folder):
    with open(f"{folder}/sweep.csv") as stream:
        return [float(row["simulated"]) for row in csv.DictReader(stream)]


@contextlib.contextmanager
def running(*command):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def test_a_failed_or_crashed_point_loses_no_other(build):
    rows = pe.sweep(build, {"duration": [-1, 1], "start": ["crash", 2, 4]}, options={"workers": 2})
    assert [row["status"] for row in rows] == ["error"] * 4 + ["optimal"] * 2 and "duration is -1" in rows[1][
        "error"
    ]
    assert [pe.load(Path("sweep", row["file"])).objective for row in rows[4:]] == pytest.approx([2, 8])


def test_a_killed_sweep_resumes(build):
    Path("hold").touch()
    with running(*COMMAND, "--workers", "1"):
        wait_for(lambda: len(calls()) == 3)
    Path("hold").unlink()
    finished = {path: path.stat().st_mtime_ns for path in Path("job.sweep").glob("*.solution.json")}
    subprocess.run([*COMMAND, "--workers", "1"], check=True, capture_output=True)
    # A finished point is built again to compare its model, so only its file shows that it is not solved.
    assert len(finished) == 2 and all(path.stat().st_mtime_ns == time for path, time in finished.items())
    assert simulated("job.sweep") == pytest.approx(OPTIMA)


def test_dask_gives_the_serial_results_though_a_worker_dies(build):
    pe.sweep(build, {"duration": [1, 2, 3, 4]}, "serial", options={"workers": 1})
    Path("calls").unlink()
    Path("hold").touch()
    dask = (sys.executable, "-m", "dask")
    local = (
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "cluster.json",
    )
    with contextlib.ExitStack() as stack:
        stack.enter_context(running(*dask, "scheduler", "--port", "0", *local))
        text = wait_for(
            lambda: Path("cluster.json").exists() and Path("cluster.json").read_text().partition("tcp://")[2]
        )
        workers = [
            stack.enter_context(running(*dask, "worker", "--no-nanny", "--nthreads", "1", *local))
            for _ in range(2)
        ]
        sweep = stack.enter_context(running(*COMMAND, "--scheduler", "tcp://" + text.partition('"')[0]))
        busy = wait_for(lambda: dict(calls()).get(3))
        next(worker for worker in workers if worker.pid == busy).kill()
        Path("hold").unlink()
        assert sweep.wait(120) == 0
    assert simulated("job.sweep") == simulated("serial") == pytest.approx(OPTIMA)
    assert os.getpid() not in dict(calls()).values()


def test_the_shortest_duration_for_a_quality(build):
    duration, solution = pe.shortest(build, 0.3, (0.5, 6), options={"workers": 1})
    assert 7 / 3 <= duration <= 1.01 * 7 / 3 and solution.check.objective <= 0.3
    with pytest.raises(pe.ModelError, match="No design reached"):
        pe.shortest(build, 0.01, (0.5, 6), options={"workers": 1})


def test_a_setting_cannot_become_a_formula_or_a_path():
    def build(name):
        m = pyo.ConcreteModel()
        m.run = pe.Stage(pe.System("x", (), lambda t, x, u, s: {"x": 1}), duration=1, initial={"x": 0})
        return m

    (row,) = pe.sweep(build, {"name": ["=../../A1"]})
    assert Path("sweep/sweep.csv").read_text().splitlines()[1].startswith("'=") and row["file"] in os.listdir(
        "sweep"
    )


@pytest.mark.parametrize("change", [{"start": 2}, {"tolerance": 1e-5}])
def test_a_changed_model_or_option_is_solved_again_and_the_old_result_kept(build, change):
    def sweep(start=1, **options):
        options |= {"workers": 1, "quiet": True}
        return pe.sweep(lambda duration: build(duration, start), {"duration": [1]}, options=options)[0]

    first = Path("sweep", sweep()["file"])
    written = first.stat().st_mtime_ns
    assert sweep()["objective"] == pytest.approx(0.5) and first.stat().st_mtime_ns == written
    assert sweep(**change)["objective"] == pytest.approx(0.5 * change.get("start", 1) ** 2)
    assert [pe.load(path).objective for path in Path("sweep", "earlier").iterdir()] == pytest.approx([0.5])


def test_a_scheduler_without_workers_gets_a_message(build, monkeypatch, capsys):
    from distributed import LocalCluster

    monkeypatch.setattr("pyomo_ensemble.solving.clusters._LONGEST_WAIT", 0.5)
    monkeypatch.setattr("pyomo_ensemble.solving.clusters._LOOK_EVERY", 0.3)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        rows = pe.sweep(build, {"duration": [1]}, options={"scheduler": cluster.scheduler_address})
    assert "has had no workers" in rows[0]["error"] and "dask worker" in capsys.readouterr().err


def test_a_scheduler_that_goes_away_loses_no_finished_point(build, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("pyomo_ensemble.solving.clusters._LOOK_EVERY", 0.3)
    pe.sweep(build, {"duration": [1]})
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        threading.Timer(2, cluster.close).start()
        rows = pe.sweep(build, {"duration": [1, 2]}, options={"scheduler": cluster.scheduler_address})
    assert rows[0]["passed"] and "has gone away" in rows[1]["error"]
