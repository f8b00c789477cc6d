"""Commands as whole processes."""

import runpy
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

import pyomo_ensemble as pe
from benchmarks.harness import PYOMO, ROOT, Row, require_ipopt, timed, work
from pyomo_ensemble.solving import runner

# By name: the solver, and whether the engine finds the grid and a start for it.
WAYS = {"ensemble": ("ensemble", "yes"), "ipopt, led": ("ipopt", "yes"), "ipopt, alone": ("ipopt", "no")}
# In full space these have over 150,000 variables.
LARGE = ("__init__", "universal_rotation", "wide_inversion", "six_parameters", "inversion_20khz")
SECONDS = 120
PULSES = {
    "Seedless": {
        "target": "refocusing",
        "bandwidth": "44kHz",
        "rf_spread": "5%",
        "rf_max": "12.5kHz",
        "duration": "600us",
    },
    "BURBOP": {
        "target": "refocusing",
        "bandwidth": "20kHz",
        "rf_spread": "20%",
        "rf_max": "10kHz",
        "duration": "390us",
    },
    "Q3": {
        "target": "inversion",
        "bandwidth": "1.3kHz",
        "stop_outside": "3kHz",
        "rf_max": "1650Hz",
        "duration": "2ms",
    },
    "BIP": {"target": "inversion", "bandwidth": "25kHz", "rf_max": "15.5kHz", "duration": "125us"},
}


def _solve(name: str, way: str) -> list[str]:
    solver, engine_first = WAYS[way]
    options = f"--solver-options=timelimit={SECONDS} engine_first={engine_first}"
    return [*PYOMO, "solve", f"--solver={solver}", options, str(ROOT / "models" / f"{name}.py")]


def checking() -> Row:
    """The seconds that the main job spends in the check."""
    audit = runner.audit
    spent = []

    def timed_audit(*arguments):
        began = time.perf_counter()
        found = audit(*arguments)
        spent.append(time.perf_counter() - began)
        return found

    runner.audit = timed_audit
    pe.solve(runpy.run_path(str(ROOT / "models" / "robust_inversion.py"))["model"])
    return {"seconds": sum(spent)}


def startup(folder: str) -> Iterator[Row]:
    require_ipopt()
    commands = {"import pyomo.environ": ["-c", "import pyomo.environ"]}
    commands |= {way: _solve("robust_inversion", way) for way in WAYS}
    seconds = {"ensemble, first run": timed(commands["ensemble"], folder)[0]}
    # In turn, so that a slow spell of the machine falls on all.
    rounds = [[timed(command, folder)[0] for command in commands.values()] for _ in range(3)]
    seconds |= dict(zip(commands, map(median, zip(*rounds))))
    seconds["the checks within one job"] = median(
        work(folder, "commands:checking")["seconds"] for _ in range(3)
    )
    for name, value in seconds.items():
        yield {
            "process": name,
            "s": f"{value:.3g}",
            "× ensemble": f"{value / seconds['ensemble']:.2f}",
        }


def _comparison(name: str, folder: str) -> Row:
    """An objective is given as its loss beside the engine's, relative to the larger of that and 1."""
    row = {"model": name}
    saved = Path(folder, f"{name}.solution.json")
    for way, (solver, _) in WAYS.items():
        saved.unlink(missing_ok=True)
        seconds = timed(_solve(name, way), folder, check=False)[0]
        solution = pe.load(saved)
        is_own = solver == "ensemble" or "executable" in solution.solver.solver
        fault = ", FAILED" * (not solution.check.passed) + ", unfinished" * (seconds > SECONDS or not is_own)
        row[f"{way} s"] = f"{seconds:.1f}{fault}"
        objective = solution.check.objective or 0.0
        if solver == "ensemble":
            first = objective
            row["objective"] = f"{objective:.7g}"
        else:
            loss = (first - objective if solution.maximise else objective - first) / max(abs(first), 1.0)
            row[f"{way} loss"] = f"{loss:.0e}"
    return row


def solvers(folder: str) -> Iterator[Row]:
    """Two models at a time."""
    require_ipopt()
    names = sorted({path.stem for path in (ROOT / "models").glob("*.py")} - set(LARGE))
    with ThreadPoolExecutor(2) as pool:
        yield from pool.map(lambda name: _comparison(name, folder), names)


def pulses(folder: str) -> Iterator[Row]:
    """Each is scored as read back from its exported file."""
    for name, wanted in PULSES.items():
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in wanted.items()]
        seconds = timed([*PYOMO, "ensemble", "design", *flags, f"--out={name}.json"], folder)[0]
        shape = pe.pulses.export(pe.load(Path(folder, f"{name}.json")), Path(folder, name), "bruker").path
        found = pe.pulses.profile(shape, **{key: value for key, value in wanted.items() if key != "rf_max"})
        outside = "" if found.outside is None else f"{found.outside:.5f}"
        yield {
            "settings of": name,
            "s": f"{seconds:.0f}",
            "mean": f"{found.mean:.6f}",
            "worst": f"{found.worst:.5f}",
            "Mz outside": outside,
        }
